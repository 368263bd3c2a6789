"""Powders, whose grains scatter light among one another. They mix linearly in albedo.

With the cosines a and b of the angles of incidence and emergence, isotropic grains of
single-scattering albedo w and no opposition effect reflect (Hapke, 1981)

    r = w H(a) H(b) / (4 (a + b))      H(x) = (1 + 2 x) / (1 + 2 x √(1 − w))
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bhmix.compute.backend import xp
from bhmix.models.mixing.base import MixingOptions, Tangent
from bhmix.models.mixing.linear import Linear
from bhmix.space.grid import Grid

_SCALES = (1.0, 100.0, 10_000.0)
_ABOVE_WHITE = 1.5  # a typical peak past which the values are on the next scale
_MOST_TOO_BRIGHT = 0.01  # of the values


def _scale_of(values: np.ndarray) -> float:
    peak = float(np.nanmedian(np.fmax.reduce(values, axis=1)))
    if peak > _ABOVE_WHITE * _SCALES[-1]:
        raise ValueError(
            f"mixing='intimate' needs reflectance from 0 to 1, 100 or 10,000, and these values "
            f"reach {peak:.3g}. Convert them to reflectance."
        )
    return next(scale for scale in _SCALES if not peak > _ABOVE_WHITE * scale)


@dataclass(frozen=True)
class Intimate(Linear):
    """Its `unit` is the value of a reflectance of 1."""

    incidence: float = 30.0  # in degrees
    emergence: float = 0.0

    quantity, takes_angles = "reflectance", True

    @classmethod
    def learned(cls, values: np.ndarray, grid: Grid, options: MixingOptions) -> Self:
        law = replace(super().learned(values, grid, options), unit=_scale_of(values))
        if options.angles is not None:
            law = replace(law, incidence=options.angles[0], emergence=options.angles[1])
        if law.count_clipped(values) > _MOST_TOO_BRIGHT * values.size:
            raise ValueError(
                f"At these angles no powder reflects more than {law.brightest:.3g}, and the data "
                f"reach {np.nanmax(values):.3g}. Check their unit and the angles, or drop those "
                "bands."
            )
        return law

    @staticmethod
    def factor_between(references: np.ndarray, values: np.ndarray) -> float:
        return _scale_of(values) / _scale_of(references)

    @property
    def notes(self) -> list[str]:
        return (
            []
            if self.unit == 1
            else [f"The values were taken as reflectance times {self.unit:,g}."]
        )

    @property
    def residual_unit(self) -> float:
        return 1.0

    @property
    def _cosines(self) -> np.ndarray:
        return np.cos(np.radians([self.incidence, self.emergence]))

    @property
    def brightest(self) -> float:
        """The value at an albedo of 1."""
        a, b = self._cosines
        return self.unit * (1 + 2 * a) * (1 + 2 * b) / (4 * (a + b))

    def for_named_bands(self, values: np.ndarray) -> Self:
        return self

    def count_clipped(self, values: np.ndarray) -> int:
        return int(np.count_nonzero(values > self.brightest))

    def describe(self, brightness_sd: float | None) -> str:
        angles = f"intimate mixing at {self.incidence:g}° and {self.emergence:g}°"
        return super().describe(brightness_sd).replace("linear mixing", angles)

    def whole_curves(self, values: np.ndarray) -> np.ndarray:
        """Albedos. Noise may take a dark value below zero, and there the law is linear."""
        (a, b), share = self._cosines, xp.minimum(values / self.brightest, 1)
        lit = xp.maximum(share, 0)
        # √(1 − w) is the positive root of a quadratic.
        square, middle = 1 + 4 * a * b * lit, (a + b) * lit
        root = (xp.sqrt(middle**2 + square * (1 - lit)) - middle) / square
        return 1 - root**2 + (share - lit) * (1 + 2 * a) * (1 + 2 * b)

    def restore(self, curves: np.ndarray) -> np.ndarray:
        (a, b), root = self._cosines, xp.sqrt(1 - xp.clip(curves, 0, 1))
        return self.brightest * xp.minimum(curves, 1) / ((1 + 2 * a * root) * (1 + 2 * b * root))

    def tangent(self, curves: np.ndarray, values: np.ndarray, exposure: np.ndarray) -> Tangent:
        near = xp.minimum(curves, 0.999)
        slope = (self.restore(near + 1e-5) - self.restore(near - 1e-5)) / 2e-5
        return Tangent(self.restore(curves), slope, np.asarray(1.0))
