"""Values as measured, less a polynomial baseline if one is to be ignored. They mix linearly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bhmix.models.mixing.base import MixingLaw, MixingOptions, Tangent, fit_seen
from bhmix.space.components import Components
from bhmix.space.grid import Grid


@dataclass(frozen=True)
class Linear(MixingLaw):
    unit: float  # a typical size of the values, so that no tolerance depends on their units
    baseline: int | None  # the degree of the polynomial
    band_sizes: Sequence[float] = ()  # over `unit`, for bands that each have a unit of their own

    is_closed, has_unit, default_prior, quantity = False, True, "dirichlet", "value"

    @staticmethod
    def check_options(options: MixingOptions) -> None:
        if options.alpha != 0:
            raise ValueError(
                "alpha is the geometry in which shapes mix, and any other mixing takes the values "
                "as they are. Leave alpha out, or use mixing='shape'."
            )

    @classmethod
    def learned(cls, values: np.ndarray, grid: Grid, options: MixingOptions) -> Self:
        baseline = options.baseline
        if baseline is not None and np.unique(grid.points).size <= baseline + 2:
            raise ValueError(
                f"A baseline of degree {baseline} leaves too little of {len(grid)} bands. Lower it."
            )
        return cls(grid, float(np.median(np.nanmax(np.abs(values), axis=1))) or 1.0, baseline)

    def on(self, bands: slice) -> Self:
        return replace(super().on(bands), band_sizes=self.band_sizes[bands])

    def for_named_bands(self, values: np.ndarray) -> Self:
        sizes = np.sqrt(np.nanmean(values**2, axis=0)) / self.unit
        return replace(self, band_sizes=np.where(sizes > 0, sizes, 1).tolist())

    @property
    def _units(self) -> np.ndarray:
        return self.unit * np.asarray(self.band_sizes or 1.0)

    @property
    def residual_unit(self) -> float:
        return self.unit

    def describe(self, brightness_sd: float | None) -> str:
        less = "" if self.baseline is None else f" less a baseline of degree {self.baseline}"
        if brightness_sd is None or np.isinf(brightness_sd):
            return f"linear mixing{less}, {'fixed' if brightness_sd is None else 'free'} totals"
        return f"linear mixing{less}, brightness sd {brightness_sd:.2g}"

    @staticmethod
    def check(values: np.ndarray) -> None:
        """Any sign will do."""

    @staticmethod
    def has_signal(values: np.ndarray) -> np.ndarray:
        # Zero throughout, or one negative value throughout, is how files mark what is empty.
        highest = np.fmax.reduce(values, axis=1)
        found = highest > 0
        rest = values[~found]
        is_single = np.count_nonzero(~np.isnan(rest), axis=1) == 1
        found[~found] = is_single | (highest[~found] > np.fmin.reduce(rest, axis=1))
        return found

    def ignored(self) -> np.ndarray:
        """(degree + 1, band) orthonormal polynomials."""
        if self.baseline is None:
            return super().ignored()
        axis, root = self.grid.axis, np.sqrt(self.grid.weights)
        places = np.interp(axis, (axis.min(), axis.max()), (-1, 1))
        powers = np.polynomial.legendre.legvander(places, self.baseline)
        return np.linalg.qr(powers * root[:, None])[0].T / root

    def free(self, leading: Components) -> np.ndarray:
        return self.ignored()

    def whole_curves(self, values: np.ndarray) -> np.ndarray:
        return values / self._units

    def curves(self, values: np.ndarray, leading: Components | None) -> np.ndarray:
        curves, ignored = self.whole_curves(values), self.ignored()
        rows = np.flatnonzero(np.isnan(curves).any(axis=1))
        if len(rows):
            gappy = curves[rows]
            if leading is None:
                guess = np.nanmedian(curves, axis=0)
            else:
                guess = fit_seen(gappy, np.vstack([ignored, leading.curves]), self.grid)
            curves[rows] = np.where(np.isnan(gappy), guess, gappy)
        if len(ignored):
            curves -= self.baseline_of(curves)
        return curves

    def score(self, values: np.ndarray, mixtures: np.ndarray, residuals: np.ndarray) -> float:
        return -float(np.mean(residuals.astype(float) ** 2))

    def restore(self, curves: np.ndarray) -> np.ndarray:
        return curves * self._units

    def tangent(self, curves: np.ndarray, values: np.ndarray, exposure: np.ndarray) -> Tangent:
        return Tangent(curves * self._units, self._units, np.asarray(1.0))
