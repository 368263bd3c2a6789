"""Each observation's amounts by iteratively reweighted least squares (IRLS; Green, 1984).

The likelihood gives a working response and weights at the last fit. Expectation propagation keeps
the amounts positive, and takes in the values that lie below a limit.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute import stacked
from bhmix.compute.backend import Array, loop_while, xp
from bhmix.inference.posterior import truncated_normal_ep
from bhmix.inference.posterior.truncated_normal_ep import GaussianMoments
from bhmix.models.likelihoods import family_of
from bhmix.models.likelihoods.continuous import Measurements, check_uncertainty
from bhmix.models.likelihoods.variance_law import Stated, VarianceLaw
from bhmix.models.mixing import MixingLaw
from bhmix.models.sources import SourceCurves

MOST_ROUNDS = 10  # a cap; each row stops once it has settled
_SETTLED = 0.05  # sd by which the amounts move in a round; the weights then move them far less
_USUALLY_PRESENT = 6  # sources in one mixture
_MOST_LEVERAGE = 0.9  # of a censored value: it is measured on the last sources, and can pass 1
_SWEEPS = 2  # of the constraints, in a round

# From the likelihood's precision and information vector, and the last posterior, to the next.
Solver = Callable[[SourceCurves, np.ndarray, np.ndarray, GaussianMoments], GaussianMoments]


def measurements(
    mixing: MixingLaw, values: np.ndarray, stated: Stated, law: VarianceLaw
) -> Measurements:
    """The `values` as the likelihood takes them, with those that are missing or censored marked."""
    values = family_of(law).values(values, stated, law)
    seen, below, bounds = ~np.isnan(values), None, values
    if "stated" in law.used:
        check_uncertainty(stated.sd, seen)
    if stated.limit is not None and not np.isnan(stated.limit).all():
        below = seen & ~np.isnan(stated.limit)
        bounds = np.where(below, stated.limit, values)
    curves = np.where(seen, mixing.whole_curves(bounds), 0)
    stand_ins = None if below is None else np.where(seen, mixing.whole_curves(values), 0)
    return Measurements(mixing, values, curves, seen, below, stated.sd, stand_ins)


class WeightedFit(NamedTuple):
    """The likelihood of each row as a weighted regression, and the posterior that follows."""

    response: np.ndarray  # (n, band)
    weight: np.ndarray  # (n, band) precisions, less the row's `precision_scale`
    variance: np.ndarray  # (n, band) by the law alone
    precision_scale: np.ndarray  # (n,) the mean of the row's Gamma factor
    gram: np.ndarray  # (n, column, column) under the weights
    own_curves: np.ndarray | None  # (n, m, band) if the sources were linearised at each row
    amounts: GaussianMoments

    def take(self, rows: np.ndarray) -> "WeightedFit":
        mean, cov, sites = self.amounts
        amounts = GaussianMoments(mean[rows], cov[rows], sites[:, rows])
        return WeightedFit._make([*jax.tree.map(lambda part: part[rows], self[:-1]), amounts])

    def put(self, rows: np.ndarray, new: "WeightedFit") -> None:
        """In place."""
        for part, value in zip(jax.tree.leaves(self)[:-1], jax.tree.leaves(new), strict=False):
            part[rows] = value
        self.amounts.sites[:, rows] = new.amounts.sites

    def columns(self, sources: SourceCurves) -> np.ndarray:
        """(column, band) of the regression, or (n, column, band) if each row has its own."""
        return sources.columns if self.own_curves is None else self.own_curves

    def usual(self, sources: SourceCurves) -> SourceCurves:
        """With one set of curves that mix linearly, about as those of all the rows do."""
        if self.own_curves is None:
            return sources
        return sources._replace(curves=self.own_curves.mean(axis=0), concentration=None)

    def fitted(self, sources: SourceCurves) -> np.ndarray:
        """(n, band)"""
        return _combined(self.amounts.mean, self.columns(sources))

    def residuals(self, sources: SourceCurves) -> np.ndarray:
        return self.response - self.fitted(sources)

    def fitted_variance(self, sources: SourceCurves) -> np.ndarray:
        """(n, band) of the fitted curves."""
        cov = self.amounts.cov
        if self.own_curves is not None:
            return xp.maximum(
                (self.own_curves * stacked.product(cov, self.own_curves)).sum(axis=1), 0
            )
        return xp.maximum(cov.reshape(len(cov), -1) @ _products(sources.columns), 0)

    @property
    def spent(self) -> np.ndarray:
        """(n,) the degrees of freedom that the amounts take."""
        return self.precision_scale * (self.gram * self.amounts.cov).sum(axis=(1, 2))


def _products(columns: np.ndarray) -> np.ndarray:
    return (columns[:, None] * columns).reshape(len(columns) ** 2, columns.shape[1])


def _combined(amounts: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return amounts @ columns if columns.ndim == 2 else xp.einsum("nj,njb->nb", amounts, columns)


def products_with(columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(n, j) of `rows` (n, band) with `columns` (j, band) or (n, j, band)."""
    return rows @ columns.T if columns.ndim == 2 else xp.einsum("njb,nb->nj", columns, rows)


def weighted_gram(columns: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(n, j, j) of `columns` (j, band) or (n, j, band), under each row of weights."""
    if columns.ndim == 3 or len(columns) > len(weight):
        return (weight[:, None] * columns) @ columns.mT
    return (weight @ _products(columns).T).reshape(-1, len(columns), len(columns))


def rough_totals(data: Measurements, sources: SourceCurves, law: VarianceLaw) -> np.ndarray:
    """(n,) from the sizes of the values alone."""
    weight = data.seen * law.even**-0.5
    sizes = (xp.abs(data.curves) * weight).sum(axis=1)
    return xp.maximum(sizes, 1e-300) / (weight @ np.abs(sources.curves).mean(axis=0))


def on_the_simplex(
    sources: SourceCurves, gram: np.ndarray, information_vector: np.ndarray, before: GaussianMoments
) -> GaussianMoments:
    """The amounts' posterior, under uniform proportions.

    With many sources that law would put a little of each in every mixture. A sharper likelihood
    keeps the absent ones nearer to zero.
    """
    m, count = len(sources.curves), gram.shape[1]
    total = xp.maximum(before.mean[:, :m].sum(axis=1), 1e-6 * sources.total)
    is_part, diagonal = np.arange(count) < m, np.eye(count)
    if sources.total_sd == 0:
        centre, sum_precision = sources.total, 1e6 + 1e2 * xp.trace(gram[:, :m, :m], 0, 1, 2)
    elif np.isinf(sources.total_sd):
        centre, sum_precision = total, 0.1 / total**2
    else:
        centre, sum_precision = sources.total, np.full(len(gram), sources.total_sd**-2.0)
    precision = gram + sum_precision[:, None, None] * np.outer(is_part, is_part)
    precision = precision * (1 + 1e-12 * diagonal) + (1e-3 / total**2)[:, None, None] * diagonal
    # A larger total has room for more amounts, which is no reason to prefer it.
    sharpness = max(m / _USUALLY_PRESENT, 1)
    added = (sum_precision * centre - (m - 1) / total / sharpness)[:, None] * is_part
    found = truncated_normal_ep.expectation_propagation(
        sharpness * precision, sharpness * (information_vector + added), before.sites, _SWEEPS
    )
    return found._replace(cov=sharpness * found.cov)


def _censored_response(
    data: Measurements,
    sources: SourceCurves,
    before: WeightedFit,
    fitted: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The normal site that acts as lying below the limit does, by expectation propagation."""
    variance = before.fitted_variance(sources) + 1e-300
    leverage = xp.minimum(
        variance * before.weight * before.precision_scale[:, None], _MOST_LEVERAGE
    )
    rest = variance / (1 - leverage)
    centre = fitted + leverage / (1 - leverage) * (fitted - before.response)
    sd = xp.sqrt(rest + noise)
    room = xp.clip((data.curves - centre) / sd, -30, 6)
    lift = truncated_normal_ep.inverse_mills_ratio(room)
    narrowing = lift * (lift + room)
    return centre - sd / (lift + room), narrowing / (sd**2 - rest * narrowing)


def initial_fit(
    data: Measurements, sources: SourceCurves, law: VarianceLaw, solve: Solver = on_the_simplex
) -> WeightedFit:
    """One step from equal proportions, in which a censored value counts as what stands for it.

    So wide a start would let each censored value push as if it were the only one.
    """
    if data.below is not None:
        assert data.stand_ins is not None
        data = data._replace(curves=data.stand_ins, below=None)
    n, m, count = len(data.curves), len(sources.curves), len(sources.columns)
    totals = np.full(n, sources.total)
    if np.isinf(sources.total_sd):
        totals = rough_totals(data, sources, law)
    mean = totals[:, None] / m * (np.arange(count) < m) * xp.ones_like(data.curves[:, :1])
    sites = xp.stack([mean[:, :m] ** -2, 1 / mean[:, :m]])
    amounts = GaussianMoments(mean, np.eye(count) * mean[:, None] ** 2, sites)
    nothing, plain = np.zeros(data.curves.shape), np.asarray(np.inf)
    start = WeightedFit(nothing, nothing, nothing, np.ones(n), 0 * amounts.cov, None, amounts)
    return irls_step(data, sources, law._replace(value_dof=plain, row_dof=plain), start, solve)


def fitted_mixtures(data: Measurements, sources: SourceCurves, fit: WeightedFit) -> np.ndarray:
    """(n, band) the fitted curves. A shape's level is no part of its curve."""
    if sources.concentration is not None:
        return sources.mix(xp.maximum(fit.amounts.mean, 1e-6))
    columns = sources.curves if data.mixing.is_closed else sources.columns
    return fit.amounts.mean[:, : len(columns)] @ columns


def irls_step(
    data: Measurements,
    sources: SourceCurves,
    law: VarianceLaw,
    before: WeightedFit,
    solve: Solver = on_the_simplex,
) -> WeightedFit:
    """New working responses and weights at the last fit, and the amounts' posterior under them."""
    family, columns, scale = family_of(law), sources.columns, before.precision_scale
    mixture = fitted_mixtures(data, sources, before)
    fitted = before.amounts.mean @ columns if data.mixing.is_closed else mixture
    amounts = before.amounts.mean[:, : len(sources.curves)]
    at = family.tangent(data, law, mixture)
    response = family.working_response(data, mixture, at)
    variance = law.variance(at, sources, amounts, data.sd)
    weight = data.seen / variance
    # Student's t is a normal law with a Gamma factor on its precision: these are its means.
    if np.isfinite(law.value_dof) or np.isfinite(law.row_dof):
        squares = (response - fitted) ** 2 * data.measured
    if np.isfinite(law.value_dof):
        weight = (
            weight * (law.value_dof + 1) / (law.value_dof + scale[:, None] * squares / variance)
        )
    if np.isfinite(law.row_dof):
        left = xp.maximum(data.measured.sum(axis=1) - before.spent, 0)
        scale = (law.row_dof + left) / (law.row_dof + xp.vecdot(weight, squares))
    if data.below is not None:
        matched = _censored_response(data, sources, before, fitted, variance / scale[:, None])
        response = xp.where(data.below, matched[0], response)
        weight = xp.where(data.below, matched[1] / scale[:, None], weight)
    own = None
    if sources.concentration is not None:
        columns = own = sources.linearised(amounts, xp.where(data.measured, response, mixture))
    gram = weighted_gram(columns, weight)
    information_vector = products_with(columns, weight * response)
    precision = gram * scale[:, None, None]
    found = solve(sources, precision, information_vector * scale[:, None], before.amounts)
    return WeightedFit(response, weight, variance, scale, gram, own, found)


def _is_open(before: WeightedFit, latest: WeightedFit) -> Array:
    moves = (latest.amounts.mean - before.amounts.mean) ** 2
    return (moves > _SETTLED**2 * xp.diagonal(latest.amounts.cov, 0, 1, 2)).any(axis=1)


def irls_in_lockstep(
    data: Measurements, sources: SourceCurves, law: VarianceLaw, rounds: Array
) -> tuple[WeightedFit, Array]:
    """`irls` for a compiled program, in at most so many `rounds`; and the rows that are open."""

    def advance(at: tuple) -> tuple:
        before, is_open, count = at
        latest = irls_step(data, sources, law, before)

        def chosen(new: Array, old: Array) -> Array:
            return xp.where(is_open.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        sites = xp.where(is_open[:, None], latest.amounts.sites, before.amounts.sites)
        mean, cov = map(chosen, latest.amounts[:2], before.amounts[:2])
        amounts = GaussianMoments(mean, cov, sites)
        kept = WeightedFit._make([*jax.tree.map(chosen, latest[:-1], before[:-1]), amounts])
        return kept, is_open & _is_open(before, latest), count + 1

    start = initial_fit(data, sources, law), xp.ones_like(data.seen[:, 0]), np.int32(0)
    return loop_while(lambda at: at[1].any() & (at[2] < rounds), advance, start)[:2]


def irls(data: Measurements, sources: SourceCurves, law: VarianceLaw) -> WeightedFit:
    """Iterate until each row has settled. It stops on its own, so no row depends on the others."""
    before = initial_fit(data, sources, law)
    found = latest = irls_step(data, sources, law, before)
    rows = np.arange(len(found.precision_scale))
    for _ in range(MOST_ROUNDS - 1):
        is_open = _is_open(before, latest)
        if not is_open.any():
            break
        rows, data, before = rows[is_open], data.take(is_open), latest.take(is_open)
        latest = irls_step(data, sources, law, before)
        found.put(rows, latest)
    return found
