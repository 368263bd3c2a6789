import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from oracles import example_params, quadrature
from scipy import stats

import bhmix
from bhmix import space
from bhmix.inference.posterior import chart, laplace
from bhmix.models.params import Observations
from bhmix.models.reduced import load_chunk, log_likelihood, reduce

PARAMS = example_params(0.3)
RNG = np.random.default_rng(1)
SCORES, SCALE, Z = RNG.normal(size=(6, 4)), RNG.uniform(0.5, 2, 6), RNG.normal(size=(6, 2))


def model_density(z, dof, params=PARAMS):
    with jax.enable_x64(True):
        options = {"scale": SCALE, "dof": dof}
        return float(
            log_density(bhmix.mixture_model, (params.public(), SCORES), options, {"z": z})[0]
        )


@pytest.mark.parametrize("dof", [np.inf, 4.0])
def test_reduced_density_equals_the_models(dof):
    reduced = reduce(PARAMS, Observations(SCORES, SCALE, dof))
    prior = stats.multivariate_normal(*PARAMS.prior).logpdf(Z)
    assert_allclose(
        (log_likelihood(reduced, space.ilr_inverse(Z)) + prior).sum(), model_density(Z, dof)
    )


@pytest.mark.parametrize("dof", [np.inf, 4.0])
def test_chart_has_the_models_density_and_its_gradient(dof):
    reduced = reduce(PARAMS, Observations(SCORES, SCALE, dof))
    where = laplace.from_least_squares(
        chart.tabulate(reduced.shared), load_chunk(reduced, np.arange(6))
    ).chart
    places = np.random.default_rng(2).normal(0, 3, (2, 2, 6)).astype("f4")
    points = [chart.evaluate(where, u) for u in places]
    first, second = (model_density(space.ilr(chart.proportions(where, p).T), dof) for p in points)
    assert_allclose((points[1].energy_z - points[0].energy_z).sum(), first - second, atol=2e-3)
    automatic = jax.grad(lambda u: chart.energy(chart.evaluate(where, u)).sum())(places[0])
    assert_allclose(chart.gradient(points[0]), automatic, rtol=1e-3, atol=1e-4)


def test_reordering_the_vertices_keeps_the_model():
    order = np.array([2, 0, 1])
    moved = space.ilr(space.ilr_inverse(Z)[:, order])
    assert_allclose(model_density(moved, np.inf, PARAMS.reordered(order)), model_density(Z, np.inf))


def test_model_runs_under_numpyros_own_tools():
    simulated = Predictive(bhmix.mixture_model, num_samples=3)(
        jax.random.key(0), PARAMS.public(), n_observations=5
    )
    assert simulated["scores"].shape == (3, 5, 4)
    score = PARAMS.vertices @ [0.2, 0.5, 0.3]
    mcmc = MCMC(NUTS(bhmix.mixture_model), num_warmup=200, num_samples=1500, progress_bar=False)
    mcmc.run(jax.random.key(0), PARAMS.public(), score[None])
    p, weights, _ = quadrature(PARAMS, score)
    assert_allclose(mcmc.get_samples()["proportions"].mean(axis=(0, 1)), weights @ p, atol=0.03)
