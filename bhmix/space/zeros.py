"""Zeros and negative values, which have no logarithm.

Each observation is first divided by its mean, so the rule does not depend on any unit.
"""

import numpy as np
from numpy.typing import ArrayLike

from bhmix.space.grid import Grid, as_grid


def relative(values: np.ndarray, grid: Grid) -> np.ndarray:
    """Rows (n, band) over the mean of their positive part; NaN where that is zero or unknown."""
    missing = np.isnan(values)
    extent = ~missing @ grid.weights if missing.any() else grid.weights.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        level = grid.integrate(np.fmax(values, 0)) / extent
        return values / np.where(level > 0, level, np.nan)[:, None]


def choose_floor(relatives: np.ndarray) -> float:
    """Half the smallest positive value of a typical row, among rows that hold a zero if any do."""
    smallest = np.where(relatives > 0, relatives, np.inf).min(axis=1)
    affected = (relatives <= 0).any(axis=1)
    return float(np.median(smallest[affected if affected.any() else np.isfinite(smallest)]) / 2)


def replace_zeros(values: ArrayLike, grid: Grid | ArrayLike | None = None) -> np.ndarray:
    """Curves (..., band) scaled to a mean of 1, with zeros and negative values lifted to a floor.

    The floor is half the smallest positive value of the median curve that needs one.
    """
    array = np.asarray(values, dtype=float)
    relatives = relative(array.reshape(-1, array.shape[-1]), as_grid(grid, array.shape[-1]))
    return np.where(relatives <= 0, choose_floor(relatives), relatives).reshape(array.shape)
