"""The law of the noise: a file for each choice, behind the class in `base`."""

from bhmix.models.likelihoods.base import Noise
from bhmix.models.likelihoods.diagonal import Diagonal
from bhmix.models.likelihoods.full import Full
from bhmix.models.likelihoods.isotropic import Isotropic
from bhmix.models.likelihoods.robust import Robust

NOISES: dict[str, type[Noise]] = {
    "robust": Robust,
    "isotropic": Isotropic,
    "diagonal": Diagonal,
    "full": Full,
}
