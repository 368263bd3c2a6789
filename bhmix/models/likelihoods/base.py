"""What every noise model has: e_i is Student's t with the scale matrix s_i² Σ_e.

A choice says what form Σ_e has, and how s_i and the degrees of freedom are read from the data.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from scipy.special import gammaln

from bhmix.compute.backend import Array, is_jax, xp
from bhmix.space.components import Components
from bhmix.space.grid import Grid

# The least noise variance, as a share of the data's variance. It keeps exact mixtures finite.
NOISE_FLOOR = 1e-6
HEAVY_DOF = 4.0  # of a t law that is not learned: the usual robust choice (Lange and others, 1989)


class Moments(NamedTuple):
    """Posterior means averaged over the observations, with τ their noise precision."""

    pp: np.ndarray  # (m, m) τ p pᵀ
    cp: np.ndarray  # (k, m) τ c pᵀ
    cc: np.ndarray  # what `Noise.squares` keeps of τ c cᵀ


class NoiseScale(NamedTuple):
    """s² = max(offset + slope · leftover, least), with the leftover of these components."""

    components: Components
    offset: float
    slope: float
    least: float

    def variance(self, leftover: np.ndarray) -> np.ndarray:
        return np.maximum(self.offset + self.slope * leftover, self.least)

    def __call__(self, curves: np.ndarray) -> np.ndarray:
        return np.sqrt(self.variance(self.components.split(curves)[1]))


def log_student(square: Array, k: int, dof: float | np.ndarray) -> Array:
    """The standard Student's t density in k dimensions, at a squared norm. It may be normal."""
    if np.isinf(dof).all():
        return -(k * math.log(2 * math.pi) + square) / 2
    unit = gammaln((dof + k) / 2) - gammaln(dof / 2) - k * np.log(dof * math.pi) / 2
    return unit - (dof + k) / 2 * xp.log1p(square / dof)


def draw_tails(key: Array, dof: float | np.ndarray, shape: tuple[int, ...]) -> Array:
    """The factors that turn normal numbers into Student's t."""
    return 1.0 if np.isinf(dof).all() else (dof / jax.random.chisquare(key, dof, shape)) ** 0.5


def residual_variances(moments: Moments, vertices: Array) -> Array:
    """(k,) the diagonal of E[τ (c − H p)(c − H p)ᵀ]."""
    return moments.cc - 2 * ((moments.cp - 0.5 * vertices @ moments.pp) * vertices).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Noise(ABC):
    cov: np.ndarray  # Σ_e (k, k)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls, ["cov"], [])  # so that parameters can be averaged

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of free parameters."""

    @staticmethod
    @abstractmethod
    def best_cov(moments: Moments, vertices: Any, floor: float) -> Array:
        """The M-step, as a `program`. No variance is under the floor."""

    @staticmethod
    def squares(weighted: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """What the M-step needs of `weighted` (k, n) times `scores` (n, k)."""
        return xp.einsum("kn,nk->k", weighted, scores)

    @staticmethod
    def most_scores(n: int, m: int) -> float:
        """How many scores n observations can support."""
        return math.inf

    @staticmethod
    def estimate_scale(
        curves: np.ndarray, grid: Grid, weights: np.ndarray, d: int, closed: bool
    ) -> NoiseScale | None:
        """How to read s_i from a curve, where mixtures fill d directions. None makes it 1."""
        return None

    @staticmethod
    def estimate_dof(scale: NoiseScale | None, off_plane: np.ndarray, weights: np.ndarray) -> float:
        """From the scores (n, ...) that no mixture reaches, each over its s_i."""
        return math.inf

    @property
    def variance(self) -> float:
        return float(np.diag(self.cov).mean())

    def scaled(self, factor: float) -> Self:
        return replace(self, cov=factor * self.cov)

    def whiten(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Rows (..., k) in units of the noise, and log det Σ_e."""
        variances = xp.diag(self.cov)
        if not is_jax(self.cov) and np.count_nonzero(self.cov) == len(variances):
            return values * variances**-0.5, np.log(variances).sum()
        root = xp.linalg.cholesky(self.cov)
        return values @ xp.linalg.inv(root).T, 2 * xp.log(xp.diag(root)).sum()

    def distribution(
        self,
        mean: Array,
        scale: ArrayLike,
        dof: float,
        factor: Array | None,
        excess: np.ndarray | None = None,
    ) -> Any:
        """Of the scores, in NumPyro: the definition. `factor` (n, k) is one more direction."""
        import numpyro.distributions as dist

        cov = jnp.asarray(self.cov)
        if excess is not None:
            rest = (0, len(cov) - excess.shape[-1])
            cov = cov + self.variance * jnp.pad(excess, ((0, 0), rest, rest))
        scale = jnp.asarray(scale)[..., None, None]
        if factor is None:
            root = scale * jnp.linalg.cholesky(cov)
        else:
            root = jnp.linalg.cholesky(scale**2 * cov + factor[..., None] * factor[..., None, :])
        if math.isinf(dof):
            return dist.MultivariateNormal(mean, scale_tril=root)
        return dist.MultivariateStudentT(dof, mean, root)

    def draw(
        self, rng: np.random.Generator, scale: np.ndarray, dof: float, factor: np.ndarray | None
    ) -> np.ndarray:
        """(..., k) from `distribution` less its mean, for the scales (...)."""
        tails = np.sqrt(dof / rng.chisquare(dof, scale.shape)) if np.isfinite(dof) else 1.0
        white = rng.standard_normal((*scale.shape, len(self.cov)))
        noise = (scale * tails)[..., None] * (white @ np.linalg.cholesky(self.cov).T)
        if factor is None:
            return noise
        return noise + (tails * rng.standard_normal(scale.shape))[..., None] * factor
