"""The linear model's fast code against quadrature on its whole covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import (
    assert_within_error,
    example_params,
    example_problem,
    linear_density,
    linear_params,
    linear_quadrature,
)

from bhmix.compute.devices import seed_words
from bhmix.inference.em.monte_carlo import estep, recipes, scoring
from bhmix.inference.posterior.draws import ChainSettings, draw
from bhmix.inference.posterior.marginal_likelihood import marginal_log_likelihood
from bhmix.inference.samplers import SAMPLERS
from bhmix.models.params import Observations
from bhmix.models.reduced import log_likelihood, reduce

# Inside the simplex, dim on a face, bright outside a face, and pure.
AMOUNTS = np.array([[0.3, 0.45, 0.25], [0.45, 0.3, 0], [0.6, 0.7, -0.1], [0, 0, 1]])
COPIES = 128
CASES = [(0.05, np.inf), (0.2, 4.0)]


def copies(params, dof):
    scores = np.repeat(AMOUNTS @ params.vertices.T, COPIES, axis=0)
    return Observations(scores, np.full(len(scores), 1.2), dof)


@pytest.mark.parametrize("name", ["hmc", "importance"])
@pytest.mark.parametrize(("sd", "dof"), CASES)
def test_draws_and_evidence_match_quadrature(name, sd, dof):
    observations = copies(params := linear_params(sd), dof)
    plan = ChainSettings(SAMPLERS[name], 1, 400, 0)
    draws, _ = draw(reduce(params, observations), np.arange(512, dtype="u4"), plan)
    evidence, _ = marginal_log_likelihood(reduce(params, observations), seed_words(0), 1000)
    for first in range(0, 512, COPIES):
        p, weights, exact = linear_quadrature(params, observations.scores[first], 1.2, dof)
        chains, mean = draws[0, :, first : first + COPIES].astype(float), weights @ p
        assert_within_error(chains.mean(axis=0), mean, 1e-4)
        assert_within_error(((chains - mean) ** 2).mean(axis=0), weights @ (p - mean) ** 2, 1e-5)
        assert_within_error(evidence[first : first + COPIES], exact, 5e-3)


def slopes(problem, params, direction, density):
    ends = (
        scoring.apply_step(params, scoring.unpack(h * direction, problem, 3)) for h in (1e-5, -1e-5)
    )
    return np.subtract(*map(density, ends)) / 2e-5


@pytest.mark.parametrize(("sd", "dof"), CASES)
def test_scores_are_derivatives_of_the_marginal_likelihood(sd, dof):
    observations = copies(params := linear_params(sd), dof)
    problem, reduced = example_problem(params, observations), reduce(params, observations)
    chains, steps = estep.start(reduced, SAMPLERS["hmc"], seed_words(0)), []
    for _ in range(5):
        chains, expected = estep.step(reduced, SAMPLERS["hmc"], chains)
        steps.append(
            scoring.observation_gradients(problem, params, reduced, chains.rows.ravel(), expected)[
                :-1
            ]
        )

    def evidence(at):
        return [linear_quadrature(at, c, 1.2, dof)[2] for c in observations.scores[::COPIES]]

    for direction in np.random.default_rng(0).normal(size=(2, len(steps[0]))):
        found = (direction @ np.mean(steps, axis=0)).reshape(-1, COPIES).T
        assert_within_error(found, slopes(problem, params, direction, evidence), 0.03)


@pytest.mark.parametrize("make", [linear_params, example_params])
@pytest.mark.parametrize("dof", [np.inf, 4.0])
def test_scores_of_known_recipes_are_exact(make, dof):
    params, rng = make(0.3), np.random.default_rng(0)
    observations = Observations(rng.normal(1, 1, (512, 4)), rng.uniform(0.5, 2, 512), dof)
    p = rng.dirichlet(np.ones(3), 512)
    problem = example_problem(params, observations, recipes=p)
    reduced = reduce(params, observations)
    chains = estep.start(reduced, SAMPLERS["hmc"], seed_words(0))
    rows, (_, expected) = chains.rows.ravel(), estep.step(reduced, SAMPLERS["hmc"], chains)
    expected = recipes.substitute(problem, reduced, rows, expected)
    scores = scoring.observation_gradients(problem, params, reduced, rows, expected)[:-1]
    direction = rng.normal(size=len(scores))
    exact = slopes(
        problem, params, direction, lambda at: log_likelihood(reduce(at, observations), p)
    )
    assert_allclose(direction @ scores, exact, rtol=1e-5, atol=1e-4)
    if params.has_brightness:
        whole = linear_density(params, observations.scores[0], p[:1], observations.scale[0], dof)
        assert_allclose(log_likelihood(reduced, p)[0], whole)


def test_the_penalties_slope_is_their_derivative():
    observations = copies(params := linear_params(0.1, brightness_sd=0.01), np.inf)
    problem = example_problem(params, observations, spread=0.2)
    gradient = scoring.gradient_and_curvature(problem, params, np.zeros((13, 512))).gradient
    for direction in np.eye(12)[9:11]:
        assert_allclose(
            512 * gradient @ direction, -slopes(problem, params, direction, problem.penalty)
        )
