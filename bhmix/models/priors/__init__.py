"""The law of the proportions: a file for each choice, behind the protocol in `base`."""

from bhmix.models.priors.base import Prior
from bhmix.models.priors.dirichlet import Dirichlet
from bhmix.models.priors.normal import IlrNormal

PRIORS: dict[str, type[Prior]] = {"normal": IlrNormal, "dirichlet": Dirichlet}
