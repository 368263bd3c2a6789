import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import example_params, linear_params, quadrature
from scipy import special

from bhmix.inference.posterior import chart, laplace, normal_summary, reparameterisation, summaries
from bhmix.inference.posterior.cubature import (
    lattice_rule,
    quantiles,
    quasi_monte_carlo,
    transport_map,
)
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.posterior.marginal_likelihood import marginal_log_likelihood
from bhmix.inference.samplers import SAMPLERS
from bhmix.models.params import Observations
from bhmix.models.priors import Clusters, IlrNormal
from bhmix.models.reduced import load_chunk, reduce

# Inside the simplex, near and on a face, outside a face, and near and outside a vertex.
PLACES = np.array(
    [
        [0.3, 0.45, 0.25],
        [0.5, 0.45, 0.05],
        [0.6, 0.4, 0],
        [0.5, 0.6, -0.1],
        [0.9, 0.04, 0.06],
        [-0.05, -0.05, 1.1],
    ]
)


def located(params, places=PLACES, dof=np.inf, scale=1.0):
    observations = Observations(places @ params.vertices.T, scale * np.ones(len(places)), dof)
    reduced = reduce(params, observations)
    chunk = load_chunk(reduced, slice(None))
    return observations, laplace.from_least_squares(chart.tabulate(reduced.shared), chunk, False)


def assert_summarises(found, p, weights):
    """`found` holds the mean, the sd and the ends of the 90% interval."""
    mean = weights @ p
    spread = np.sqrt(weights @ (p - mean) ** 2)
    ends = np.quantile(p, [0.05, 0.95], axis=0, weights=weights, method="inverted_cdf")
    assert (np.abs(found[0] - mean) < 0.1 * spread).all()
    assert_allclose(found[1], spread, rtol=0.1)
    assert (np.abs(found[2:] - ends) < 0.2 * spread).all()


@pytest.mark.parametrize(("sd", "dof"), [(0.05, np.inf), (0.6, np.inf), (0.1, 4.0)])
def test_summaries_and_evidence_match_quadrature(sd, dof):
    observations, site = located(params := example_params(sd), dof=dof)
    found = quasi_monte_carlo.summarise([site], 0.9, 0)
    evidence, _ = marginal_log_likelihood(reduce(params, observations), np.zeros(2, "u4"), 2000)
    for place, score in enumerate(observations.scores):
        p, weights, exact = quadrature(params, score, 1.0, dof)
        assert_summarises(np.array(found[:4])[..., place], p, weights)
        assert abs(evidence[place] - exact) < 0.1


def test_the_closed_form_takes_normal_posteriors_and_leaves_those_at_a_face():
    observations, site = located(params := example_params(0.03))
    found = normal_summary.summarise(site, 0.9)
    assert found.is_done[0] and not found.is_done[2:4].any()
    p, weights, _ = quadrature(params, observations.scores[0], size=1500)
    assert_summarises(np.array(found[:4])[..., 0], p, weights)


def test_clusters_give_a_posterior_with_two_modes():
    each = [IlrNormal(np.array([side, 0.0]), 0.04 * np.eye(2)) for side in (-1.0, 1.0)]
    params = example_params(0.8)._replace(prior=Clusters.of(odds := np.array([0.3, 0.7]), each))
    scores = np.array([[0.33, 0.33, 0.34], [0.25, 0.45, 0.3]]) @ params.vertices.T
    reduced = reduce(params, Observations(scores, np.ones(2), np.inf))
    settings = ChainSettings(SAMPLERS["hmc"], 2, 200, 0, 2)
    found = summaries.summarise(reduced, np.arange(2, dtype="u4"), settings, 0.9)
    for row, score in enumerate(scores):
        p, weights, logs = zip(
            *(quadrature(params._replace(prior=one), score) for one in each), strict=True
        )
        chances = special.softmax(np.log(odds) + logs)
        assert chances.min() > 0.05
        summary = np.array([found.proportion, found.sd, found.lower, found.upper])[:, row]
        assert_summarises(summary, p[0], chances @ weights)
        assert found.more["cluster"][row] == chances.argmax()
        assert_allclose(found.more["cluster_probability"][row], chances.max(), atol=0.02)


def test_an_observations_result_is_its_own():
    places = np.random.default_rng(0).dirichlet([5] * 3, 30)
    scale = np.where(np.arange(30) < 4, 20.0, 1.0)

    def summarised(rows, last):
        site = located(example_params(0.03), places[rows], scale=scale[rows])[1]
        return quasi_monte_carlo.summarise([site], 0.9, 0, last)

    among_easy, together = summarised(slice(None), False), summarised(slice(None), True)
    assert 0 < (~among_easy.is_done).sum() == (together.ess > transport_map.MOST_POINTS).sum()
    for rows in (among_easy.is_done, ~among_easy.is_done):
        apart = summarised(rows, False)
        assert_allclose(np.array(apart[:4]), np.array(together[:4])[..., rows], rtol=1e-4)


@pytest.mark.parametrize("make", [example_params, linear_params])
@pytest.mark.parametrize("sd", [0.01, 0.3, 5.0])
def test_the_charts_volume_and_inverse(make, sd):
    where = located(make(sd))[1].chart
    u = np.random.default_rng(0).normal(0, 6, (2, len(PLACES))).astype("f4")
    point = chart.evaluate(where, u)
    assert_allclose(
        chart.to_proportions(where, u[:, None])[:, 0], chart.proportions(where, point), 1e-5
    )
    slopes = jax.jacfwd(lambda at: chart.evaluate(where, at).ratios.log_q)(u)
    volumes = np.linalg.slogdet(np.einsum("anbn->nab", slopes))[1]
    assert_allclose(chart.log_volume(point), volumes, atol=1e-3)
    assert_allclose(chart.from_log_ratios(where, point.ratios.log_q), u, atol=2e-3)


@given(st.floats(-5, 0.5), st.integers(0, 1000), st.sampled_from([example_params, linear_params]))
def test_a_site_survives_any_step_of_the_vertices(log_sd, seed, make):
    rng, params = np.random.default_rng(seed), make(10**log_sd)
    observations, old = located(params, rng.dirichlet([0.3] * 3, 64))
    moved = params.vertices @ (np.eye(3) + rng.uniform(-0.2, 0.2, (3, 3)))
    reduced = reduce(params._replace(vertices=moved), observations)
    new = laplace.update(chart.tabulate(reduced.shared), load_chunk(reduced, slice(None)), old, 5)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(new))
    assert (np.diagonal(new.whitening.factor) > 0).all()


def test_the_shear_keeps_volumes_and_the_axes_keep_the_frame():
    site = located(example_params(0.1))[1]
    axes = transport_map.find_axes(site)
    own, usual = (factor.transpose(2, 0, 1) for factor in (axes.factor, site.whitening.factor))
    assert_allclose(own @ own.mT, usual @ usual.mT, rtol=1e-3, atol=1e-4)
    assert_allclose(axes.log_volume, np.linalg.slogdet(usual)[1], atol=1e-3)
    shear = axes.shear.transpose(2, 0, 1)
    assert shear.any() and not (shear @ shear).any()


def test_the_warps_gradient_is_that_of_its_energy():
    warped = reparameterisation.find(located(example_params(0.1))[1])
    z = np.random.default_rng(0).normal(0, 1.5, (2, len(PLACES))).astype("f4")
    automatic = jax.grad(lambda at: warped.energy_and_draw(at)[0].sum())(z)
    assert np.abs(warped.skew).max() > 0.1
    assert_allclose(warped.rough_gradient(z), automatic, rtol=1e-3, atol=1e-3)


@given(st.integers(1, 29), st.integers(0, 100))
def test_a_lattice_and_its_first_part_have_one_point_in_each_stratum(d, seed):
    scores = lattice_rule.normal_scores(16, 4, d, seed)
    for points in (scores[0], scores.reshape(-1, d)):
        strata = np.sort((special.ndtr(points) * len(points)).astype(int), axis=0)
        assert (strata == np.arange(len(points))[:, None]).all()


@given(st.floats(-12, 3), st.floats(0.001, 4), st.sampled_from([0.25, 0.05, 0.005]))
def test_the_search_finds_quantiles_of_any_size(centre, spread, tail):
    z = np.linspace(-5, 5, 4096)[:, None]
    p, weights = special.expit(centre + spread * z)[:, None], np.exp(-(z**2) / 2)
    weights /= weights.sum()
    mean = (weights[:, None] * p).sum(axis=0)
    sd = np.sqrt((weights[:, None] * (p - mean) ** 2).sum(axis=0))
    ends, _ = quantiles.search([(weights, p)], np.ones((1, 1)), mean, sd, tail)
    found = (special.logit(ends.ravel()) - centre) / spread
    assert_allclose(found, special.ndtri([tail, 1 - tail]), atol=0.03)
