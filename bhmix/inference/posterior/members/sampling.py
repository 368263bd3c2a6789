"""Draws, summaries and marginal likelihoods from the weighted draws."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, is_jax, loop, program, xp
from bhmix.compute.devices import devices_in_use, map_chunks, repays_compiling
from bhmix.compute.picking import pick, take
from bhmix.compute.small import settled
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.posterior.members.tables import CombinationTables
from bhmix.inference.posterior.members.weighing import RandomNumbers, WeightedDraws, weigh
from bhmix.inference.posterior.summaries import Summary, likeliest_face

_MOST_IN_NUMPY = 2**14  # observations of a job, past which compiling pays
_TILE, _TILES = 32, 16  # observations whose arrays stay in a CPU's cache; those in a call
_GPU_TILE = 4096
_SELDOM = 16  # times as large a job repays the programs for the few that need more draws
_HALVINGS = 8  # of a bracket of about 4 sd
_FOR_THE_MIXTURE = 16  # draws


class MemberDraws(NamedTuple):
    """Each (n, draw, ...), and of equal weight."""

    which: np.ndarray
    amounts: np.ndarray  # (..., slot)
    proportions: np.ndarray  # (..., m)
    log_brightness: np.ndarray
    log_likelihood: np.ndarray
    square: np.ndarray  # of the noise, in its own units
    ess: np.ndarray  # (n,)


class MemberSummary(NamedTuple):
    mean: Array  # (n, m)
    sd: Array
    lower: Array
    upper: Array
    presence: Array
    ess: Array  # (n,)
    brightness: Array
    variance: Array  # (n,) of the noise
    fitted: Array  # (n, k) scores
    log_marginal: Array  # (n,)


def _weights(found: WeightedDraws) -> tuple[Array, Array]:
    """(draw, n) that sum to 1, and (n,) the logarithm of their mean before that."""
    top = found.log_weight.max(axis=0)
    weights = settled(xp.exp(xp.maximum(found.log_weight - top, -80)))
    total = weights.sum(axis=0)
    return settled(weights / total), top + xp.log(total / len(weights))


def _resampled(found: WeightedDraws, weights: Array, count: int) -> WeightedDraws:
    kept = pick(weights, ((np.arange(count) + 0.5) / count).astype("f4"))
    places = kept * kept.shape[1] + np.arange(kept.shape[1], dtype="i4")
    return jax.tree.map(lambda part: take(part.reshape(*part.shape[:-2], -1), places), found)


def _interval(p: Array, weights: Array, mean: Array, sd: Array, tail: Array) -> Array:
    """(2, m, n) weighted quantiles, by bisection from Cantelli's bounds."""
    wanted = xp.stack([tail, 1 - tail])[:, None]
    reach = xp.sqrt(1 / wanted - 1)
    low, high = xp.maximum(mean - sd * reach, 0), xp.minimum(mean + sd / reach, 1)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_under = ((p <= middle[:, :, None]) * weights).sum(axis=2) < wanted
        return xp.where(is_under, middle, bracket[0]), xp.where(is_under, bracket[1], middle)

    low, high = loop(0, _HALVINGS, halve, (low, high))
    # An end that never left a face is on it.
    return xp.where(low == 0, 0, xp.where(high == 1, 1, (low + high) / 2))


def _summarise_tile(
    table: CombinationTables, numbers: RandomNumbers, level: Array, scores: Array
) -> MemberSummary:
    found = weigh(table, numbers, scores)
    p, (weights, log_marginal) = found.proportions, _weights(found)
    mean, ess = settled(((p * weights).sum(axis=1), 1 / (weights * weights).sum(axis=0)))
    variance = ((p - mean[:, None]) ** 2 * weights).sum(axis=1) * ess / xp.maximum(ess - 1, 1)
    # So far out, the interval covers a further draw with the stated probability.
    tail = xp.maximum((1 - level) / 2 - level / 2 / ess, (1 - level) / 8)
    sd, some = settled(xp.sqrt(variance)), _resampled(found, weights, _FOR_THE_MIXTURE)
    members = table.scores[xp.stack([take(each, some.which) for each in table.regressions.picks])]
    lower, upper = _interval(p, weights, mean, sd, tail).mT
    return MemberSummary(
        mean.T,
        sd.T,
        lower,
        upper,
        xp.minimum(((p > 0) * weights).sum(axis=1), 1).T,
        ess,
        (found.brightness * weights).sum(axis=0),
        (1 / take(table.regressions.precision, some.which)).mean(axis=0),
        (some.amounts[..., None] * members).sum(axis=(0, 1)) / _FOR_THE_MIXTURE,
        log_marginal,
    )


@program
def summarise_tiles(
    table: CombinationTables, numbers: RandomNumbers, level: Array, tiles: Array
) -> MemberSummary:
    """Of scores (tile, k, n), with the axis of tiles first. Compiled, it needs 64 bits."""
    one = functools.partial(_summarise_tile, table, numbers, level)
    if is_jax(tiles):
        return jax.lax.map(one, tiles)
    return jax.tree.map(lambda *parts: np.stack(parts), *map(one, tiles))


def describe(
    table: CombinationTables,
    scores: np.ndarray,
    count: int,
    seed: int,
    level: float,
    size: float,
    tiles: int = _TILES,
) -> MemberSummary:
    """From `count` draws. The `size` of the whole job decides whether that is compiled."""
    n, numbers, is_compiled = (
        len(scores),
        RandomNumbers.of(table, count, seed),
        repays_compiling(size, _MOST_IN_NUMPY),
    )
    shape = (tiles, _TILE) if is_compiled else (1, min(n, _TILE))
    if is_compiled and devices_in_use()[0].platform != "cpu":
        shape = 1, _GPU_TILE * tiles // _TILES
    rows = (np.arange(n + -n % np.prod(shape)) % n).reshape(-1, *shape)

    def work(index: int) -> MemberSummary:
        own = np.asarray(scores[rows[index]].mT, float)
        with jax.enable_x64(True):
            found = summarise_tiles(
                table, numbers, np.float32(level), jax.device_put(own) if is_compiled else own
            )
        return jax.tree.map(np.asarray, found)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts).reshape(-1, *parts[0].shape[2:])[:n]

    return jax.tree.map(joined, *map_chunks(work, len(rows)))


def _parts(scores: np.ndarray) -> list[np.ndarray]:
    return np.array_split(scores, -(-len(scores) // _TILE))


def draw_all(table: CombinationTables, scores: np.ndarray, count: int, seed: int) -> MemberDraws:
    parts, numbers = _parts(scores), RandomNumbers.of(table, count, seed)

    @np.errstate(all="ignore")
    def work(index: int) -> MemberDraws:
        weights, _ = _weights(found := weigh(table, numbers, parts[index].T))
        which, amounts, p, brightness, likelihood, square, _ = (
            x.T for x in _resampled(found, weights, count)
        )
        return MemberDraws(
            which, amounts, p, np.log(brightness), likelihood, square, 1 / (weights**2).sum(axis=0)
        )

    return MemberDraws._make(map(np.concatenate, zip(*map_chunks(work, len(parts)), strict=True)))


def log_marginal(
    table: CombinationTables, scores: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, ...]:
    """(n,) log p(c) and its Monte Carlo variance. Each part of the rows has its own numbers."""
    is_large = repays_compiling(len(scores), _MOST_IN_NUMPY)
    parts = (
        np.array_split(scores, -(-len(scores) // (4 * _TILE * _TILES)))
        if is_large
        else _parts(scores)
    )
    found = [
        describe(table, part, count, seed + i, 0.9, len(scores)) for i, part in enumerate(parts)
    ]
    ess, values = np.concatenate([(each.ess, each.log_marginal) for each in found], 1, dtype=float)
    return values, np.maximum(1 / ess - 1 / count, 0)


def summarise(
    table: CombinationTables, scores: np.ndarray, settings: ChainSettings, level: float
) -> tuple[Summary, np.ndarray]:
    """With the mean of the fitted scores. Observations with few effective draws get more."""
    count = settings.chains * settings.draws
    found = describe(table, scores, count, settings.seed, level, settings.size)
    how = settings.seed, level, settings.size / _SELDOM
    for longer in (4, 16):
        if (poor := found.ess < settings.least_ess).any():
            for field, better in zip(
                found, describe(table, scores[poor], longer * count, *how, 1), strict=True
            ):
                field[poor] = better
    mode, rhat = likeliest_face(found.mean, found.presence), np.full(len(scores), np.nan)
    more = {"presence": found.presence, "brightness": found.brightness}
    return Summary(found.mean, mode, *found[1:4], found.ess, rhat, more), found.fitted
