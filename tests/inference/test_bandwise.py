"""Weights on the bands, against slow oracles and against NUTS on the NumPyro definition."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import stats

from bhmix.inference.em import population
from bhmix.inference.em.monte_carlo.multistart import Search
from bhmix.inference.posterior import (
    draws,
    exact_density,
    irls,
    savage_dickey,
    summaries,
    truncated_normal_ep,
    weighted_reduction,
)
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.samplers import SAMPLERS, add_delete_swap, gibbs
from bhmix.inference.samplers.random_streams import open_streams
from bhmix.models.joint import unmixing_model
from bhmix.models.likelihoods import Isotropic
from bhmix.models.likelihoods.variance_law import TERMS, Stated, VarianceLaw
from bhmix.models.mixing import Linear, Shapes
from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import Dirichlet, IlrNormal, Sparse
from bhmix.models.reduced import log_likelihood, reduce
from bhmix.models.sources import SourceCurves
from bhmix.models.specification import Specification
from bhmix.space.grid import as_grid
from bhmix.space.simplex import ilr_inverse

GRID, RNG = as_grid(None, 24), np.random.default_rng(0)
PURE = 0.1 + np.exp(-(((np.arange(24) - np.array([[5], [12], [18]])) / 4.0) ** 2))
TRUE = np.array([[0.5, 0.3, 0.2], [0.02, 0.6, 0.38], [0.9, 0.1, 0.0], [0.2, 0.1, 0.7]])
PRIOR, LINEAR = Dirichlet(np.array([1.0, 2.0, 1.5])), Linear(GRID, 1.0, None)
SETTINGS = ChainSettings(SAMPLERS["hmc"], 2, 200, 0, 1)


def law_of(is_counts=False, value_dof=np.inf, row_dof=np.inf, **weights):
    ones, numbers = np.ones(24), (is_counts, 0.0, value_dof, row_dof)
    weights = np.array([weights.get(name, 0.0) for name in TERMS])
    size, sd = PURE.mean(axis=0), 0.2 * PURE
    return VarianceLaw(weights, ones, ones, size, ones, sd, ones, *map(np.asarray, numbers))


def sources_of(curves=PURE, total=1.0, total_sd=0.0, ignored=PURE[:0]):
    return SourceCurves(curves, ignored, *map(np.asarray, (total, total_sd, 1.0)))


def counted(alpha):
    if alpha is None:
        mixing, sources = LINEAR, sources_of(total=10.0, total_sd=np.inf)
        mean = 10 * TRUE @ PURE
    else:
        mixing = Shapes(GRID, 1e-3, alpha)
        curves = mixing.curves(PURE, None)
        sources = sources_of(curves, ignored=1 + alpha * curves.mean(axis=0, keepdims=True))
        mean = 100 * mixing.restore(TRUE @ curves) * GRID.weights
    return mixing, sources, law_of(True, mean=1), RNG.poisson(mean).astype(float), Stated()


def stated():
    sd = RNG.uniform(0.03, 0.2, (4, 24))
    values = TRUE @ PURE + sd * RNG.normal(size=sd.shape)
    values[:, 7] += 3
    law = law_of(value_dof=4, stated=1)
    return LINEAR, sources_of(total_sd=0.1), law, values, Stated(sd)


def censored():
    values = TRUE @ PURE + RNG.normal(0, 0.08, (4, 24))
    limit = np.where(values < 0.4, 0.4, np.nan)
    values = np.where(values < 0.4, 0.2, values)
    return LINEAR, sources_of(), law_of(even=0.08**2), values, Stated(None, limit)


def varying():
    values = np.einsum("nj,njb->nb", TRUE, PURE * RNG.normal(1, 0.2, (4, 3, 24)))
    values += RNG.normal(0, 0.03, values.shape) + 0.5
    mixing = Linear(GRID, 1.0, 0)
    law = law_of(row_dof=8, even=0.03**2, spread=1)
    return mixing, sources_of(ignored=mixing.ignored()), law, values, Stated()


CASES = {
    "linear counts": counted(None),
    "counts at alpha 0": counted(0.0),
    "counts at alpha 0.5": counted(0.5),
    "uncertainties and an outlier": stated(),
    "limits": censored(),
    "sources that vary": varying(),
}


@pytest.mark.parametrize("name", CASES)
def test_the_fast_posterior_is_close_to_nuts_on_the_definition(name):
    mixing, sources, law, values, known = CASES[name]
    data = irls.measurements(mixing, values, known, law)
    fit = irls.irls(data, sources, law)
    reduced = weighted_reduction.reduce_weighted(data, sources, law, fit, PRIOR)
    fast = summaries.summarise(reduced, np.arange(4, dtype="u4"), SETTINGS, 0.9)
    likelihood, total = exact_density.likelihood_at(data, sources, law, fit), sources[2:4]
    fitted = Specification(likelihood, sources.curves, PRIOR, np.ones(3), total, float(law.row_dof))
    mcmc = MCMC(
        NUTS(lambda: unmixing_model(fitted)), num_warmup=200, num_samples=1000, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    exact = np.asarray(mcmc.get_samples()["proportions"])
    # The Gaussian form is an approximation. NUTS's own error is about 0.04 of an sd.
    assert np.sqrt(np.mean(((fast.proportion - exact.mean(0)) / exact.std(0)) ** 2)) < 0.2
    assert np.abs(np.log(fast.sd / exact.std(0))).mean() < 0.15


@given(st.floats(-40, 8), st.floats(0.01, 100))
def test_one_constraint_gives_the_truncated_normal(height, sd):
    precision, information_vector = np.full((1, 1, 1), sd**-2), np.full((1, 1), height / sd)
    found = truncated_normal_ep.expectation_propagation(
        precision, information_vector, np.zeros((2, 1, 1)), 30
    )
    exact = stats.truncnorm(-height, np.inf, height * sd, sd)
    assert_allclose([found.mean.item(), found.cov.item()], exact.stats(), rtol=1e-3)


@pytest.mark.parametrize("total_sd", [0.0, 0.1, np.inf])
def test_one_design_gives_what_a_design_for_each_row_gives(total_sd):
    values = TRUE @ PURE + np.random.default_rng(1).normal(0, 0.01, (4, 24))
    mixing, law = Linear(GRID, 1.0, 0), law_of(row_dof=10, even=0.01**2)
    sources = sources_of(total_sd=total_sd, ignored=mixing.ignored())
    data = irls.measurements(mixing, values, Stated(), law)
    own = weighted_reduction.reduce_weighted(
        data, sources, law, irls.irls(data, sources, law), PRIOR
    )
    shared, _ = weighted_reduction.reduce_evenly(values, sources, law, PRIOR)
    near = 0.98 * TRUE + 0.02 / 3
    assert_allclose(log_likelihood(shared, near), log_likelihood(own, near), atol=0.02)


@pytest.mark.parametrize("brightness_sd", [None, 0.2])
def test_swaps_agree_with_the_sum_over_all_faces(brightness_sd):
    rng, m = np.random.default_rng(2), 4
    vertices = rng.uniform(1, 3, (6, m))
    vertices[:, 3] = vertices[:, 2] + rng.normal(0, 0.05, 6)  # look-alikes
    prior = Sparse(np.array([0.3, 0.4, 0.2, 0.1]), np.array([1, 2, 1, 0.5]))
    params = Parameters(vertices, Isotropic(0.15**2 * np.eye(6)), prior, brightness_sd)
    scores = np.array([[0.4, 0.0, 0.6, 0.0]]) @ vertices.T + rng.normal(0, 0.15, 6)
    reduced = reduce(params, Observations(scores, np.ones(1), 8.0))
    mass, moments = 0.0, np.zeros((2, m))
    for face in filter(any, itertools.product([False, True], repeat=m)):
        p = np.zeros((40_000, 1, m))
        p[:, 0, face] = rng.dirichlet(np.ones(sum(face)), len(p))
        peers = [np.prod(prior.odds[list(c)]) for c in itertools.combinations(range(m), sum(face))]
        chance = prior.sizes[sum(face) - 1] * np.prod(prior.odds[list(face)]) / sum(peers)
        weights = chance * np.exp(log_likelihood(reduced, p))[:, 0]
        mass += weights.mean()
        moments += [weights @ p[:, 0] / len(p), weights.mean() * np.array(face)]
    target = gibbs.swap_target(reduced.take(np.zeros(200, int)))
    streams = open_streams(np.array([1, 2], "u4"), np.arange(200, dtype="u4"))
    found = add_delete_swap.run(target, streams, 30, 1)
    chains = np.array([found.mean(axis=0), (found > 0).mean(axis=0)])
    error = chains.std(axis=-1) / 200**0.5 + 0.002  # and the oracle's own
    assert (np.abs(chains.mean(axis=-1) - moments / mass) < 4 * error).all()


def test_a_concentration_for_each_part_is_what_the_chart_samples():
    prior = Dirichlet(np.array([0.6, 2.0, 5.0]))
    params = Parameters(np.eye(3), Isotropic(1e4 * np.eye(3)), prior)
    reduced = reduce(params, Observations.gaussian(np.full((50, 3), 1 / 3)))
    p = draws.draw(reduced, np.arange(50, dtype="u4"), SETTINGS)[0].mean(axis=(0, 1))
    assert (np.abs(p.mean(axis=0) - prior.concentration / 7.6) < 4 * p.std(axis=0) / 50**0.5).all()


@pytest.mark.parametrize("third", [0.0, 0.03, 0.06, 0.1])
def test_presence_is_the_ratio_of_the_evidence_with_a_part_and_without(third):
    params = Parameters(PURE.T, Isotropic(0.06**2 * np.eye(24)), Dirichlet(np.ones(3)))
    reduced = reduce(params, Observations.gaussian(np.array([[0.6 - third, 0.4, third]]) @ PURE))
    rng = np.random.default_rng(3)
    whole, face = rng.dirichlet(np.ones(3), (400_000, 1)), np.zeros((40_000, 1, 3))
    face[..., :2] = rng.dirichlet(np.ones(2), (40_000, 1))
    with_it, without = (np.exp(log_likelihood(reduced, p)).mean() for p in (whole, face))
    found = savage_dickey.presence(reduced, 0.0)[0]
    assert_allclose(found, [1, 1, with_it / (with_it + without)], atol=0.02)


@pytest.mark.parametrize("kind", [Dirichlet, IlrNormal, Sparse])
def test_reweighted_draws_lead_to_the_prior_that_made_the_data(kind):
    true = {
        Dirichlet: Dirichlet(np.array([0.7, 2.0, 4.0])),
        IlrNormal: IlrNormal(np.array([0.8, -0.5]), np.array([[0.5, 0.2], [0.2, 0.9]])),
        Sparse: Sparse(np.array([0.2, 0.6, 0.2]), np.array([0.4, 1, 2.5])),
    }[kind]
    rng = np.random.default_rng(4)
    p = ilr_inverse(true.draw(rng, 250))
    params = Parameters(PURE.T, Isotropic(0.1**2 * np.eye(24)), population.default_prior(kind, 3))
    reduced = reduce(params, Observations.gaussian(rng.normal(p @ PURE, 0.1)))
    run = population.estimate_prior(reduced, Search(3, SAMPLERS["hmc"], 0, 30, 1, 250))
    z = true.draw(rng, 20_000)
    lost = [
        np.mean(true.log_density(z) - each.log_density(z))
        for each in (params.prior, run.params.prior)
    ]
    # The maximum likelihood estimate from the true proportions loses size / 2n, about 0.01.
    assert run.converged and lost[1] < 0.05 < 0.25 < lost[0]
