"""The law of the data, given the mixture: a file for each choice.

`NOISES` are laws of the principal component scores. `Continuous` and `Counts` are laws of each
value, whose variance is a `VarianceLaw`.
"""

from bhmix.models.likelihoods.base import Noise
from bhmix.models.likelihoods.continuous import Continuous
from bhmix.models.likelihoods.counts import Counts
from bhmix.models.likelihoods.diagonal import Diagonal
from bhmix.models.likelihoods.full import Full
from bhmix.models.likelihoods.isotropic import Isotropic
from bhmix.models.likelihoods.robust import Robust
from bhmix.models.likelihoods.variance_law import VarianceLaw

NOISES: dict[str, type[Noise]] = {
    "robust": Robust,
    "isotropic": Isotropic,
    "diagonal": Diagonal,
    "full": Full,
}


def family_of(law: VarianceLaw) -> type[Continuous]:
    """The likelihood of values that are weighted one by one."""
    return Counts if law.is_counts else Continuous
