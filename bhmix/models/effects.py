"""Covariates, which move the mean of the proportions' ilr coordinates.

    z_i ~ N(Bᵀ x_i, Σ)      Σ ~ inverse Wishart(d + 2, s I)      s ~ Exponential(1)

Each entry of B is N(0, v), as wide as uniform proportions are. The levels of a pooled category
share a variance of their own, which is inverse Gamma.
"""

from typing import NamedTuple

import numpy as np

from bhmix.models.priors import IlrNormal
from bhmix.space.simplex import helmert, ilr_inverse

POOLING = (1.0, 0.1)  # the shape and the rate of the pooled levels' precision
_POOLED_LEVELS = 5  # fewer cannot show their own spread


class Covariate(NamedTuple):
    """As the fit saw it. Its fields are saved as JSON."""

    name: str
    levels: list[str]  # empty for a number
    centre: float = 0.0
    scale: float = 1.0
    low: float = 0.0
    high: float = 0.0
    is_date: bool = False  # then the numbers are days since 1970

    @property
    def is_pooled(self) -> bool:
        return len(self.levels) >= _POOLED_LEVELS


class Block(NamedTuple):
    """Columns of a design, of which each observation has one."""

    columns: np.ndarray  # (n,) which
    values: np.ndarray  # (n,) its entry there
    size: int
    is_pooled: bool = False

    @classmethod
    def of_levels(cls, levels: np.ndarray, size: int, is_pooled: bool = False) -> "Block":
        return cls(levels, np.ones(len(levels)), size, is_pooled)

    @classmethod
    def of_numbers(cls, values: np.ndarray) -> "Block":
        return cls(np.zeros(len(values), int), values, 1)

    def take(self, rows: np.ndarray) -> "Block":
        return self._replace(columns=self.columns[rows], values=self.values[rows])

    def dense(self) -> np.ndarray:
        """(n, size)"""
        return (self.columns[:, None] == np.arange(self.size)) * self.values[:, None]


Design = list[Block]


def places_in(design: Design) -> list[slice]:
    """Of each block's rows in B."""
    ends = np.cumsum([block.size for block in design])
    return [slice(end - block.size, end) for block, end in zip(design, ends, strict=True)]


def means_of(design: Design, coefficients: np.ndarray) -> np.ndarray:
    """(..., n, d) Bᵀ x, for `coefficients` (..., column, d)."""
    parts = (
        coefficients[..., place.start + block.columns, :] * block.values[:, None]
        for block, place in zip(design, places_in(design), strict=True)
    )
    return sum(parts, np.zeros(()))


class Effects(NamedTuple):
    """Posterior draws."""

    coefficients: np.ndarray  # (draw, column, d) B
    cov: np.ndarray  # (draw, d, d) Σ
    doubt: np.ndarray  # (d, d) the usual covariance of an observation's Bᵀ x
    ess: np.ndarray  # () how many independent draws these are worth

    @property
    def residual_prior(self) -> IlrNormal:
        """Of z about the estimate of Bᵀ x."""
        return IlrNormal(np.zeros(len(self.doubt)), self.cov.mean(axis=0) + self.doubt)

    def prior_mean_offset(self, design: Design) -> np.ndarray:
        """(n, m) that estimate, as what it adds to log p."""
        return means_of(design, self.coefficients.mean(axis=0)) @ helmert(len(self.doubt) + 1).T

    def population_means(self, design: Design, normal: np.ndarray) -> np.ndarray:
        """(draw, n, m) of p, as averages over standard `normal` points (point, d)."""
        found = [
            ilr_inverse(means_of(design, coefficients) + (normal @ root.T)[:, None]).mean(axis=0)
            for coefficients, root in zip(
                self.coefficients, np.linalg.cholesky(self.cov), strict=True
            )
        ]
        return np.array(found)
