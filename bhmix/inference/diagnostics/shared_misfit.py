"""A misfit that all the observations share, as when the sources come from another study."""

import numpy as np

from bhmix.inference.em.variance_components import share_of_shared_misfit
from bhmix.inference.posterior.irls import WeightedFit
from bhmix.models.sources import SourceCurves

_FAR_ABOVE = 0.9  # its share of the misfit, at which its sd is three times the noise's
_TELLING = 0.1  # its sd over the sources' own spread, below which it hardly moves the proportions


def warnings(sources: SourceCurves, fit: WeightedFit) -> list[str]:
    if fit.weight.shape[1] < len(sources.columns):
        return []
    share, misfit = (
        share_of_shared_misfit(sources, fit),
        (fit.weight * fit.residuals(sources) ** 2).sum(),
    )
    totals = np.abs(fit.amounts.mean[:, : len(sources.curves)]).sum(axis=1)
    spread = totals**2 @ fit.weight @ sources.curves.var(axis=0)
    if share < _FAR_ABOVE or share * misfit < _TELLING**2 * spread:
        return []
    return [
        f"The samples share a misfit {np.sqrt(share / (1 - share + 1e-4)):.0f} times as large as "
        "their noise, so the sources are not those that they hold: they may come from another "
        "study or instrument, or one is missing. The intervals allow for such an error, but not "
        "for one in a source's scale. Measure the sources as the samples were, if you can."
    ]
