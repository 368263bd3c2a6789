"""The Monte Carlo E-step: persistent chains, and the posterior means that the updates need."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, is_jax, program, sum_each, xp
from bhmix.compute.devices import map_chunks, repays_compiling, split_rows
from bhmix.compute.small import identity, total
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import laplace
from bhmix.inference.posterior.chart import ChartTables
from bhmix.inference.posterior.laplace import LaplaceApproximation
from bhmix.inference.samplers import gibbs
from bhmix.inference.samplers.base import BLOCK, ChainState, Sampler, start_chains
from bhmix.models.priors import sparse
from bhmix.models.reduced import Chunk, Reduced, load_chunk

_FEWEST_CHAINS = 1024  # small data sets get several chains for each observation
_SHORT_CHAIN = 6  # draws
_NEWTON_STEPS = 5  # toward the new mode
_BURN = 2  # draws dropped after each change of the parameters


class Expectations(NamedTuple):
    """Posterior means for each chain (the last axis), with τ the observation's noise precision.

    With a brightness s, p stands for the amounts s · p.
    """

    tau: Any  # (n,) E[τ]
    p: Any  # (m, n) E[τ p] / E[τ]
    p_scatter: Any  # (m, m, n) E[τ (p − p̄)(p − p̄)ᵀ]
    prior: Any  # the prior's own statistics
    misfit: Any  # (n,) E[τ |y − A p|²]
    shift_score: Any  # (m, m, n) d log p(c) as vertex l moves toward vertex j, at [j, l]
    brightness: Any = None  # (n,) the mean square of s − 1, over the present one


class Chains(NamedTuple):
    rows: Any  # (chunk, size) the observation that each chain samples
    approximations: list[Any]  # each None under the sparse prior
    states: list[Any]


def _shift_score(
    approximation: LaplaceApproximation, point: charts.Point, p: Array, width: Array
) -> Array:
    """The complete-data score p_l (g_j − g_l), where g is the log-likelihood's gradient in p.

    Its variance grows as the noise falls. Away from face j (φ_j near 1) Stein's identity trades
    it for derivatives of the prior, which have the same mean and hardly any variance.
    """
    reference, force = approximation.chart.reference, point.prior_force
    g = charts.join_parts(point.score, xp.zeros_like(point.precision_scale), reference)
    force = charts.join_parts(force, -total(force), reference)
    inverse = 1 / (p * p + width * width)
    inside, near = p * p * inverse, width * width * inverse
    toward = near * g + p * inverse * (force + 1 - 2 * near)
    score = toward[:, None] * p - near[:, None] * (p * g) - inside[:, None] * force
    if approximation.chart.shading is None or point.brightness is None:
        return score
    # The diagonal is for a vertex that grows: that shifts log p, and brightens the mixture.
    (_, excess, variance), sum_precision = (
        point.brightness,
        approximation.chart.shading.sum_precision,
    )
    brighter = sum_precision * (point.precision_scale * (1 + excess) * excess + variance) - 1
    return xp.where(identity(len(p)) > 0, force + p * brighter, score)


def _terms(shared: tuple[LaplaceApproximation, Array, Array], draw: tuple[Array, Array]) -> tuple:
    """One draw's weight, and its weighted contribution to each expectation."""
    (approximation, gain, width), (u, weight) = shared, draw
    chart, point = approximation.chart, charts.evaluate(approximation.chart, u)
    p, tau = charts.proportions(chart, point), gain * point.precision_scale
    offset, misfit = p - approximation.mode, point.precision_scale * total(point.residual**2)
    scatter, brightness = 0.0, None
    if chart.shading is not None and point.brightness is not None:
        (_, excess, variance), sum_precision = point.brightness, chart.shading.sum_precision
        offset += excess * p
        scatter = (gain * variance * p)[:, None] * p
        misfit += 1 - sum_precision * variance
        brightness = sum_precision * (point.precision_scale * excess**2 + variance)
    log_p = charts.log_proportions(chart, point)
    sums = Expectations(
        tau=tau,
        p=tau * offset,
        p_scatter=(tau * offset)[:, None] * offset + scatter,
        prior=chart.prior.statistics(log_p, xp.log(approximation.mode), point.ratios),
        misfit=misfit,
        shift_score=_shift_score(approximation, point, p, width),
        brightness=brightness,
    )
    return weight, jax.tree.map(lambda term: weight * term, sums)


@program
def accumulate(
    tables: ChartTables,
    chunk: Chunk,
    approximation: LaplaceApproximation,
    u: Array,
    weights: Array,
    skip: int,
) -> tuple:
    """Weighted sums over a block, taken about the mode so that float32 keeps their precision."""
    width = charts.likelihood_sd(tables, chunk)
    return sum_each(_terms, (approximation, chunk.gain, width), (u, weights), skip)


def _expectations(mode: np.ndarray, weight: np.ndarray, sums: Expectations) -> Expectations:
    means = jax.tree.map(lambda part: part / weight, sums)
    offset = means.p / means.tau
    return means._replace(p=mode + offset, p_scatter=means.p_scatter - means.p[:, None] * offset)


def _from_amounts(
    reduced: Reduced, amounts: np.ndarray, precision_scale: np.ndarray
) -> Expectations:
    """The expectations, from the Gibbs sampler's amounts (draw, m, n) and scales (draw, n)."""
    tau = precision_scale * reduced.gain
    mean = xp.einsum("sn,san->an", tau, amounts) / tau.sum(axis=0)
    offsets, residuals = amounts - mean, reduced.y - reduced.mixed(amounts.mT).mT
    scores = tau[:, None] * reduced.adjoint(residuals.mT).mT
    products = (scores.T @ amounts.T.mT).transpose(1, 2, 0) / len(tau)
    others = 1 - np.eye(len(mean))[..., None]
    excess = (precision_scale * (amounts.sum(axis=1) - 1) ** 2).mean(axis=0)
    return Expectations(
        tau=tau.mean(axis=0),
        p=mean,
        p_scatter=((tau[:, None] * offsets).T @ offsets.T.mT).T / len(tau),
        prior=sparse.statistics(amounts > 0),
        misfit=(tau * (residuals**2).sum(axis=1)).mean(axis=0),
        shift_score=products - others * xp.einsum("aan->an", products),
        brightness=None if reduced.sum_precision is None else reduced.sum_precision * excess,
    )


def start(
    reduced: Reduced, sampler: Sampler, seed: np.ndarray, fewest: int = _FEWEST_CHAINS
) -> Chains:
    """Warmed-up chains, which go round the observations at least once."""
    d, n = reduced.shape
    compiled = repays_compiling(n) or reduced.has_zeros or not sampler.runs_in_numpy
    count = max(n, fewest)
    if not compiled:  # whole rounds, and no more than the gradient's Monte Carlo error calls for
        count = n * math.ceil(np.clip(8, fewest / 4 / n, 3 * fewest / 4 / n))
    shape = split_rows(count, d + 1, compiled).shape
    identifiers = np.arange(shape[0] * shape[1], dtype=np.uint32).reshape(shape)
    rows = identifiers.astype(int) % n
    if reduced.has_zeros:
        states = [gibbs.start(seed, some, d + 1) for some in identifiers]
        return step(reduced, sampler, Chains(rows, [None] * len(rows), states))[0]
    tables, sampler = (
        charts.tabulate(reduced.shared),
        sampler if compiled else sampler.with_short_blocks(),
    )

    def work(index: int) -> tuple[LaplaceApproximation, ChainState]:
        approximation = laplace.from_least_squares(
            tables, load_chunk(reduced, rows[index]), compiled
        )
        state = start_chains(seed, identifiers[index], d)
        return approximation, sampler.with_short_paths().advance(
            approximation.chart, approximation.whitening, state, BLOCK
        )[0]

    return Chains(rows, *map(list, zip(*map_chunks(work, len(rows)), strict=True)))


def _advance(
    tables: ChartTables,
    chunk: Chunk,
    sampler: Sampler,
    approximation: LaplaceApproximation,
    state: ChainState,
) -> tuple[LaplaceApproximation, ChainState, tuple]:
    """Follow a chunk's modes to the new parameters, and sum over a block of draws."""
    old, approximation, blocks = (
        approximation,
        laplace.update(tables, chunk, approximation, _NEWTON_STEPS),
        [],
    )
    references = old.chart.reference, approximation.chart.reference
    position = laplace.carry_over(
        old.whitening, approximation.whitening, references, state.position
    )
    state = state._replace(position=position)
    dropped = _BURN
    if not is_jax(approximation.mode):  # NumPy pays by the call, so its chains are many and short
        sampler, dropped = sampler.with_short_blocks(_SHORT_CHAIN), 1
    for block in range(sampler.blocks_per_step):
        burn = dropped if block == 0 else 0
        state, draws = sampler.with_short_paths().advance(
            approximation.chart, approximation.whitening, state, burn
        )
        blocks.append(
            accumulate(tables, chunk, approximation, draws.u, draws.weight, sampler.first + burn)
        )
    return approximation, state, (approximation.mode, blocks)


def step(reduced: Reduced, sampler: Sampler, chains: Chains) -> tuple[Chains, Expectations]:
    """Move the chains to the posteriors of `reduced`, and average over fresh draws.

    In a compiled loop, `reduced` is traced and the chains are one chunk. Otherwise chunks go to
    all cores, and the expectations are NumPy's.
    """
    host = xp if is_jax(reduced.y) else np
    tabulate = (gibbs if reduced.has_zeros else charts).tabulate
    tables = tabulate(reduced.shared)

    def work(index: int) -> tuple:
        rows, approximation, state = (part[index] for part in chains)
        if not reduced.has_zeros:
            return _advance(tables, load_chunk(reduced, rows), sampler, approximation, state)
        state, draws = gibbs.advance(tables, load_chunk(reduced, rows), state)
        kept = (host.asarray(part, float)[_BURN:] for part in draws)
        return approximation, state, _from_amounts(reduced.take(rows), *kept)

    moved, states, parts = zip(*map_chunks(work, len(chains.rows)), strict=True)
    found = jax.tree.map(lambda *x: host.concatenate(x, -1, dtype=float), *parts)
    if not reduced.has_zeros:
        found = _expectations(found[0], *jax.tree.map(lambda *x: sum(x[1:], x[0]), *found[1]))
    return Chains(chains.rows, list(moved), list(states)), found
