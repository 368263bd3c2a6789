"""How the vertices' values combine: a file for each law, behind the class in `base`."""

from bhmix.models.mixing.base import MixingLaw, MixingOptions
from bhmix.models.mixing.intimate import Intimate
from bhmix.models.mixing.linear import Linear
from bhmix.models.mixing.shapes import Shapes

MIXING_LAWS: dict[str, type[MixingLaw]] = {"shape": Shapes, "linear": Linear, "intimate": Intimate}

__all__ = ["MIXING_LAWS", "Linear", "MixingLaw", "MixingOptions", "Shapes"]
