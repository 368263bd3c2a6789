"""Learning the noise, the totals and the sources' own error, where the sources are given."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from bhmix.inference.em import errors_in_variables, variance_components
from bhmix.inference.em.problem import USUAL_BRIGHTNESS_SD
from bhmix.inference.em.variance_components import VarianceSpecification
from bhmix.inference.posterior import irls
from bhmix.inference.posterior.irls import Measurements, WeightedFit
from bhmix.models.likelihoods.variance_law import VarianceLaw
from bhmix.models.sources import Sources

_FREE_ROUNDS, _LEAST_ROUNDS, _MOST_ROUNDS = 4, 8, 30
_SETTLED = 0.02  # the change of the amounts in a round, in their standard deviations
_FREE = 0.3  # the totals' relative sd from which their mean tells nothing


class Learned(NamedTuple):
    sources: Sources
    law: VarianceLaw
    fit: WeightedFit
    error_cov: np.ndarray | None  # (m, m, m) of each true source, as a combination of all


def _with_totals(sources: Sources, fit: WeightedFit) -> Sources:
    """The totals' law, from what each row says of its own. Its mean is 1 unless they deny that."""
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
        doubt = 4 / weights.sum() + np.median(variance)
        mean = 1 + gap * max(1 - doubt / (gap**2 + 1e-300), 0)
        square = max(np.average((totals - mean) ** 2 - variance, weights=weights**2), 0)
    sd = (square + (USUAL_BRIGHTNESS_SD**2 + (mean - 1) ** 2) * min(mean**2, 1) / n) ** 0.5
    if not sd < _FREE * mean:
        return sources._replace(total_sd=np.asarray(np.inf))
    return sources._replace(total=np.asarray(mean), total_sd=np.asarray(sd))


def _iterate(
    data: Measurements,
    start: Learned,
    choices: VarianceSpecification,
    given: np.ndarray,
    error: np.ndarray | None,
    tick: Callable[[], object],
) -> Learned:
    (sources, law, fit, error_cov), m = start, len(given)
    leverage: np.ndarray | float = 0.0
    for count in range(_MOST_ROUNDS):
        tick()
        before, residuals = (
            fit.amounts.mean[:, :m],
            variance_components.residuals_of(data, sources, fit, leverage),
        )
        law = variance_components.update_variance_law(data, sources, law, fit, residuals, choices)
        if count >= _FREE_ROUNDS and sources.total_sd != 0 and not law.is_counts:
            sources = _with_totals(sources, fit)
        if count >= _FREE_ROUNDS and error is not None:
            curves, leverage = errors_in_variables.correct_sources(given, error, sources, fit)
            curves, error_cov = errors_in_variables.regress_on_given(
                given, error, sources._replace(curves=curves)
            )
            curves = curves if data.mixing.is_closed else np.maximum(curves, 0)
            sources = sources._replace(curves=curves)
        fit = irls.irls_step(data, sources, law, fit)
        variance = np.abs(np.einsum("naa->na", fit.amounts.cov)[:, :m])
        moved = np.mean((fit.amounts.mean[:, :m] - before) ** 2 / variance)
        if count >= _LEAST_ROUNDS and moved < _SETTLED**2:
            break
    return Learned(sources, law, fit, error_cov)


def _stays_near_the_hull(sources: Sources, fit: WeightedFit) -> bool:
    """Whether the rows outside the sources' hull are no further out than the weights allow."""
    squares = []
    for response, root in zip(fit.response, np.sqrt(fit.weight), strict=True):
        offsets = ((sources.curves - response) * root).T
        stiff = 1e4 * (1 + np.abs(offsets).max())  # holds the sum at 1
        design = np.vstack([offsets, np.full(len(sources.curves), stiff)])
        squares.append(nnls(design, np.append(0 * response, stiff))[1] ** 2)
    outside = [square for square in squares if square > 1e-6]
    return sum(outside) <= len(outside) + 2 * np.sqrt(2 * len(outside))


def learn(
    data: Measurements,
    sources: Sources,
    choices: VarianceSpecification,
    error: np.ndarray | None,
    tick: Callable[[], object],
) -> Learned:
    """Sources that were counted have the variance `error` (m, band), and the data correct them."""
    law = choices.first
    fit = irls.irls_step(data, sources, law, irls.initial_fit(data, sources, law))
    is_stated = len(law.used) > 1 and sources.total_sd == 0 and not len(sources.ignored)
    if choices.most and is_stated and _stays_near_the_hull(sources, fit):
        # With no bands to spare, rows that crowd near a source would pass for more noise.
        choices = choices._replace(most={name: law.weight(name) for name in choices.most})
    found = _iterate(data, Learned(sources, law, fit, None), choices, sources.curves, error, tick)
    if choices.first.used != ["even"] or np.isfinite(found.law.value_dof):
        return found
    # Terms that do not earn their place would cost each observation a design of its own.
    residuals = variance_components.residuals_of(data, found.sources, found.fit)
    if variance_components.gain_over_even(residuals, found.law) > np.log(2 + residuals.dof.sum()):
        return found
    level = np.median(found.fit.variance / found.law.even / found.law.by_band)
    even = found._replace(law=found.law._replace(weights=level * (choices.first.weights > 0)))
    choices = choices._replace(terms=["even"], value_tails=False)
    return _iterate(data, even, choices, sources.curves, error, tick)
