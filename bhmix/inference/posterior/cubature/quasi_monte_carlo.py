"""Posterior summaries by quasi-Monte Carlo importance sampling (Owen, 2013).

Once `transport_map` has carried a lattice rule to a posterior, a few hundred points do the work of
many thousands of gradients. The weights' ESS says for each observation whether that is enough.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, program, sum_each, xp
from bhmix.inference.posterior.cubature import lattice_rule, quantiles, transport_map
from bhmix.inference.posterior.laplace import LaplaceApproximation

LEAST_ESS = 100  # which gives a mean to 0.1 sd
_FEW_POINTS = 64  # for integrals whose errors average out over the observations
_BLOCKS = 4  # of a fine lattice; a coarse one is its first
_PARTS = 4  # interleaved lattices, which R-hat compares
# The fine lattice is for uneven weights, an sd that rests on rare values, and wide posteriors.
_EVEN_ESS, _MILD_SKEW, _NARROW_SD = 0.6 * transport_map.MOST_POINTS, 3.0, 0.1
_WORTH_A_CHUNK = 0.3  # the share of its observations for which a chunk is refined where it is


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
    top, squares, *powers = (np.array(each, float) for each in zip(*found, strict=True))
    top[coarse:] = np.where(is_fine, top[coarse:], -np.inf)
    shares = np.exp(top - top.max(axis=0))
    masses = shares * powers[0].sum(axis=(1, 2))
    shares /= masses.sum(axis=0)
    totals, sums, second, third = (np.einsum("bn,bpan->pan", shares, each) for each in powers)
    shift = sums.sum(axis=0)
    variance = np.maximum(second.sum(axis=0) - shift**2, 0)
    sd = np.sqrt(variance)
    between = (totals * (sums / totals - shift) ** 2).sum(axis=0) * _PARTS / (_PARTS - 1)
    return _WeightedMoments(
        shares,
        masses.reshape(-1, coarse, masses.shape[1]).sum(axis=0) / masses.sum(axis=0),
        shift,
        sd,
        skew=(third.sum(axis=0) - shift * (3 * variance + shift**2)) / variance / sd,
        ess=1 / (shares**2 * squares.sum(axis=(1, 2))).sum(axis=0),
        rhat=np.sqrt(1 + np.fmax.reduce(np.where(variance > 0, between / variance, np.nan))),
    )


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
    scores = lattice_rule.normal_scores(transport_map.MOST_POINTS, _BLOCKS, len(centre) - 1, seed)
    blocks, found = [], []

    def add(some: np.ndarray) -> None:
        for approximation, (axes, table), share in zip(approximations, maps, odds, strict=True):
            logs, p = transport_map.evaluate_points(
                approximation.chart, axes, table, transport_map.from_scores(some)
            )
            weights, (top, *sums) = weighted_sums(logs, p, centre)
            if len(approximations) > 1:
                top = np.asarray(top) + _log_unit(approximation, axes) + np.log(share)
            blocks.append((weights, p))
            found.append((top, *sums))

    add(scores[0])
    moments = _moments(found, len(approximations), False)
    is_hard = (np.abs(moments.skew) > _MILD_SKEW) | (moments.sd > _NARROW_SD)
    is_done = (moments.ess > _EVEN_ESS) & ~is_hard.any(axis=0)
    if len(approximations) > 1:  # their points together are nearly a fine lattice
        is_done = moments.ess > LEAST_ESS
    if np.mean(~is_done) > (0 if last else _WORTH_A_CHUNK):
        for some in scores[1:]:
            add(some)
        moments, is_done = _moments(found, len(approximations), ~is_done), np.ones_like(is_done)

    (shares, chances, shift, sd, skew, ess, rhat), tail = moments, (1 - level) / 2
    mean = np.asarray(centre) + shift
    ends, slopes = quantiles.search(blocks, shares, mean, sd, tail)
    ends += sd * quantiles.smoothing((ends - mean) / sd, slopes / sd, skew, ess, tail)
    lower, upper = np.clip(ends, 0, 1)
    return LatticeSummary(mean, sd, lower, upper, ess, rhat, is_done, chances)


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
