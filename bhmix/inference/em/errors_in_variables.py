"""Errors-in-variables regression (Fuller, 1987), which corrects sources that were counted."""

from typing import NamedTuple

import numpy as np

from bhmix.inference.em.weighted import WeightedState
from bhmix.inference.posterior.irls import WeightedFit, weighted_gram
from bhmix.models.sources import SourceCurves


class Correction(NamedTuple):
    curves: np.ndarray  # (m, band)
    leverage: np.ndarray  # (n, band)


def correct_sources(
    given: np.ndarray, variance: np.ndarray, sources: SourceCurves, fit: WeightedFit
) -> Correction:
    """The sources that fit the data best, given the amounts and a normal prior about `given`."""
    m = len(given)
    amounts, weight = fit.amounts.mean[:, :m], fit.weight * fit.precision_scale[:, None]
    residuals = fit.residuals(sources) + amounts @ (sources.curves - given)
    root = np.sqrt(variance).T
    gram = weighted_gram(amounts.T, weight.T) * root[:, None] * root[..., None]
    cov = np.linalg.inv(gram + np.eye(m)) * root[:, None] * root[..., None]
    change = (cov @ ((weight * residuals).T @ amounts)[..., None])[..., 0]
    pairs = (amounts[:, None] * amounts[..., None]).reshape(len(amounts), -1)
    return Correction(given + change.T, weight * (pairs @ cov.reshape(len(cov), -1).T))


def regress_on_given(
    given: np.ndarray, variance: np.ndarray, sources: SourceCurves
) -> tuple[np.ndarray, np.ndarray]:
    """The combinations of `sources` that lie nearest to `given`, and their covariances.

    The data tell the sources' plane, and not where in it they are. That is left to this regression.
    """
    m, columns = len(given), sources.columns
    gram = weighted_gram(columns, 1 / variance)
    precision = gram.copy()
    precision[:, range(m), range(m)] += 1  # no source is off by more than a whole other one
    precision += 1e-9 * np.eye(len(columns)) * (1 + precision)
    cov = np.linalg.inv(precision)
    if np.isfinite(sources.total_sd):  # each stays in the plane on which amounts sum to the total
        along = cov[:, :, :m].sum(axis=2)
        cov -= along[:, None] * along[..., None] / along[:, :m].sum(axis=1)[:, None, None]
    change = (cov @ (((given - sources.curves) / variance) @ columns.T)[..., None])[..., 0]
    # A combination that no band can see changes nothing, and so is no error.
    return sources.curves + change @ columns, (cov @ gram @ cov)[:, :m, :m]


def update_sources(
    given: np.ndarray, variance: np.ndarray, is_closed: bool, state: WeightedState
) -> WeightedState:
    """The M-step of sources that were `given` with errors of that `variance` (m, band)."""
    curves, leverage = correct_sources(given, variance, state.sources, state.fit)
    curves, cov = regress_on_given(given, variance, state.sources._replace(curves=curves))
    sources = state.sources._replace(curves=curves if is_closed else np.maximum(curves, 0))
    return state._replace(sources=sources, leverage=leverage, error_cov=cov)
