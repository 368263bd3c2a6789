"""Estimating the prior of the proportions, where the likelihood is settled.

This is Monte Carlo maximum likelihood (Geyer and Thompson, 1992): draws under one prior are
reweighted to stand for those under the next, so that many M-steps share one E-step. Successive
E-steps are averaged, as in stochastic approximation EM.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from bhmix.inference.em.loop import Iteration, Run
from bhmix.inference.em.monte_carlo.multistart import Search
from bhmix.inference.em.monte_carlo.problem import USUAL_BRIGHTNESS_SD
from bhmix.inference.posterior import draws
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.samplers.base import Sampler
from bhmix.models.priors import Dirichlet, IlrNormal, Prior, Sparse
from bhmix.models.priors.base import PriorPenalty
from bhmix.models.priors.normal import UNIFORM_VARIANCE
from bhmix.models.reduced import Reduced, Shared, log_likelihood
from bhmix.space.simplex import ilr, ilr_inverse

_DRAWS = 48  # for each observation
_STEPS = 10  # of EM on one set of draws, whose weights would grow too uneven after many more
_NARROWEST = 0.3  # factor on the brightness sd that one set of draws can judge


class PosteriorSample(NamedTuple):
    """Draws of each observation's proportions, under a prior that may be replaced."""

    z: np.ndarray  # (draw, n, d)
    log_density: np.ndarray  # (draw, n) under that prior
    weights: np.ndarray  # (n,) which sum to 1

    def reweighted(self, prior: Prior) -> tuple[np.ndarray, float]:
        """(draw, n) weights under `prior`, and the mean gain in log marginal likelihood."""
        logs = prior.log_density(self.z) - self.log_density
        gains = logsumexp(logs, axis=0)
        return np.exp(logs - gains), float(self.weights @ gains - np.log(len(logs)))


def sample_posteriors(
    reduced: Reduced, weights: np.ndarray, sampler: Sampler, count: int, seed: int
) -> PosteriorSample:
    n = len(weights)
    settings = ChainSettings(sampler, 1, count, seed, n)
    p = draws.draw(reduced, np.arange(n, dtype=np.uint32), settings)[0][0]
    z = ilr(np.maximum(p, 1e-30, dtype=float))
    return PosteriorSample(z, reduced.shared.prior.log_density(z), weights / weights.sum())


def m_step(prior: Prior, statistics: Any, penalty: PriorPenalty) -> Prior:
    """The prior's own update of each block, from pooled statistics."""
    for block in prior.blocks:
        prior = prior.updated(block, statistics, np.ones(1), penalty)
    return prior


def _statistics(sample: PosteriorSample, prior: Prior) -> Any:
    """The E-step under `prior`."""
    weights = sample.reweighted(prior)[0] * sample.weights
    return prior.pooled_statistics(sample.z.reshape(weights.size, -1), weights.ravel())


def reweighted_em(
    sample: PosteriorSample, prior: Prior, penalty: PriorPenalty, steps: int
) -> Prior:
    """So many `steps` of EM for the prior, all on one `sample`."""
    for _ in range(steps):
        prior = m_step(prior, _statistics(sample, prior), penalty)
    return prior


def default_prior(kind: type[Prior], m: int) -> Prior:
    """Before any observation is seen."""
    if kind is Sparse:
        return Sparse.default(m)
    if kind is IlrNormal:
        return IlrNormal(np.zeros(m - 1), UNIFORM_VARIANCE * np.eye(m - 1))
    return Dirichlet(np.ones(m))


def _with_brightness_sd(reduced: Reduced, p: np.ndarray) -> Reduced:
    """With the likeliest brightness sd up to its own, by reweighting the draws `p`.

    Its first estimate is made under uniform proportions, where absent sources pass for a
    brightness that varies.
    """
    shared, precision, before = reduced.shared, reduced.sum_precision, log_likelihood(reduced, p)
    sd = cast(float, shared.brightness_sd)

    def narrowed(factor: float) -> Reduced:
        return reduced._replace(
            shared=shared._replace(brightness_sd=sd * factor),
            sum_precision=cast(np.ndarray, precision) / factor**2,
        )

    def cost(factor: float) -> float:
        evidence = logsumexp(log_likelihood(narrowed(factor), p) - before, axis=0).sum()
        return (USUAL_BRIGHTNESS_SD / (sd * factor)) ** 2 / 2 - evidence

    return narrowed(minimize_scalar(cost, bounds=(_NARROWEST, 1), options={"xatol": 0.01}).x)


def _updates(
    reduced: Reduced, search: Search, learns_brightness: bool, ties: np.ndarray | None
) -> Iterator[tuple[Shared, Iteration]]:
    """Stochastic approximation EM. The criterion is how far the posterior means move, in sd."""
    d, n = reduced.shape
    # One observation says nothing of how others differ from it. A normal prior also counts one
    # observation of uniform proportions for each vertex.
    is_normal = isinstance(reduced.shared.prior, IlrNormal)
    spread = is_normal * UNIFORM_VARIANCE * (d + 1) / (n + d)
    penalty = PriorPenalty(spread, np.inf, n - 1, is_symmetric=False, ties=ties)
    statistics = []
    for count in itertools.count():
        sample = sample_posteriors(reduced, np.ones(n), search.sampler, _DRAWS, search.seed + count)
        p, old = ilr_inverse(sample.z), reduced
        if learns_brightness:
            reduced = _with_brightness_sd(reduced, p)
        gain = log_likelihood(reduced, p) - log_likelihood(old, p)
        sample = sample._replace(log_density=sample.log_density - gain)
        prior = reweighted_em(sample, old.shared.prior, penalty, _STEPS)
        # After two rounds, averages cancel the Monte Carlo error (Delyon and others, 1999).
        statistics.append(_statistics(sample, prior))
        average = jax.tree.map(
            lambda *each: np.mean(each, axis=0), *(statistics[2:] or statistics[-1:])
        )
        prior = m_step(prior, average, penalty)
        reduced = reduced._replace(shared=reduced.shared._replace(prior=prior))
        moves = np.einsum("sn,sna->na", sample.reweighted(prior)[0], p) - p.mean(axis=0)
        moved = np.mean((moves**2).sum(axis=1) / (p.var(axis=0).sum(axis=1) + 1e-12)) ** 0.5
        yield reduced.shared, Iteration(0.0, float(moved), np.nan, prior.variance)


def estimate_prior(
    reduced: Reduced,
    search: Search,
    learns_brightness: bool = False,
    ties: np.ndarray | None = None,
) -> Run[Shared]:
    """Estimate the prior from the one in `reduced`. A single observation leaves that as it is."""
    if reduced.shape[1] == 1:
        return Run(reduced.shared, [])
    return search.loop.run(_updates(reduced, search, learns_brightness, ties))
