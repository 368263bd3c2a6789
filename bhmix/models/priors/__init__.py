"""The law of the proportions: a file for each choice, behind the protocol in `base`."""

from bhmix.models.priors.base import Prior
from bhmix.models.priors.clusters import Clusters
from bhmix.models.priors.dirichlet import Dirichlet
from bhmix.models.priors.normal import IlrNormal
from bhmix.models.priors.sparse import Sparse
from bhmix.models.priors.student import IlrStudent

PRIORS: dict[str, type[Prior]] = {
    "normal": IlrNormal,
    "dirichlet": Dirichlet,
    "sparse": Sparse,
    "mixture": Clusters,
}
SAVED_PRIORS: dict[str, type] = PRIORS | {"recipes": IlrStudent}  # which no option names


def name_of(prior: Prior) -> str:
    return next(name for name, kind in SAVED_PRIORS.items() if type(prior) is kind)
