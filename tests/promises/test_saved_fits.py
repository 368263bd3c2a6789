"""Fits that each format's version saved. The figures here are what those versions gave."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import beyond_scores

import bhmix

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(params=["as released", "saved again"])
def first(request, tmp_path):
    fit = bhmix.load(DATA / "fit-format-1.nc")
    if request.param == "as released":
        return fit
    fit.save(tmp_path / "again.nc")
    return bhmix.load(tmp_path / "again.nc")


def test_format_1_opens_whole(first):
    with h5py.File(DATA / "fit-format-1.nc") as file:
        model, details = file["model"], json.loads(file["model"].attrs["details"])
        for name, value in first.params._asdict().items():
            assert_array_equal(value, model[name])
        groups = {"maps": first.maps, "history": first.history}
        for group, table in (groups | {"select_alpha": first.selection["alpha"]}).items():
            stored = [name for name, array in file[group].items() if not array.is_scale]
            assert sorted(table) == sorted(stored)
            for name in stored:
                assert_array_equal(table[name], file[group][name])
        assert_array_equal(first.vertices["band"], model["grid_points"])
        assert_array_equal(first.vertices["weight"], model["grid_weights"])
        variances = model["score_variances"][:]
    assert_allclose(first.explained_variance, variances / variances.sum())
    assert details["settings"].items() <= first.settings.items()
    assert (first.alpha, first.spread, first.dof, first.converged) == (0, 0.17, 20, True)
    assert first.notes == first.warnings == [] and first.selection["alpha"].attrs["choice"] == 0
    assert first.maps.attrs["level"] == 0.9 and first.history.attrs["tolerance"] == 0.15
    assert first.vertices["vertex"].values.tolist() == ["v1", "v2", "v3"]
    vertices = [[0.63884, 2.27568, 0.23082], [0.05755, 1.50202, 1.63664]]
    assert_allclose(first.vertices[:2, ::4], vertices, atol=1e-5)
    bands = first.vertex_bands().isel(band=5)
    assert_allclose(bands["lower"], [1.08993, 1.51047, 1.17002], atol=1e-5)
    assert_allclose(bands["upper"], [1.20317, 1.5624, 1.25755], atol=1e-5)


def test_format_1_infers_what_it_did(first):
    new = first.reconstruct([[0.2, 0.3, 0.5], [0.9, 0.08, 0.02]]).values
    new *= np.exp(0.05 * np.sin(np.arange(12) / [[1], [2]]))
    assert_allclose(first.coefficients(new)[0, :3], [0.27436, 0.07536, 0.01172], atol=1e-5)
    assert_allclose(first.noise_scale(new), [0.96376, 0.75987], atol=1e-5)
    of_scores = first.log_likelihood(new, draws=4000).total - beyond_scores(first, new)
    assert_allclose(of_scores, 37.147, atol=4 * 0.026)
    expected = {
        "proportion": [[0.1941, 0.3238, 0.482], [0.9138, 0.0774, 0.0087]],
        "mode": [[0.1942, 0.3239, 0.4819], [0.9131, 0.0778, 0.0091]],
        "sd": [[0.013, 0.0276, 0.0186], [0.0091, 0.0141, 0.008]],
        "lower": [[0.1728, 0.2777, 0.4515], [0.899, 0.0516, 0.0005]],
        "upper": [[0.2157, 0.369, 0.513], [0.9291, 0.0972, 0.0247]],
        "residual": [0.0312, 0.0186],
    }
    maps = first.infer(new, draws=4000)
    for name, values in expected.items():
        assert_allclose(maps[name], values, atol=0.003)
    wider = first.infer(new, vertex_uncertainty=True)["sd"]
    assert_allclose(wider[0], [0.0151, 0.0322, 0.0241], rtol=0.12)
    # Beside a face, shifts of the mean only approximate the posteriors under other vertices.
    assert_allclose(wider[1], [0.0204, 0.0226, 0.0132], rtol=0.25)


def scene():
    """(8, 6, 12) what the files of format 2 were fitted to, and its three spectra."""
    (y, x), bands = np.indices((8, 6))[..., None], np.arange(12)
    spectra = 0.2 + np.exp(-(((bands - np.array([[1], [5], [10]])) / 2.5) ** 2))
    p = np.maximum(np.dstack([4 - y, 3.1 - abs(y - 3.5), y - 3]) + x / 9, 0)
    ripple = 0.01 * np.sin((7 * y + 3 * x + bands) ** 2)
    return p / p.sum(axis=-1, keepdims=True) @ spectra + ripple, spectra


@pytest.mark.parametrize("kind", ["sparse-spatial", "mixture", "library"])
def test_format_2_opens_whole_and_infers_what_it_did(kind):
    fit, cube = bhmix.load(path := DATA / f"fit-format-2-{kind}.nc"), scene()[0]
    with h5py.File(path) as file:
        assert file.attrs["bhmix_format_version"] == 2
        for name, value in fit.prior._asdict().items():
            assert_array_equal(value, file["model"][f"prior_{name}"])
    maps = fit.maps["a"] if kind == "library" else fit.maps
    own = {"sparse-spatial": "presence", "mixture": "cluster", "library": "unexplained"}[kind]
    assert own in maps and fit.settings["spatial"] == (kind == "sparse-spatial")
    again = fit.infer(cube, draws=1000)
    assert (abs(again["proportion"] - maps["proportion"]) < 0.5 * again["sd"] + 1e-3).all()
    assert_allclose(np.median(again["sd"] / maps["sd"]), 1, atol=0.1)


# A band of the vertices and of their upper limits, and one observation's proportions and their sd.
AS_RELEASED = {
    "recipes": [
        [0.27797, 1.19831, 0.21711],
        [0.28376, 1.2076, 0.22232],
        [0.5495, 0.4503, 0.0002],
        [0.0015, 0.0015, 0.0003],
    ],
    "baseline": [
        [8.62769, 2.63163, 2.22293],
        [8.91816, 2.70433, 2.29143],
        [0.4879, 0.5054, 0.0067],
        [0.0204, 0.0199, 0.0106],
    ],
    "inputs": [
        [0.00462, 0.01771, 0.00363],
        [0.00475, 0.01791, 0.0037],
        [0.5171, 0.482, 0.0009],
        [0.005, 0.0051, 0.0012],
    ],
}


@pytest.mark.parametrize("kind", AS_RELEASED)
def test_format_2_with_recipes_a_baseline_or_several_inputs(kind, tmp_path):
    bhmix.load(DATA / f"fit-format-2-{kind}.nc").save(tmp_path / "again.nc")
    fit, row = bhmix.load(tmp_path / "again.nc"), scene()[0].reshape(-1, 12)[[13]]
    if kind == "baseline":
        row = 7 * (row + 0.05 * np.cos(13) * np.linspace(0, 1, 12) + 0.1)
    vertices, upper, proportions, sd = AS_RELEASED[kind]
    assert_allclose(fit.vertices[:, 5], vertices, atol=1e-5)
    assert_allclose(fit.vertex_bands()["upper"][:, 5], upper, atol=1e-5)
    maps = fit.infer(row)
    assert_allclose(maps["proportion"][0], proportions, atol=2e-4)
    assert_allclose(maps["sd"][0, :2], sd[:2], atol=1e-4, rtol=0.1)
    assert (
        0.9 * sd[2] - 1e-4 < maps["sd"][0, 2] < 1.5 * sd[2]
    )  # on a face, shifts err to the wide side
    if kind == "recipes":
        assert fit.selection["known_proportions"].attrs["n_recipes"] == 16
        assert (fit.maps["sd"][::3] == 0).all() and "calibrated noise" in repr(fit)
        assert fit.warnings == [] and "0.0013" in fit.notes[0]
    if kind == "inputs":
        assert [each.shape for each in fit.proportions.values()] == [(4, 6, 3), (24, 3)]
        assert len(fit.warnings) == 1 and "vertex v2" in fit.warnings[0]


@pytest.mark.parametrize("kind", ["counts", "covariates", "powders"])
def test_format_3_opens_whole_and_infers_what_it_did(kind):
    fit, rows = bhmix.load(path := DATA / f"fit-format-3-{kind}.nc"), scene()[0].reshape(-1, 12)
    with h5py.File(path) as file:
        assert file.attrs["bhmix_format_version"] == 3
        assert_array_equal(fit.proportions, file["maps/proportion"])
    data = {"counts": np.round(50 * rows), "covariates": rows, "powders": rows / 2}[kind]
    given = {"covariates": {"x": np.arange(48.0)}} if kind == "covariates" else {}
    again = fit.infer(data, **given)
    assert list(again) == list(fit.maps)
    assert (abs(again["proportion"] - fit.proportions) < 0.5 * again["sd"] + 1e-3).all()
    assert_allclose(again["sd"].mean(), fit.maps["sd"].mean(), rtol=0.1)
    if kind == "covariates":
        first, last = fit.expected({"x": [0, 47]})["proportion"].values
        assert first[0] > 0.6 > 0.2 > last[0]


# A band of the vertices, and of their upper limits.
WITH_SOURCES_OR_ERRORS = {
    "sources": [[0.2773, 1.2, 0.21832], [0.2773, 1.2, 0.21832]],
    "vertex-sd": [[0.2773, 1.2, 0.21832], [0.2773, 1.2, 0.21832]],
    "classes": [[0.27562, 1.19544, 0.21908], [0.27562, 1.19544, 0.21908]],
    "uncertainty": [[0.27705, 1.20474, 0.21952], [0.28325, 1.22008, 0.22379]],
    "shifts": [[0.30058, 1.16029, 0.22338], [0.30875, 1.18175, 0.23163]],
}


@pytest.mark.parametrize("kind", WITH_SOURCES_OR_ERRORS)
def test_format_3_with_known_sources_stated_errors_or_shifts(kind, tmp_path):
    bhmix.load(DATA / f"fit-format-3-{kind}.nc").save(tmp_path / "again.nc")
    fit, rows = bhmix.load(tmp_path / "again.nc"), scene()[0].reshape(-1, 12)
    vertices, upper = WITH_SOURCES_OR_ERRORS[kind]
    assert_allclose(fit.vertices[:, 5], vertices, atol=1e-5)
    assert_allclose(fit.vertex_bands()["upper"][:, 5], upper, atol=1e-5)
    given = {"uncertainty": 0.01 * (1 + rows)} if kind == "uncertainty" else {}
    if kind == "shifts":
        bands = np.arange(12)
        rows = np.array([np.interp(bands + 0.3 * np.sin(i), bands, x) for i, x in enumerate(rows)])
    if kind == "classes":
        rows = pd.DataFrame(rows, columns=list("abcdefghijkl"))
    again = fit.infer(rows, **given)
    assert list(again) == list(fit.maps)
    assert (abs(again["proportion"] - fit.proportions) < 0.2 * again["sd"] + 1e-4).all()
    assert_allclose(again["sd"].mean(), fit.maps["sd"].mean(), rtol=0.1)
    if kind == "shifts":
        assert_allclose(again["shift"], fit.maps["shift"], atol=1e-5)


def test_format_4_with_concentrations_a_stated_prior_and_a_guessed_limit():
    fit = bhmix.load(path := DATA / "fit-format-4-diets.nc")
    with h5py.File(path) as file:
        assert file.attrs["bhmix_format_version"] == 4
    assert_array_equal(fit.prior.concentration, [2, 1, 1, 0.01])
    birds = pd.DataFrame({"C": -24 + np.arange(12) / 2, "N": [*(5 + np.arange(11) / 3), "ND"]})
    again = fit.infer(birds)
    assert list(again) == list(fit.maps)
    assert (abs(again["proportion"] - fit.proportions) < 0.2 * again["sd"] + 1e-3).all()
    assert_allclose(again["sd"].mean(), fit.maps["sd"].mean(), rtol=0.1)
    assert_allclose(fit.compare(birds)["proportion"][0], [0.61, 0.157, 0.232, 0.001], atol=0.02)


def test_format_4_with_a_class_of_shade():
    fit, (cube, _) = bhmix.load(DATA / "fit-format-4-shade.nc"), scene()
    again = fit.infer(cube * np.linspace(0.5, 1, 6)[:, None])
    assert list(again) == list(fit.maps) and again["vertex"][-1] == "shade"
    assert (abs(again["proportion"] - fit.proportions) < 0.5 * again["sd"] + 1e-3).all()
