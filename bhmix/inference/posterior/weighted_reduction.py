"""From IRLS's working response and weights to the reduced density, which the samplers take."""

from typing import Any, NamedTuple

import jax
import numpy as np

from bhmix.compute import stacked
from bhmix.compute.backend import Array, specialised, xp
from bhmix.compute.devices import devices_in_use, map_chunks, split_rows
from bhmix.compute.least_squares import nonnegative_least_squares
from bhmix.compute.threads import CACHED_VALUES
from bhmix.inference.posterior import irls
from bhmix.inference.posterior.irls import WeightedFit, products_with, weighted_gram
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.variance_law import VarianceLaw
from bhmix.models.mixing import MixingLaw
from bhmix.models.priors import Prior
from bhmix.models.reduced import GAUSSIAN_TAIL, Reduced, Shared, from_gram, with_tails
from bhmix.models.sources import SourceCurves

_USUAL_ROUNDS = 3  # of IRLS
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
    return xp.maximum(fit.amounts.mean[:, : len(sources.curves)].sum(axis=1), 1e-6 * sources.total)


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
    response = fit.response - centre
    products = products_with(columns, weight * response)
    last = xp.column_stack([products, xp.vecdot(weight * response, response)])
    gram = xp.concatenate([weighted_gram(columns, weight), products[..., None]], axis=2)
    gram = xp.concatenate([gram, last[:, None]], axis=1)
    if not j:
        return gram
    own = gram[:, :j, :j] * (1 + 1e-10 * np.eye(j)) + 1e-300 * np.eye(j)
    solved = stacked.solve(own, gram[:, :j, j:])
    return gram[:, j:, j:] - stacked.product(gram[:, j:, :j], solved)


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
    together = weight * (slopes * stacked.product(cov, change)).sum(axis=1)
    tilt = products_with(change, xp.minimum(squares, _LARGEST_SQUARE)) + 2 * products_with(
        slopes, together
    )
    tilt = tilt - tilt.mean(axis=1, keepdims=True)
    row = xp.column_stack([tilt, xp.vecdot(tilt, p) + 1])
    gram = row[:, None] * row[..., None] - np.diag(np.eye(row.shape[1])[-1])
    return gram / fit.precision_scale[:, None, None]


def _effective_bands(sources: SourceCurves, law: VarianceLaw, bands: Any) -> Any:
    """Outside the sources' plane, a band counts for what its weight is worth."""
    r, bands = len(sources.curves) - (sources.total_sd == 0), bands - len(sources.ignored)
    return xp.minimum(bands, r) + effective_weight(sources, law) * xp.maximum(bands - r, 0)


def spare_bands(sources: SourceCurves, law: VarianceLaw) -> float:
    """The degrees of freedom of `Reduced.off_plane`."""
    r = len(sources.curves) - (sources.total_sd == 0)
    return float(max(_effective_bands(sources, law, len(law.size)) - r, 0))


def reduce_weighted(
    data: Measurements, sources: SourceCurves, law: VarianceLaw, fit: WeightedFit, prior: Prior
) -> Reduced:
    """The reduced density with a design for each row, from its own weights."""
    m, worth, sd = len(sources.curves), effective_weight(sources, law), brightness_sd(sources)
    sizes = xp.column_stack(
        [xp.outer(levels(sources, fit), np.ones(m)), np.ones(len(fit.precision_scale))]
    )
    gram = worth * bordered_gram(sources, fit) * sizes[:, None] * sizes[..., None]
    if sources.concentration is not None:
        gram += _skew_of_ratios(sources, fit, worth)
    k = _effective_bands(sources, law, len(law.size))
    # One tail serves all the rows, so the bands that a row lacks are taken to fit as its others do.
    added = (k - _effective_bands(sources, law, data.seen.sum(axis=1))) / fit.precision_scale
    if data.below is not None:
        added += worth * (
            data.below
            * (1 / fit.precision_scale[:, None] - fit.weight * fit.residuals(sources) ** 2)
        ).sum(axis=1)
    gram += added[:, None, None] * np.diag(np.eye(m + 1)[m])
    log_det = xp.where(data.seen, xp.log(fit.variance), 0).sum(axis=1) * worth
    shared = Shared(np.zeros((m - (sd is None), m)), xp.asarray(GAUSSIAN_TAIL), prior, sd)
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


class ReducedRows(NamedTuple):
    reduced: Reduced
    levels: np.ndarray  # (n,) each row's usual total
    curves: np.ndarray  # (n, band) as the regression took them, and NaN where not measured
    variance: np.ndarray  # of the values, which broadcasts to those


def reduce_rows(
    data: Measurements, sources: SourceCurves, law: VarianceLaw, fit: WeightedFit, prior: Any
) -> ReducedRows:
    return ReducedRows(
        reduce_weighted(data, sources, law, fit, prior),
        levels(sources, fit),
        xp.where(data.measured, fit.response, np.nan),
        fit.variance,
    )


def reduce_chunk(
    mixing: MixingLaw, sources: SourceCurves, law: VarianceLaw, arrays: tuple, rounds: Array
) -> tuple[ReducedRows, Array]:
    """IRLS and the reduction, as one program of 64 bits; and the rows that need more `rounds`."""
    data = Measurements(mixing, *arrays)
    fit, is_open = irls.irls_in_lockstep(data, sources, law, rounds)
    return reduce_rows(data, sources, law, fit, None), is_open


def reduce_compiled(
    data: Measurements, sources: SourceCurves, law: VarianceLaw, prior: Prior
) -> ReducedRows:
    """`reduce_rows` of `irls`, in chunks. The few rows that settle late get chunks of their own."""
    compiled = specialised(reduce_chunk, data.mixing, sources, law)
    (n, bands), m = data.curves.shape, len(sources.curves)
    most = max(CACHED_VALUES // bands, 64) * (1 if devices_in_use()[0].platform == "cpu" else 64)

    def attempt(pending: np.ndarray, rounds: int) -> tuple[Shared, Any, np.ndarray]:
        rows = split_rows(len(pending), m, most=most)

        def work(index: int) -> tuple[ReducedRows, Array]:
            with jax.enable_x64(True):
                arrays = jax.device_put(data.take(pending[rows[index]])[1:])
                return jax.tree.map(np.asarray, compiled(arrays, np.int32(rounds)))

        def joined(*parts: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(np.concatenate(parts, axis=-1)[..., : len(pending)])

        found = map_chunks(work, len(rows))
        # With the rows on the last axis of all.
        last = (
            (x.reduced[1:], x.levels, x.curves.T, x.variance.T, is_open) for x, is_open in found
        )
        *arrays, is_open = jax.tree.map(joined, *last)
        return found[0][0].reduced.shared, arrays, pending[is_open]

    shared, arrays, late = attempt(np.arange(n), _USUAL_ROUNDS)
    if len(late):
        for part, better in zip(
            *map(jax.tree.leaves, (arrays, attempt(late, irls.MOST_ROUNDS)[1])), strict=True
        ):
            part[..., late] = better
    shared = shared._replace(prior=prior, brightness_sd=brightness_sd(sources))
    return ReducedRows(Reduced(shared, *arrays[0]), arrays[1], arrays[2].T, arrays[3].T)
