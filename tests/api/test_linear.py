import tracemalloc

import arviz as az
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from oracles import measured

import bhmix
from bhmix import metrics
from bhmix.sklearn import Unmixer

DATA, VERTICES, P = measured(brightness_sd=0.15)
X = np.linspace(-1, 1, 100)


def linear(data, m=3, **options):
    return bhmix.unmix(data, m, mixing="linear", **options)


def judged(fit, p=P):
    """The RMSE and the coverage, with the vertices matched by their proportions."""
    order = metrics.match_vertices(p.T, fit.proportions.values.T, by="angle")
    maps = fit.maps.isel(vertex=order)
    inside = (maps["lower"].values <= p) & (p <= maps["upper"].values)
    return metrics.proportion_rmse(p, maps["proportion"]), inside.mean(), order


@pytest.fixture(scope="module")
def fitted():
    return linear(DATA)


def test_shares_vertices_and_brightness_come_back_in_the_datas_units(fitted):
    rmse, coverage, order = judged(fitted)
    assert rmse < 0.015 and coverage > 0.8 and fitted.warnings == []
    assert ["taken for a brightness" in note for note in fitted.notes] == [True]
    assert_allclose(fitted.vertices[order], VERTICES, atol=0.05 * VERTICES.max())
    brightness = DATA.sum(axis=1) / (P @ VERTICES).sum(axis=1)
    assert_allclose(fitted.settings["brightness_sd"], brightness.std(), rtol=0.05)
    assert_allclose(fitted.settings["concentration"], 0.4, rtol=0.3)
    assert_allclose(fitted.maps["residual"].mean(), 0.02, rtol=0.1)
    assert fitted.alpha is None and "linear mixing" in repr(fitted)


def test_units_and_signs_do_not_matter(fitted):
    flipped = linear(-1e-9 * DATA * np.where(X > 0.5, -1, 1))
    assert judged(flipped, fitted.proportions.values)[0] < 0.005
    assert flipped.maps.attrs["n_replaced"] == 0 and abs(flipped.vertices).max() < 1e-8


def test_a_design_of_pure_samples_and_two_part_mixtures():
    p = np.array([(i, j, 4 - i - j) for i in range(5) for j in range(5 - i)]) / 4
    data = p @ VERTICES + np.random.default_rng(0).normal(0, 0.01, (len(p), 100))
    rmse, _, order = judged(fit := linear(data), p)
    assert rmse < 0.005 and fit.warnings == []
    assert (fit.maps["lower"].values[:, order][p == 0] < 0.002).all()


def test_intervals_of_small_quiet_samples_hold_the_vertices_error():
    held, bare = [], []
    for seed in range(4):
        data, _, p = measured(30, 0.005, concentration=1.0, seed=seed)
        _, coverage, order = judged(fit := linear(data), p)
        maps = fit.infer(data, vertex_uncertainty=False).isel(vertex=order)
        bare.append(np.mean((maps["lower"].values <= p) & (p <= maps["upper"].values)))
        held.append(coverage)
    assert np.mean(held) > 0.75 > 2 * np.mean(bare)


def test_a_baseline_is_ignored_or_else_named():
    rng = np.random.default_rng(1)
    drifting = DATA + rng.normal(1, 0.4, (120, 1)) + rng.normal(0, 0.4, (120, 1)) * X
    fit = linear(drifting, baseline=1)
    assert judged(fit)[0] < 0.02 and fit.warnings == []
    assert_allclose(fit.infer(DATA[:5] + 50 * X)["proportion"], fit.proportions[:5], atol=0.005)
    assert_allclose(fit.abundances(DATA[:5] - 9), fit.abundances(DATA[:5]), atol=1e-4)
    assert_allclose(
        fit.reconstruct(fit.proportions).mean("sample"), drifting.mean(axis=0), atol=0.05
    )
    with pytest.warns(bhmix.FitWarning, match="suit baseline=1"):
        linear(drifting)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "importance", "restarts": 1},
        {"n_splines": 23},
        {"smoothing": 1e-3},
        {"spread": 0.5},
        {"start": VERTICES},
        {"known_vertices": VERTICES[:2]},
        {"known_vertices": VERTICES[:1] + 3, "baseline": 0},
        {"noise": "diagonal", "n_basis": 6},
        {"batch_fraction": 0.7},
        {"m": "auto"},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_old_options_work(options):
    fit = linear(DATA, **options)
    assert judged(fit)[0] < 0.025
    for j, known in enumerate(options.get("known_vertices", ())):
        assert_allclose(fit.vertices[j], known, atol=1e-6)


def test_gaps_and_empty_rows():
    data = np.where(np.random.default_rng(0).random(DATA.shape) < 0.05, np.nan, DATA)
    data[0], data[1] = 0, -9999
    found = linear(data, baseline=0).proportions.values
    assert np.isnan(found[:2]).all()
    order = metrics.match_vertices(P[2:].T, found[2:].T, by="angle")
    assert metrics.proportion_rmse(P[2:], found[2:, order]) < 0.02


def test_known_vertices_in_another_unit_give_the_same_shares():
    same, scaled = (linear(DATA, known_vertices=VERTICES / unit) for unit in (1, 100))
    assert_allclose(scaled.proportions, same.proportions, atol=0.02)
    with pytest.warns(bhmix.FitWarning, match="in the data's units"):  # unless others are sought
        linear(DATA, known_vertices=VERTICES[:2] / 100, max_iterations=10)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::RuntimeWarning")
def test_arviz_numpyro_dask_and_sklearn_have_the_same_model(fitted):
    draws = fitted.sample(DATA[:3], log_likelihood=True, posterior_predictive=True)
    means = az.summary(draws)["mean"].astype(float)
    assert_allclose(means, fitted.proportions[:3].values.ravel(), atol=0.01)
    p = draws.posterior["proportions"].values[0, 0].astype(float)
    p /= p.sum(axis=1, keepdims=True)
    own = {"brightness_sd": fitted.settings["brightness_sd"], "prior": fitted.prior}
    own |= {"scale": fitted.noise_scale(DATA[:3]).values, "dof": fitted.dof}
    with jax.enable_x64(True):
        arguments = fitted.params, fitted.coefficients(DATA[:3]).values
        site = log_density(bhmix.mixture_model, arguments, own, {"proportions": p})[1]["scores"]
        exact = np.array(site["fn"].log_prob(site["value"]))
    assert_allclose(draws.log_likelihood["scores"][0, 0], exact, atol=0.01)
    first = draws.posterior_predictive["scores"].values[:, :, 0, 0]
    assert_allclose(first.std() / abs(first.mean()), own["brightness_sd"], rtol=0.15)
    assert fitted.predictive_check(DATA).attrs["divergence"] < 0.05

    lazy = fitted.infer(bhmix.io.source.open_source(DATA).array.chunk(sample=60))
    assert_allclose(lazy["upper"].compute(scheduler="synchronous"), fitted.maps["upper"], atol=2e-3)
    unmixer = Unmixer(3, mixing="linear").fit(DATA)
    assert_allclose(unmixer.components_, fitted.vertices)
    assert_allclose(unmixer.score(DATA), -(0.02**2), rtol=0.2)


@pytest.mark.parametrize("options", [{"mixing": "linear"}, {"n_splines": 20}], ids=str)
def test_a_wide_table_needs_no_array_of_bands_by_bands(options):
    rng = np.random.default_rng(0)
    p = np.vstack([np.eye(3), rng.dirichlet(np.full(3, 0.4), 17)])
    vertices = 2 + np.cos(np.outer([1, 2, 3], np.linspace(0, 3, 30_000)))
    data = p @ vertices + rng.normal(0, 0.1, (20, 30_000))
    tracemalloc.start()
    fit = bhmix.unmix(data, 3, **options)
    bands = fit.vertex_bands()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * data.nbytes and (bands["lower"] < bands["upper"]).all()
    if "mixing" in options:  # each further component holds the noise of 1,500 bands
        assert judged(fit, p)[0] < 0.005 and fit.maps["sd"].mean() < 0.01
