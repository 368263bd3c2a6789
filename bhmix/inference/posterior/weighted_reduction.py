"""From IRLS's working response and weights to the reduced density, which the samplers take."""

from typing import Any

import numpy as np

from bhmix.compute.least_squares import nonnegative_least_squares
from bhmix.inference.posterior.irls import WeightedFit, products_with, weighted_gram
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.variance_law import VarianceLaw
from bhmix.models.priors import Prior
from bhmix.models.reduced import GAUSSIAN_TAIL, Reduced, Shared, from_gram, with_tails
from bhmix.models.sources import SourceCurves

_LARGEST_SQUARE = 2.0  # of a standard residual, for an expansion about a small one


def brightness_sd(sources: SourceCurves) -> float | None:
    """Of a row's total, over the one that `levels` gives it."""
    if sources.total_sd == 0:
        return None
    return 1.0 if np.isinf(sources.total_sd) else float(sources.total_sd / sources.total)


def levels(sources: SourceCurves, fit: WeightedFit) -> np.ndarray:
    """(n,) the total about which each row's brightness varies."""
    if np.isfinite(sources.total_sd):
        return np.full(len(fit.precision_scale), sources.total)
    return np.maximum(fit.amounts.mean[:, : len(sources.curves)].sum(axis=1), 1e-6 * sources.total)


def effective_weight(sources: SourceCurves, law: VarianceLaw) -> float:
    """What a weight is worth: less under heavy tails, and where bands err together."""
    return float((1 - 2 / (law.value_dof + 3)) / sources.inflation)


def bordered_gram(sources: SourceCurves, fit: WeightedFit) -> np.ndarray:
    """(n, m + 1, m + 1) as `from_gram` takes it, with what is ignored projected out."""
    j, weight = len(sources.ignored), fit.weight
    if fit.own_curves is None:
        centre = sources.curves.mean(axis=0) * (sources.total_sd == 0)
        columns = np.vstack([sources.ignored, sources.curves - centre])
    else:
        centre = fit.own_curves.mean(axis=1)
        columns = fit.own_curves - centre[:, None]
    response, size = fit.response - centre, columns.shape[-2] + 1
    gram = np.empty((len(weight), size, size))
    gram[:, :-1, :-1] = weighted_gram(columns, weight)
    gram[:, -1, :-1] = gram[:, :-1, -1] = products_with(columns, weight * response)
    gram[:, -1, -1] = np.vecdot(weight * response, response)
    if not j:
        return gram
    own = gram[:, :j, :j] * (1 + 1e-10 * np.eye(j)) + 1e-300 * np.eye(j)
    return gram[:, j:, j:] - gram[:, j:, :j] @ np.linalg.solve(own, gram[:, :j, j:])


def _skew_of_ratios(sources: SourceCurves, fit: WeightedFit, worth: float) -> np.ndarray:
    """(n, m + 1, m + 1) what a bordered Gram matrix gains where concentrations bend the mixing.

    A linearised residual g is the true one times 1 + δ, with δ the change of the mixture's
    concentration. So the log density gains g² δ / σ². Its mean gradient under the posterior, t,
    enters as one further value t · p that is observed at t · p̂ + 1.
    """
    (p, cov, _), slopes = fit.amounts, fit.columns(sources)
    change = sources.relative_concentration(p)
    weight = worth * fit.weight * fit.precision_scale[:, None]
    squares = weight * (fit.fitted_variance(sources) + fit.residuals(sources) ** 2)
    together = weight * (slopes * (cov @ change)).sum(axis=1)
    tilt = products_with(change, np.minimum(squares, _LARGEST_SQUARE)) + 2 * products_with(
        slopes, together
    )
    tilt -= tilt.mean(axis=1, keepdims=True)
    row = np.column_stack([tilt, np.vecdot(tilt, p) + 1])
    gram = row[:, None] * row[..., None]
    gram[:, -1, -1] -= 1
    return gram / fit.precision_scale[:, None, None]


def _effective_bands(sources: SourceCurves, law: VarianceLaw, bands: Any) -> Any:
    """Outside the sources' plane, a band counts for what its weight is worth."""
    r, bands = len(sources.curves) - (sources.total_sd == 0), bands - len(sources.ignored)
    return np.minimum(bands, r) + effective_weight(sources, law) * np.maximum(bands - r, 0)


def spare_bands(sources: SourceCurves, law: VarianceLaw) -> float:
    """The degrees of freedom of `Reduced.off_plane`."""
    r = len(sources.curves) - (sources.total_sd == 0)
    return float(max(_effective_bands(sources, law, len(law.size)) - r, 0))


def reduce_weighted(
    data: Measurements, sources: SourceCurves, law: VarianceLaw, fit: WeightedFit, prior: Prior
) -> Reduced:
    """The reduced density with a design for each row, from its own weights."""
    m, worth, sd = len(sources.curves), effective_weight(sources, law), brightness_sd(sources)
    sizes = np.column_stack(
        [np.outer(levels(sources, fit), np.ones(m)), np.ones(len(fit.precision_scale))]
    )
    gram = worth * bordered_gram(sources, fit) * sizes[:, None] * sizes[..., None]
    if sources.concentration is not None:
        gram += _skew_of_ratios(sources, fit, worth)
    k = _effective_bands(sources, law, len(law.size))
    # One tail serves all the rows, so the bands that a row lacks are taken to fit as its others do.
    gram[:, m, m] += (
        k - _effective_bands(sources, law, data.seen.sum(axis=1))
    ) / fit.precision_scale
    if data.below is not None:
        gram[:, m, m] += worth * (
            data.below
            * (1 / fit.precision_scale[:, None] - fit.weight * fit.residuals(sources) ** 2)
        ).sum(axis=1)
    log_det = np.where(data.seen, np.log(fit.variance), 0).sum(axis=1) * worth
    shared = Shared(np.zeros((m - (sd is None), m)), np.asarray(GAUSSIAN_TAIL), prior, sd)
    return from_gram(shared, gram, log_det, k, np.ones(len(gram)), float(law.row_dof))


def suits_one_design(sources: SourceCurves, law: VarianceLaw) -> bool:
    is_linear = sources.concentration is None
    return is_linear and law.is_even and len(law.size) >= len(sources.columns)


def reduce_evenly(
    curves: np.ndarray, sources: SourceCurves, law: VarianceLaw, prior: Prior
) -> tuple[Reduced, np.ndarray]:
    """Complete rows under an even law, with one design. Also their `levels`."""
    variance, worth = law.weight("even") * law.even * law.by_band, effective_weight(sources, law)
    root, sd, j = np.sqrt(worth / variance), brightness_sd(sources), len(sources.ignored)
    centre = sources.curves.mean(axis=0) * (sd is None)
    corners, white = (sources.curves - centre) * root, (curves - centre) * root
    frame = np.linalg.qr(
        np.vstack([sources.ignored * root, corners[: -1 if sd is None else None]]).T
    )[0]
    along, design = white @ frame, frame[:, j:].T @ corners.T
    off_plane = np.maximum(np.vecdot(white, white) - np.vecdot(along, along), 0)
    level = np.full(len(curves), sources.total)
    if np.isinf(sources.total_sd):
        amounts = nonnegative_least_squares(design.T, along[:, j:])
        level = np.maximum(amounts.sum(axis=1), 1e-6 * sources.total)
    k, shared = (
        _effective_bands(sources, law, len(root)),
        Shared(design, np.asarray(GAUSSIAN_TAIL), prior, sd),
    )
    log_det = worth * np.log(variance).sum()
    found = with_tails(
        shared,
        along[:, j:].T / level,
        off_plane,
        log_det,
        k,
        np.ones(len(level)),
        float(law.row_dof),
    )
    return found._replace(gain=found.gain * level**2), level
