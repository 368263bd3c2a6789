"""The mean and covariance of a normal law whose first parts must be positive.

Expectation propagation (Minka, 2001) puts a Gaussian site in the place of each constraint.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfcx

from bhmix.compute import stacked
from bhmix.compute.backend import Array, either, loop, xp
from bhmix.compute.small import settled

_DAMPING = 0.7  # parallel updates of expectation propagation can swing without it
_FURTHEST = 1e3  # standard deviations below zero, past which rounding spoils the moments


class GaussianMoments(NamedTuple):
    mean: np.ndarray  # (n, part)
    cov: np.ndarray  # (n, part, part)
    sites: np.ndarray  # (2, n, m) precisions, and those times the means


def _by_erfcx(x: np.ndarray) -> np.ndarray:
    return np.sqrt(2 / np.pi) / erfcx(-np.minimum(x, 25) * 0.5**0.5)


def _by_continued_fraction(x: Array) -> Array:
    """Laplace's, where Φ is small."""
    near, far = jnp.clip(x, -5, 25), jnp.clip(-x, 5, 1e9)
    numerator, denominator = far, jnp.ones_like(far)
    for k in range(20, 0, -1):
        numerator, denominator = far * numerator + k * denominator, numerator
    density = jnp.exp(-0.5 * near**2) * np.sqrt(2 / np.pi)
    return jnp.where(x > -5, density / jax.lax.erfc(-near * 0.5**0.5), numerator / denominator)


# φ(x) / Φ(x), which stays exact far below zero.
inverse_mills_ratio = either(_by_erfcx, _by_continued_fraction)


def cavity(
    mean: np.ndarray, variance: np.ndarray, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each part's precision, and that times its mean, without its own constraint."""
    return xp.maximum(1 / variance - sites[0], 1e-9 / variance), mean / variance - sites[1]


def _updated_sites(mean: np.ndarray, variance: np.ndarray, sites: np.ndarray) -> np.ndarray:
    rest, information_vector = cavity(mean, variance, sites)
    root = xp.sqrt(rest)
    height = xp.maximum(information_vector / root, -_FURTHEST)
    lift = settled(inverse_mills_ratio(settled(height)))
    precision = rest / xp.clip(1 - lift * (height + lift), 0.5 / _FURTHEST**2, 1)
    wanted = xp.stack([precision - rest, precision * (height + lift) / root - information_vector])
    return sites + _DAMPING * (wanted - sites)


def expectation_propagation(
    precision: np.ndarray, information_vector: np.ndarray, sites: np.ndarray, sweeps: int
) -> GaussianMoments:
    """The moments of exp(b · a − ½ aᵀ P a) for positive a, after `sweeps` from these `sites`.

    P is the `precision` (n, part, part), and b the `information_vector` (n, part).
    """
    m, count = sites.shape[-1], precision.shape[-1]

    def moments(sites: Array) -> GaussianMoments:
        padded = sites if m == count else xp.pad(sites, ((0, 0), (0, 0), (0, count - m)))
        cov = stacked.inverse(precision + padded[0][:, None] * np.eye(count))
        mean = stacked.product(cov, (information_vector + padded[1])[..., None])[..., 0]
        return GaussianMoments(mean, cov, sites)

    def sweep(_: int, at: GaussianMoments) -> GaussianMoments:
        variance = xp.abs(xp.diagonal(at.cov, 0, 1, 2))
        return moments(_updated_sites(at.mean[:, :m], variance[:, :m], at.sites))

    return loop(0, sweeps, sweep, moments(sites))
