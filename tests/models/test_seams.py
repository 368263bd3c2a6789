"""The checks that every transform, prior and noise model must pass."""

import functools

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from numpyro.handlers import seed, trace
from numpyro.infer.util import log_density
from oracles import example_problem, expectations_of

import bhmix
from bhmix import space
from bhmix.inference.em.monte_carlo import mstep, recipes
from bhmix.inference.posterior import chart, laplace
from bhmix.models.likelihoods import NOISES
from bhmix.models.mixing import MIXING_LAWS
from bhmix.models.priors import PRIORS
from bhmix.models.reduced import load_chunk, log_likelihood, reduce
from bhmix.models.score_model import model_of_scores

# The options that make `unmix` use each transform and prior.
OPTIONS = {
    ("shape", "normal"): {},
    ("linear", "dirichlet"): {"mixing": "linear", "baseline": 0},
    ("shape", "mixture"): {"prior": "mixture", "n_clusters": 2},
    ("intimate", "dirichlet"): {"mixing": "intimate"},
    ("linear", "sparse"): {"mixing": "linear", "prior": "sparse"},
}
DATA = bhmix.simulate.mixtures(3, 60, noise=0.003).data.values / 8
RNG = np.random.default_rng(0)
Z = RNG.normal(size=(5, len(DATA), 2))

CHOICES = [(*pair, noise) for pair in list(OPTIONS)[:2] for noise in NOISES]
CHOICES += [(*pair, "robust") for pair in list(OPTIONS)[2:]]
every_choice = pytest.mark.parametrize("choices", CHOICES, ids="-".join)
# The sparse prior has no density in z. `test_gibbs.py` checks it in the same ways, face by face.
every_smooth_choice = pytest.mark.parametrize("choices", CHOICES[:-1], ids="-".join)


def test_no_choice_is_left_out():
    assert [set(names) for names in zip(*OPTIONS, strict=True)] == [set(MIXING_LAWS), set(PRIORS)]


@functools.cache
def fitted(choices):
    options = OPTIONS[choices[:2]] | {"noise": choices[2]}
    fit = bhmix.unmix(DATA, 3, restarts=1, max_iterations=4, spread=0.1, **options)
    model, (transform, prior, noise) = fit._model, choices
    kinds = map(type, (model.encoder.mixing, model.params.prior, model.params.noise))
    assert list(kinds) == [MIXING_LAWS[transform], PRIORS[prior], NOISES[noise]]
    return fit, model.params, model.encoder.observe(DATA)[0]


def model_density(params, observations, z):
    arguments = params, observations.scores, len(z), observations.scale, observations.dof
    p = space.ilr_inverse(z)
    with jax.enable_x64(True):
        sites = trace(seed(model_of_scores, 0)).get_trace(*arguments)
        if sites["z"]["type"] == "sample":
            return float(log_density(model_of_scores, arguments, {}, {"z": z})[0])
        in_p = float(log_density(model_of_scores, arguments, {}, {"proportions": p})[0])
    return in_p + np.log(p).sum() + len(p) * np.log(3) / 2


@every_smooth_choice
def test_the_fast_density_equals_the_numpyro_models(choices):
    _, params, observations = fitted(choices)
    reduced = reduce(params, observations)
    where, frame, *_ = laplace.from_least_squares(
        chart.tabulate(reduced.shared), load_chunk(reduced, np.arange(512) % len(DATA))
    )
    for x in RNG.normal(size=(2, 2, 512)).astype("f4"):
        point = chart.evaluate(where, frame.place(x))
        p = np.array(chart.proportions(where, point), float).T[: len(DATA)]
        p /= p.sum(axis=1, keepdims=True)
        exact = model_density(params, observations, space.ilr(p))
        # From the chart's log-ratios to z, volumes change by √m.
        prior = np.log(3) / 2 - (point.prior_energy + where.prior.log_normaliser())[: len(DATA)]
        assert_allclose((log_likelihood(reduced, p) + prior).sum(), exact, atol=0.02)
        energy = (point.energy_z + where.prior.log_normaliser())[: len(DATA)]
        assert_allclose((reduced.offset + np.log(3) / 2 - energy).sum(), exact, atol=0.02)


@every_smooth_choice
def test_no_update_lowers_the_objective(choices):
    _, params, observations = fitted(choices)
    gaussian = observations._replace(dof=np.inf, scale=np.ones(len(DATA)))
    problem = example_problem(params, gaussian, spread=0.3)
    p = space.ilr_inverse(Z)
    rows = np.arange(len(DATA))

    def expectations(at):
        plain = expectations_of(at.prior, p)
        if not at.has_brightness:
            return plain
        # The brightness has its exact posterior at each draw, as for a known recipe.
        blank = plain._replace(
            misfit=0.0 * rows, shift_score=plain.p_scatter, brightness=0.0 * rows
        )
        reduced = reduce(at, gaussian)
        each = [recipes.substitute(problem._replace(recipes=d), reduced, rows, blank) for d in p]
        mean = jax.tree.map(lambda *values: np.mean(values, axis=0), *each)
        offsets = np.array([one.p for one in each]) - mean.p
        between = np.einsum("san,sbn->abn", offsets, offsets) / len(p)
        return mean._replace(p_scatter=mean.p_scatter + between)

    def objective(at):
        return np.mean([model_density(at, gaussian, z) for z in Z]) - problem.penalty(at)

    values = [objective(params)]
    for block in mstep.blocks(problem, params):
        params = mstep.maximise(problem, params, rows, expectations(params), [block])
        values.append(objective(params))
    assert (np.diff(values) > 0).all()


@every_smooth_choice
def test_draws_of_the_prior_have_its_moments(choices):
    prior = fitted(choices)[1].prior
    (mean, cov), z = prior.moments(), prior.draw(np.random.default_rng(0), 20_000)
    white = np.linalg.solve(np.linalg.cholesky(cov), (z - mean).T)
    assert_allclose(white.mean(axis=1), 0, atol=4 / len(z) ** 0.5)
    assert_allclose(np.cov(white), np.eye(2), atol=4 * (white**2).std() / len(z) ** 0.5)


@every_smooth_choice
def test_the_priors_scores_are_the_gradient_of_its_density(choices):
    prior = fitted(choices)[1].prior
    step = 1e-5 * np.random.default_rng(0).normal(size=prior.size)
    change = prior.stepped(step).log_density(Z[0]) - prior.stepped(-step).log_density(Z[0])
    scores = prior.scores(expectations_of(prior, space.ilr_inverse(Z[:1])).prior)
    assert_allclose(2 * step @ scores, change, rtol=1e-3, atol=1e-9)


@every_choice
def test_it_survives_saving(choices, tmp_path):
    fit, params, _ = fitted(choices)
    fit.save(tmp_path / "fit.nc")
    again = bhmix.load(tmp_path / "fit.nc")
    jax.tree.map(np.testing.assert_array_equal, again._model.params, params)
    gappy = np.where(np.arange(100) == 7, np.nan, DATA[:3])
    xr.testing.assert_identical(again.infer(gappy), fit.infer(gappy))
    xr.testing.assert_identical(again.vertex_bands(), fit.vertex_bands())
