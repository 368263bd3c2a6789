"""The mean and covariance of a normal law whose first parts must be positive.

Expectation propagation (Minka, 2001) puts a Gaussian site in the place of each constraint.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

_DAMPING = 0.7  # parallel updates of expectation propagation can swing without it
_FURTHEST = 1e3  # standard deviations below zero, past which rounding spoils the moments


class GaussianMoments(NamedTuple):
    mean: np.ndarray  # (n, part)
    cov: np.ndarray  # (n, part, part)
    sites: np.ndarray  # (2, n, m) precisions, and those times the means


def inverse_mills_ratio(x: np.ndarray) -> np.ndarray:
    """φ(x) / Φ(x), which stays exact far below zero."""
    return np.sqrt(2 / np.pi) / erfcx(-np.minimum(x, 25) * 0.5**0.5)


def cavity(
    mean: np.ndarray, variance: np.ndarray, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each part's precision, and that times its mean, without its own constraint."""
    return np.maximum(1 / variance - sites[0], 1e-9 / variance), mean / variance - sites[1]


def _updated_sites(mean: np.ndarray, variance: np.ndarray, sites: np.ndarray) -> np.ndarray:
    rest, information_vector = cavity(mean, variance, sites)
    root = np.sqrt(rest)
    height = np.maximum(information_vector / root, -_FURTHEST)
    lift = inverse_mills_ratio(height)
    precision = rest / np.clip(1 - lift * (height + lift), 0.5 / _FURTHEST**2, 1)
    wanted = np.stack([precision - rest, precision * (height + lift) / root - information_vector])
    return sites + _DAMPING * (wanted - sites)


def expectation_propagation(
    precision: np.ndarray, information_vector: np.ndarray, sites: np.ndarray, sweeps: int
) -> GaussianMoments:
    """The moments of exp(b · a − ½ aᵀ P a) for positive a, after `sweeps` from these `sites`.

    P is the `precision` (n, part, part), and b the `information_vector` (n, part).
    """
    m = sites.shape[-1]
    first = np.arange(m)
    for sweep in range(sweeps + 1):
        whole, shifted = precision.copy(), information_vector.copy()
        whole[:, first, first] += sites[0]
        shifted[:, :m] += sites[1]
        cov = np.linalg.inv(whole)
        mean = (cov @ shifted[..., None])[..., 0]
        if sweep < sweeps:
            sites = _updated_sites(mean[:, :m], np.abs(cov[:, first, first]), sites)
    return GaussianMoments(mean, cov, sites)
