"""Fitted models, which unmix any new observations: a file for each kind, behind `base.Model`."""

from bhmix.inference.fitted.base import Model
from bhmix.inference.fitted.library import LibraryModel
from bhmix.inference.fitted.vertices import VertexModel
from bhmix.inference.fitted.weighted import WeightedModel

MODELS: dict[str, type[Model]] = {
    "vertices": VertexModel,
    "library": LibraryModel,
    "weighted": WeightedModel,
}
