"""The exact likelihood of single values at IRLS's fit, and its ratio to the reduced one."""

import math

import numpy as np

from bhmix.inference.posterior.irls import WeightedFit, fitted_mixtures
from bhmix.inference.posterior.marginal_likelihood import Correction
from bhmix.models.likelihoods import family_of
from bhmix.models.likelihoods.base import log_student
from bhmix.models.likelihoods.by_value import CountedValues, MeasuredValues, SharedErrors
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.variance_law import VarianceLaw
from bhmix.models.reduced import Reduced, likeliest_brightness, log_likelihood
from bhmix.models.sources import SourceCurves
from bhmix.models.specification import Specification, total_law
from bhmix.models.weights import signal_shares

_PROPOSAL_DOF = 8


def _counted(
    data: Measurements, sources: SourceCurves, law: VarianceLaw, fit: WeightedFit
) -> CountedValues:
    at = family_of(law).tangent(data, law, fitted_mixtures(data, sources, fit))
    amounts, fitted = fit.amounts.mean[:, : len(sources.curves)], law.floored_counts(at)
    excess = (
        law.variance(at, sources, amounts, None) / law.term("mean", at, sources, amounts, None) - 1
    )
    counts = np.where(data.seen, data.values * law.exposure, 0)
    excess = np.where(excess > 1e-9, excess, 0)
    return CountedValues(
        data.mixing, counts, data.seen, law.exposure, fitted, excess, float(sources.inflation)
    )


def likelihood_at(
    data: Measurements, sources: SourceCurves, law: VarianceLaw, fit: WeightedFit
) -> MeasuredValues | CountedValues:
    """With the variances that the `law` gives at the `fit`."""
    if law.is_counts:
        return _counted(data, sources, law, fit)
    mixing, m, ignored = data.mixing, len(sources.curves), sources.ignored
    baselines = fit.amounts.mean[:, m:] @ ignored
    values = mixing.restore(np.where(data.seen, data.curves, fit.fitted(sources)))
    if mixing.is_closed:  # the level is measured across the shapes' hyperplane
        weights = mixing.grid.weights
        ignored = ignored * weights.sum() ** 0.5 / (ignored @ weights)
    curves = fit.usual(sources).curves
    plane = curves if sources.total_sd else curves[1:] - curves[0]
    weight = data.measured * fit.weight
    shared = SharedErrors.along(ignored, plane, float(sources.inflation), weight)
    below, sd = data.seen & ~data.measured, np.sqrt(np.where(data.seen, fit.variance, 1))
    return MeasuredValues(
        mixing, values, data.seen, below, sd, float(law.value_dof), baselines, shared
    )


def _propose(
    centre: np.ndarray, sd: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from Student's t, and their log densities."""
    standard = rng.standard_t(_PROPOSAL_DOF, centre.shape)
    return centre + sd * standard, log_student(standard**2, 1, _PROPOSAL_DOF) - np.log(sd)


def correction(
    fitted: Specification,
    signal: Reduced,
    reduced: Reduced,
    levels: np.ndarray,
    precisions: np.ndarray,
    rng: np.random.Generator,
) -> Correction:
    """An unbiased estimate of the exact likelihood over the `reduced` one.

    Each row's total and precision are integrated out by one importance draw, about the `levels`
    (n,) that the density of the `signal` is relative to, and about the `precisions` (n,).
    """
    likelihood, n, dof = fitted.likelihood, len(levels), fitted.row_dof

    def correct(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        p = np.ones((len(points), n, points.shape[-1])) / points.shape[-1]
        own, first = np.unique(rows, return_index=True)  # repeats only fill a chunk
        p[:, own] = points[:, first]
        amounts = signal_shares(p, fitted.signal_factors)
        logs, scale = -log_likelihood(reduced, p), np.ones(1)
        if signal.sum_precision is not None:
            centre = np.maximum(likeliest_brightness(signal, amounts), 1e-3)
            mixture = signal.mixed(amounts)
            sd = (signal.gain * np.vecdot(mixture, mixture) + signal.sum_precision) ** -0.5
            drawn, proposal = _propose(np.log(levels * centre), np.minimum(sd / centre, 1), rng)
            mean, width = total_law(*fitted.total)
            logs += (
                log_student(((drawn - mean) / width) ** 2, 1, math.inf) - math.log(width) - proposal
            )
            amounts = amounts * np.exp(drawn)[..., None]
        if math.isfinite(dof):
            sd = np.sqrt(2 / (dof + likelihood.values.shape[1] / 2))
            drawn, proposal = _propose(np.broadcast_to(np.log(precisions), logs.shape), sd, rng)
            gamma = dof / 2 * np.exp(drawn)
            logs += dof / 2 * np.log(gamma) - gamma - math.lgamma(dof / 2) - proposal
            scale = np.exp(-drawn / 2)[..., None]
        logs += likelihood.log_prob(likelihood.values, fitted.mix(amounts, fitted.vertices), scale)
        return logs[:, rows]

    return correct
