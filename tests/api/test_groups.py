"""Groups and covariates."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bhmix
import bhmix.plots
from bhmix.cli import main
from bhmix.inference.groups import hierarchy, sampling
from bhmix.inference.posterior import summaries
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.samplers import SAMPLERS
from bhmix.models.effects import Block, means_of
from bhmix.models.likelihoods import Isotropic
from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import IlrNormal
from bhmix.models.reduced import reduce
from bhmix.results import groups
from bhmix.sklearn import Unmixer
from bhmix.space import ilr_inverse
from bhmix.space.simplex import helmert

RNG = np.random.default_rng(0)
FOODS = pd.DataFrame(
    {"d13C": [-28.0, -13, -20], "d15N": [3.0, 5, 14], "d34S": [4.0, 14, 18]},
    ["grass", "ulva", "kelp"],
)
OPTIONS = {"mixing": "linear", "known_vertices": FOODS, "uncertainty": 2.5}
SEASON, LENGTH = np.repeat(["=autumn", "spring"], 60), RNG.normal(50, 10, 120)
CENTRES = np.outer(np.where(SEASON == "spring", 1, -1), [0.8, 0]) + np.outer(LENGTH - 50, [0, 0.06])
TRUE = ilr_inverse(CENTRES + RNG.normal(0, 0.4, (120, 2)))
BIRDS = pd.DataFrame(TRUE @ FOODS.values + RNG.normal(0, 2.5, (120, 3)), columns=FOODS.columns)
TABLE = BIRDS.assign(season=SEASON, length=LENGTH)
GAP = TRUE[:60].mean(axis=0) - TRUE[60:].mean(axis=0)


@pytest.fixture(scope="module")
def plain():
    return bhmix.unmix(BIRDS.assign(season=SEASON), **OPTIONS)


@pytest.fixture(scope="module")
def informed():
    return bhmix.unmix(TABLE, covariates=["season", "length"], **OPTIONS)


def found_share(difference):
    return float(np.asarray(difference) @ GAP / (GAP @ GAP))


def test_the_sampler_agrees_with_nuts_on_the_definition():
    rng, levels, x = np.random.default_rng(1), np.arange(20) % 5, np.linspace(-1.5, 1.5, 20)
    design = [Block.of_numbers(np.ones(20)), Block.of_numbers(x), Block.of_levels(levels, 5, True)]
    p = ilr_inverse(np.outer(x, [0.7, -0.3]) + rng.normal(0, 0.7, (20, 2)))
    pure = np.eye(3, 5) + 0.2
    data = rng.normal(p @ pure, 0.15)
    model = bhmix.unmix(data, known_vertices=pure, mixing="linear", noise="isotropic")._model
    rows = model.encoder.encode(data, {})

    def keep(state):
        centres = means_of(design, state.coefficients)[:, ::6].reshape(len(state.z), -1)
        return (np.column_stack([centres, state.z[:, 0], np.log(state.cov[:, 0, 0])]),)

    states = hierarchy.sweeps(model.smooth_likelihood(rows), design, 0)
    (fast,), mixing = sampling.by_sweeps(states, keep, lambda: None)
    (exact,), own = sampling.by_nuts(model, rows, design, next(states), keep, 0, lambda: None)
    assert own.is_enough and not own.warnings
    error = exact.std(axis=0) * np.sqrt(1 / mixing.ess + 1 / own.ess)
    assert (np.abs(fast.mean(axis=0) - exact.mean(axis=0)) < 3.5 * error).all()
    assert_allclose(fast.std(axis=0), exact.std(axis=0), rtol=0.15)


def test_an_offset_equals_a_prior_of_the_rows_own():
    params = Parameters(np.eye(3), Isotropic(0.2**2 * np.eye(3)), IlrNormal.standard(3))
    observed, centre = Observations.gaussian(np.eye(3) * 0.6 + 0.1), np.array([1.0, -0.7])
    prior_mean_offset = reduce(params, observed)._replace(
        prior_mean_offset=np.tile(helmert(3) @ centre, (3, 1)).T
    )
    moved = reduce(params._replace(prior=IlrNormal(centre, np.eye(2))), observed)
    how = np.arange(3, dtype="u4"), ChainSettings(SAMPLERS["hmc"], 2, 200, 0, 1), 0.9
    assert_allclose(
        *(summaries.summarise(r, *how).proportion for r in (prior_mean_offset, moved)), atol=1e-3
    )


def test_a_difference_is_not_shrunk_as_the_plain_average_is(plain):
    found, p = plain.compare(by="season"), plain.proportions.values
    pair = found.sel(group="=autumn", other="spring")
    assert found_share(p[:60].mean(axis=0) - p[60:].mean(axis=0)) < 0.8
    assert 0.85 < found_share(pair["difference"]) < 1.15
    assert ((pair["difference_lower"] < GAP) & (pair["difference_upper"] > GAP)).all()
    assert (
        pair["probability"].sel(vertex="grass")
        > 0.99
        > 0.01
        > pair["probability"].sel(vertex="ulva")
    )
    assert_allclose(found["proportion"].sum("vertex"), 1)


def test_sums_are_narrow_and_a_group_of_one_is_wide(plain):
    labels = pd.Series(["alone"] + ["rest"] * 119)
    apart, merged = (plain.compare(by=labels, merge=m) for m in (None, {"algae": ["ulva", "kelp"]}))
    width, of_sums = (each["upper"] - each["lower"] for each in (apart, merged))
    assert (width.sel(group="alone") > 4 * width.sel(group="rest")).all()
    assert list(merged["vertex"]) == ["grass", "algae"]
    assert_allclose(of_sums.sel(vertex="algae"), width.sel(vertex="grass"), atol=1e-6)


def test_a_prior_with_zeros_is_tilted_to_each_group():
    fit = bhmix.unmix({"a": BIRDS[:60], "b": BIRDS[60:]}, prior="sparse", **OPTIONS)
    pair = fit.compare().sel(group="a", other="b")
    assert 0.8 < found_share(pair["difference"]) < 1.2
    assert ((pair["difference_lower"] < GAP) & (pair["difference_upper"] > GAP)).all()


def test_covariates_lower_the_error_and_give_the_populations_mean(plain, informed):
    errors = [bhmix.metrics.proportion_rmse(TRUE, fit.proportions) for fit in (plain, informed)]
    assert errors[1] < 0.8 * errors[0] and informed.vertices.sizes["band"] == 3
    found = informed.expected(pd.DataFrame({"season": "spring", "length": [40, 60]}))
    spread = np.random.default_rng(0).normal(0, 0.4, (9000, 1, 2))
    true = ilr_inverse(np.array([[0.8, -0.6], [0.8, 0.6]]) + spread).mean(axis=0)
    assert (np.abs(found["proportion"] - true) < 3 * found["sd"]).all() and found["sd"].max() < 0.05


def test_a_loaded_fit_does_all_that_the_fresh_one_did(informed, tmp_path):
    informed.save(tmp_path / "fit.nc")
    loaded, table = bhmix.load(tmp_path / "fit.nc"), TABLE[["length", "season"]]
    xr.testing.assert_allclose(loaded.expected(table[:3]), informed.expected(table[:3]))
    given = loaded.infer(BIRDS, covariates=table, uncertainty=2.5)["proportion"]
    lazily = xr.DataArray(BIRDS.values, dims=("sample", "band")).chunk(sample=50)
    for same in (
        informed.proportions,
        loaded.infer(lazily, covariates=table, uncertainty=2.5)["proportion"],
    ):
        assert_allclose(given, same, atol=2e-3)
    draws = loaded.sample(TABLE[:4], uncertainty=2.5).posterior["proportions"]
    assert_allclose(draws.mean(("chain", "draw")), given[:4], atol=0.03)
    assert (
        0.85
        < found_share(loaded.compare(TABLE, "season", uncertainty=2.5)["difference"][0, 1])
        < 1.15
    )
    for without in (loaded, pickle.loads(pickle.dumps(informed))):
        with pytest.raises(ValueError, match="does not hold its data"):
            without.compare(by=SEASON)


def test_zones_of_a_scene_are_streamed_and_hold_the_vertices_error(monkeypatch):
    monkeypatch.setattr("bhmix.results.groups.SOME_ROWS", 60)
    true = bhmix.simulate.proportions(3, (15, 16), "spatial")
    scene = bhmix.simulate.mixtures(3, proportions=true, noise=1e-3).data
    fit, zones = (
        bhmix.unmix(scene, 3, restarts=1),
        np.repeat([1.0, 2, np.nan], 5)[:, None] * np.ones(16),
    )
    with pytest.warns(bhmix.DataWarning, match="80 observations have no group"):
        found = fit.compare(scene, zones)
    mapped = fit.proportions.values.reshape(3, 80, 3).mean(axis=1)[:2]
    assert list(found["group"]) == [1, 2] and list(found["count"]) == [80, 80]
    assert_allclose(found["proportion"], mapped, atol=0.02)
    assert (
        groups._with_vertex_error(fit._model, np.tile(mapped, (64, 1, 1))).std(axis=0).min() > 1e-3
    )


def test_many_small_levels_are_pooled():
    sites = [f"site {i % 40}" for i in range(120)]
    fit = bhmix.unmix(BIRDS, covariates={"site": sites, "season": SEASON}, **OPTIONS)
    found = fit.expected({"site": sites[:40], "season": "spring"})["proportion"]
    own = TRUE.reshape(3, 40, 3).mean(axis=0)
    assert (found.std("row") < 0.6 * own.std(axis=0)).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"covariates": {"length": LENGTH[:-1]}}, "has the shape"),
        ({"covariates": "weight"}, "no column or coordinate"),
        ({"covariates": {"length": np.append(LENGTH[1:], np.nan)}}, "missing .* first in row 120"),
        (
            {"covariates": {"cm": LENGTH, "inches": LENGTH / 2.54}},
            "'inches' is collinear with 'cm'",
        ),
        ({"covariates": {"a": SEASON, "b": SEASON == "spring"}}, "collinear"),
        ({"covariates": {"length": np.ones(120)}}, "constant"),
        ({"covariates": {"length": ["ca. 3", *map(str, LENGTH[1:])]}}, "also 'ca. 3'"),
        ({"covariates": {"length": LENGTH}, "prior": "sparse"}, "cannot be used with prior"),
    ],
)
def test_bad_covariates_are_refused_with_their_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        bhmix.unmix(BIRDS, **OPTIONS, **options)


def test_bad_questions_are_refused_with_their_cause(plain, informed):
    named = BIRDS.set_axis([f"bird {i}" for i in range(120)])
    for ask, cause in [
        (
            lambda: informed.expected({"season": "winter", "length": 50}),
            "unknown category 'winter'",
        ),
        (lambda: informed.expected({"length": 50}), "'season', which is missing"),
        (lambda: informed.infer(BIRDS, uncertainty=2.5), "'season', which is missing"),
        (lambda: plain.expected({"length": 50}), "no covariates"),
        (lambda: plain.infer(BIRDS, uncertainty=2.5, covariates=TABLE), "without covariates"),
        (lambda: plain.compare(by=SEASON[1:]), "has the shape"),
        (lambda: plain.compare(named, pd.Series(SEASON, named.index + "x")), "same names"),
        (lambda: plain.compare(merge={"algae": ["ulva", "dulse"]}), "names 'dulse'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ask()


def test_a_pipeline_takes_covariates_from_its_columns(informed):
    unmixer = Unmixer(covariates=["season", "length"], **OPTIONS).fit(TABLE)
    assert_allclose(unmixer.fit_.proportions, informed.proportions, atol=1e-5)


def test_the_command_line_writes_groups_and_their_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("birds.csv", index=False)
    FOODS.to_csv("foods.csv")
    known = ["--mixing", "linear", "--known-vertices", "foods.csv"]
    assert (
        main(["unmix", "birds.csv", *known, "--covariates", "length", "--by", "season", "-o", "a"])
        == 0
    )
    assert main(["apply", "a/fit.nc", "birds.csv", "--by", "season", "-o", "b"]) == 0
    first, second = (pd.read_csv(f"{folder}/groups.csv") for folder in "ab")
    assert set(first["group"]) == {"'=autumn", "spring"} and len(first) == 6
    assert_allclose(first["difference"], second["difference"], atol=0.02)
    assert all((tmp_path / "a" / f"{name}.png").exists() for name in ("groups", "trend", "sources"))
