"""Values as measured, less a polynomial baseline if one is to be ignored. They mix linearly."""

from typing import NamedTuple

import numpy as np

from bhmix.models.encoders.base import fit_seen
from bhmix.space.components import Components
from bhmix.space.grid import Grid


class Values(NamedTuple):
    grid: Grid
    unit: float  # a typical size of the values, so that no tolerance depends on their units
    baseline: int | None  # the degree of the polynomial

    @classmethod
    def learned(cls, values: np.ndarray, grid: Grid, baseline: int | None = None) -> "Values":
        if baseline is not None and np.unique(grid.points).size <= baseline + 2:
            raise ValueError(
                f"A baseline of degree {baseline} leaves too little of {len(grid)} bands. Lower it."
            )
        return cls(grid, float(np.median(np.nanmax(np.abs(values), axis=1))), baseline)

    @property
    def is_closed(self) -> bool:
        return False

    @staticmethod
    def check(values: np.ndarray) -> None:
        """Any sign will do."""

    @staticmethod
    def has_signal(values: np.ndarray) -> np.ndarray:
        # Zero throughout, or one negative value throughout, is how files mark what is empty.
        highest = np.fmax.reduce(values, axis=1)
        return (highest > 0) | (highest > np.fmin.reduce(values, axis=1))

    def additive(self) -> "Values":
        return self

    def count_replaced(self, values: np.ndarray) -> int:
        return 0

    def comparable(self, values: np.ndarray) -> np.ndarray:
        return values

    def ignored(self) -> np.ndarray:
        """(degree + 1, band) orthonormal polynomials."""
        if self.baseline is None:
            return np.empty((0, len(self.grid)))
        axis, root = self.grid.axis, np.sqrt(self.grid.weights)
        places = np.interp(axis, (axis.min(), axis.max()), (-1, 1))
        powers = np.polynomial.legendre.legvander(places, self.baseline)
        return np.linalg.qr(powers * root[:, None])[0].T / root

    def curves(
        self, values: np.ndarray, leading: Components | None
    ) -> tuple[np.ndarray, np.ndarray]:
        curves, loss, ignored = values / self.unit, np.ones(len(values)), self.ignored()
        rows = np.flatnonzero(np.isnan(curves).any(axis=1))
        if len(rows):
            gappy = curves[rows]
            if leading is None:
                guess = np.nanmedian(curves, axis=0)
            else:
                guess, loss[rows] = fit_seen(gappy, np.vstack([ignored, leading.curves]), self.grid)
            curves[rows] = np.where(np.isnan(gappy), guess, gappy)
        if len(ignored):
            curves -= curves @ (ignored * self.grid.weights).T @ ignored
        return curves, loss

    def restore(self, curves: np.ndarray) -> np.ndarray:
        return curves * self.unit
