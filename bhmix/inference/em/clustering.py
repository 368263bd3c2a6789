"""How many clusters there are, and where, from draws under a plainer prior.

Reweighting those draws gives the marginal likelihood under any other prior with no more sampling.
"""

from typing import NamedTuple, cast

import numpy as np

from bhmix.inference.em.problem import Problem
from bhmix.inference.posterior import summaries
from bhmix.inference.samplers import SAMPLERS
from bhmix.inference.samplers.base import BLOCK
from bhmix.models.params import Parameters
from bhmix.models.priors import Clusters, IlrNormal
from bhmix.models.priors.base import SmoothPrior
from bhmix.models.reduced import reduce
from bhmix.space.simplex import ilr, ilr_inverse

MOST_CLUSTERS = 12
_MOST_SEARCHED = 8
_STARTS = 3
_SHORT, _LONG = 4, 25  # EM steps of each start, and of the best


class Trial(NamedTuple):
    prior: Clusters
    gain: float  # in log-likelihood over the plainer prior
    bic: float
    overlap: float  # the labels' entropy


class _Draws(NamedTuple):
    z: np.ndarray  # (draw, n, d)
    log_density: np.ndarray  # (draw, n) under the plainer prior
    weights: np.ndarray  # (n,) with a mean of 1


def _maximised(draws: _Draws, chances: np.ndarray) -> Clusters:
    """For the `chances` (K, draw, n). Each cluster also counts one observation of unit variance."""
    z, each = draws.z.reshape(-1, draws.z.shape[-1]), []
    shares = (chances * draws.weights).reshape(len(chances), -1)
    counts = shares.sum(axis=1) + 1e-9
    for share, count in zip(shares, counts, strict=True):
        mean = share @ z / count
        scatter = ((z - mean).T * share) @ (z - mean)
        each.append(IlrNormal(mean, (scatter + np.eye(len(mean))) / (count + 1)))
    return Clusters.of((counts + 1) / (counts + 1).sum(), each)


def _improved(draws: _Draws, prior: Clusters, steps: int) -> Trial:
    for step in range(steps + 1):
        logs = prior.log_joint(draws.z) - draws.log_density
        top = logs.max(axis=(0, 1))
        odds = np.exp(logs - top)
        total = odds.sum(axis=(0, 1))
        if step < steps:
            prior = _maximised(draws, odds / total)
    gain = float(draws.weights @ (top + np.log(total / len(draws.z))))
    labels = odds.sum(axis=1) / total
    entropy = -float(draws.weights @ (labels * np.log(labels + 1e-300)).sum(axis=0))
    return Trial(prior, gain, (prior.size - 1) * np.log(len(total)) - 2 * gain, entropy)


def _seeded(draws: _Draws, count: int, rng: np.random.Generator) -> Clusters:
    """By k-means on the proportions, where the long tails of log-ratios count for little."""
    p = ilr_inverse(draws.z).mean(axis=0)
    centres, need = p[:0], draws.weights
    for _ in range(count):
        centres = np.vstack([centres, p[rng.choice(len(p), p=need / need.sum())]])
        need = draws.weights * (((p[:, None] - centres) ** 2).sum(axis=-1).min(axis=1) + 1e-12)
    for _ in range(8):
        members = np.eye(count)[((p[:, None] - centres) ** 2).sum(axis=-1).argmin(axis=1)].T
        centres = (members * draws.weights) @ p / ((members @ draws.weights)[:, None] + 1e-12)
    return _maximised(draws, np.repeat(members[:, None], len(draws.z), 1) / len(draws.z))


def compare(problem: Problem, params: Parameters, count: int | None, seed: int) -> list[Trial]:
    """Of `count` clusters, or of 1, 2, ... until two more have not lowered the BIC."""
    rows = np.flatnonzero(~problem.has_recipe)
    if len(rows) < 2 * (count or 1):
        raise ValueError(
            f"{count or 1} clusters need at least {2 * (count or 1)} observations without a "
            f"recipe, and there are {len(rows)}. Lower n_clusters, or use another prior."
        )
    reduced, rng = reduce(params, problem.observations.take(rows)), np.random.default_rng(seed)
    p, _ = summaries.draw(
        reduced, rows.astype("u4"), summaries.Plan(SAMPLERS["hmc"], 1, BLOCK, seed)
    )
    z, weights = ilr(np.maximum(p[0], 1e-30, dtype=float)), problem.weights[rows]
    draws = _Draws(z, cast(SmoothPrior, params.prior).log_density(z), weights / weights.mean())
    trials: list[Trial] = []
    for k in [count] if count else range(1, min(_MOST_SEARCHED, len(rows) // 2) + 1):
        starts = [_improved(draws, _seeded(draws, k, rng), _SHORT) for _ in range(min(k, _STARTS))]
        trial = _improved(draws, max(starts, key=lambda each: each.gain).prior, _LONG)
        order = np.argsort(-trial.prior.weights)
        trials.append(trial._replace(prior=Clusters._make(part[order] for part in trial.prior)))
        if len(trials) - np.argmin([each.bic for each in trials]) > 2:
            break
    return trials
