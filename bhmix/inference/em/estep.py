"""The E-step: persistent chains, and the posterior expectations that the updates need."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import gibbs
from bhmix.inference.posterior.chart import Site, Tables
from bhmix.inference.posterior.chunks import load_chunk, map_chunks, split_rows
from bhmix.inference.samplers.base import BLOCK, Sampler, State, start_chains
from bhmix.models.priors import sparse
from bhmix.models.reduced import Reduced
from bhmix.space.small import identity, total

_FEWEST_CHAINS = 1024  # small data sets get several chains for each observation
_BURN = 2  # draws dropped after each change of the parameters
_FACE_WIDTH = 2.0  # in standard deviations of the likelihood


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
    rows: np.ndarray  # (chunk, CHUNK) the observation that each chain samples
    sites: list[Site]  # none under the sparse prior
    states: list[Any]


def _shift_score(site: Site, point: charts.Point, p: Array, width: Array) -> Array:
    """The complete-data score p_l (g_j − g_l), where g is the log-likelihood's gradient in p.

    Its variance grows as the noise falls. Away from face j (φ_j near 1) Stein's identity trades
    it for derivatives of the prior, which have the same mean and hardly any variance.
    """
    reference, force = site.chart.reference, point.prior_force
    g = charts.join_parts(point.pull, jnp.zeros_like(point.trust), reference)
    force = charts.join_parts(force, -total(force), reference)
    inverse = 1 / (p * p + width * width)
    inside, near = p * p * inverse, width * width * inverse
    toward = near * g + p * inverse * (force + 1 - 2 * near)
    score = toward[:, None] * p - near[:, None] * (p * g) - inside[:, None] * force
    if site.chart.shading is None or point.brightness is None:
        return score
    # The diagonal is for a vertex that grows: that shifts log p, and brightens the mixture.
    (_, excess, variance), stiffness = point.brightness, site.chart.shading.stiffness
    brighter = stiffness * (point.trust * (1 + excess) * excess + variance) - 1
    return jnp.where(identity(len(p)) > 0, force + p * brighter, score)


@jax.jit
def accumulate(
    tables: Tables, gain: Array, site: Site, u: Array, weights: Array, skip: int
) -> tuple:
    """Weighted sums over a block, taken about the mode so that float32 keeps their precision."""
    chart = site.chart
    width = _FACE_WIDTH * charts.likelihood_sd(tables, gain)
    log_mode = charts.log_proportions(chart, charts.evaluate(chart, site.frame.mode))

    def terms(index: Array) -> tuple:
        weight, point = weights[index], charts.evaluate(chart, u[index])
        p, tau = charts.proportions(chart, point), gain * point.trust
        offset, misfit = p - site.mode, point.trust * total(point.residual**2)
        scatter, brightness = jnp.zeros(()), None
        if chart.shading is not None and point.brightness is not None:
            (_, excess, variance), stiffness = point.brightness, chart.shading.stiffness
            offset += excess * p
            scatter = (gain * variance * p)[:, None] * p
            misfit += 1 - stiffness * variance
            brightness = stiffness * (point.trust * excess**2 + variance)
        sums = Expectations(
            tau=tau,
            p=tau * offset,
            p_scatter=(tau * offset)[:, None] * offset + scatter,
            prior=chart.prior.statistics(
                charts.log_proportions(chart, point), log_mode, point.ratios
            ),
            misfit=misfit,
            shift_score=_shift_score(site, point, p, width),
            brightness=brightness,
        )
        return weight, jax.tree.map(lambda term: weight * term, sums)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(terms, 0))
    return jax.lax.fori_loop(
        skip, BLOCK, lambda index, sums: jax.tree.map(jnp.add, sums, terms(index)), zeros
    )


def _expectations(mode: np.ndarray, weight: np.ndarray, sums: Expectations) -> Expectations:
    means = jax.tree.map(lambda part: part / weight, sums)
    offset = means.p / means.tau
    return means._replace(p=mode + offset, p_scatter=means.p_scatter - means.p[:, None] * offset)


def _from_amounts(reduced: Reduced, amounts: np.ndarray, trust: np.ndarray) -> Expectations:
    """Of the Gibbs sampler's draws (draw, m, n) and (draw, n)."""
    design, tau = reduced.shared.design, trust * reduced.gain
    mean = np.einsum("sn,san->an", tau, amounts) / tau.sum(axis=0)
    offsets, residuals = amounts - mean, reduced.y - design @ amounts
    pulls = tau[:, None] * (design.T @ residuals)
    products = (pulls.T @ amounts.T.mT).transpose(1, 2, 0) / len(tau)
    others = 1 - np.eye(len(mean))[..., None]
    excess = (trust * (amounts.sum(axis=1) - 1) ** 2).mean(axis=0)
    return Expectations(
        tau=tau.mean(axis=0),
        p=mean,
        p_scatter=((tau[:, None] * offsets).T @ offsets.T.mT).T / len(tau),
        prior=sparse.statistics(amounts > 0),
        misfit=(tau * (residuals**2).sum(axis=1)).mean(axis=0),
        shift_score=products - others * np.einsum("aan->an", products),
        brightness=None if reduced.stiffness is None else reduced.stiffness * excess,
    )


def _step_by_gibbs(reduced: Reduced, chains: Chains) -> tuple[Chains, Expectations]:
    tables = gibbs.tabulate(reduced.shared)

    def work(index: int) -> tuple[gibbs.State, Expectations]:
        rows = chains.rows[index]
        state, draws = gibbs.advance(tables, load_chunk(reduced, rows), chains.states[index])
        return state, _from_amounts(
            reduced.take(rows), *(np.array(x, float)[_BURN:] for x in draws)
        )

    states, parts = zip(*map_chunks(work, len(chains.rows)), strict=True)
    return chains._replace(states=list(states)), jax.tree.map(
        lambda *x: np.concatenate(x, -1), *parts
    )


def start(
    reduced: Reduced, sampler: Sampler, seed: np.ndarray, fewest: int = _FEWEST_CHAINS
) -> Chains:
    """Warmed-up chains, at least one for each observation."""
    d, n = reduced.shape
    rows = split_rows(max(n, fewest)) % n
    identifiers = np.arange(rows.size, dtype=np.uint32).reshape(rows.shape)
    # In the shape that the maps use, so that one compiled program serves both.
    seeds = np.tile(seed, (rows.shape[1], 1))
    if reduced.has_zeros:
        fresh = Chains(
            rows, [], map_chunks(lambda i: gibbs.start(seeds, identifiers[i], d + 1), len(rows))
        )
        return _step_by_gibbs(reduced, fresh)[0]
    tables = charts.tabulate(reduced.shared)

    def work(index: int) -> tuple[Site, State]:
        site = charts.locate_afresh(tables, load_chunk(reduced, rows[index]))
        state = start_chains(seeds, identifiers[index], d)
        return site, sampler.brisk().advance(site.chart, site.frame, state, BLOCK)[0]

    sites, states = zip(*map_chunks(work, len(rows)), strict=True)
    return Chains(rows, list(sites), list(states))


def step(reduced: Reduced, sampler: Sampler, chains: Chains) -> tuple[Chains, Expectations]:
    """Move the chains to the posteriors of `reduced`, and average over fresh draws."""
    if reduced.has_zeros:
        return _step_by_gibbs(reduced, chains)
    tables = charts.tabulate(reduced.shared)

    def work(index: int) -> tuple[Site, State, tuple]:
        chunk = load_chunk(reduced, chains.rows[index])
        site, state = chains.sites[index], chains.states[index]
        site = charts.locate(tables, chunk, site.mode, site.chart.reference, 5, 1.0)
        blocks = []
        for block in range(sampler.blocks_per_step):
            burn = _BURN if block == 0 else 0
            state, draws = sampler.brisk().advance(site.chart, site.frame, state, burn)
            blocks.append(accumulate(tables, chunk.gain, site, draws.u, draws.weight, burn))
        return site, state, (site.mode, blocks)

    sites, states, parts = zip(*map_chunks(work, len(chains.rows)), strict=True)
    mode, blocks = jax.tree.map(lambda *x: np.concatenate(x, -1, dtype=float), *parts)
    totals = jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *blocks)
    return Chains(chains.rows, list(sites), list(states)), _expectations(mode, *totals)
