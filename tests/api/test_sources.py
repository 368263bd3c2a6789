"""Known sources, counts, uncertainties and limits, as users give them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import softmax

import bhmix
from bhmix.cli import main
from bhmix.inference.posterior import irls
from bhmix.models.likelihoods.variance_law import TERMS, Stated

RNG = np.random.default_rng(0)
NAMES, TRACERS = ["field", "bank", "road"], ["Al", "Ca", "Cu", "Fe", "K", "Mn", "Pb", "Sr", "Zn"]
SOURCES = pd.DataFrame(RNG.lognormal(0, 0.7, (3, 9)) * RNG.lognormal(2, 2, 9), NAMES, TRACERS)
P = RNG.dirichlet([1, 2, 1], 60)
CLEAN = pd.DataFrame(P @ SOURCES.values, [f"site {i}" for i in range(60)], TRACERS)
SD = CLEAN * RNG.choice([0.01, 0.4], CLEAN.shape)
TABLE = CLEAN + SD * RNG.normal(size=CLEAN.shape)
PEAKS = 0.02 + np.exp(-(((np.arange(30) - np.array([[6], [15], [23]])) / 4.0) ** 2))
PROFILES = PEAKS / PEAKS.sum(axis=1, keepdims=True)


def linear(data, *arguments, **options):
    return bhmix.unmix(data, *arguments, mixing="linear", progress=False, **options)


def rmse(fit, true=P):
    return np.sqrt(np.mean((fit.proportions.values - true) ** 2))


def cover(fit, true=P):
    return np.mean((fit.maps["lower"].values <= true) & (true <= fit.maps["upper"].values))


@pytest.fixture(scope="module")
def weighted():
    return linear(TABLE, known_vertices=SOURCES, uncertainty=SD)


def test_stated_uncertainties_are_used_and_the_intervals_hold(weighted):
    assert rmse(weighted) < 0.6 * rmse(linear(TABLE, known_vertices=SOURCES))
    assert 0.83 < cover(weighted) < 0.97
    assert not weighted.warnings
    assert_allclose(weighted.vertices, SOURCES)
    assert_allclose(weighted.vertex_bands()["upper"], SOURCES, rtol=1e-4)
    assert weighted.prior.concentration.argmax() == 1


def test_a_weighted_fit_does_all_that_others_do(weighted, tmp_path):
    weighted.save(tmp_path / "fit.nc")
    loaded, shuffled = bhmix.load(tmp_path / "fit.nc"), SD.iloc[::-1, ::-1]
    xr.testing.assert_identical(loaded.infer(TABLE, uncertainty=shuffled), weighted.maps)
    array = xr.DataArray(TABLE.values, {"band": TRACERS}, ("sample", "band")).chunk(sample=25)
    lazy = loaded.infer(array, uncertainty=SD.values)["proportion"]
    assert_allclose(lazy, weighted.proportions, atol=1e-4)
    trace = loaded.sample(TABLE, 50, uncertainty=SD, log_likelihood=True, posterior_predictive=True)
    assert_allclose(trace.posterior["proportions"].mean(("chain", "draw")), lazy, atol=0.05)
    assert loaded.predictive_check(TABLE, uncertainty=SD).attrs["divergence"] < 0.1
    assert loaded.coefficients(TABLE).shape == (60, len(loaded.params.vertices))
    with pytest.raises(ValueError, match="Give uncertainty="):
        loaded.infer(TABLE)


def test_the_command_line(weighted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in {"x": TABLE, "sd": SD, "v": SOURCES}.items():
        table.to_csv(f"{name}.csv", index_label="name")
    words = "unmix x.csv --mixing linear --known-vertices v.csv --uncertainty sd.csv -o out -q"
    assert main(words.split()) == 0
    found = pd.read_csv("out/proportions.csv", index_col=0)
    assert_allclose(found[NAMES], weighted.proportions, atol=1e-3)


def test_no_result_depends_on_a_columns_unit():
    unit, noisy = 10.0 ** np.arange(-4, 5), CLEAN * RNG.normal(1, 0.05, CLEAN.shape)
    plain, scaled = (linear(noisy * u, known_vertices=SOURCES * u) for u in (1, unit))
    assert_allclose(plain.proportions, scaled.proportions, atol=2e-3)
    plain, scaled = (linear(noisy * u, 3, restarts=1) for u in (1, unit))
    assert_allclose(plain.proportions, scaled.proportions, atol=2e-3)


def test_one_tracer_and_one_sample_give_the_textbook_interval():
    sources = pd.DataFrame({"d13C": [-27.0, -12.0]}, ["C3", "C4"])
    fit = linear(pd.DataFrame({"d13C": [-21.0]}), known_vertices=sources, uncertainty=0.5)
    assert_allclose(fit.proportions, [[0.6, 0.4]], atol=0.005)
    assert_allclose(fit.maps["sd"], np.hypot(0.5, 0.39) / 15, rtol=0.35)


def test_more_sources_than_tracers_give_a_wide_posterior_and_an_outsider_is_flagged():
    rng = np.random.default_rng(1)
    sources = pd.DataFrame([[-28, 3], [-13, 4], [-12, 14], [-26, 15.0]], list("abcd"), ["C", "N"])
    true = rng.dirichlet(np.ones(4), 80)
    values = np.einsum("nj,njb->nb", true, rng.normal(sources, 1, (80, 4, 2)))
    table = pd.DataFrame(np.vstack([values, [-2, 25]]), columns=["C", "N"])
    fit = linear(table, known_vertices=sources, vertex_sd=1.0)
    maps = fit.maps.isel(sample=slice(80))
    assert 0.8 < np.mean((maps["lower"] <= true) & (true <= maps["upper"])) < 0.98
    assert (maps["upper"] - maps["lower"]).mean() > 0.2
    assert np.flatnonzero(fit.maps["unexplained"]).tolist() == [80]


def test_a_library_of_tracers_may_put_every_class_in_a_sample():
    rng = np.random.default_rng(2)
    means, true = rng.lognormal(0, 0.7, (6, 26)), rng.dirichlet(np.full(6, 4), 30)
    columns, classes = [f"E{chr(97 + i)}" for i in range(26)], np.repeat(list("uvwxyz"), 8)
    library = np.repeat(means, 8, axis=0) * rng.normal(1, 0.1, (48, 26))
    values = np.einsum("nj,njb->nb", true, means * rng.normal(1, 0.1, (30, 6, 26)))
    library, values = (pd.DataFrame(each, columns=columns) for each in (library, values))
    fit = bhmix.unmix(values, library=library, classes=classes, progress=False)
    assert rmse(fit, true) < 0.025
    assert cover(fit, true) > 0.8
    assert (fit.maps["presence"].values[true > 0.12] > 0.9).all()
    rest = np.einsum(
        "nj,njb->nb", np.tile([0.5, 0.5, 0, 0, 0, 0], (9, 1)), np.tile(means, (9, 1, 1))
    )
    later = pd.DataFrame(rest * rng.normal(1, 0.07, rest.shape), columns=columns)
    presence = fit.infer(later)["presence"].values
    assert presence[:, :2].min() > 0.99 and presence[:, 2:].mean() < 0.25


def test_an_error_that_all_samples_share_widens_the_intervals():
    rng, covers = np.random.default_rng(3), []
    for _ in range(6):
        pure, true = rng.lognormal(0, 0.5, (3, 40)), rng.dirichlet(np.full(3, 3), 30)
        given = pure + rng.normal(0, 0.1, pure.shape)
        values = true @ pure + rng.normal(0, 0.02, (30, 40))
        columns = [f"{a}{b}" for a in "ABCDE" for b in "abcdefgh"]
        values, given = (pd.DataFrame(each, columns=columns) for each in (values, given))
        covers.append(cover(linear(values, known_vertices=given), true))
    assert np.mean(covers) > 0.75


def test_values_below_a_limit_are_not_taken_as_half_of_it(tmp_path):
    noisy = CLEAN * np.random.default_rng(4).normal(1, 0.03, CLEAN.shape)
    limits = CLEAN.quantile(0.7)[TRACERS[:5]]
    cells = noisy.astype(object)
    for name, limit in limits.items():
        cells.loc[noisy[name] < limit, name] = f"<{limit:.6f}"
    cells.to_csv(tmp_path / "x.csv")
    fit = linear(tmp_path / "x.csv", known_vertices=SOURCES)
    halves = linear(
        bhmix.read(tmp_path / "x.csv").drop_vars("detection_limit"), known_vertices=SOURCES
    )
    assert rmse(fit) < 0.7 * rmse(halves)
    assert cover(fit) > 0.8
    assert_allclose(linear(cells, known_vertices=SOURCES).proportions, fit.proportions, atol=1e-4)


def test_counts_say_more_where_there_are_more_and_zeros_are_data():
    sizes = np.tile([20, 2000], 30)
    counts = np.random.default_rng(5).multinomial(sizes, P @ PROFILES)
    fit = linear(counts, known_vertices=PROFILES, noise="counts")
    sd = fit.maps["sd"].values
    assert 5 < sd[::2].mean() / sd[1::2].mean() < 12
    assert 0.83 < cover(fit) < 0.97
    assert not fit.notes
    assert "noise='counts'" in linear(counts[::2], known_vertices=PROFILES).notes[0]


@pytest.mark.parametrize("alpha", [0, 1])
def test_histograms_bring_their_counts_to_a_blind_fit(alpha):
    rng, sizes = np.random.default_rng(6), np.tile([40, 2000], 50)
    true = np.random.default_rng(1).dirichlet(np.full(3, 0.5), 100)
    chances = true @ PROFILES if alpha else np.exp(true @ np.log(PROFILES))
    draws = [rng.choice(30, n, p=p / p.sum()) for n, p in zip(sizes, chances, strict=True)]
    table = pd.DataFrame({"x": np.concatenate(draws), "group": np.repeat(range(100), sizes)})
    densities = bhmix.to_densities(table, "x", "group", np.arange(31) - 0.5)
    fit = bhmix.unmix(densities, 3, alpha=alpha, progress=False)
    assert fit.settings["noise"] == "counts"
    assert np.abs(fit.vertices.values - PROFILES).sum(axis=1).max() < 0.2
    assert rmse(fit, true) < 0.08
    assert cover(fit, true) > 0.8
    assert fit.infer(densities.values[1:2])["proportion"].notnull().all()


def test_a_few_of_many_sources_are_found_among_look_alikes():
    rng = np.random.default_rng(7)
    many = rng.dirichlet(np.full(48, 0.3), 40)
    many[1] = 0.999 * many[0] + 0.001 * many[1]
    true = np.zeros((2, 40))
    true[:, [0, 7, 21]] = [[0.5, 0.3, 0.2], [0.4, 0.6, 0]]
    fit = linear(rng.multinomial(3000, true @ many), known_vertices=many, noise="counts")
    found = fit.proportions.values
    assert fit.settings["prior"] == "sparse"
    assert_allclose(found[:, 2:], true[:, 2:], atol=0.04)
    assert_allclose(found[:, :2], true[:, [0, 0]] / 2, atol=0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"data": CLEAN, "noise": "counts"}, "whole numbers"),
        ({"data": -TABLE.round(), "noise": "counts"}, "go down to"),
        ({"uncertainty": SD * 0}, "must be positive"),
        ({"uncertainty": SD.values[:5]}, "has the shape"),
        ({"uncertainty": SD.drop(columns="Pb")}, "lacks the bands 'Pb'"),
        ({"uncertainty": SD, "smoothing": 1}, "smoothing cannot be used with uncertainty"),
        ({"vertex_sd": -SOURCES}, "at least 0"),
        ({"vertex_sd": SOURCES, "n_vertices": 4}, "all the vertices to be known"),
        ({"known_vertices": SOURCES.iloc[[0, 1, 1]]}, "No band tells 'bank' from"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        linear(**{"data": TABLE, "known_vertices": SOURCES} | options)


def test_a_plane_of_shapes_keeps_its_totals_however_long_it_is_sought(monkeypatch):
    monkeypatch.setattr("bhmix.inference.em.weighted._WINDOW", 60)
    true = np.random.default_rng(1).dirichlet(np.full(3, 0.5), 100)
    counts = np.random.default_rng(2).multinomial(2000, true @ PROFILES)
    assert rmse(bhmix.unmix(counts, 3, alpha=1, noise="counts", progress=False), true) < 0.04


def test_too_few_counts_for_so_many_vertices_give_a_warning():
    counts = np.random.default_rng(3).multinomial(20, PROFILES.mean(axis=0), 15)
    fit = bhmix.unmix(counts, 4, noise="counts", progress=False)
    assert any("nearly flat" in warning for warning in fit.warnings)


def test_a_count_keeps_its_poisson_pull_on_a_shape_far_below_it():
    counts = np.random.default_rng(8).multinomial(50, PROFILES[0], 3).astype(float)
    counts[:, -1] = 1
    known = PROFILES.copy()
    known[:, -1] = 1e-7
    model = bhmix.unmix(counts, known_vertices=known, noise="counts", progress=False)._model
    law = model.law._replace(weights=1.0 * (np.array(TERMS) == "mean"))
    data = irls.measurements(model.encoder.mixing, counts, Stated(), law)
    before = irls.initial_fit(data, model.sources, law)
    fit = irls.irls_step(data, model.sources, law, before)
    curves = irls.fitted_mixtures(data, model.sources, before)
    expected = counts.sum(axis=1, keepdims=True) * softmax(curves, axis=1)
    assert_allclose(fit.weight * (fit.response - curves), counts - expected, atol=1e-6)


def test_absent_sources_do_not_pass_for_a_brightness_that_varies():
    rng = np.random.default_rng(9)
    pure = 1 + np.cumsum(rng.normal(0, 0.02, (8, 60)), axis=1)
    pure *= rng.uniform(0.1, 1, (8, 1))
    true = bhmix.simulate.proportions(8, 200, "sparse")
    fit = linear(rng.normal(true @ pure, 0.015), known_vertices=pure, prior="sparse")
    assert fit.settings["brightness_sd"] < 0.01


def test_a_sources_table_as_a_lab_sends_it_gets_advice_and_keeps_its_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE[:5].assign(width=np.arange(5.5, 10))[["width", *TRACERS]].to_csv("x.csv")
    pd.concat([SOURCES, 1.1 * SOURCES[:1].iloc[:, ::-1] + 1]).assign(Al_sd=0.5).to_csv("v.csv")
    words = "unmix x.csv --mixing linear --known-vertices v.csv -o out -q"
    assert main(words.split()) == 0
    notes = " ".join(bhmix.load("out/fit.nc").notes)
    assert "--library" in notes and "--vertex-sd" in notes
    assert list(pd.read_csv("out/vertices.csv", index_col=0)) == TRACERS


@pytest.mark.parametrize("noise", [0.0, 2.5])
def test_only_samples_outside_the_hull_add_to_a_stated_noise(noise):
    rng = np.random.default_rng(10)
    foods = pd.DataFrame({"c": [-10, -29, -10, -12.0], "n": [10, 8, 15, 13.0]})
    true = rng.dirichlet([0.5, 12, 0.5, 0.5], 80)
    sd = np.sqrt((true**2).sum(axis=1, keepdims=True) * 0.6**2 + noise**2)
    birds = pd.DataFrame(rng.normal(true @ foods.values, sd), columns=foods.columns)
    law = linear(birds, known_vertices=foods, vertex_sd=0.6)._model.law
    assert (law.weight("even") > 0.003) == bool(noise)


@pytest.mark.parametrize(("bands", "share"), [(6, 0.4), (30, 0.2), (30, 0.4)])
def test_a_blind_fit_with_many_values_below_a_limit_converges(bands, share):
    true = np.random.default_rng(1).dirichlet(np.full(3, 0.5), 60)
    values = np.random.default_rng(2).normal(true @ PEAKS[:, :: 30 // bands], 0.01)
    limit = max(np.quantile(values, share), 0.02)
    cells = pd.DataFrame(values, columns=[f"t{a}{b}" for a in "abcde" for b in "uvwxyz"][:bands])
    fit = linear(cells.astype(object).mask(values < limit, f"<{limit:.4f}"), 3)
    order = np.corrcoef(true.T, fit.proportions.T)[:3, 3:].argmax(axis=1)
    assert fit.converged and not any("converge" in warning for warning in fit.warnings)
    assert rmse(fit, true[:, np.argsort(order)]) < 0.06


def test_very_many_sources_that_are_all_present_keep_the_dirichlet_prior():
    rng = np.random.default_rng(11)
    pure, true = rng.uniform(1, 10, (32, 60)), rng.dirichlet(np.full(32, 3), 6)
    fit = linear(rng.normal(true @ pure, 0.1), known_vertices=pure)
    assert fit.settings["prior"] == "dirichlet" and fit.maps["presence"].mean() > 0.8
    assert rmse(fit, true) < 0.008 and cover(fit, true) > 0.8


def test_many_pixels_of_few_bands_with_even_noise_keep_one_variance_and_exact_sources():
    rng = np.random.default_rng(0)
    covers = rng.uniform(0.03, 0.4, (4, 6)) * [[1], [1], [1], [0.05]]
    true = rng.dirichlet([0.5] * 4, 250)
    lit = true @ covers * rng.normal(1, 0.05, (250, 1))
    fit = linear(rng.normal(lit, 0.004), known_vertices=covers)
    assert fit._model.law.used == ["even"]
