"""Zero-integral cubic B-splines, and the roughness of curves."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from bhmix.space.grid import Grid, as_grid


def spline_basis(grid: Grid, n_splines: int) -> np.ndarray:
    """(n_splines, band) orthonormal cubic splines that each integrate to zero.

    The knots are at quantiles of the grid's points, so none is spent inside a gap.
    """
    distinct = np.unique(grid.axis)
    if not 3 <= n_splines < len(distinct):
        raise ValueError(
            f"n_splines must be from 3 to {len(distinct) - 1} on this grid, not {n_splines}."
        )
    knots = np.pad(np.quantile(distinct, np.linspace(0, 1, n_splines - 1)), 3, mode="edge")
    splines = BSpline.design_matrix(grid.axis, knots, 3).toarray().T
    root = np.sqrt(grid.weights)
    # The splines sum to a constant, so centring them removes exactly one dimension.
    centred = (splines - grid.average(splines))[:-1]
    q, r = np.linalg.qr((centred * root).T)
    return (q * np.sign(np.diag(r))).T / root


def smooth(curves: ArrayLike, n_splines: int, grid: Grid | ArrayLike | None = None) -> np.ndarray:
    """The zero-integral splines closest to clr `curves` (..., band)."""
    values = np.asarray(curves, dtype=float)
    grid = as_grid(grid, values.shape[-1])
    basis = spline_basis(grid, n_splines)
    return (values * grid.weights) @ basis.T @ basis


def roughness_matrix(curves: ArrayLike, grid: Grid | ArrayLike | None = None) -> np.ndarray:
    """D₂ (k, k): the integrals of products of the second derivatives of `curves` (k, band).

    Derivatives are divided differences. None is taken across a gap, and points much closer
    than the usual step, as where spectrometers overlap, are merged first.
    """
    values = np.asarray(curves, dtype=float)
    grid = as_grid(grid, values.shape[-1])
    matrix = np.zeros((len(values), len(values)))
    for run in grid.runs():
        steps = np.diff(grid.axis[run])
        if np.count_nonzero(steps) < 2:
            continue
        wider = np.maximum(np.append(steps[1:], 0), np.append(0, steps[:-1]))
        usual = np.minimum(np.median(steps[steps > 0]), wider)
        starts = np.flatnonzero(np.append(True, steps > 0.3 * usual))
        counts = np.diff(starts, append=len(run))
        steps = np.diff(np.add.reduceat(grid.axis[run], starts) / counts)
        slopes = np.diff(np.add.reduceat(values[:, run], starts, axis=1) / counts) / steps
        bends = np.diff(slopes) / np.sqrt((steps[1:] + steps[:-1]) / 2)
        matrix += bends @ bends.T
    return matrix
