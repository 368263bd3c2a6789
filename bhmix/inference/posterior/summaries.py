"""Draws and summaries of each observation's proportions, given the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import cubature, gibbs
from bhmix.inference.posterior.chart import Chart, Site
from bhmix.inference.posterior.chunks import load_chunk, map_chunks, seed_words, split_rows
from bhmix.inference.posterior.diagnostics import rhat_and_ess
from bhmix.inference.samplers import SAMPLERS
from bhmix.inference.samplers.base import BLOCK, Sampler, start_chains
from bhmix.models.reduced import Reduced

RHAT_LIMIT = 1.05
_LEAST_EFFICIENCY = 0.1  # effective draws for each draw
_THINNING = (1, 4, 16)  # of each attempt at the observations that mix badly
_LAST_RESORT = SAMPLERS["importance"]  # which sees a second mode that chains seldom reach
_WARM_UP_BLOCKS = 2
_RARE = 0.1  # the presence under which a part has too few draws for R-hat and ESS
_PROPOSALS = 5  # for each draw that is resampled from importance weights


class Plan(NamedTuple):
    sampler: Sampler
    chains: int
    draws: int
    seed: int

    @property
    def least_ess(self) -> float:
        return _LEAST_EFFICIENCY * self.chains * self.draws


class Summary(NamedTuple):
    proportion: np.ndarray  # (n, m)
    mode: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ess: np.ndarray  # (n,) the least over the vertices
    rhat: np.ndarray  # (n,) the greatest
    more: dict[str, np.ndarray]  # the prior's own fields


Run = tuple[np.ndarray, dict[str, np.ndarray]]  # proportions (draw, m, n), statistics (draw, n)


@jax.jit
def to_proportions(chart: Chart, u: Array) -> Array:
    """(draw, d, n) → (draw, m, n)"""
    return jax.lax.map(lambda at: charts.proportions(chart, charts.evaluate(chart, at)), u)


def resample(weights: np.ndarray, draws: int, offset: np.ndarray) -> np.ndarray:
    """(draws, n) systematic picks. Repeats stay side by side, where ESS can see them."""
    cumulative = np.cumsum(weights, axis=0)
    marks = np.floor(draws * (cumulative / cumulative[-1]) + offset).astype(int)
    counts = np.diff(marks, axis=0, prepend=0).T
    picks = np.repeat(np.tile(np.arange(len(weights)), len(counts)), counts.ravel())
    return picks.reshape(-1, draws).T


def _run_in_chart(
    site: Site, identifiers: np.ndarray, plan: Plan, seed: np.ndarray, thin: int, with_stats: bool
) -> Run:
    sampler = plan.sampler
    state = start_chains(seed, identifiers, len(site.frame.mode))
    for _ in range(0 if sampler.weighted else _WARM_UP_BLOCKS * thin):
        state, _ = sampler.advance(site.chart, site.frame, state, BLOCK)
    length = plan.draws * thin * (_PROPOSALS if sampler.weighted else 1)
    blocks = []
    for _ in range(-(-length // BLOCK)):
        state, block = sampler.advance(site.chart, site.frame, state, 0)
        extras = block.stats if with_stats else {}
        blocks.append((to_proportions(site.chart, block.u), block.weight, extras))
    p = np.concatenate([block[0] for block in blocks])
    stats = {name: np.concatenate([block[2][name] for block in blocks]) for name in blocks[0][2]}
    if not sampler.weighted:
        return p[:length:thin], {name: value[:length:thin] for name, value in stats.items()}

    weights = np.concatenate([block[1] for block in blocks], dtype=float) + 1e-100
    picks = resample(weights, plan.draws, 0.01 + 0.98 * seed[:, 0] / 2**32)
    stats = {name: np.take_along_axis(value, picks, 0) for name, value in stats.items()}
    effective = weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)
    stats["importance_ess"] = np.broadcast_to(effective.astype("f4"), picks.shape)
    return np.take_along_axis(p, picks[:, None], 0), stats


def _chains(
    reduced: Reduced, rows: np.ndarray, identifiers: np.ndarray, plan: Plan, thin: int
) -> Callable[[np.ndarray, bool], Run]:
    """Runs the chain (n,) of each of a chunk's `rows`, with sample statistics if asked for."""
    chunk, m = load_chunk(reduced, rows), reduced.shape[0] + 1
    site = (
        None if reduced.has_zeros else charts.locate_afresh(charts.tabulate(reduced.shared), chunk)
    )

    def run(chain: np.ndarray, with_stats: bool) -> Run:
        numbers, places = np.unique(chain, return_inverse=True)
        seed = np.array([seed_words(plan.seed, number, thin) for number in numbers])[places]
        if site is not None:
            return _run_in_chart(site, identifiers[rows], plan, seed, thin, with_stats)
        state = gibbs.start(seed, identifiers[rows], m)
        p = gibbs.run(gibbs.tabulate(reduced.shared), chunk, state, plan.draws, thin)
        return p, {"n_present": (p > 0).sum(axis=1, dtype="i1")} if with_stats else {}

    return run


def draw(
    reduced: Reduced, identifiers: np.ndarray, plan: Plan
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Proportions (chain, draw, n, m) and sample statistics (chain, draw, n)."""
    d, n = reduced.shape
    rows = split_rows(n)
    proportions = np.empty((plan.chains, plan.draws, rows.size, d + 1), np.float32)
    stats: dict[str, np.ndarray] = {}

    def work(index: int) -> None:
        run = _chains(reduced, rows[index], identifiers, plan, 1)
        place = slice(index * rows.shape[1], (index + 1) * rows.shape[1])
        for chain in range(plan.chains):
            p, extras = run(np.full(rows.shape[1], chain), True)
            proportions[chain, :, place] = p.swapaxes(1, 2)
            for name, value in extras.items():
                store = stats.setdefault(name, np.empty(proportions.shape[:3], value.dtype))
                store[chain, :, place] = value

    map_chunks(work, len(rows))
    return proportions[:, :, :n], {name: value[:, :, :n] for name, value in stats.items()}


def _draw_chunk(
    reduced: Reduced, rows: np.ndarray, size: int, identifiers: np.ndarray, plan: Plan, thin: int
) -> np.ndarray:
    """(m, row, chain, draw) from a chunk of `size`. If there is room, chains run side by side."""
    own = len(rows)
    abreast = plan.chains if own * plan.chains <= size else 1
    chain, place = np.divmod(np.arange(size) % (own * abreast), own)
    run = _chains(reduced, rows[place], identifiers, plan, thin)
    out = np.empty((reduced.shape[0] + 1, own, plan.chains, plan.draws), np.float32)
    for first in range(0, plan.chains, abreast):
        p, _ = run(first + chain, False)
        p = p[..., : own * abreast].reshape(plan.draws, -1, abreast, own)
        out[:, :, first : first + abreast] = p.transpose(1, 3, 2, 0)
    return out


def describe(draws: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """Mean, sd and the central interval (n, m) of `draws` (m, n, ...), which get sorted."""
    flat = draws.reshape(*draws.shape[:2], -1)
    flat.sort(axis=-1)
    bounds = []
    for probability in ((1 - level) / 2, (1 + level) / 2):
        # At these positions the interval covers a further draw with the stated probability.
        position = np.clip(probability * (flat.shape[-1] + 1) - 1, 0, flat.shape[-1] - 1.000001)
        below, share = int(position), np.float32(position % 1)
        bounds.append((flat[..., below] + share * (flat[..., below + 1] - flat[..., below])).T)
    return flat.mean(axis=-1).T, flat.std(axis=-1, ddof=1).T, *bounds


def likeliest_face(mean: np.ndarray, presence: np.ndarray) -> np.ndarray:
    """(n, m) the means of the parts that are likelier present than absent, closed."""
    kept = mean * (presence >= np.minimum(presence.max(axis=1, keepdims=True), 0.5))
    return kept / kept.sum(axis=1, keepdims=True)


def mixes_badly(rhat: np.ndarray, ess: np.ndarray, plan: Plan) -> np.ndarray:
    return (rhat > RHAT_LIMIT) | (ess < plan.least_ess)


def _from_lattice(reduced: Reduced, summary: Summary, plan: Plan, level: float) -> np.ndarray:
    """Fills in the modes and what a lattice can give. Returns the rows that need chains."""
    (d, n), tables = reduced.shape, charts.tabulate(reduced.shared)
    rows = split_rows(n)
    # Other samplers, and more draws than it has points, are asked for on purpose.
    is_enough = plan.sampler.shortcut and plan.chains * plan.draws <= cubature.POINTS

    def work(index: int) -> tuple[Array, cubature.Result | None]:
        site = charts.locate_afresh(tables, chunk := load_chunk(reduced, rows[index]))
        mode = charts.locate(tables, chunk, site.mode, site.chart.reference, 30, 0.0).mode
        if not is_enough or summary.more:
            return mode, None
        return mode, cubature.summarise(site, cubature.rule(d, plan.seed), level)

    parts = map_chunks(work, len(rows))
    summary.mode[:], found = jax.tree.map(lambda *x: np.concatenate(x, -1).T[:n], *parts)
    if found is None:
        return np.arange(n)
    outputs = (
        summary.proportion,
        summary.sd,
        summary.lower,
        summary.upper,
        summary.ess,
        summary.rhat,
    )
    for output, value in zip(outputs, found, strict=False):
        output[:] = value
    return np.flatnonzero(~((found.ess >= cubature.LEAST_ESS) & (found.rhat <= RHAT_LIMIT)))


def _from_draws(
    summary: Summary, rows: np.ndarray, draws: np.ndarray, reduced: Reduced, level: float
) -> None:
    """Fills in `rows` from their `draws` (m, row, chain, draw)."""
    # In slices, so that each stays in the cache over all its lags.
    slices = (draws[:, first : first + 64] for first in range(0, len(rows), 64))
    rhat, ess = np.concatenate([rhat_and_ess(part) for part in slices], axis=-1)
    for name, value in reduced.shared.prior.describe(draws.reshape(*draws.shape[:2], -1)).items():
        summary.more[name][rows] = value
    outputs = summary.proportion, summary.sd, summary.lower, summary.upper
    for output, value in zip(outputs, describe(draws, level), strict=True):
        output[rows] = value
    # A part can round to a constant. If all do, the chain is stuck, unless it can be pure.
    still = (1, draws[0, 0].size) if reduced.has_zeros else (np.inf, 0)
    if reduced.has_zeros:
        presence = summary.more["presence"][rows]
        rhat, ess = np.where(presence.T < _RARE, np.nan, [rhat, ess])
        summary.mode[rows] = likeliest_face(summary.proportion[rows], presence)
    summary.rhat[rows] = np.nan_to_num(np.fmax.reduce(rhat), nan=still[0], posinf=np.inf)
    summary.ess[rows] = np.nan_to_num(np.fmin.reduce(ess), nan=still[1])


def summarise(reduced: Reduced, identifiers: np.ndarray, plan: Plan, level: float) -> Summary:
    """Summaries of every posterior: from a lattice, or else from ever longer chains."""
    (d, n), fields = reduced.shape, reduced.shared.prior.fields
    more = {name: np.empty((n, d + 1)[: 1 + wide], "f4") for name, wide in fields.items()}
    summary = Summary._make([*(np.empty(s, "f4") for s in [(n, d + 1)] * 5 + [n] * 2), more])

    def attempt(pending: np.ndarray, sampler: Sampler, thin: int, into: Summary) -> np.ndarray:
        """Gives the rows that still mix badly."""
        size = split_rows(len(pending)).shape[1]
        each = max(size // plan.chains, 1)  # which leaves room for chains to run side by side
        used = plan._replace(sampler=sampler)

        def work(index: int) -> None:
            rows = pending[index * each : (index + 1) * each]
            draws = _draw_chunk(reduced, rows, size, identifiers, used, thin)
            _from_draws(into, rows, draws, reduced, level)

        map_chunks(work, -(-len(pending) // each))
        return pending[mixes_badly(into.rhat[pending], into.ess[pending], plan)]

    pending = np.arange(n) if reduced.has_zeros else _from_lattice(reduced, summary, plan, level)
    for thin in _THINNING:
        if len(pending):
            pending = attempt(
                pending, plan.sampler if thin > 1 else plan.sampler.brisk(), thin, summary
            )
    if len(pending) and _LAST_RESORT and not (reduced.has_zeros or plan.sampler.weighted):
        trial = jax.tree.map(np.copy, summary)
        mended = np.setdiff1d(pending, attempt(pending, _LAST_RESORT, 2, trial))
        for field, better in zip(*map(jax.tree.leaves, (summary, trial)), strict=True):
            field[mended] = better[mended]
    return summary


def widen(
    summary: Summary, variants: list[Reduced], identifiers: np.ndarray, plan: Plan, level: float
) -> Summary:
    """The sd and the interval again, from draws pooled over `variants` of the parameters."""
    n = len(summary.rhat)
    rows = split_rows(n)

    def work(index: int) -> np.ndarray:
        chunk = rows[index], rows.shape[1], identifiers
        pooled = [
            _draw_chunk(variant, *chunk, Plan(plan.sampler, 1, BLOCK, seed), 1)
            for seed, variant in enumerate(variants, plan.seed + 1)
        ]
        return np.stack(describe(np.concatenate(pooled, axis=2), level))

    _, sd, lower, upper = np.concatenate(map_chunks(work, len(rows)), axis=1)[:, :n]
    return summary._replace(sd=sd, lower=lower, upper=upper)
