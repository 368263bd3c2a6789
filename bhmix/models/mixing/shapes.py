"""Shapes: each observation is normalised, and mixtures are affine in the geometry α."""

from dataclasses import dataclass, replace

import numpy as np

from bhmix.compute.backend import Array, is_jax, special, xp
from bhmix.models.mixing.base import MixingLaw, MixingOptions, Tangent, fit_seen
from bhmix.space import power_family
from bhmix.space.components import Components
from bhmix.space.grid import Grid
from bhmix.space.operations import normalize
from bhmix.space.zeros import choose_floor, relative

_LEAST_POWER = 1e-3  # g^α over its mean


@dataclass(frozen=True)
class Shapes(MixingLaw):
    floor: float  # stands in for zeros, relative to an observation's mean
    alpha: float

    is_closed, has_unit, default_prior, quantity = True, False, "normal", "density"

    @staticmethod
    def check_options(options: MixingOptions) -> None:
        if options.baseline is not None:
            raise ValueError(
                "baseline needs mixing='linear': a shape is normalised with its baseline in it, "
                "so the two cannot be told apart."
            )

    @classmethod
    def learned(cls, values: np.ndarray, grid: Grid, options: MixingOptions) -> "Shapes":
        return cls(grid, choose_floor(values, grid), options.alpha or 0.0)

    @property
    def geometry(self) -> float:
        return self.alpha

    def describe(self, brightness_sd: float | None) -> str:
        return f"alpha {self.alpha:g}"

    @staticmethod
    def check(values: np.ndarray) -> None:
        """Refuse rows that are no densities. Slightly negative values are ordinary noise."""
        negative = values < 0
        if not negative.any():
            return
        # A row with one negative value and none positive is a fill, unless all rows are like it.
        varied = (negative & (values != np.fmin.reduce(values, axis=1)[:, None])).any(axis=1)
        real = varied | (values > 0).any(axis=1)
        if real.any():
            values, negative = values[real], negative[real]
        share = negative.sum() / np.count_nonzero(~np.isnan(values))
        if share > 0.5 or -values[negative].sum() > 0.5 * values[values > 0].sum():
            lowest, rest = np.nanmin(values), values[values > np.nanmin(values)]
            is_repeated = np.count_nonzero(values == lowest) > 0.5 * negative.sum()
            if rest.size and is_repeated and -rest[rest < 0].sum() < 0.5 * rest[rest > 0].sum():
                raise ValueError(
                    f"The value {lowest:g} looks like a fill that the file does not declare. "
                    "Mark it as NaN, or as the file's no-data value."
                )
            raise ValueError(
                f"The data are mostly negative ({share:.0%} of the values, down to "
                f"{np.nanmin(values):g}), so they are not densities or spectra. "
                "Use mixing='linear', which takes values of any sign, or undo any centring, "
                "logarithm or baseline correction. Mark fill values as NaN."
            )

    @staticmethod
    def has_signal(values: np.ndarray) -> np.ndarray:
        return (values > 0).any(axis=1)

    def additive(self) -> "Shapes":
        return replace(self, alpha=1.0)

    def count_replaced(self, values: np.ndarray) -> int:
        return int(np.count_nonzero(values <= 0))

    def comparable(self, values: np.ndarray) -> np.ndarray:
        return relative(values, self.grid) / self.grid.weights.sum()

    def relatives(self, values: np.ndarray) -> np.ndarray:
        """Positive rows with a mean of about 1."""
        relatives = relative(values, self.grid)
        np.copyto(relatives, self.floor, where=relatives <= 0)
        return relatives

    def curves(self, values: np.ndarray, leading: Components | None) -> np.ndarray:
        relatives = self.relatives(values)
        rows = np.flatnonzero(np.isnan(relatives).any(axis=1))
        if len(rows):
            gappy = relatives[rows]
            guess = np.nanmedian(relatives, 0) if leading is None else self._guess(gappy, leading)
            relatives[rows] = np.where(np.isnan(gappy), guess, gappy)
        return power_family.transform(relatives, self.grid, self.alpha)

    def free(self, leading: Components) -> np.ndarray:
        # An observation's own constant adds to log g, and multiplies g^α.
        return 1 + self.alpha * leading.mean[None]

    def _guess(self, gappy: np.ndarray, leading: Components) -> np.ndarray:
        alpha, spanning = self.alpha, np.vstack([self.free(leading), leading.curves])
        targets = gappy**alpha if alpha else np.log(gappy) - leading.mean
        fitted = fit_seen(targets, spanning, self.grid)
        guess = np.maximum(fitted, 1e-6) ** (1 / alpha) if alpha else np.exp(fitted + leading.mean)
        return np.clip(guess, 1e-100, 1e100)

    def score(self, values: np.ndarray, mixtures: np.ndarray, residuals: np.ndarray) -> float:
        """Minus the mean squared Hellinger distance."""
        observed = self.comparable(values)
        observed = np.where(np.isnan(observed), mixtures, np.maximum(observed, 0))
        overlap = self.grid.integrate(np.sqrt(normalize(observed, self.grid) * mixtures))
        return float(overlap.mean() - 1)

    def restore(self, curves: np.ndarray) -> np.ndarray:
        return power_family.to_densities(curves, self.grid, self.alpha)

    def link(self, values: Array) -> Array:
        return power_family.transform(values, self.grid, self.alpha)

    def inverse_link(self, curves: Array) -> Array:
        if self.alpha:
            curves = xp.log(xp.maximum(1 + self.alpha * curves, _LEAST_POWER**2)) / self.alpha
        weights = self.grid.weights
        return special.softmax(curves + np.log(weights), axis=-1) / weights

    def log_slopes(self, values: Array) -> Array:
        """Densities lie on a hyperplane, and are measured by its Euclidean volume."""
        weights = self.grid.weights
        tilt = np.log(weights.sum() * (weights @ weights)) / 2 / len(weights)
        return xp.log1p(self.alpha * self.link(values)) - xp.log(values) - tilt

    def tangent(self, curves: np.ndarray, values: np.ndarray, exposure: np.ndarray) -> Tangent:
        if self.alpha:  # a curve that dips out of its range keeps a slope
            curves = xp.maximum(curves, (_LEAST_POWER - 1) / self.alpha)
        restore = self.inverse_link if is_jax(curves) else self.restore
        densities, seen = restore(curves), ~xp.isnan(values)
        level = (xp.fmax(values, 0) @ exposure / ((densities * seen) @ exposure))[:, None]
        return Tangent(level * densities, level * densities / (1 + self.alpha * curves), level)
