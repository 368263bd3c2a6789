"""A population's mean proportions, by the Bayesian bootstrap (Rubin, 1981).

The proportions of a group's observations are drawn under a law that the group has to itself. Their
mean under random weights then stands for the population's, whatever that law's shape. A few new
observations from the law join them, so that a small group keeps a wide interval.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bhmix.compute.rows import evenly
from bhmix.inference.groups import tilting
from bhmix.inference.groups.hierarchy import Sweep, proportions_at
from bhmix.inference.groups.sampling import Mixing, Specified, sample_population
from bhmix.inference.posterior.cubature.lattice_rule import normal_scores
from bhmix.models.effects import Block, Design, Effects, means_of
from bhmix.models.encoder import EncodedRows
from bhmix.models.reduced import Reduced

_NEW = 3  # observations, with which a group of one is about as wide as its population
_DRAWS, PRIOR_DRAWS = 800, 8000
_POINTS = 32  # over which their means are integrated
_WATCHED = 24  # observations, whose laws must have mixed


class GroupSample(NamedTuple):
    """Some observations of each group, and what the maps say of all."""

    rows: EncodedRows
    groups: np.ndarray  # (n,)
    own: np.ndarray  # (n, m) their posterior means in the maps
    whole: np.ndarray  # (group, m) the mean of those over all the observations
    sizes: np.ndarray  # (group,) how many those are


def _averager(sample: GroupSample, rng: np.random.Generator) -> Callable[..., np.ndarray]:
    """From proportions (draw, n, m) and new ones (draw, group, new, m) to (draw, group, m).

    A sample only corrects the maps, whose mean over the whole group is known.
    """
    n, sizes = len(sample.groups), sample.sizes[:, None]
    members = csr_array((np.ones(n), (sample.groups, np.arange(n))), (len(sizes), n))
    counts = members.sum(axis=1)[:, None]
    centre = members @ sample.own / counts

    def by_group(values: np.ndarray) -> np.ndarray:
        sums = members @ values.swapaxes(0, 1).reshape(n, -1)
        return sums.reshape(len(sizes), len(values), -1).swapaxes(0, 1)

    def average(p: np.ndarray, new: np.ndarray) -> np.ndarray:
        weights, added = (rng.standard_exponential((*x.shape[:-1], 1)) for x in (p, new))
        total, mapped = by_group(weights), by_group(weights * sample.own)
        seen = sample.whole + (by_group(weights * p) - mapped) / total
        seen += np.sqrt(counts / sizes) * (mapped / total - centre)
        total *= sizes / counts
        return (total * seen + (added * new).sum(axis=2)) / (total + added.sum(axis=2))

    return average


def under_normal_laws(
    model: Specified,
    reduced: Reduced,
    sample: GroupSample,
    sums: np.ndarray,
    seed: int,
    tick: Callable[[], object],
) -> tuple[np.ndarray, Mixing]:
    """(draw, group, m) with an ilr-normal law for each group, and how the chains mixed."""
    rng = np.random.default_rng([seed, 1])
    average = _averager(sample, rng)

    def keep(state: Sweep) -> tuple[np.ndarray, np.ndarray]:
        count, groups, d = state.coefficients.shape
        spread = (
            rng.standard_normal((count, groups, _NEW, d))
            @ np.linalg.cholesky(state.cov).mT[:, None]
        )
        new = proportions_at(state.coefficients[:, :, None] + spread)
        found = average(proportions_at(state.z), new)
        return (found @ sums).reshape(count, -1), found

    design = [Block.of_levels(sample.groups, len(sample.sizes))]
    (_, found), mixing = sample_population(model, sample.rows, reduced, design, keep, seed, tick)
    return found, mixing


def under_tilted_priors(
    draws: np.ndarray,
    prior_draws: np.ndarray,
    sample: GroupSample,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> np.ndarray:
    """(draw, group, m) from posterior `draws` (n, draw, m), for a prior with no normal form."""
    groups, m = sample.whole.shape
    picks, errors = np.empty((_DRAWS, len(draws)), int), np.empty((_DRAWS, groups, m))
    new = np.empty((_DRAWS, groups, _NEW), int)
    for group in range(groups):
        tick()
        own = np.flatnonzero(sample.groups == group)
        tilted = tilting.tilt(draws[own].astype(float), prior_draws)
        picks[:, own] = np.transpose([rng.choice(len(w), _DRAWS, p=w) for w in tilted.weights])
        new[:, group] = rng.choice(PRIOR_DRAWS, (_DRAWS, _NEW), p=tilted.prior_weights)
        errors[:, group] = rng.standard_normal((_DRAWS, m)) @ tilted.error_root.T
    average, each = _averager(sample, rng), np.arange(len(draws))
    parts = np.array_split(np.arange(_DRAWS), _DRAWS // 16)
    return errors + np.concatenate(
        [average(draws[each, picks[at]], prior_draws[new[at]]) for at in parts]
    )


def sample_effects(
    model: Specified,
    rows: EncodedRows,
    reduced: Reduced,
    design: Design,
    seed: int,
    tick: Callable[[], object],
    unseen: np.ndarray | None = None,
) -> tuple[Effects, Mixing]:
    """What lies in the `unseen` directions (m, m) will not be used, and need not have mixed."""
    n = reduced.shape[1]
    watched = [block.take(np.arange(n)[evenly(n, _WATCHED)]) for block in design]

    def keep(state: Sweep) -> tuple[np.ndarray, ...]:
        centres = proportions_at(means_of(watched, state.coefficients))
        if unseen is not None:
            points = normal_scores(_POINTS, 1, state.cov.shape[-1], 0)[0]
            spread = points @ np.linalg.cholesky(state.cov).mT
            z = means_of(watched, state.coefficients)[:, :, None] + spread[:, None]
            centres = proportions_at(z).mean(axis=2)
            centres = centres - centres @ unseen
        return centres.reshape(len(centres), -1), state.coefficients, state.cov

    (_, coefficients, cov), mixing = sample_population(
        model, rows, reduced, design, keep, seed, tick, unseen is not None
    )
    errors = means_of(watched, coefficients - coefficients.mean(axis=0)).reshape(-1, cov.shape[1])
    return Effects(
        coefficients, cov, errors.T @ errors / len(errors), np.asarray(mixing.ess)
    ), mixing
