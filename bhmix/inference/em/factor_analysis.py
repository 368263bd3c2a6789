"""The plane in which the mixtures lie, by factor analysis with a weight for each value.

The m curves are any that span the plane: the amounts are normal, and may be negative. Where the
vertices lie in the plane is left to the fit on scores.
"""

import functools
from typing import cast

import numpy as np

from bhmix.inference.em import weighted
from bhmix.inference.em.loop import Loop, Run
from bhmix.inference.em.variance_components import VarianceSpecification
from bhmix.inference.em.weighted import WeightedProblem, WeightedState
from bhmix.inference.posterior import irls
from bhmix.inference.posterior.irls import WeightedFit, weighted_gram
from bhmix.inference.posterior.truncated_normal_ep import GaussianMoments
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.sources import SourceCurves
from bhmix.space.simplex import helmert

_MEAN_SD = 3.0  # of a band's mean about its first estimate, in the band's own size


def _frame(m: int) -> np.ndarray:
    """(m, m) from a total and m − 1 standard factors to the amounts."""
    return np.column_stack([np.full(m, 1 / m), helmert(m)])


def _with_normal_amounts(
    sources: SourceCurves, gram: np.ndarray, information_vector: np.ndarray, before: GaussianMoments
) -> GaussianMoments:
    """The amounts' posterior under standard normal factors, times each row's total."""
    m = len(sources.curves)
    total, sum_precision = np.maximum(before.mean[:, :m].sum(axis=1), 0.01 * sources.total), 1.0
    if sources.total_sd == 0:
        total, sum_precision = np.full(len(gram), sources.total), 1e8
    precision, information_vector = (
        gram * (1 + 1e-12 * np.eye(gram.shape[1])),
        information_vector.copy(),
    )
    precision[:, :m, :m] += (np.eye(m) - 1 / m + sum_precision) / total[:, None, None] ** 2
    information_vector[:, :m] += sum_precision / total[:, None]
    cov = np.linalg.inv(precision)
    return GaussianMoments((cov @ information_vector[..., None])[..., 0], cov, before.sites)


def _first_factors(sources: SourceCurves, fit: WeightedFit, size: np.ndarray, m: int) -> np.ndarray:
    """(m − 1, band) principal components, from the fit of the mean alone."""
    totals, weight = fit.amounts.mean[:, :1], fit.weight * fit.amounts.mean[:, :1] ** 2
    by_band = np.median(weight, axis=0) + 1e-3 * weight.mean(axis=0) + 1e-9 / size**2
    by_row = np.median(weight / by_band, axis=1, keepdims=True) + 1e-9
    standard = (fit.weight > 0) * fit.residuals(sources) / totals * np.sqrt(by_row * by_band)
    _, values, vectors = np.linalg.svd(standard, full_matrices=False)
    return values[: m - 1, None] * vectors[: m - 1] / np.sqrt(by_band * by_row.sum())


def _update_loadings(
    first_mean: np.ndarray, size: np.ndarray, state: WeightedState
) -> WeightedState:
    """The M-step of the curves, with parameter expansion (Liu, Rubin and Wu, 1998)."""
    sources, fit, variances = state.sources, state.fit, cast(np.ndarray, state.loading_variances)
    n, m = len(fit.precision_scale), len(sources.curves)
    frame, weight = _frame(m), fit.weight * fit.precision_scale[:, None]
    into = np.linalg.inv(frame)
    mean, cov = fit.amounts.mean[:, :m] @ into.T, into @ fit.amounts.cov[:, :m, :m] @ into.T
    squares = mean[:, None] * mean[..., None]
    rest = fit.response - fit.amounts.mean[:, m:] @ sources.ignored
    coupled = into @ fit.amounts.cov[:, :m, m:]
    information_vector = (weight * rest).T @ mean
    information_vector -= np.einsum(
        "baj,jb->ba", np.tensordot(weight.T, coupled, 1), sources.ignored
    )
    prior = 1 / np.outer(size**2, np.append(_MEAN_SD**2, variances))
    information_vector[:, 0] += prior[:, 0] * first_mean
    inverse = np.linalg.inv(np.tensordot(weight.T, squares + cov, 1) + prior[:, None] * np.eye(m))
    factors = (inverse @ information_vector[..., None])[..., 0].T
    leverage = weight * (squares.reshape(n, -1) @ inverse.reshape(len(inverse), -1).T)
    variances = np.mean((factors**2 + np.einsum("baa->ab", inverse)) / size**2, axis=1)[1:]

    # Making the factors standard again takes in one step what EM would take in hundreds.
    totals = np.maximum(mean[:, 0], 0.01 * sources.total)
    centre = np.mean(mean[:, 1:] / totals[:, None], axis=0)
    offsets = mean[:, 1:] / totals[:, None] - centre
    scatter = offsets.T @ offsets / n + np.mean(cov[:, 1:, 1:] / totals[:, None, None] ** 2, axis=0)
    change = np.eye(m)
    change[1:, 0], change[1:, 1:] = centre, np.linalg.cholesky(scatter)
    moved = np.eye(len(sources.columns))
    moved[:m, :m] = frame @ np.linalg.inv(change) @ into
    amounts = fit.amounts._replace(
        mean=fit.amounts.mean @ moved.T, cov=moved @ fit.amounts.cov @ moved.T
    )
    sources = sources._replace(curves=into.T @ change.T @ factors)
    fit = fit._replace(amounts=amounts, gram=weighted_gram(sources.columns, fit.weight))
    return state._replace(sources=sources, fit=fit, leverage=leverage, loading_variances=variances)


def find_plane(
    data: Measurements, mean: SourceCurves, m: int, specification: VarianceSpecification, loop: Loop
) -> Run[WeightedState]:
    """Run weighted EM with free vertices, from the observations' `mean` as a single source."""
    law, first_mean, solve = specification.first, mean.curves[0], _with_normal_amounts
    size = np.ones(len(law.size)) if data.mixing.is_closed else law.size / data.mixing.residual_unit
    factors = _first_factors(mean, irls.initial_fit(data, mean, law, solve), size, m)
    sources = mean._replace(curves=first_mean + helmert(m) @ factors)
    variances = np.mean((factors / size) ** 2, axis=1) + 1e-12
    fit = irls.initial_fit(data, sources, law, solve)
    update = functools.partial(_update_loadings, first_mean, size)
    # A blind fit has no given vertices under which the weights could settle first.
    start = update(WeightedState(sources, law, fit, loading_variances=variances))
    start = start._replace(fit=irls.irls_step(data, start.sources, law, start.fit, solve))
    problem = WeightedProblem(data, specification, update, solve=solve, warm_up=0)
    return loop.run(weighted.updates(problem, start))
