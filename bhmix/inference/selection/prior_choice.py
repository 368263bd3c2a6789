"""Starts for the sparse prior and for clusters, and the choice of a prior on held-out rows."""

from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from bhmix.compute.devices import seed_words
from bhmix.inference.em.monte_carlo.multistart import Search
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.posterior.marginal_likelihood import marginal_log_likelihood
from bhmix.inference.selection import clusters
from bhmix.inference.selection.clusters import Trial
from bhmix.inference.selection.spread import divergence
from bhmix.models.params import Parameters
from bhmix.models.priors import Clusters, Dirichlet, IlrNormal, Prior, Sparse, name_of
from bhmix.models.reduced import free_proportions, reduce
from bhmix.space.simplex import ilr

STREAM = 1000  # apart from those of the restarts
_FITTING = 0.045  # the divergence under which clusters describe the data
_CLEARLY = 2.0  # standard errors


class Start(NamedTuple):
    problem: ScoreProblem
    params: Parameters
    trials: list[Trial]  # of the numbers of clusters


def _guessed(problem: ScoreProblem, params: Parameters, kind: type[Prior]) -> Parameters:
    z = ilr(np.maximum(free_proportions(params, problem.observations.scores), 0.001))
    return params._replace(prior=kind.guessed(z, problem.weights, 0.0))


def as_sparse(problem: ScoreProblem, params: Parameters, search: Search) -> Start:
    """An ilr-normal leaves the faces beyond the data, and the sparse fit would not find them."""
    problem = problem._replace(spread=0.0)
    if isinstance(params.prior, IlrNormal) and problem.known.shape[1] < search.m:
        small = search.subsample(problem._replace(prior=Dirichlet))
        params = search.explore(small, _guessed(small, params, Dirichlet), STREAM).params
    return Start(problem._replace(prior=Sparse), _guessed(problem, params, Sparse), [])


def _lowest_bic(trials: list[Trial]) -> Clusters:
    return min(trials, key=lambda trial: trial.bic).prior


def _with_cluster_prior(problem: ScoreProblem, prior: Clusters) -> ScoreProblem:
    """The spread is worth one observation of unit variance in each cluster."""
    return problem._replace(prior=Clusters, spread=len(prior.weights) / problem.weights.sum())


def _dilated(problem: ScoreProblem, params: Parameters) -> Parameters:
    """With most observations inside. A cluster that lies on a face would never leave it."""
    least = free_proportions(params, problem.observations.scores).min(axis=1)
    (j, m), h = (problem.known.shape[1], params.vertices.shape[1]), params.vertices
    growth = np.clip(-m * np.quantile(least, 0.1), 0.1, 1) * (np.arange(m) >= j)
    vertices = h + growth * (h - h.mean(axis=1, keepdims=True))
    return params._replace(vertices=vertices, prior=IlrNormal(np.zeros(m - 1), 4 * np.eye(m - 1)))


def as_clusters(
    problem: ScoreProblem, params: Parameters, search: Search, count: int | None
) -> Start:
    """The vertices move only if a few clusters describe the data. Many can take any shape.

    The plain fit's vertices bend the clusters, which then seem to be more. So the most separate
    ones place the vertices first, and the clusters are counted again.
    """
    small, seed = search.subsample(problem), search.seed
    draws = clusters.sample(small, params, seed)
    prior = _lowest_bic(trials := clusters.compare(draws, count, seed))
    if len(prior.weights) > 1 and problem.known.shape[1] < search.m:
        wider = _dilated(small, params)
        first = clusters.most_separate(clusters.sample(small, wider, seed), count, seed)
        moved = search.explore(
            _with_cluster_prior(small, first), wider._replace(prior=first), STREAM
        ).params
        again = clusters.compare(clusters.sample(small, moved, seed), None, seed)
        recounted = len(_lowest_bic(again).weights)
        if 1 < recounted <= len(first.weights) + 1 and divergence(small, moved, seed) < _FITTING:
            moved = moved if count else moved._replace(prior=_lowest_bic(again))
            return Start(_with_cluster_prior(problem, cast(Clusters, moved.prior)), moved, again)
        if recounted == 1 and count is None:
            trials, prior = again, trials[0].prior
    held = _with_cluster_prior(problem, prior)._replace(known=params.vertices, smoothing=0.0)
    return Start(held, params._replace(prior=prior), trials)


class PriorComparison(NamedTuple):
    names: list[str]  # the plain prior first
    held_out: np.ndarray  # the mean log-likelihood
    standard_error: np.ndarray  # of its difference from the plain prior's

    @property
    def choice(self) -> str:
        gains = self.held_out - self.held_out[0]
        return self.names[int(np.where(gains > _CLEARLY * self.standard_error, gains, 0).argmax())]


def compare(problem: ScoreProblem, params: Parameters, search: Search) -> PriorComparison:
    """Each prior is fitted to two thirds of a sample, from `params`, and scored on the rest."""
    small = search.subsample(problem)
    unknown = np.random.default_rng(search.seed).permutation(np.flatnonzero(~small.has_recipe))
    held = unknown[: len(unknown) // 3]
    if len(held) < 3:
        raise ValueError(
            "prior='auto' needs at least 9 observations without a recipe. Name a prior."
        )
    fitted = small.take(np.setdiff1d(np.arange(len(small.weights)), held))
    fits = [search.explore(fitted, params, STREAM).params]
    sparse = as_sparse(fitted, fits[0], search)
    fits.append(search.explore(sparse.problem, sparse.params, STREAM).params)
    fits.append(as_clusters(fitted, fits[0], search, None).params)
    observations, seed = small.observations.take(held), seed_words(search.seed)
    logs = np.array([marginal_log_likelihood(reduce(each, observations), seed)[0] for each in fits])
    share = small.weights[held] / small.weights[held].sum()
    gains = logs - logs[0]
    errors = np.linalg.norm((gains - (gains @ share)[:, None]) * share, axis=1)
    return PriorComparison([name_of(each.prior) for each in fits], logs @ share, errors)


def prior_table(comparison: PriorComparison) -> xr.Dataset:
    columns = {
        "held_out_log_likelihood": ("prior", comparison.held_out),
        "standard_error": ("prior", comparison.standard_error),
    }
    return xr.Dataset(columns, {"prior": comparison.names}, {"choice": comparison.choice})
