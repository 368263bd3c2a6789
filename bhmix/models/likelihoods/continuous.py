"""Measured values, band by band: normal or Student's t about the mixture, and censored at a limit.

As in a generalised linear model, a likelihood gives the fit a working response and its variance.
"""

from typing import NamedTuple

import jax
import numpy as np

from bhmix.models.likelihoods.variance_law import Stated, VarianceLaw
from bhmix.models.mixing import MixingLaw
from bhmix.models.mixing.base import Tangent


class Measurements(NamedTuple):
    """Usable rows (n, band), in the forms that IRLS needs."""

    mixing: MixingLaw
    values: np.ndarray
    curves: np.ndarray  # 0 where there is none; of the limit, for a value below one
    seen: np.ndarray
    below: np.ndarray | None
    sd: np.ndarray | None
    stand_ins: np.ndarray | None = None  # `curves` of the values themselves, if some are below

    @property
    def measured(self) -> np.ndarray:
        """Neither missing nor below a limit."""
        return self.seen if self.below is None else self.seen & ~self.below

    def take(self, rows: np.ndarray) -> "Measurements":
        return Measurements(self.mixing, *jax.tree.map(lambda part: part[rows], self[1:]))


class Continuous:
    @staticmethod
    def values(values: np.ndarray, stated: Stated, law: VarianceLaw) -> np.ndarray:
        """(n, band) what the likelihood is of."""
        return values

    @staticmethod
    def tangent(data: Measurements, law: VarianceLaw, mixture: np.ndarray) -> Tangent:
        """The inverse link and its slope at the `mixture`."""
        return data.mixing.tangent(mixture, data.values, law.exposure)

    @staticmethod
    def working_response(data: Measurements, mixture: np.ndarray, at: Tangent) -> np.ndarray:
        """(n, band) the values in the space where mixing is linear."""
        return data.curves

    @staticmethod
    def excess_kurtosis(law: VarianceLaw, at: Tangent) -> np.ndarray | float:
        """That of the working response, times its variance."""
        return 0.0


def check_uncertainty(sd: np.ndarray | None, seen: np.ndarray) -> None:
    if sd is None:
        raise ValueError(
            "This fit was made with an uncertainty for each value. Give uncertainty= "
            "(--uncertainty) for these data too."
        )
    if (wrong := seen & ~(sd > 0)).any():
        raise ValueError(
            f"uncertainty must be positive wherever there is a value, and {wrong.sum():,} are not: "
            f"the first is {sd[wrong][0]:g}. Correct them, or mark those values as missing."
        )
