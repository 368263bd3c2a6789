"""The sparse prior's sampler and likelihood, against quadrature on each face."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from scipy import stats

from bhmix.compute.devices import seed_words
from bhmix.inference.em.monte_carlo import estep
from bhmix.inference.posterior.draws import ChainSettings, draw
from bhmix.inference.posterior.marginal_likelihood import marginal_log_likelihood
from bhmix.inference.samplers import SAMPLERS, truncated_normal
from bhmix.models.likelihoods import Isotropic
from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import Sparse, sparse
from bhmix.models.priors.base import PriorPenalty
from bhmix.models.reduced import log_likelihood, reduce
from bhmix.models.score_model import model_of_scores

PRIOR = Sparse(np.array([0.3, 0.5, 0.2]), np.array([2.0, 1.0, 0.5]))
VERTICES = np.array([[1.0, 0.5, 0.7], [0.2, 0.9, 0.6], [0.1, 0.3, 0.45], [0.3, 0.3, 0.3]])
TRUE = np.array([[1, 0, 0], [0.6, 0.4, 0], [0.1, 0.3, 0.6], [0, 0.05, 0.95], [1.3, -0.3, 0]])
FACES = [f for size in (1, 2, 3) for f in itertools.combinations(range(3), size)]


def face_chance(face, prior=PRIOR):
    runners_up = [other for other in FACES if len(other) == len(face)]
    odds = [prior.odds[list(each)].prod() for each in (face, *runners_up)]
    return prior.sizes[len(face) - 1] * odds[0] / sum(odds[1:])


def quadrature(reduced):
    """Points (point, 3) and the joint density (point, n) of each with each observation."""
    marks = (np.arange(300) + 0.5) / 300
    u, v = (x.ravel() for x in np.meshgrid(np.sqrt(marks), marks))
    uniform = [[[1]], np.c_[marks, 1 - marks], np.c_[1 - u, u * v, u * (1 - v)]]
    points = [np.array(uniform[len(face) - 1]) @ np.eye(3)[list(face)] for face in FACES]
    mass = [np.full(len(p), face_chance(f) / len(p)) for p, f in zip(points, FACES, strict=True)]
    p = np.vstack(points)
    logs = log_likelihood(reduced, np.repeat(p[:, None], len(TRUE), axis=1))
    if reduced.nearby is not None:
        logs -= 0.5 * (np.einsum("rmn,sm->rsn", reduced.nearby, p) ** 2).sum(axis=0)
    return p, np.concatenate(mass)[:, None] * np.exp(logs)


def example(brightness_sd, dof):
    scores = TRUE @ VERTICES.T + np.random.default_rng(0).normal(0, 0.03, (len(TRUE), 4))
    params = Parameters(VERTICES, Isotropic(0.03**2 * np.eye(4)), PRIOR, brightness_sd)
    return params, Observations(scores, np.linspace(0.8, 1.5, len(TRUE)), dof)


CASES = pytest.mark.parametrize("case", [(None, np.inf), (None, 4.0), (0.15, np.inf), (0.1, 6.0)])


@CASES
def test_draws_have_the_posteriors_means_and_zeros(case):
    reduced = reduce(*example(*case))
    p, joint = quadrature(reduced)
    rows = np.arange(500) % len(TRUE)
    plan = ChainSettings(SAMPLERS["hmc"], 1, 200, 0)
    draws = draw(reduced.take(rows), np.arange(500, dtype="u4"), plan)[0][0]
    for feature in (np.asarray, np.sign):
        chains = feature(draws).mean(axis=0).reshape(100, len(TRUE), 3)
        exact = (joint / joint.sum(axis=0)).T @ feature(p)
        assert (np.abs(chains.mean(axis=0) - exact) < 4 * chains.std(axis=0) / 10 + 1e-3).all()


@CASES
def test_the_marginal_likelihood_and_its_gradient(case):
    params, observations = example(*case)

    def exact(vertices):
        return np.log(
            quadrature(reduce(params._replace(vertices=vertices), observations))[1].sum(0)
        )

    found, variance = marginal_log_likelihood(reduce(params, observations), seed_words(0), 2000)
    assert (np.abs(found - exact(VERTICES)) < 4 * variance**0.5 + 0.01).all()
    reduced = reduce(params, observations)
    chains = estep.start(reduced, SAMPLERS["hmc"], seed_words(0), 500)
    scores = (
        estep.step(reduced, SAMPLERS["hmc"], chains)[1].shift_score[1, 0, :500].reshape(100, -1)
    )
    move = 1e-4 * np.outer(VERTICES[:, 1] - VERTICES[:, 0], [1, 0, 0])
    slope = (exact(VERTICES + move) - exact(VERTICES - move)) / 2e-4
    assert (np.abs(scores.mean(axis=0) - slope) < 4 * scores.std(axis=0) / 10 + 0.02).all()


def test_the_numpyro_model_has_the_faces_chances():
    params, _ = example(None, np.inf)
    p = Predictive(model_of_scores, num_samples=1)(
        jax.random.key(0), params, None, 20_000, 1.0, np.inf
    )
    codes = np.bincount(np.asarray(p["proportions"][0] > 0) @ [1, 2, 4], minlength=8) / 20_000
    expected = np.array(list(map(face_chance, FACES)))
    found = codes[[sum(2**j for j in face) for face in FACES]]
    assert (np.abs(found - expected) < 4 * np.sqrt(expected / 20_000)).all()


@pytest.mark.parametrize("low", [-40.0, -3.0, 0.5, 6.0, 30.0])
def test_truncated_normal_laws_far_out(low):
    uniform, width = np.array([0.25, 0.5, 0.75], "f4"), np.float32(2)
    log_mass, offset = truncated_normal.mass_and_draw(np.float32(low), width, uniform)
    law = stats.truncnorm(low, low + 2)
    assert_allclose(log_mass, -law.logpdf(low), atol=0.01)
    assert_allclose(np.sort(offset), law.ppf(uniform) - low, atol=1e-3)


def test_the_updates_reach_the_optimum_at_which_the_scores_vanish():
    seen, prior_penalty = [FACES[i] for i in (0, 0, 1, 3, 3, 4, 5, 6)], PriorPenalty(0, np.inf, 8)
    found = sparse.statistics(np.array([[[j in face for face in seen] for j in range(3)]]))

    def objective(prior):
        return np.log([face_chance(face, prior) for face in seen]).mean() - prior.penalty(
            prior_penalty
        )

    def gradient(prior):
        return prior.scores(found).mean(axis=1) + prior.penalty_slope(prior_penalty)[0]

    slopes = [objective(PRIOR.stepped(s)) - objective(PRIOR.stepped(-s)) for s in 1e-5 * np.eye(6)]
    assert_allclose(gradient(PRIOR), np.array(slopes) / 2e-5, atol=1e-7)
    best = PRIOR
    for block in PRIOR.blocks:
        best, before = best.updated(block, found, np.full(8, 1 / 8), prior_penalty), objective(best)
        assert objective(best) > before
    assert_allclose(gradient(best), 0, atol=1e-4)
