"""The α family of geometries, from Bayes Hilbert (α = 0) to linear (α = 1).

    T_α(g) = (g^α / mean(g^α) − 1) / α

Mixtures are affine in T_α, which tends to clr as α → 0.
"""

import numpy as np

from bhmix.compute.backend import xp
from bhmix.space.grid import Grid
from bhmix.space.operations import clr_inverse, normalize

_LEAST_DENSITY = 1e-6  # relative to the mean


def transform(values: np.ndarray, grid: Grid, alpha: float) -> np.ndarray:
    """Positive `values` (..., band) as zero-integral curves."""
    curves = xp.log(values) if alpha == 0 else values**alpha
    level = grid.average(curves)
    curves -= level
    if alpha:
        curves /= alpha * level
    return curves


def to_densities(curves: np.ndarray, grid: Grid, alpha: float) -> np.ndarray:
    """The inverse of `transform`. A curve that dips out of its range is lifted to stay positive."""
    if alpha == 0:
        return clr_inverse(curves, grid)
    powers = np.maximum(1 + alpha * curves, 0)
    densities = np.maximum((powers / powers.max(axis=-1, keepdims=True)) ** (1 / alpha), 1e-260)
    return normalize(
        np.where(powers > 0, densities, _LEAST_DENSITY * grid.average(densities)), grid
    )


def log_jacobian(curves: np.ndarray, grid: Grid, alpha: float) -> np.ndarray:
    """log |d T_α / d clr| for each band, on average, at the `curves` T_α(g)."""
    return grid.average(np.log(np.maximum(1 + alpha * curves, 1e-300)))[..., 0]
