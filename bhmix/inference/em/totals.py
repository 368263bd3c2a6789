"""Whether the observations' totals are fixed, vary about 1 as a brightness, or are free.

`freedom` is the one place that reads this from the data, and `update_total_law` is the M-step of a
brightness. Where the vertices are unknown it matters most: totals that stay near 1 tell the
vertices' sizes, and free ones do not, so that the vertices get equal sums.
"""

import numpy as np

from bhmix.compute.ramp import ramp
from bhmix.compute.rows import evenly
from bhmix.inference.em import hull
from bhmix.inference.em.monte_carlo.problem import USUAL_BRIGHTNESS_SD
from bhmix.inference.posterior.irls import WeightedFit
from bhmix.models.sources import SourceCurves

TOTALS = ("auto", "fixed", "free")
# The totals' relative sd up to which, and from which, they are so. Both are exact in 32 bits.
FIXED_SD, FREE_SD = 2**-10, 0.5
STEADY = (0.05, 0.1)  # that sd, over which the totals cease to speak for their own constancy
_WIDE = (0.3, FREE_SD)  # that sd, beyond what shade gives a scene
_INDEPENDENT = (0.5, 0.75)  # the variance ratio: 0 for closed amounts, and 1 for independent
_UNIDENTIFIED = (0.3, 0.6)  # the relative standard error of a vertex's size
_SHADED = 0.02  # the share of the spectra
_TESTED = 128  # rows
_FEW_ROWS_MARGIN = 5.0  # over their number: the median of few is larger by chance


def constant_total_sizes(amounts: np.ndarray) -> np.ndarray:
    """(m,) the factors on the `amounts` (n, m) that bring their sums closest to 1."""
    return np.linalg.lstsq(amounts, np.ones(len(amounts)))[0]


def least_sd(amounts: np.ndarray) -> float:
    """The sd of the totals, at those sizes of the vertices that make it least."""
    return float((amounts @ constant_total_sizes(amounts)).std())


def freedom(asked: str, sd: float, amounts: np.ndarray | None = None) -> float:
    """From 0 for totals that stay near 1, with that relative `sd`, to 1 for free ones.

    Unknown vertices also give their `amounts` (n, m). Totals are then free if they vary as much as
    independent amounts would make them (the variance ratio of Schluter, 1984), or if their
    regression on the amounts leaves the size of some vertex unidentified.
    """
    if asked != "auto":
        return float(asked == "free")
    if amounts is None:
        return float(ramp(sd, *_WIDE))
    sizes = constant_total_sizes(amounts)
    ratio = sd**2 / (amounts * sizes).var(axis=0).sum()
    errors = sd * np.linalg.norm(np.linalg.pinv(amounts), axis=1) / np.maximum(sizes, 1e-300)
    evidence = max(ramp(ratio, *_INDEPENDENT), ramp(min(errors.max(), 1), *_UNIDENTIFIED))
    return float(max(ramp(sd, *_WIDE), ramp(sd, *STEADY) * evidence))


def name_of_totals(sd: float | None) -> str:
    """What `Fit.settings` calls totals of this relative sd. Shapes have none: theirs are free."""
    if sd is None or sd >= FREE_SD:
        return "free"
    return "fixed" if sd <= FIXED_SD else "learned"


def fixed(sources: SourceCurves) -> SourceCurves:
    return sources._replace(total=np.asarray(1.0), total_sd=np.asarray(0.0))


def must_vary(sources: SourceCurves, fit: WeightedFit, has_tracers: bool) -> bool:
    """Whether totals of 1 fail to explain most rows, by a likelihood ratio for each.

    Under such totals, freeing one lowers the χ² by under 1 in two rows of three. A few rows of
    tracers that fail are outliers. Spectra that fail are shaded, even if they are a minority.
    """
    some = fit.take(np.arange(len(fit.weight))[evenly(len(fit.weight), _TESTED)])
    gains = hull.misfits(sources, some, True) - hull.misfits(sources, some, False)
    if not has_tracers and np.mean(gains > hull.largest_by_chance(1)) > _SHADED:
        return True
    return bool(np.quantile(gains, 0.5, method="lower") > 1 + _FEW_ROWS_MARGIN / len(gains))


def update_total_law(sources: SourceCurves, fit: WeightedFit) -> SourceCurves:
    """The M-step of the totals' normal law, as a random-effects mean of each row's own estimate.

    The mean is shrunk toward 1, by the positive-part James–Stein rule.
    """
    m, n = len(sources.curves), len(fit.precision_scale)
    totals = fit.amounts.mean[:, :m].sum(axis=1)
    variance = np.abs(fit.amounts.cov[:, :m, :m].sum(axis=(1, 2)))
    if np.isfinite(sources.total_sd):  # take the present law out again
        own = np.maximum(1 / variance - sources.total_sd**-2.0, 1e-6 / variance)
        totals, variance = (totals / variance - sources.total / sources.total_sd**2) / own, 1 / own
    square = 0.0
    for _ in range(10):
        weights = 1 / (variance + square)
        gap = weights @ totals / weights.sum() - 1
        # Part of a row's error is the sources' own, which more rows do not lessen.
        mean_error = 4 / weights.sum() + np.median(variance)
        mean = 1 + gap * max(1 - mean_error / (gap**2 + 1e-300), 0)
        square = max(np.average((totals - mean) ** 2 - variance, weights=weights**2), 0)
    sd = (square + (USUAL_BRIGHTNESS_SD**2 + (mean - 1) ** 2) * min(mean**2, 1) / n) ** 0.5
    if mean <= 0 or freedom("auto", sd / mean) == 1:
        return sources._replace(total_sd=np.asarray(np.inf))
    return sources._replace(total=np.asarray(mean), total_sd=np.asarray(sd))
