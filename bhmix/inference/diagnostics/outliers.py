"""Observations that no mixture of the vertices comes near, by F tests of their residuals."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from bhmix.inference.em.hull import CHANCE, MOST_DOF
from bhmix.inference.posterior.irls import WeightedFit
from bhmix.inference.uncertainty.interference import NEGLIGIBLE
from bhmix.models.likelihoods.variance_law import VarianceLaw
from bhmix.models.reduced import Reduced, likeliest_brightness
from bhmix.models.sources import SourceCurves

_BEYOND = 1 / 16  # a misfit outside the simplex that matters, over the vertices' squared spread
_USUAL_WORST = 4.0  # times the worst value of a usual row: some tables have a bad one in each
_SLIGHT = 0.05  # a residual, over the sources' spread in its band, that cannot matter


class ValueLimit(NamedTuple):
    """Past which one tracer's residual makes its observation unexplained."""

    in_sd: np.ndarray  # ()
    least: np.ndarray  # (band,) in the space of the curves

    def is_passed(self, residuals: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(n,) for `residuals` (n, band)."""
        return (np.abs(residuals) > np.maximum(self.in_sd * variance**0.5, self.least)).any(axis=1)


def value_limit(sources: SourceCurves, law: VarianceLaw, fit: WeightedFit) -> ValueLimit:
    """Bonferroni's limit under the rows' tails. The values' own tails would hide any outlier."""
    worst = (np.abs(fit.residuals(sources)) * (fit.weight > 0) / fit.variance**0.5).max(axis=1)
    by_chance = fdtri(1, min(law.row_dof, MOST_DOF), 1 - CHANCE / len(law.size)) ** 0.5
    usual = _USUAL_WORST * np.quantile(worst, 0.5, method="lower") * (len(worst) > 2)
    least = _SLIGHT * sources.total * sources.curves.std(axis=0)
    return ValueLimit(np.asarray(max(by_chance, usual)), least)


def unexplained(reduced: Reduced, proportions: np.ndarray, spare: float, dof: float) -> np.ndarray:
    """(n,) those off the vertices' plane, in its `spare` dimensions, or in it and far outside."""
    designs, brightness = reduced.designs, likeliest_brightness(reduced, proportions)
    r, dof = designs.shape[1], min(dof, MOST_DOF)
    size = ((designs - designs.mean(axis=2, keepdims=True)) ** 2).sum(axis=1).mean(axis=1)
    gap = ((reduced.y.T - brightness[:, None] * reduced.mixed(proportions)) ** 2).sum(axis=1)
    if reduced.sum_precision is not None:
        gap += reduced.sum_precision / reduced.gain * (brightness - 1) ** 2
    # The gain discounts a row by its misfit off the plane. Without that, it tells the row's scale.
    tail = float(reduced.shared.tail)
    scale = reduced.gain * (dof + reduced.off_plane) / tail if tail < 1e9 else reduced.gain
    noise = (1 + reduced.off_plane) / (1 + spare)
    is_beyond = (scale * gap > noise * r * fdtri(r, dof, 1 - CHANCE)) & (gap > _BEYOND * size)
    if spare < 1:
        return is_beyond
    is_beside = reduced.off_plane > spare * fdtri(spare, dof, 1 - CHANCE)
    return is_beyond | (is_beside & (reduced.off_plane > NEGLIGIBLE * scale * size))
