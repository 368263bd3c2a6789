"""How many clusters the proportions form, and where, by the BIC.

Draws under a plainer prior are reweighted, so each candidate needs no sampling of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from bhmix.inference.em import population
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.em.population import PosteriorSample
from bhmix.inference.samplers import SAMPLERS
from bhmix.inference.samplers.base import BLOCK
from bhmix.models.params import Parameters
from bhmix.models.priors import Clusters, IlrNormal
from bhmix.models.priors.base import PriorPenalty
from bhmix.models.reduced import reduce
from bhmix.space.simplex import ilr_inverse

MOST_CLUSTERS = 12  # a stated limit: a scoring step grows with its cube
_MOST_SEARCHED = 8  # unless the user names a number
_STARTS = 3  # for each number of clusters
_SHORT, _LONG = 4, 25  # EM steps of each start, and of the best


class Trial(NamedTuple):
    prior: Clusters
    gain: float  # in log-likelihood over the plainer prior
    bic: float


def _penalty(draws: PosteriorSample, count: int) -> PriorPenalty:
    """Each cluster also counts one observation of unit variance."""
    n = len(draws.weights)
    return PriorPenalty(count / n, np.inf, n)


def _improved(draws: PosteriorSample, prior: Clusters, steps: int) -> Trial:
    n, penalty = len(draws.weights), _penalty(draws, len(prior.weights))
    prior = cast(Clusters, population.reweighted_em(draws, prior, penalty, steps))
    gain = n * draws.reweighted(prior)[1]
    return Trial(prior, gain, (prior.size - 1) * np.log(n) - 2 * gain)


def _seeded(draws: PosteriorSample, count: int, rng: np.random.Generator) -> tuple[Clusters, float]:
    """By k-means on the proportions, where the long tails of log-ratios count for little.

    Also gives how separate they are, by Calinski and Harabasz's ratio.
    """
    p, weights = ilr_inverse(draws.z).mean(axis=0), draws.weights
    centres, need = p[:0], weights
    for _ in range(count):
        centres = np.vstack([centres, p[rng.choice(len(p), p=need / need.sum())]])
        need = weights * (cdist(p, centres, "sqeuclidean").min(axis=1) + 1e-12)
    for _ in range(8):
        members = np.eye(count)[cdist(p, centres).argmin(axis=1)].T
        centres = (members * weights) @ p / ((members @ weights)[:, None] + 1e-12)
    within, whole = (weights @ ((p - c) ** 2).sum(1) for c in (members.T @ centres, weights @ p))
    z = draws.z.reshape(-1, draws.z.shape[-1])
    prior = Clusters.of(np.full(count, 1 / count), [IlrNormal.standard(p.shape[1])] * count)
    statistics = prior.statistics_of_members(
        z, np.tile(members * weights, len(draws.z)) / len(draws.z)
    )
    prior = cast(Clusters, population.m_step(prior, statistics, _penalty(draws, count)))
    return prior, (whole / (within + 1e-12) - 1) * (len(p) - count) / max(count - 1, 1)


def sample(problem: ScoreProblem, params: Parameters, seed: int) -> PosteriorSample:
    """Of the observations without a recipe."""
    rows = np.flatnonzero(~problem.has_recipe)
    if len(rows) < 2:
        raise ValueError("prior='mixture' needs observations without a recipe. Leave it out.")
    reduced = reduce(params, problem.observations.take(rows))
    return population.sample_posteriors(
        reduced, problem.weights[rows], SAMPLERS["hmc"], BLOCK, seed
    )


def _counts(draws: PosteriorSample, count: int | None, least: int) -> Sequence[int]:
    if 2 * (count or 1) > (n := len(draws.weights)):
        raise ValueError(f"{n} observations are too few for {count} clusters. Lower n_clusters.")
    return [count] if count else range(least, min(_MOST_SEARCHED, n // 2) + 1)


def most_separate(draws: PosteriorSample, count: int | None, seed: int) -> Clusters:
    """Two or more. That hardly depends on where the vertices are, as the likelihood does."""
    rng, counts = np.random.default_rng(seed), _counts(draws, count, 2)
    starts = (_seeded(draws, k, rng) for k in counts for _ in range(_STARTS))
    return max(starts, key=lambda start: start[1])[0]


def compare(draws: PosteriorSample, count: int | None, seed: int) -> list[Trial]:
    """Of `count` clusters, or of 1, 2, ... until two more have not lowered the BIC."""
    rng = np.random.default_rng(seed)
    trials: list[Trial] = []
    for k in _counts(draws, count, 1):
        starts = [
            _improved(draws, _seeded(draws, k, rng)[0], _SHORT) for _ in range(min(k, _STARTS))
        ]
        trials.append(_improved(draws, max(starts, key=lambda each: each.gain).prior, _LONG))
        if len(trials) - np.argmin([each.bic for each in trials]) > 2:
            break
    return trials


def clusters_table(trials: list[Trial]) -> xr.Dataset:
    counts, bic = [len(trial.prior.weights) for trial in trials], [trial.bic for trial in trials]
    columns = {
        "log_likelihood_gain": ("n_clusters", [trial.gain for trial in trials]),
        "bic": ("n_clusters", bic),
    }
    return xr.Dataset(columns, {"n_clusters": counts}, {"choice": counts[bic.index(min(bic))]})
