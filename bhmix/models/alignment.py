"""Observations that are displaced along the grid, each by a shift δ ~ mean + sd · t₄.

Peaks may be narrower than the shift, so δ is searched for: it is the mode of its posterior, with
the amounts of some templates profiled out. The observation is then moved back, and unmixed as
usual.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from bhmix.compute.threads import by_slices
from bhmix.models.likelihoods.base import HEAVY_DOF
from bhmix.space.grid import Grid


class Alignment(NamedTuple):
    templates: np.ndarray  # (j, band) curves that span the aligned observations
    candidates: np.ndarray  # (candidate,) evenly spaced shifts, in the units of the grid's axis
    mean: np.ndarray  # ()
    sd: np.ndarray  # ()
    independent: np.ndarray  # () how many independent bands a residual is worth

    def misfits(self, curves: np.ndarray, grid: Grid) -> np.ndarray:
        """(n, candidate) squared residuals. The templates move, so the noise stays as it is."""
        spline, axis = _spline(self.templates, grid)
        squares = np.empty((len(curves), len(self.candidates)))
        for place, shift in enumerate(self.candidates):
            frame = np.linalg.qr(spline(np.clip(grid.axis - shift, axis[0], axis[-1])))[0]
            squares[:, place] = ((curves @ frame) ** 2).sum(axis=1)
        whole = np.vecdot(curves, curves)[:, None]
        return np.maximum(whole - squares, 1e-13 * whole + 1e-300)

    def likeliest(self, misfits: np.ndarray) -> np.ndarray:
        """(n,) between the candidates, by a parabola."""
        standard = (self.candidates - self.mean) / self.sd
        prior = (HEAVY_DOF + 1) * np.log1p(standard**2 / HEAVY_DOF)
        best = np.clip(
            (self.independent * np.log(misfits) + prior).argmin(axis=1), 1, len(prior) - 2
        )
        near = best[:, None] + np.arange(-1, 2)
        own = np.take_along_axis(misfits, near, 1)
        bottom = own[:, 1] - _vertex(own) ** 2 * np.diff(own, 2)[:, 0] / 2
        bottom = np.clip(bottom, 1e-6 * own[:, 1], own[:, 1])
        costs = self.independent * own / bottom[:, None] + prior[near]
        return self.candidates[best] + _vertex(costs) * (self.candidates[1] - self.candidates[0])


def _vertex(three: np.ndarray) -> np.ndarray:
    """(n,) the lowest place of the parabola through each row, from −1 to 1."""
    bend = np.maximum(np.diff(three, 2)[:, 0], 1e-300)
    return np.clip(three[:, 0] - three[:, 2], -2 * bend, 2 * bend) / (2 * bend)


def _spline(curves: np.ndarray, grid: Grid) -> tuple[CubicSpline, np.ndarray]:
    axis, first = np.unique(grid.axis, return_index=True)
    return CubicSpline(axis, curves[:, first].T), axis


def bridged(values: np.ndarray, grid: Grid) -> np.ndarray:
    """With straight lines across the gaps."""
    values, order = values.copy(), np.argsort(grid.axis)
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        seen = order[~np.isnan(values[row, order])]
        values[row] = np.interp(grid.axis, grid.axis[seen], values[row, seen])
    return values


def nearest_bands(shifts: np.ndarray, grid: Grid) -> np.ndarray:
    """(n, band) from which each band comes when its row is moved back."""
    order = np.argsort(grid.axis, stable=True)
    places = np.interp(grid.axis + shifts[:, None], grid.axis[order], np.arange(len(grid)))
    return order[places.round().astype(int)]


def moved_back(values: np.ndarray, shifts: np.ndarray, grid: Grid) -> np.ndarray:
    """Gaps move too, and the ends are held."""

    def work(part: slice) -> np.ndarray:
        spline, axis = _spline(bridged(values[part], grid), grid)
        places = np.clip(grid.axis + shifts[part, None], axis[0], axis[-1])
        piece = np.clip(np.searchsorted(axis, places) - 1, 0, len(axis) - 2)
        offset, rows, found = places - axis[piece], np.arange(len(places))[:, None], 0.0
        for coefficients in spline.c:
            found = found * offset + coefficients[piece, rows]
        nearest = np.take_along_axis(values[part], nearest_bands(shifts[part], grid), 1)
        return np.where(np.isnan(nearest), np.nan, found)

    return np.concatenate(by_slices(work, *values.shape)) if len(values) else values
