"""Posterior summaries by quasi-Monte Carlo importance sampling (Owen, 2013).

Once `transport_map` has carried a lattice rule to a posterior, a few hundred points do the work of
many thousands of gradients. The weights' ESS says for each observation whether that is enough.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, fetched, is_jax, program, sum_each, xp
from bhmix.compute.small import settled
from bhmix.inference.posterior.cubature import lattice_rule, quantiles, transport_map
from bhmix.inference.posterior.cubature.transport_map import Points
from bhmix.inference.posterior.laplace import LaplaceApproximation

LEAST_ESS = 100  # which gives a mean to 0.1 sd
_FEW_POINTS = 64  # for integrals whose errors average out over the observations
_TILE = 128 if jax.__version_info__ >= (0, 12) else 512  # observations; older loops cost more
_BLOCKS = 4  # of a fine lattice; a coarse one is its first
_PARTS = 4  # interleaved lattices, which R-hat compares
# The fine lattice is for uneven weights, an sd that rests on rare values, and wide posteriors.
_EVEN_ESS, _MILD_SKEW, _NARROW_SD = 0.6 * transport_map.MOST_POINTS, 3.0, 0.1
WORTH_A_CHUNK = 0.3  # the share of its observations for which a chunk is refined where it is


class LatticeSummary(NamedTuple):
    mean: np.ndarray  # (m, n)
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ess: np.ndarray  # (n,) Kish's, of the weights
    rhat: np.ndarray  # (n,)
    is_done: np.ndarray  # (n,) False for the few of a chunk that still need the fine lattice
    chances: np.ndarray  # (cluster, n) each one's share of the posterior


class _WeightedMoments(NamedTuple):
    shares: np.ndarray  # (block, n) which make the weights sum to 1
    chances: np.ndarray  # (cluster, n)
    shift: np.ndarray  # (m, n) of the mean from the centre
    sd: np.ndarray
    skew: np.ndarray
    ess: np.ndarray  # (n,)
    rhat: np.ndarray


@program
def weighted_sums(logs: Array, p: Array, centre: Array) -> tuple:
    """Weights over the greatest, its logarithm, and each part's sums of powers about `centre`."""
    top = logs.max(axis=0)
    weights = xp.exp(logs - top)

    def terms(centre: Array, at: tuple[Array, Array]) -> tuple[Array, ...]:
        weight, offset = at[0][:, None], at[1] - centre
        first = weight * offset
        return weight**2, weight, first, first * offset, first * offset**2

    parts = weights.reshape(-1, _PARTS, len(top)), p.reshape(-1, _PARTS, *centre.shape)
    return weights, (top, *sum_each(terms, centre, parts))


def _moments(found: list[tuple], coarse: int, is_fine: np.ndarray | bool) -> _WeightedMoments:
    """From the sums of each block. Those after the `coarse` ones count only where `is_fine`."""
    top, squares, *powers = (
        xp.stack(list(map(fetched, each))) for each in zip(*found, strict=True)
    )
    if not is_jax(top):
        top, squares, *powers = (each.astype(float) for each in (top, squares, *powers))
        top[coarse:] = np.where(is_fine, top[coarse:], -np.inf)
    shares = xp.exp(top - top.max(axis=0))
    masses = shares * powers[0].sum(axis=(1, 2))
    shares /= masses.sum(axis=0)
    totals, sums, second, third = ((shares[:, None, None] * each).sum(axis=0) for each in powers)
    shift = sums.sum(axis=0)
    variance = xp.maximum(second.sum(axis=0) - shift**2, 0)
    sd = xp.sqrt(variance)
    between = (totals * (sums / totals - shift) ** 2).sum(axis=0) * _PARTS / (_PARTS - 1)
    return _WeightedMoments(
        shares,
        masses.reshape(-1, coarse, masses.shape[1]).sum(axis=0) / masses.sum(axis=0),
        shift,
        sd,
        skew=(third.sum(axis=0) - shift * (3 * variance + shift**2)) / variance / sd,
        ess=1 / (shares**2 * squares.sum(axis=(1, 2))).sum(axis=0),
        rhat=xp.sqrt(
            1
            + xp.where(
                variance.any(axis=0),
                xp.where(variance > 0, between / variance, 0).max(axis=0),
                np.nan,
            )
        ),
    )


def _suffices(moments: _WeightedMoments) -> Array:
    """(n,) whether the coarse lattice does."""
    is_hard = (xp.abs(moments.skew) > _MILD_SKEW) | (moments.sd > _NARROW_SD)
    return (moments.ess > _EVEN_ESS) & ~is_hard.any(axis=0)


def _summary(
    blocks: list[quantiles.WeightedPoints],
    moments: _WeightedMoments,
    centre: Array,
    level: Array,
    is_done: Array,
) -> LatticeSummary:
    (shares, chances, shift, sd, skew, ess, rhat), tail = moments, (1 - level) / 2
    mean = fetched(centre) + shift
    ends, slopes = quantiles.search(blocks, shares, mean, sd, tail)
    ends += sd * quantiles.smoothing((ends - mean) / sd, slopes / sd, skew, ess, tail)
    lower, upper = xp.clip(ends, 0, 1)
    return LatticeSummary(mean, sd, lower, upper, ess, rhat, is_done, chances)


def _log_unit(approximation: LaplaceApproximation, axes: transport_map.Axes) -> np.ndarray:
    """(n,) of the weights of `transport_map.evaluate_points`, with the prior normalised."""
    prior = jax.tree.map(np.asarray, approximation.chart.prior)
    return np.asarray(axes.log_volume) - prior.log_normaliser()


@np.errstate(all="ignore")  # a posterior that the points miss gives NaN, and goes to the chains
def summarise(
    approximations: list[LaplaceApproximation],
    level: float,
    seed: int,
    last: bool = True,
    odds: Sequence[float] = (1,),
) -> LatticeSummary:
    """Summaries under a prior of several parts, with these `odds` and an approximation for each.

    Unless it is their `last` chance, a few observations are left for a chunk of their like. An
    observation's own weights choose its lattice, so the rest of the chunk changes nothing.
    """
    maps, centre = (
        [transport_map.prepare(approximation) for approximation in approximations],
        approximations[0].mode,
    )
    lattices = _points(len(centre) - 1, seed)
    blocks, found = [], []

    def add(some: Points) -> None:
        for approximation, (axes, table), share in zip(approximations, maps, odds, strict=True):
            logs, p = transport_map.evaluate_points(approximation.chart, axes, table, some)
            weights, (top, *sums) = weighted_sums(logs, p, centre)
            if len(approximations) > 1:
                top = np.asarray(top) + _log_unit(approximation, axes) + np.log(share)
            blocks.append((weights, p))
            found.append((top, *sums))

    add(lattices[0])
    moments = _moments(found, len(approximations), False)
    is_done = _suffices(moments)
    if len(approximations) > 1:  # their points together are nearly a fine lattice
        is_done = moments.ess > LEAST_ESS
    if np.mean(~is_done) > (0 if last else WORTH_A_CHUNK):
        for some in lattices[1:]:
            add(some)
        moments, is_done = _moments(found, len(approximations), ~is_done), np.ones_like(is_done)

    return _summary(blocks, moments, centre, level, is_done)


@program
def coarse_pass(
    approximation: LaplaceApproximation, points: Points, level: Array
) -> LatticeSummary:
    """The coarse lattice as one program. A CPU takes tiles, whose points stay in its cache."""

    def one(own: LaplaceApproximation) -> LatticeSummary:
        axes, table = settled(transport_map.prepare(own))
        logs, p = transport_map.evaluate_points(own.chart, axes, table, points)
        weights, sums = weighted_sums(logs, p, own.mode)
        moments = settled(_moments([sums], 1, False))
        return _summary([(weights, p)], moments, own.mode, level, _suffices(moments))

    def in_tiles(whole: LaplaceApproximation) -> LatticeSummary:
        tiles = jax.tree.map(
            lambda x: xp.moveaxis(x.reshape(*x.shape[:-1], -1, _TILE), -2, 0), whole
        )
        found = jax.lax.map(one, tiles)
        return jax.tree.map(lambda x: xp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1), found)

    return jax.lax.platform_dependent(approximation, cpu=in_tiles, default=one)


@functools.lru_cache(maxsize=32)
def _points(d: int, seed: int) -> list[Points]:
    scores = lattice_rule.normal_scores(transport_map.MOST_POINTS, _BLOCKS, d, seed)
    return list(map(transport_map.from_scores, scores))


def summarise_at_once(
    approximations: list[LaplaceApproximation], level: float, seed: int
) -> LatticeSummary:
    """`summarise` under a prior of one part, with no fine lattice. It takes longer to compile."""
    points = _points(len(approximations[0].mode) - 1, seed)[0]
    return jax.tree.map(np.asarray, coarse_pass(approximations[0], points, np.float32(level)))


def log_integral(approximation: LaplaceApproximation) -> np.ndarray:
    """(n,) of the reduced density less its offset, on one small lattice for all posteriors."""
    axes, table = transport_map.prepare(approximation)
    scores = lattice_rule.normal_scores(_FEW_POINTS, 1, len(table), 0)[0]
    logs, _ = transport_map.evaluate_points(
        approximation.chart, axes, table, transport_map.from_scores(scores)
    )
    logs = np.asarray(logs)[:_FEW_POINTS]
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).mean(axis=0)) + _log_unit(approximation, axes)
