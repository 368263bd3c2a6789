"""A fit's NumPyro model, its joint posterior, and the Bayesian workflow in ArviZ."""

import arviz
import jax
import numpy as np
import pairs
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density
from pairs import DATA, LIBRARY, PURE, SD, SIZE, TRUE
from scipy import stats
from scipy.special import logsumexp

import bhmix
from bhmix.inference.fitted import joint_posterior
from bhmix.inference.fitted.base import PosteriorOptions
from bhmix.inference.samplers.numpyro_nuts import NutsDraws
from bhmix.results import joint_draws


def linear(data, **options):
    return bhmix.unmix(data, mixing="linear", progress=False, **options)


@pytest.fixture(scope="module")
def known():
    return linear(DATA, known_vertices=PURE, uncertainty=SD, totals="fixed")


@pytest.fixture(scope="module")
def blind():
    truth = bhmix.simulate.mixtures(2, 30, noise=0.1)
    fit = bhmix.unmix(truth.data, 2)
    wanted = dict.fromkeys(("log_likelihood", "posterior_predictive", "prior_predictive"), True)
    return truth, fit, fit.sample(truth.data, 100, joint=True, progress=False, **wanted)


@pytest.mark.parametrize(
    "pair", [("alpha", "gaps"), ("library", "uncertainty"), ("vertex_sd", "limits")], ids="+".join
)
def test_a_pair_of_options_works_to_the_end_and_agrees_with_its_model(pair, tmp_path):
    found = pairs.whole_life(pair, tmp_path, with_report=False)
    assert found["least ESS"] > 200
    assert max(found["mean, in sd"], found["log sd"], found["log-likelihood"]) < 0.1


def test_joint_draws_have_every_group_on_the_datas_bands(blind):
    truth, _, draws = blind
    assert draws["posterior"]["vertices"].dims == ("chain", "draw", "vertex", "band")
    assert_allclose(draws["observed_data"]["observed"], truth.data, rtol=1e-6)
    for group in ("posterior_predictive", "prior_predictive"):
        new = draws[group]["observed"]
        assert new.dims[2:] == ("observation", "band") and (new["band"] == truth.data["band"]).all()
        assert_allclose((new * new["weight"]).sum("band"), 1)
    lower, upper = np.quantile(draws["posterior_predictive"]["observed"], [0.05, 0.95], axis=(0, 1))
    assert 0.85 < ((lower < truth.data) & (truth.data < upper)).mean() < 0.99


def test_joint_draws_agree_with_the_fit(blind):
    truth, fit, draws = blind
    p = draws["posterior"]["proportions"].values
    assert (
        np.sqrt(np.mean(((p.mean(axis=(0, 1)) - fit.proportions) / fit.maps["sd"]).values ** 2))
        < 0.7
    )
    assert 0.7 < p.std(axis=(0, 1)).mean() / fit.maps["sd"].mean() < 1.4
    total = draws["log_likelihood"]["observed"].sum("observation").mean()
    # A draw falls short of the estimate by about half the number of its parameters.
    assert -fit.params.vertices.size < total - fit.log_likelihood(truth.data).total < 5


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::RuntimeWarning")
def test_arviz_reads_saved_joint_draws(blind, tmp_path):
    blind[2].to_netcdf(tmp_path / "draws.nc")
    draws = arviz.from_netcdf(tmp_path / "draws.nc")
    assert arviz.summary(draws)["r_hat"].astype(float).median() < 1.03
    assert arviz.extract(draws)["proportions"].sizes["sample"] == 200
    assert np.median(arviz.loo(draws, pointwise=True).pareto_k) < 0.7
    assert draws["sample_stats"]["energy"].shape == draws["sample_stats"]["diverging"].shape


@pytest.mark.parametrize(
    ("options", "site"),
    [
        ({"n_vertices": 3, "noise": "counts", "known_vertices": PURE[:1]}, "free_coordinates"),
        ({"known_vertices": PURE, "covariates": {"size": SIZE}}, "standard_coefficients_1"),
    ],
)
def test_nuts_starts_at_the_fit(options, site):
    fit = linear(DATA, **options)
    problem, _ = fit._joint_problem(DATA, None, options.get("covariates"), PosteriorOptions())
    start = joint_posterior._starts(problem)[0]

    def at(start):
        density, sites = log_density(problem.program, (), {}, start)
        return density, sites["vertices"]["value"], sites["proportions"]["value"]

    density, vertices, p = jax.jit(at)(start)
    assert site in start and np.isfinite(density)
    assert_allclose(vertices, fit.vertices, rtol=1e-3)
    assert_allclose(p, problem.draws[0, -1], atol=1e-4)


def test_the_likelihood_is_the_datas_own_density():
    counts = np.random.default_rng(0).poisson(TRUE @ PURE / 8)
    fit = linear(counts, known_vertices=PURE / 8, noise="counts", totals="fixed")
    means = np.random.default_rng(1).dirichlet(fit.prior.concentration, 50_000) @ PURE / 8
    exact = logsumexp(stats.poisson.logpmf(counts[0], means).sum(axis=1)) - np.log(len(means))
    assert_allclose(fit.log_likelihood(counts[:1], draws=4000).total, exact, atol=0.1)


def test_a_model_can_be_conditioned_and_substituted(known):
    model = known.model(DATA[:2], uncertainty=SD)

    def observed(p, values):
        held = handlers.condition(
            handlers.substitute(model, {"proportions": p}), {"observed": values}
        )
        site = handlers.trace(handlers.seed(held, 0)).get_trace()["observed"]
        return site["fn"].log_prob(site["value"])

    other = TRUE[5:7] @ PURE
    assert (
        observed(TRUE[5:7], other)
        > np.maximum(observed(TRUE[:2], other), observed(TRUE[5:7], DATA[:2]))
    ).all()


def test_a_library_keeps_its_members_under_a_stated_uncertainty():
    plain = linear(DATA, library=LIBRARY)
    tiny, large = (linear(DATA, library=LIBRARY, uncertainty=sd) for sd in (0.01, 3 * SD))
    assert_allclose(tiny.proportions, plain.proportions, atol=0.01)
    assert large.maps["sd"].mean() > 1.5 * plain.maps["sd"].mean()
    mixed = plain.infer(DATA, uncertainty=np.resize([0.01, 3 * SD], 48)[:, None] * np.ones(16))
    assert_allclose(mixed["sd"][::2], tiny.maps["sd"][::2], atol=0.01)
    assert_allclose(mixed["sd"][1::2], large.maps["sd"][1::2], atol=0.01)


def test_shifted_draws_come_with_their_vertices(blind):
    truth, fit, _ = blind
    plain, shifted = (
        fit.sample(truth.data, 20, vertex_uncertainty=on)["posterior"] for on in (False, True)
    )
    assert "vertices" not in plain
    first = bhmix.space.clr(shifted["vertices"].values[0, 3], truth.data["band"].values)
    mixtures = fit.coefficients(
        bhmix.space.clr_inverse(
            shifted["proportions"].values[0, 3] @ first, truth.data["band"].values
        )
    )
    own = plain["proportions"].values[0, 3] @ fit.params.vertices.T
    assert np.median(np.abs(mixtures[:, 0] - own[:, 0])) < 1e-2 * own[:, 0].std()


def test_a_likelihood_of_scores_warns_that_it_cannot_compare_fits(known):
    with pytest.warns(bhmix.FitWarning, match="cannot compare fits"):
        assert (
            "scores"
            in known.sample(DATA[:2], log_likelihood=True, uncertainty=SD)["log_likelihood"]
        )


def test_what_cannot_be_sampled_jointly_is_refused_with_the_reason(known):
    with pytest.raises(ValueError, match=r"discrete choices.*vertex_uncertainty=True"):
        linear(DATA, library=LIBRARY).sample(DATA, joint=True)
    with pytest.raises(ValueError, match="limit is 1,000 observations"):
        known.model(np.tile(DATA, (21, 1)), joint=True, uncertainty=SD)
    for call in (known.model, lambda data: known.sample(data, joint=True)):
        with pytest.raises(ValueError, match="Give uncertainty="):
            call(DATA)


def test_bad_mixing_and_divergences_are_warned_of():
    p = np.random.default_rng(0).normal(size=(2, 100, 5, 2))
    sites = {"proportions": p, "vertices": np.ones((2, 100, 2, 3))}
    with pytest.warns(bhmix.ConvergenceWarning, match="diverged"):
        joint_draws._warn_of_mixing(NutsDraws(sites, {}, 0.05))
    p[0, :, 0] += 2
    with pytest.warns(bhmix.ConvergenceWarning, match="mix badly"):
        joint_draws._warn_of_mixing(NutsDraws(sites, {}, 0.0))


def test_shifted_draws_of_a_labelled_table_can_still_be_summarised(known):
    table = pd.DataFrame(DATA[:2]).assign(season=["wet", "dry"])
    draws = known.sample(table, vertex_uncertainty=True, uncertainty=SD)
    assert list(draws["posterior"]["season"]) == ["wet", "dry"] and len(arviz.summary(draws)) == 6
    assert draws["posterior_vertices"]["vertices"].shape[2:] == PURE.shape


def test_blind_vertices_with_stated_errors_keep_the_datas_baseline():
    fit = linear(DATA, n_vertices=3, baseline=0, uncertainty=SD, restarts=1)
    assert_allclose(fit.vertices.mean("band"), DATA.mean(), rtol=0.05)
