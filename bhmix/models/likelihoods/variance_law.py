"""Noise that is independent from value to value, with a variance that is a sum of terms.

With μ the fitted value, s the observation's total and a_j its amount of source j:

    even      the same in every band; for named bands, the sources' spread in that band
    flat      s² (for shapes, noise that was added before the normalisation)
    size      (s · the band's usual value)²
    mean      μ · s, or for counts μ
    square    μ²
    stated    the user's own uncertainty, squared
    spread    Σ_j a_j² ω_jb², with ω the sources' own sd
    reference (μ + 0.1 mean μ) · mean μ, for an error of the sources that all observations share

For named tracers, each term has the unit of its band, so that no result depends on that unit. The
last term is only for bands that have one unit. Its form is Poisson's, and is not learned: a law
that is fitted to a reference's errors trusts the smallest values, and discounts the peaks.
"""

from typing import Any, NamedTuple

import numpy as np

from bhmix.compute.backend import xp
from bhmix.models.mixing.base import Tangent
from bhmix.models.sources import SourceCurves

TERMS = ("even", "flat", "size", "mean", "square", "stated", "spread", "reference")
_REFERENCE_FLOOR = 0.1
_LEAST_COUNT = 1e-3  # that is expected, over its observation's mean, so that weights stay finite


class Stated(NamedTuple):
    """What the data's owner knows of each value (n, band), if anything."""

    sd: np.ndarray | None = None
    limit: np.ndarray | None = None  # that a value lies below, and NaN for those that were measured
    counts: np.ndarray | None = None  # from which a density was made

    def take(self, index: Any) -> "Stated":
        return Stated._make(part if part is None else part[index] for part in self)


class VarianceLaw(NamedTuple):
    weights: np.ndarray  # (term,)
    by_band: np.ndarray  # (band,) a factor on all the terms but the last
    even: np.ndarray  # (band,) that term, in the space of the curves
    size: np.ndarray  # (band,) the usual value
    unit: np.ndarray  # (band,) `size` for named bands, and one number for the others
    source_sd: np.ndarray  # (m, band) ω, in the space of the curves
    exposure: np.ndarray  # (band,) a count is a value times this
    is_counts: np.ndarray  # ()
    usual_count: np.ndarray  # () for densities that come without their counts; 0 to refuse those
    value_dof: np.ndarray  # () of each value's Student's t
    row_dof: np.ndarray  # () of the t that an observation's values share

    @property
    def used(self) -> list[str]:
        return [name for name, weight in zip(TERMS, self.weights, strict=True) if weight > 0]

    @property
    def is_even(self) -> bool:
        """Whether all observations weigh their bands alike."""
        return self.used == ["even"] and bool(np.isinf(self.value_dof))

    def weight(self, name: str) -> float:
        return float(self.weights[TERMS.index(name)])

    def floored_counts(self, at: Tangent) -> np.ndarray:
        """(n, band) the expected ones."""
        counts = xp.abs(at.expected) * self.exposure
        return xp.maximum(counts, _LEAST_COUNT * counts.mean(axis=1, keepdims=True))

    def term(
        self,
        name: str,
        at: Tangent,
        sources: SourceCurves,
        amounts: np.ndarray,
        sd: np.ndarray | None,
    ) -> np.ndarray:
        """A variance in the space of the curves, which broadcasts to (n, band)."""
        if name == "even":
            return self.even
        if name == "spread":
            return sources.variance_from(self.source_sd, amounts)
        total = at.level * amounts.sum(axis=1, keepdims=True)
        if name == "stated":
            variance = xp.fmax(xp.asarray(sd, float) ** 2, 0)  # 0 where there is none
        elif name == "square":
            variance = at.expected**2
        elif name == "reference":
            usual = xp.abs(at.expected).mean(axis=1, keepdims=True) + 1e-100
            variance = (xp.abs(at.expected) + _REFERENCE_FLOOR * usual) * usual
        elif name != "mean":
            variance = (total * (self.size if name == "size" else self.unit)) ** 2
        elif self.is_counts:
            return self.floored_counts(at) * (self.exposure * at.slope) ** -2.0
        else:
            variance = xp.abs(at.expected) * self.unit * xp.abs(total)
        return variance * at.slope**-2.0

    def variance(
        self, at: Tangent, sources: SourceCurves, amounts: np.ndarray, sd: np.ndarray | None
    ) -> np.ndarray:
        """(n, band) in the space of the curves."""
        total = np.zeros((len(amounts), len(self.even)))
        for name in self.used:
            factor = self.weight(name) * (1 if name == "reference" else self.by_band)
            total = total + factor * self.term(name, at, sources, amounts, sd)
        return total
