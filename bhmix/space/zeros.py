"""Zeros and negative values, which have no logarithm.

Each observation is first divided by its mean, so the rule does not depend on any unit.
"""

import numpy as np
from numpy.typing import ArrayLike

from bhmix.compute.threads import by_rows
from bhmix.space.grid import Grid, as_grid


def relative(values: np.ndarray, grid: Grid) -> np.ndarray:
    """Rows (n, band) over the mean of their positive part; NaN where that is zero or unknown."""
    missing = np.isnan(values)
    extent = ~missing @ grid.weights if missing.any() else grid.weights.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        level = grid.integrate(np.fmax(values, 0)) / extent
        return values / np.where(level > 0, level, np.nan)[:, None]


def choose_floor(values: np.ndarray, grid: Grid) -> float:
    """Half the smallest positive `relative` value of a typical row, of those with a zero if any."""

    def work(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        relatives = relative(some, grid)
        return relatives.min(axis=1, initial=np.inf, where=relatives > 0), (relatives <= 0).any(
            axis=1
        )

    smallest, affected = by_rows(work, values)
    return float(np.median(smallest[affected if affected.any() else np.isfinite(smallest)]) / 2)


def replace_zeros(values: ArrayLike, grid: Grid | ArrayLike | None = None) -> np.ndarray:
    """Curves (..., band) scaled to a mean of 1, with zeros and negative values lifted to a floor.

    The floor is half the smallest positive value of the median curve that needs one.
    """
    array = np.asarray(values, dtype=float)
    rows, grid = array.reshape(-1, array.shape[-1]), as_grid(grid, array.shape[-1])
    relatives = relative(rows, grid)
    return np.where(relatives <= 0, choose_floor(rows, grid), relatives).reshape(array.shape)
