import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import measured

import bhmix
from bhmix import metrics, simulate
from bhmix.cli import main
from bhmix.io.source import open_source
from bhmix.prepare import training
from bhmix.prepare.known.recipes import load_recipes
from bhmix.sklearn import Unmixer

NAMES, SAMPLES = ["water", "oil", "salt"], [f"s{i}" for i in range(120)]
CLEAN, VERTICES, P = measured()
KNOWN = np.arange(120) < 30
RECIPES = np.where(KNOWN[:, None], P, np.nan)
# A nuisance, such as temperature, that looks mostly like a change of proportions.
NUISANCE = 0.05 * (VERTICES[0] - VERTICES[2]) + 0.03 * np.sin(np.arange(100) / 3)
DATA = CLEAN + np.random.default_rng(1).normal(size=(120, 1)) * NUISANCE
FRAME = pd.DataFrame(DATA, SAMPLES, 400 + np.arange(100))
TABLE = pd.DataFrame(RECIPES, SAMPLES, NAMES)


def error(fit, p=P, rows=~KNOWN):
    return metrics.proportion_rmse(p[rows], fit.proportions.values.reshape(p.shape)[rows])


@pytest.fixture(scope="module")
def fitted():
    return bhmix.unmix(FRAME, mixing="linear", known_proportions=TABLE)


def test_recipes_teach_the_noise_inside_the_plane(fitted):
    blind = bhmix.unmix(DATA, 3, mixing="linear").proportions.values
    blind = blind[:, metrics.match_vertices(P.T, blind.T, by="angle")]
    assert error(fitted) < 0.3 * metrics.proportion_rmse(P, blind)
    inside = (fitted.maps["lower"].values <= P) & (fitted.maps["upper"].values >= P)
    assert 0.8 < inside[~KNOWN].mean() < 0.99 and fitted.warnings == []
    assert_allclose(fitted.selection["known_proportions"].attrs["rmse"], error(fitted), rtol=0.4)
    assert "one of the 30 known recipes" in fitted.notes[0]
    bands = fitted.vertex_bands()
    assert ((bands["lower"].values <= VERTICES) & (bands["upper"].values >= VERTICES)).mean() > 0.7


def test_known_rows_keep_their_recipes_and_columns_name_the_vertices(fitted, tmp_path):
    assert fitted.vertices["vertex"].values.tolist() == NAMES
    assert_allclose(fitted.proportions[KNOWN], P[KNOWN], atol=1e-6)
    assert (fitted.maps["sd"][KNOWN] == 0).all() and (fitted.maps["sd"][~KNOWN] > 0).all()
    fitted.save(tmp_path / "fit.nc")
    again = bhmix.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(again.infer(FRAME[30:35]), fitted.infer(FRAME[30:35]))
    assert repr(again) == repr(fitted)
    draws = again.sample(FRAME[30:35]).posterior["proportions"]
    assert_allclose(draws.mean(["chain", "draw"]), fitted.proportions[30:35], atol=0.005)
    unmixer = Unmixer(3, mixing="linear").fit(DATA, known_proportions=RECIPES)
    assert_allclose(unmixer.components_, fitted.vertices)


def test_replicates_are_left_out_together():
    """Each recipe has an error of its own, which its replicates would give away."""
    rng = np.random.default_rng(0)
    p = np.repeat(P[:24], 5, axis=0)
    data = (p + np.repeat(rng.normal(0, 0.03, (24, 3)), 5, axis=0)) @ VERTICES
    data += np.repeat(rng.normal(0, 0.05, (24, 100)), 5, axis=0) + rng.normal(0, 1e-3, data.shape)
    known = np.arange(120) < 60
    fit = bhmix.unmix(data, mixing="linear", known_proportions=np.where(known[:, None], p, np.nan))
    table = fit.selection["known_proportions"]
    assert table.attrs["n_recipes"] == 12 and table.attrs["rmse"] > 0.5 * error(fit, p, ~known)


def test_shading_shapes_and_known_vertices():
    shaded, _, _ = measured(brightness_sd=0.2)
    fit = bhmix.unmix(shaded, mixing="linear", known_proportions=RECIPES)
    assert error(fit) < 0.04 and 0.1 < fit.settings["brightness_sd"] < 0.3
    truth = simulate.mixtures(3, 120, noise=0.001)
    p = truth.proportions.values
    fit = bhmix.unmix(truth.data, known_proportions=np.where(KNOWN[:, None], p, np.nan))
    assert error(fit, p) < 0.025
    salt = {"salt": VERTICES[2]}
    fit = bhmix.unmix(FRAME, mixing="linear", known_proportions=TABLE, known_vertices=salt)
    assert_allclose(fit.vertices[0], VERTICES[2], atol=1e-6)
    assert metrics.proportion_rmse(P, fit.proportions.sel(vertex=NAMES)) < 0.015


@pytest.mark.parametrize("count", [1, 3, 30])
def test_recipes_that_cannot_be_tested_still_anchor_the_fit(count):
    p = np.vstack([[[0.6, 0.3, 0.1], [0.1, 0.8, 0.1], [0.2, 0.1, 0.7]], P[3:]])
    data = p @ VERTICES + np.random.default_rng(0).normal(0, 0.02, (120, 100))
    known = np.where(np.arange(120)[:, None] < count, p, np.nan)
    noise = "isotropic" if count == 30 else None
    fit = bhmix.unmix(data, mixing="linear", known_proportions=known, noise=noise)
    assert error(fit, p) < 0.012 and "none was left out" in fit.notes[0] and fit.converged


def test_every_recipe_may_be_known_and_a_scene_may_be_streamed(monkeypatch):
    fit = bhmix.unmix(DATA, mixing="linear", known_proportions=P)
    assert metrics.proportion_rmse(P, fit.infer(DATA)["proportion"]) < 0.012
    monkeypatch.setattr(training, "_MOST_ROWS", 1000)
    data, _, p = measured(2400)
    known = np.where(np.arange(2400)[:, None] % 80 == 7, p, np.nan).reshape(40, 60, 3)
    fit = bhmix.unmix(data.reshape(40, 60, 100), mixing="linear", known_proportions=known)
    assert error(fit, p, slice(None)) < 0.01 and fit.settings["n_known_proportions"] == 30


def test_recipes_of_other_samples_are_a_warning():
    with pytest.warns(bhmix.FitWarning, match="predict one another poorly"):
        bhmix.unmix(DATA, mixing="linear", known_proportions=np.roll(RECIPES, 30, axis=0))


def saved(folder, text):
    (folder / "r.csv").write_text(text, "utf-8-sig")
    return folder / "r.csv"


FORMS = {
    "array": lambda _: RECIPES,
    "masked": lambda _: np.ma.masked_invalid(RECIPES),
    "percent": lambda _: 100 * TABLE,
    "percent signs": lambda _: (100 * TABLE.dropna()).map("{} %".format),
    "some rows, shuffled": lambda _: TABLE.dropna()[::-1],
    "counter": lambda _: TABLE.reset_index(drop=True),
    "labelled": lambda _: xr.DataArray(TABLE[::-1].T, dims=("vertex", "sample")),
    "file": lambda folder: saved(folder, TABLE.to_csv()),
    "file with commas": lambda folder: saved(folder, TABLE.dropna().to_csv(sep=";", decimal=",")),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_recipes(form, tmp_path):
    recipes, _ = load_recipes(FORMS[form](tmp_path), open_source(FRAME))
    assert_array_equal(recipes.rows, np.arange(30))
    assert_allclose(recipes.values, P[:30], atol=1e-9)
    assert recipes.names == ([] if form in ("array", "masked") else NAMES)


@pytest.mark.parametrize("prefix", ["", "gene "])
def test_recipes_in_the_datas_own_columns(prefix):
    bands = [f"{prefix}{chr(97 + i % 26) * bool(prefix)}{400 + i}" for i in range(100)]
    recipes, source = load_recipes(NAMES, open_source(TABLE.join(FRAME.set_axis(bands, axis=1))))
    assert_allclose(recipes.values, P[:30])
    assert_allclose(source.load(), DATA)


@pytest.mark.parametrize(
    ("recipes", "options", "cause"),
    [
        (TABLE.assign(oil=-TABLE.oil), {}, "'s0', .* and 25 more are negative"),
        (TABLE.assign(oil=TABLE.oil + (TABLE.index == "s7")), {}, "'s7' do not sum to one"),
        (pd.concat([100 * TABLE[:29], TABLE[29:]]), {}, "'s29' do not sum to 100"),
        (TABLE.rename(index={"s3": "S-3"}), {}, "do not have: 'S-3'"),
        (TABLE.rename(index={"s3": "s4"}), {}, "gives 's4' two recipes"),
        (TABLE.assign(oil=np.nan), {}, "partly missing"),
        (TABLE.assign(oil="some"), {}, "'some' for 's0' under 'oil'"),
        (TABLE * np.nan, {}, "holds no recipe"),
        (RECIPES[:30], {}, r"needs the observations' shape \(120,\)"),
        (["water", "oil"], {}, "there is no 'water', 'oil'"),
        (TABLE, {"n_vertices": 4}, "has 3 columns"),
        (TABLE, {"method": "paper"}, "no place for known_proportions"),
        (TABLE, {"mask": ~KNOWN}, "masked or empty"),
        (TABLE, {"known_vertices": {"sand": VERTICES[0]}}, "'sand' are no columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_recipes_name_their_fault(recipes, options, cause):
    with pytest.raises(ValueError, match=cause):
        bhmix.unmix(FRAME, known_proportions=recipes, **options)


@pytest.mark.parametrize("recipes", ["r.csv", "water,oil,salt"])
def test_the_command_line(fitted, tmp_path, monkeypatch, capsys, recipes):
    monkeypatch.chdir(tmp_path)
    (100 * TABLE.dropna()[::-1]).to_csv("r.csv")
    (FRAME if recipes == "r.csv" else TABLE.join(FRAME)).to_csv("x.csv", index_label="name")
    assert main(f"unmix x.csv --mixing linear --known-proportions {recipes} -q -o out".split()) == 0
    assert "Leaving out one of the 30" in capsys.readouterr().out
    written = pd.read_csv("out/proportions.csv", index_col=0)
    assert written.columns.tolist() == NAMES
    assert_allclose(written, fitted.proportions, atol=0.003)
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "Choice of shrinkage" in page and "<h2>How well the calibration predicts" in page
