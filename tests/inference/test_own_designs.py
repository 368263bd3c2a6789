"""Observations whose noise differs in more than its size."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from oracles import example_params, quadrature

import bhmix
from bhmix import space
from bhmix.inference.posterior import summaries
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.samplers import SAMPLERS
from bhmix.models.likelihoods import Full
from bhmix.models.params import Observations
from bhmix.models.reduced import log_likelihood, reduce
from bhmix.models.score_model import model_of_scores

PARAMS = example_params(0.1)
RNG = np.random.default_rng(0)
Z, ROOTS = RNG.normal(size=(4, 2)), 2 * RNG.normal(size=(4, 3, 1))
SCORES = space.ilr_inverse(Z) @ PARAMS.vertices.T + RNG.normal(0, 0.1, (4, 4))
OBSERVED = Observations(SCORES, RNG.uniform(0.7, 1.3, 4), 6.0, ROOTS @ ROOTS.mT)


@pytest.mark.parametrize("brightness_sd", [None, 0.2])
@pytest.mark.parametrize("dof", [6.0, np.inf])
def test_the_density_equals_the_numpyro_models(brightness_sd, dof):
    params, observed = PARAMS._replace(brightness_sd=brightness_sd), OBSERVED._replace(dof=dof)
    with jax.enable_x64(True):
        arguments = params, SCORES, 4, *observed[1:]
        exact = float(log_density(model_of_scores, arguments, {}, {"z": Z})[0])
    fast = log_likelihood(reduce(params, observed), space.ilr_inverse(Z))
    assert_allclose((fast + params.prior.log_density(Z)).sum(), exact, atol=1e-6)


def test_the_summaries_equal_quadrature():
    settings = ChainSettings(SAMPLERS["hmc"], 2, 200, 0, size=4)
    found = summaries.summarise(reduce(PARAMS, OBSERVED), np.arange(4, dtype="u4"), settings, 0.9)
    for i, excess in enumerate(OBSERVED.excess):
        own = Full(PARAMS.noise.cov + PARAMS.noise.variance * np.pad(excess, (0, 1)))
        p, weights, _ = quadrature(PARAMS._replace(noise=own), SCORES[i], OBSERVED.scale[i], 6, 300)
        sd = np.sqrt(weights @ (p - weights @ p) ** 2)
        assert (abs(found.proportion[i] - weights @ p) < 4 * sd / found.ess[i] ** 0.5).all()
        assert_allclose(found.sd[i], sd, rtol=0.2)


def test_a_gap_widens_only_what_its_bands_would_have_told():
    rng, x = np.random.default_rng(1), np.arange(60)
    pure = 0.05 + np.exp(-(((x - np.array([[10], [30], [50]])) / 4) ** 2))
    p = rng.dirichlet([0.7] * 3, 240)
    data = p @ pure + rng.normal(0, 0.01, (240, 60))
    fit = bhmix.unmix(data, 3, mixing="linear", known_vertices=pure[:2], restarts=1)
    whole = fit.infer(data, vertex_uncertainty=False)
    data[1:, 3:25] = np.nan  # the first peak
    gappy = fit.infer(data, vertex_uncertainty=False)
    growth = (gappy["sd"] / whole["sd"]).median("sample").values
    assert growth[0] > 1.3 * growth[1:].max() > 1
    assert_allclose(gappy["proportion"][0], whole["proportion"][0], atol=1e-6)
    assert 0.82 < ((gappy["lower"] <= p) & (p <= gappy["upper"])).mean() < 0.96
