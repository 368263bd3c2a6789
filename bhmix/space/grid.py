"""Grids and their quadrature weights."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from bhmix.compute.backend import xp

Scale = Literal["linear", "log"]

_NEIGHBOURS = 5  # steps on each side, so that a few gaps in a row are outvoted


@dataclass(frozen=True, eq=False)
class Grid:
    """Where densities are evaluated, and the width of the cell each point stands for.

    Build one with `make_grid`. On the "log" scale the widths are in natural-log units.
    """

    points: np.ndarray
    weights: np.ndarray
    scale: Scale = "linear"

    def __len__(self) -> int:
        return self.points.size

    @property
    def axis(self) -> np.ndarray:
        """The points on the scale of integration."""
        return np.log(self.points) if self.scale == "log" else self.points

    def integrate(self, values: ArrayLike) -> np.ndarray:
        """Integral over the last axis."""
        return xp.asarray(values) @ self.weights

    def average(self, values: ArrayLike) -> np.ndarray:
        """Weighted mean over the last axis, which is kept with length 1."""
        return (self.integrate(values) / self.weights.sum())[..., None]

    def select(self, bands: np.ndarray | slice) -> "Grid":
        """Some of the bands, with the weights they had."""
        return Grid(self.points[bands], self.weights[bands], self.scale)

    def runs(self) -> list[np.ndarray]:
        """Band indices in ascending order of position, split at the gaps."""
        order = np.argsort(self.axis, kind="stable")
        distinct, rank = np.unique(self.axis[order], return_inverse=True)
        steps, widths = np.diff(distinct), np.bincount(rank, self.weights[order])
        # Wide bins that touch have distant centres, and no gap between them.
        touching = np.isclose(steps, (widths[1:] + widths[:-1]) / 2, rtol=0.05, atol=0)
        run = np.concatenate([[0], np.cumsum(_find_gaps(steps) & ~touching)])[rank]
        return np.split(order, np.flatnonzero(np.diff(run)) + 1)


def make_grid(
    points: ArrayLike, *, weights: ArrayLike | None = None, scale: Scale | None = None
) -> Grid:
    """A grid from its points, which may be uneven, unordered, repeated or have gaps.

    Each point stands for the cell that reaches halfway to its neighbours. At an end or a gap
    the cell is symmetric, and repeated points share one cell. `weights` overrides the cell
    widths. `scale` defaults to "log" for a geometric progression and to "linear" otherwise.
    """
    try:
        positions = np.array(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError("The grid must hold numbers, one for each band.") from error
    if positions.ndim != 1 or not np.isfinite(positions).all():
        raise ValueError("The grid must be a flat list of finite numbers, one for each band.")
    if np.unique(positions).size < 2:
        raise ValueError("The grid needs at least 2 distinct points.")
    if scale is None:
        scale = "log" if weights is None and _is_geometric(positions) else "linear"
    if scale not in ("linear", "log"):
        raise ValueError(f"The grid's scale must be 'linear' or 'log', not {scale!r}.")
    if scale == "log" and positions.min() <= 0:
        raise ValueError("A log-scale grid needs positive points; use scale='linear'.")
    if weights is None:
        axis = np.log(positions) if scale == "log" else positions
        return Grid(positions, _cell_widths(axis), scale)
    widths = np.array(weights, dtype=float)
    if widths.shape != positions.shape or not (np.isfinite(widths) & (widths > 0)).all():
        raise ValueError("The grid's weights must be positive numbers, one for each point.")
    return Grid(positions, widths, scale)


def as_grid(grid: Grid | ArrayLike | None, n_bands: int) -> Grid:
    """Any description of a grid as a `Grid`; None numbers the bands from 0."""
    if not isinstance(grid, Grid):
        points = np.arange(n_bands) if grid is None else grid
        is_single = n_bands == 1 == np.size(points)  # one tracer
        grid = Grid(np.ravel(points).astype(float), np.ones(1)) if is_single else make_grid(points)
    if len(grid) != n_bands:
        raise ValueError(
            f"The grid has {len(grid)} points but the data have {n_bands} bands on their last "
            "axis. Give one point for each band, or move the bands to the last axis."
        )
    return grid


def pan_size(points: ArrayLike | None) -> float | None:
    """Where one point is 0 and the others are geometric, the progression's next finer size."""
    sizes = np.asarray(points)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iuf" or not np.isfinite(sizes).all():
        return None
    sieves = np.unique(sizes[sizes != 0])
    if np.count_nonzero(sizes == 0) != 1 or not _is_geometric(sieves):
        return None
    return float(sieves[0] / np.median(sieves[1:] / sieves[:-1]).round(2))


def _is_geometric(points: np.ndarray) -> bool:
    distinct = np.unique(points)
    if distinct.size < 4 or distinct[0] <= 0 or distinct[-1] < 8 * distinct[0]:
        return False

    def unevenness(axis: np.ndarray) -> float:
        log_steps = np.log(np.diff(axis))
        return float(np.mean(np.abs(log_steps - np.median(log_steps))))

    return unevenness(np.log(distinct)) < 0.4 * unevenness(distinct)


def _typical_steps(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Median and median absolute deviation of the steps around each step, itself left out."""
    padded = np.pad(steps, _NEIGHBOURS, constant_values=np.nan)
    around = np.delete(sliding_window_view(padded, 2 * _NEIGHBOURS + 1), _NEIGHBOURS, axis=1)
    typical = np.nanmedian(around, axis=1)
    return typical, np.nanmedian(np.abs(around - typical[:, None]), axis=1)


def _find_gaps(steps: np.ndarray) -> np.ndarray:
    """Steps that stand out from their neighbours by more than the grid's own irregularity."""
    if steps.size < 4:
        return np.zeros(steps.size, dtype=bool)
    typical, deviation = _typical_steps(steps)
    irregularity = np.maximum(deviation / typical, np.median(deviation / typical))
    stands_out = steps > typical * (1 + np.maximum(0.75, 15 * irregularity))
    # The first step of a coarser stretch is a change of resolution, not a gap.
    padded = np.pad(steps, 2, constant_values=np.nan)
    alike = np.abs(sliding_window_view(padded, 5) / steps[:, None] - 1) < 0.2
    return stands_out & ~(alike[:, :2].all(axis=1) | alike[:, 3:].all(axis=1))


def _cell_widths(axis: np.ndarray) -> np.ndarray:
    distinct, rank, repeats = np.unique(axis, return_inverse=True, return_counts=True)
    steps = np.diff(distinct)
    steps[_find_gaps(steps)] = np.nan
    left, right = np.append(np.nan, steps), np.append(steps, np.nan)
    widths = np.where(np.isnan(left), right, np.where(np.isnan(right), left, (left + right) / 2))
    alone = np.isnan(widths)
    widths[alone] = np.interp(distinct[alone], distinct[~alone], widths[~alone])
    return (widths / repeats)[rank]
