import arviz as az
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import assert_within_error, example_params, example_problem, quadrature
from scipy import stats

from bhmix import space
from bhmix.compute.devices import seed_words
from bhmix.inference.em.monte_carlo import estep, scoring
from bhmix.inference.posterior import chart, laplace, summaries
from bhmix.inference.posterior.convergence import rhat_and_ess
from bhmix.inference.posterior.draws import ChainSettings, draw, draw_chunk
from bhmix.inference.posterior.marginal_likelihood import marginal_log_likelihood
from bhmix.inference.samplers import SAMPLERS, random_streams
from bhmix.inference.samplers.base import Whitening
from bhmix.models.params import Observations
from bhmix.models.reduced import load_chunk, reduce

# Inside the simplex, on a face, outside a face, and outside a vertex.
PLACES = np.array([[0.3, 0.45, 0.25], [0.6, 0.4, 0], [0.5, 0.6, -0.1], [-0.05, -0.05, 1.1]])
COPIES = 128
IN_THE_FRAME = (
    SAMPLERS["hmc"].with_short_paths()._replace(for_standard_normal=None)
)  # as in the E-step
NOISES = [(0.05, np.inf), (0.6, np.inf), (0.1, 4.0)]


def copies(params, dof):
    """Independent chains on copies of each place give honest standard errors."""
    scores = np.repeat(PLACES @ params.vertices.T, COPIES, axis=0)
    return Observations(scores, np.full(len(scores), 1.2), dof)


@pytest.mark.parametrize(
    "sampler", [*SAMPLERS.values(), IN_THE_FRAME], ids=[*SAMPLERS, "in the frame"]
)
@pytest.mark.parametrize(("sd", "dof"), NOISES)
def test_draws_match_quadrature(sampler, sd, dof):
    params = example_params(sd)
    reduced = reduce(params, observations := copies(params, dof))
    plan = ChainSettings(sampler, 1, 400, 0)
    draws, _ = draw(reduced, np.arange(len(reduced.gain), dtype="u4"), plan)
    for place, chains in enumerate(np.split(draws[0].astype(float), len(PLACES), axis=1)):
        p, weights, _ = quadrature(params, observations.scores[place * COPIES], 1.2, dof)
        mean = weights @ p
        assert_within_error(chains.mean(axis=0), mean)
        assert_within_error(((chains - mean) ** 2).mean(axis=0), weights @ (p - mean) ** 2)
        assert_within_error(np.log(chains).mean(axis=0), weights @ np.log(p))


@pytest.mark.parametrize(("sd", "dof"), NOISES)
def test_marginal_likelihood_and_its_error_match_quadrature(sd, dof):
    params = example_params(sd)
    values, variances = marginal_log_likelihood(
        reduce(params, observations := copies(params, dof)), seed_words(0), 1000
    )
    values, variances = (x.reshape(len(PLACES), COPIES).T for x in (values, variances))
    assert_within_error(
        values, [quadrature(params, c, 1.2, dof)[2] for c in observations.scores[::COPIES]], 1e-3
    )
    assert_allclose(np.sqrt(variances.mean(axis=0)), values.std(axis=0), rtol=0.3)


@pytest.mark.parametrize("name", ["hmc", "importance"])
@pytest.mark.parametrize(("sd", "dof"), [(0.05, np.inf), (0.3, 4.0)])
def test_scores_are_derivatives_of_the_marginal_likelihood(name, sd, dof):
    params = example_params(sd)
    observations = copies(params, dof)
    problem = example_problem(params, observations)
    reduced = reduce(params, observations)
    chains, steps = estep.start(reduced, SAMPLERS[name], seed_words(0)), []
    for _ in range(5):
        chains, expected = estep.step(reduced, SAMPLERS[name], chains)
        steps.append(
            scoring.observation_gradients(problem, params, reduced, chains.rows.ravel(), expected)[
                :-1
            ]
        )
    for direction in np.random.default_rng(0).normal(size=(2, len(steps[0]))):
        moved = [
            scoring.apply_step(params, scoring.unpack(h * direction, problem, 3))
            for h in (1e-5, -1e-5)
        ]
        exact = [
            (quadrature(moved[0], c, 1.2, dof)[2] - quadrature(moved[1], c, 1.2, dof)[2]) / 2e-5
            for c in observations.scores[::COPIES]
        ]
        assert_within_error((direction @ np.mean(steps, axis=0)).reshape(-1, COPIES).T, exact, 0.02)


@pytest.mark.parametrize(("sd", "dof"), [*NOISES, (0.002, np.inf), (5.0, np.inf)])
def test_rough_gradient_is_close_to_the_exact_one(sd, dof):
    reduced = reduce(params := example_params(sd), copies(params, dof))
    where, frame, *_ = laplace.from_least_squares(
        chart.tabulate(reduced.shared), load_chunk(reduced, np.arange(512))
    )
    rng = np.random.default_rng(0)
    u = frame.place((rng.normal(size=(2, 512)) * rng.choice([1, 5, 40], 512)).astype("f4"))
    exact, close = (
        np.einsum("ijn,in->jn", frame.factor, force)
        for force in (chart.gradient(chart.evaluate(where, u)), where.rough_gradient(u))
    )
    assert (np.abs(close - exact) < 0.01 * (1 + np.linalg.norm(exact, axis=0))).all()


def test_a_chain_keeps_its_offset_from_the_mode_unless_its_reference_changes():
    rng = np.random.default_rng(0)
    factors = np.triu(rng.uniform(0.5, 2, (2, 8, 3, 3))).transpose(0, 2, 3, 1)
    old, new = (Whitening(rng.normal(size=(3, 8)), factor) for factor in factors)
    position, kept = rng.normal(0, 30, (3, 8)), np.arange(8) < 6
    carried = laplace.carry_over(old, new, (np.zeros(8, int), 1 - kept), position)
    assert_allclose(new.place(carried) - new.mode, kept * (old.place(position) - old.mode))


def test_pieces_that_stay_apart_lower_the_ess():
    reduced = reduce(params := example_params(0.1), copies(params, np.inf))
    plan, rows = ChainSettings(SAMPLERS["hmc"], 2, 200, 0), np.arange(4)
    draws = draw_chunk(reduced, rows, 1024, rows.astype("u4"), plan, 16)
    assert draws.shape == (3, 4, 2, 200) and len(np.unique(draws[0, 0])) > 390
    assert rhat_and_ess(draws)[1].min() > 200
    offsets = np.random.default_rng(0).choice([0, 0.3], (2, 8)).repeat(25, axis=1)
    assert rhat_and_ess(draws + offsets)[1].max() < plan.least_ess


def test_summaries_match_quadrature():
    params = example_params(0.1)
    observations = copies(params, np.inf)
    plan = ChainSettings(SAMPLERS["hmc"], 2, 200, 0)
    summary = summaries.summarise(
        reduce(params, observations), np.arange(512, dtype="u4"), plan, 0.8
    )
    for first in range(0, 512, COPIES):
        p, weights, _ = quadrature(params, observations.scores[first], 1.2)
        assert_allclose(space.ilr(summary.mode[first]), space.ilr(p[weights.argmax()]), atol=0.04)
        for bound, probability in ((summary.lower, 0.1), (summary.upper, 0.9)):
            below = weights @ (p < bound[first : first + COPIES].mean(axis=0))
            assert_allclose(below, probability, atol=0.02)


@pytest.mark.parametrize(
    ("correlation", "length"), [(0, 200), (0.9, 101), (-0.5, 60), (0.995, 40), (0.7, 400), (0, 9)]
)
def test_diagnostics_equal_arvizs(correlation, length):
    draws = np.random.default_rng(0).normal(size=(20, 2, length))
    for t in range(1, length):
        draws[..., t] += correlation * draws[..., t - 1]
    rhat, ess = rhat_and_ess(draws)
    assert_allclose(rhat, [az.rhat(one, method="split") for one in draws])
    assert_allclose(ess, [az.ess(one, method="mean") for one in draws])


def test_streams_are_uniform_and_independent():
    streams, first = random_streams.draw_uniform(
        random_streams.open_streams(seed_words(0), np.arange(500, dtype="u4")), (400,)
    )
    numbers = np.vstack([first, random_streams.draw_uniform(streams, (400,))[1]]).astype(float)
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 1e-3
    for lag, axis in ((1, 0), (2, 0), (5, 0), (1, 1)):
        pairs = np.histogram2d(
            numbers.ravel(), np.roll(numbers, lag, axis).ravel(), 32, [(0, 1)] * 2
        )[0]
        assert 1e-3 < stats.chisquare(pairs.ravel()).pvalue < 1 - 1e-3
    assert abs(np.corrcoef(numbers[:400].ravel(), numbers[400:].ravel())[0, 1]) < 0.01
