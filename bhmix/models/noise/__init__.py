"""The law of the noise: a file for each choice, behind the class in `base`."""

from bhmix.models.noise.base import Noise
from bhmix.models.noise.diagonal import Diagonal
from bhmix.models.noise.full import Full
from bhmix.models.noise.isotropic import Isotropic
from bhmix.models.noise.robust import Robust

NOISES: dict[str, type[Noise]] = {
    "robust": Robust,
    "isotropic": Isotropic,
    "diagonal": Diagonal,
    "full": Full,
}
