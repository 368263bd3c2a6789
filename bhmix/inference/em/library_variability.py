"""Endmember variability: each class's law from a library, then its scales from the data by EM.

The library never holds a scene's own spectra. How far off they are is measured by leaving each
spectrum out, and explaining it by the nearest of its class.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from bhmix.inference.em.loop import Iteration, record
from bhmix.inference.posterior.members import sampling, tables
from bhmix.models.bundles import Bundles
from bhmix.models.likelihoods import Full
from bhmix.models.likelihoods.base import HEAVY_DOF
from bhmix.models.params import Parameters
from bhmix.models.priors import Sparse

_MOST_MEMBERS = 40  # of a class; more are merged into as many groups
_MOST_COMBINATIONS = (1200, 900, 700, 250, 100)  # of each size
_DIAGONAL_WEIGHT = 20  # misses for each score, as which the covariance's diagonal counts
_SIZES = (1.0, 1.0, 1.0, 0.3, 0.1)  # the odds of holding 1, 2, ... classes
TOLERANCE = 0.05  # the largest relative change of a scale, in one iteration
_LEAST_MISFIT = 0.02  # of a spectrum's size: no two sensors agree better
_DARK = 0.4  # a class's size over the brighter ones', under which it is mostly lack of light
_DARK_LOG_ODDS = -1.5  # of such a class in a mixture, before any data, with an sd of 1
_LEAST_LOG_ODDS = -4.0
_WITHOUT_ODDS = 3  # iterations
_LEAST_GAIN_SD, _LEAST_BRIGHTNESS_SD = 0.002, 0.02


class LibraryScores(NamedTuple):
    scores: np.ndarray  # (spectrum, k)
    classes: np.ndarray  # (spectrum,) from 0 to m − 1
    leftover: np.ndarray  # (spectrum,) the squared norm outside the scores


def _merged(scores: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(spectrum,) each one's group, by k-means."""
    if len(scores) <= _MOST_MEMBERS:
        return np.arange(len(scores))
    centres = scores[rng.permutation(len(scores))[:_MOST_MEMBERS]]
    for _ in range(10):
        groups = np.unique(cdist(scores, centres).argmin(axis=1), return_inverse=True)[1]
        centres = _group_means(scores, groups)
    return groups


def _group_means(scores: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return (
        np.stack([np.bincount(groups, column) for column in scores.T], 1)
        / np.bincount(groups)[:, None]
    )


def _misses(scores: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each spectrum less its nearest other member, over its size; and their log gain."""
    members, counts = _group_means(scores, groups), np.bincount(groups)[groups, None]
    gaps = cdist(scores, members)
    rest = (counts * members[groups] - scores) / np.maximum(counts - 1, 1)
    own = np.where(counts[:, 0] > 1, np.linalg.norm(scores - rest, axis=1), np.inf)
    gaps[np.arange(len(scores)), groups] = np.inf
    gaps[gaps < 1e-9 * np.abs(scores).max()] = np.inf  # a copy proves nothing
    found = np.isfinite(np.minimum(own, gaps.min(axis=1)))
    nearest = np.where((own < gaps.min(axis=1))[:, None], rest, members[gaps.argmin(axis=1)])[found]
    gains = np.maximum(np.vecdot(scores[found], nearest) / np.vecdot(nearest, nearest), 0.1)
    misses = scores[found] - gains[:, None] * nearest
    return misses / np.linalg.norm(scores[found], axis=1, keepdims=True), np.log(gains)


def _combine(
    classes: np.ndarray, shares: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """All combinations of each size if they are few, and otherwise a sample."""
    m, found, chances = classes.max() + 1, [], []
    each, slots = [np.flatnonzero(classes == j) for j in range(m)], min(m, len(_MOST_COMBINATIONS))
    counts = np.poly(-np.bincount(classes).astype(float))
    for size, most in enumerate(_MOST_COMBINATIONS[:slots], 1):
        if counts[size] <= most:
            subsets = itertools.combinations(each, size)
            picked = np.array([members for face in subsets for members in itertools.product(*face)])
            chances.append(shares[picked].prod(axis=1) / math.comb(m, size))
        else:
            faces = np.sort(rng.random((most, m)).argsort(axis=1)[:, :size])
            picked = np.empty_like(faces)
            for j, members in enumerate(each):
                picked[faces == j] = rng.choice(members, (faces == j).sum(), p=shares[members])
            picked, repeats = np.unique(picked, axis=0, return_counts=True)
            chances.append(repeats / most)
        found.append(np.pad(picked, ((0, 0), (0, slots - size)), constant_values=-1))
    return np.vstack(found), np.concatenate(chances)


def from_library(library: LibraryScores, noise: float, seed: int) -> tuple[Bundles, Parameters]:
    """The starting model, from leave-one-out misses. `noise` is the data's own in one score."""
    rng, m, k = np.random.default_rng(seed), library.classes.max() + 1, library.scores.shape[1]
    spectra = [library.scores[library.classes == j] for j in range(m)]
    groups = [_merged(own, rng) for own in spectra]
    members = np.vstack(list(map(_group_means, spectra, groups)))
    shares = np.concatenate([np.bincount(each) / len(each) for each in groups])
    classes = np.repeat(np.arange(m), [each.max() + 1 for each in groups])
    misses, log_gains = zip(*map(_misses, spectra, groups), strict=True)
    pooled, gains = np.vstack(misses), np.concatenate(log_gains)

    lengths = np.linalg.norm(members, axis=1)
    usual = np.sqrt(shares @ lengths**2 / m)
    scatter = usual**2 * pooled.T @ pooled / max(len(pooled), 1)
    scatter += (np.diag(np.diag(scatter)) - scatter) / (1 + len(pooled) / (_DIAGONAL_WEIGHT * k))
    cov = scatter + noise * np.eye(k)
    floor = noise * np.trace(np.linalg.inv(cov)) / k
    # A class's own misses count beside two of the usual size.
    squares = [usual**2 * (Full(cov).whiten(own)[0] ** 2).mean(axis=1) for own in misses]
    relative_variance = np.array(
        [(own.sum() + 2 * (1 - floor)) / (len(own) + 2) for own in squares]
    )
    relative = np.vecdot(pooled, pooled)
    beyond = library.leftover / np.vecdot(library.scores, library.scores)
    largest = np.quantile(np.append(relative, 0), 0.95) + np.quantile(beyond, 0.95)
    by_class = np.bincount(classes, lengths) / np.bincount(classes)
    combined, chances = _combine(classes, shares, rng)
    bundles = Bundles(
        members,
        classes,
        np.sqrt(np.maximum(relative_variance[classes], 0)) * lengths / usual,
        np.array(floor),
        np.array(max(np.sqrt(gains @ gains / max(len(gains), 1)), _LEAST_GAIN_SD)),
        np.array(1.0),
        combined,
        chances,
        np.array([max(np.sqrt(largest), _LEAST_MISFIT), 0.0]),
        is_dark=by_class[classes] < _DARK * np.quantile(by_class, 0.75),
    )
    # Not learned: where the library fits badly, more classes always fit better.
    sizes = np.pad(_SIZES, (0, m), constant_values=1e-9)[:m]
    means = np.column_stack([own.mean(axis=0) for own in spectra])
    return bundles, Parameters(means, Full(cov), Sparse(sizes / sizes.sum(), np.ones(m)), 0.25)


def _dark_members(bundles: Bundles) -> np.ndarray:
    """(combination, class) which of the classes that could pass for shade each one holds."""
    dark = np.unique(bundles.classes[bundles.is_dark])
    classes = np.append(bundles.classes, -1)[bundles.combinations]
    return (classes[..., None] == dark).any(axis=1) & (bundles.sizes > 1)[:, None]


def _chances_at(even: Bundles, holds: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """Mixtures keep their total chance. It moves between sizes, since the largest holds all."""
    found, is_mixed = even.chances * np.exp(holds @ log_odds), even.sizes > 1
    by_size = np.take(_SIZES, even.sizes - 1) * is_mixed
    if not is_mixed.any():
        return found
    return np.where(is_mixed, found * (by_size @ even.chances) / (by_size @ found), found)


def _with_odds_of_dark_classes(even: Bundles, bundles: Bundles, which: np.ndarray) -> np.ndarray:
    """(combination,) the chances under the likeliest odds, by reweighting the draws `which`.

    A little water in a pixel of land looks like shade, so its posterior is nearly its prior. At
    `even` odds every such pixel would get some. The scene as a whole shows how seldom that is so.
    """
    holds = _dark_members(even)
    chances = functools.partial(_chances_at, even, holds)

    def cost(log_odds: np.ndarray) -> float:
        gains = np.log((chances(log_odds) / bundles.chances)[which].mean(axis=1))
        return float(np.sum((log_odds - _DARK_LOG_ODDS) ** 2) / 2 - gains.sum())

    if not holds.size:
        return even.chances
    return chances(
        minimize(cost, np.zeros(holds.shape[1]), bounds=[(_LEAST_LOG_ODDS, 0)] * holds.shape[1]).x
    )


def updates(
    bundles: Bundles, params: Parameters, scores: np.ndarray, seed: int
) -> Iterator[tuple[tuple[Bundles, Parameters], Iteration]]:
    """Monte Carlo EM for the data's brightness, the size of their noise and the dark classes' odds.

    The start counts as ten observations, so that a few cannot overturn it. Every iteration uses the
    same random numbers, so that what changes is not Monte Carlo error.
    """
    start, k, share = params, scores.shape[1], len(scores) / (len(scores) + 10)
    # Water and a narrow brightness also explain shade, as a second optimum. So shade goes first.
    even, holds = bundles, _dark_members(bundles)
    bundles = bundles._replace(
        chances=_chances_at(even, holds, np.full(holds.shape[1], _LEAST_LOG_ODDS))
    )
    for count in itertools.count():
        table = tables.tabulate(bundles, params)
        found = sampling.draw_all(table, scores, 100, seed)
        mean = share * found.log_brightness.mean()
        variance = share * np.mean((found.log_brightness - mean) ** 2) + (1 - share) * 0.1**2
        which, amounts = found.which[:, ::10], found.amounts[:, ::10]
        misses = scores[:, None] - bundles.mixtures(which, amounts)
        weights = (HEAVY_DOF + k) / (HEAVY_DOF + found.square[:, ::10])
        squares = np.average(misses**2 / bundles.variances[which][..., None], (0, 1), weights)
        # Another sensor errs in directions of its own, so each score has a factor. A member that
        # fits well may be of the wrong class, so the library's own misses stay as the least.
        squares = np.maximum(squares, np.diag(start.noise.cov))
        factors = (squares / np.diag(params.noise.cov)) ** (share / 2)
        sd = max(float(np.sqrt(variance)), _LEAST_BRIGHTNESS_SD)
        noise = Full(params.noise.cov * np.outer(factors, factors))
        is_early = count < _WITHOUT_ODDS and holds.any()
        chances = (
            bundles.chances if is_early else _with_odds_of_dark_classes(even, bundles, found.which)
        )
        changes = (
            np.abs(chances - bundles.chances) @ cast(Sparse, params.prior).sizes[even.sizes - 1],
            np.sqrt(np.mean(np.log(factors) ** 2)),
            abs(mean - np.log(bundles.brightness)),
            abs(np.log(sd / cast(float, params.brightness_sd))),
        )
        old, params = params, params._replace(noise=noise, brightness_sd=sd)
        bundles = bundles._replace(brightness=np.exp(mean), chances=chances)
        yield (bundles, params), record(old, params, np.nan if is_early else max(changes))
