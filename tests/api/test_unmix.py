import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import compilations

import bhmix
from bhmix import metrics, simulate, space
from bhmix.inference.diagnostics import identifiability
from bhmix.inference.em.monte_carlo.multistart import RunnerUp
from bhmix.prepare import training


def error(truth, fit):
    return metrics.vertex_error(truth.vertices, fit.vertices)


def test_defaults_recover_the_truth(truth, fit):
    assert fit.converged and fit.warnings == []
    assert error(truth, fit) < 0.06
    order = metrics.match_vertices(truth.vertices, fit.vertices)
    assert metrics.proportion_rmse(truth.proportions, fit.proportions[:, order]) < 0.06
    assert_allclose((fit.vertices * fit.vertices["weight"]).sum("band"), 1)
    assert_allclose(fit.proportions.sum("vertex"), 1, atol=1e-5)


def test_seeds_repeat_and_order_is_fixed_without_compiling_again(truth, fit):
    with compilations() as events:
        assert_array_equal(bhmix.unmix(truth.data, 3).proportions, fit.proportions)
        other = bhmix.unmix(truth.data[:400], 3, seed=5)
    assert metrics.match_vertices(fit.vertices, other.vertices).tolist() == [0, 1, 2]
    assert not events


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "nuts", "restarts": 1},
        {"sampler": "importance", "restarts": 1},
        {"noise": "full", "n_basis": 5},
        {"noise": "diagonal"},
        {"n_splines": 23},
        {"batch_fraction": 0.6},
        {"n_basis": 2},
    ],
    ids=str,
)
def test_options_recover_the_truth(truth, options):
    fit = bhmix.unmix(truth.data, 3, **options)
    assert fit.converged and error(truth, fit) < 0.1


def test_no_observation_need_be_pure():
    truth = simulate.mixtures(3, ilr_cov=0.4, noise=0.001, seed=2)
    nfindr = bhmix.baselines.nfindr(truth.data, 3, space="clr").vertices
    assert error(truth, bhmix.unmix(truth.data, 3)) < 0.7 * metrics.vertex_error(
        truth.vertices, nfindr
    )


@pytest.mark.parametrize("batch_per", ["update", "iteration"])
def test_papers_method_stops_by_its_own_rule(truth, batch_per):
    fit = bhmix.unmix(truth.data, 3, method="paper", batch_per=batch_per, batch_fraction=1)
    changes = fit.history["change"].values
    assert fit.converged and changes[-1] < 0.05 and (changes[:-1] >= 0.05).all()
    assert (fit.spread, fit.settings["noise"], fit.settings["max_iterations"]) == (1, "full", 50)


def test_papers_method_says_when_batch_noise_keeps_it_from_stopping(truth):
    with pytest.warns(bhmix.ConvergenceWarning, match="in 50 iterations"):
        fit = bhmix.unmix(truth.data, 3, method="paper", batch_fraction=0.1)
    assert fit.history.sizes["iteration"] == 50 and (fit.history["change"] >= 0.05).all()


@pytest.mark.parametrize("method", ["default", "paper"])
def test_starting_values_are_used(truth, fit, method):
    for start in (truth.vertices, fit.params):
        assert (
            error(truth, bhmix.unmix(truth.data, 3, method=method, start=start, max_iterations=1))
            < 0.15
        )


def test_not_converging_is_a_warning(truth):
    with pytest.warns(bhmix.ConvergenceWarning, match="did not converge"):
        fit = bhmix.unmix(truth.data, 3, max_iterations=3)
    assert not fit.converged and "NOT converged" in repr(fit)


def test_each_observations_scale_is_irrelevant(truth, fit):
    scaled = truth.data * np.random.default_rng(0).lognormal(0, 5, (500, 1))
    assert metrics.vertex_error(fit.vertices, bhmix.unmix(scaled, 3).vertices) < 0.01


@pytest.mark.parametrize(
    ("m", "n", "noise", "most"), [(3, 300, 0, 0.05), (3, 40, 0.001, 0.15), (2, 200, 0.01, 0.08)]
)
def test_edge_cases_work(m, n, noise, most):
    truth = simulate.mixtures(m, n, noise=noise)
    assert error(truth, bhmix.unmix(truth.data, m)) < most


def test_integers_zeros_and_empty_rows(truth):
    counts = np.round(truth.data.values * 1000).astype(np.int32)
    counts[0, :3], counts[1, 5], counts[7] = 0, -1, 0
    with pytest.warns(bhmix.DataWarning) as caught:
        fit = bhmix.unmix(counts.reshape(20, 25, 100), 3)
    assert "4 zero or negative values" in " ".join(str(w.message) for w in caught)
    assert fit.proportions.dims == ("y", "x", "vertex")
    assert np.argwhere(np.isnan(fit.proportions.values[..., 0])).tolist() == [[0, 7]]
    assert error(truth, fit) < 0.07


@pytest.mark.parametrize("alpha", [0, 1])
def test_missing_bands_masks_and_dropped_ranges(alpha):
    truth, rng = simulate.mixtures(3, alpha=alpha, noise=0.001), np.random.default_rng(0)
    data = truth.data.where(rng.random(truth.data.shape) > 0.05)
    data[:, 50], data[:10] = np.nan, rng.random((10, 100))
    fit = bhmix.unmix(data, 3, alpha=alpha, mask=np.arange(500) >= 10, drop_bands=[(0.9, 1)])
    true = truth.vertices.sel(band=fit.vertices["band"])
    assert true.sizes["band"] == 89 and metrics.spectral_angle(true, fit.vertices) < 0.03
    assert fit.proportions[:10].isnull().all() and any("11 bands" in note for note in fit.notes)
    if alpha == 0:  # linear proportions change with the range that is integrated over
        order = metrics.match_vertices(true, fit.vertices)
        assert metrics.proportion_rmse(truth.proportions[10:], fit.proportions[10:, order]) < 0.03


def test_labels_travel_with_the_values(truth):
    frame = pd.DataFrame(
        truth.data.values, [f"s{i}" for i in range(500)], [f"{400 + i} nm" for i in range(100)]
    )
    fit = bhmix.unmix(frame.assign(site="a", depth=1.5), 3)
    assert fit.proportions["sample"][3] == "s3" and fit.proportions["depth"][0] == 1.5
    assert fit.vertices["band"][0] == 400 and fit.vertices["band"].attrs["units"] == "nm"
    cube = xr.DataArray(
        truth.data.values.T.reshape(100, 20, 25),
        {"lat": np.arange(20.0)},
        ("wavelength", "lat", "lon"),
    )
    assert fit.infer(cube)["sd"].dims == ("lat", "lon", "vertex")


def test_a_geometric_grid_is_reported(truth):
    fit = bhmix.unmix(truth.data.values, 3, np.geomspace(1, 2000, 100))
    assert fit.vertices.attrs["grid_scale"] == "log" and "log scale" in repr(fit)


GOOD = np.random.default_rng(0).lognormal(size=(30, 12))


@pytest.mark.parametrize(
    ("data", "m", "options", "cause"),
    [
        (GOOD - 3, 3, {}, "mostly negative"),
        (-GOOD, 3, {}, "mostly negative.*mixing='linear'"),
        (GOOD, None, {}, "Give n_vertices"),
        (GOOD, 3, {"mixing": "linear", "alpha": 1}, "Leave alpha out"),
        (GOOD, 3, {"mixing": "linear", "alpha": "auto"}, "Leave alpha out"),
        (GOOD, 3, {"mixing": "linear", "method": "paper"}, "for shapes alone"),
        (GOOD, 3, {"mixing": "volume"}, "mixing must be one of"),
        (GOOD, 3, {"baseline": 0}, "baseline needs mixing='linear'"),
        (GOOD, 3, {"mixing": "linear", "baseline": -1}, "baseline must be"),
        (GOOD, 3, {"mixing": "linear", "baseline": 10}, "leaves too little"),
        (np.ones((30, 12)), 3, {"mixing": "linear"}, "constant"),
        (np.vstack([-GOOD, GOOD[:20]]), 3, {}, "mostly negative"),
        (np.where(GOOD > 5, np.inf, GOOD), 3, {}, "infinite"),
        (GOOD, 3, {"grid": np.arange(5)}, "grid has 5 points"),
        (GOOD[:3], 3, {}, "Too few observations"),
        (np.ones((30, 12)), 3, {}, "constant"),
        (GOOD[:, :1] * GOOD[0], 3, {}, "constant"),
        (0 * GOOD, 3, {}, "No observation has a positive"),
        (GOOD, 1, {}, "n_vertices must be"),
        (GOOD, 2.5, {}, "n_vertices must be"),
        (GOOD, 13, {}, "at least 13 bands"),
        (GOOD, 31, {}, "at most 30"),
        (GOOD[[0, 1] * 9], 4, {}, "at most 2 vertices"),
        (np.ones((3, 100_001)), 2, {}, "limit is 100,000"),
        (GOOD.astype(complex), 3, {}, "real numbers"),
        (GOOD, 3, {"noise": "pink"}, "noise must be one of"),
        (GOOD, 3, {"alpha": 2}, "alpha must be"),
        (GOOD, 3, {"spread": float("nan")}, "spread must be"),
        (GOOD, 3, {"n_basis": 1}, "n_basis must be from 2 to 11"),
        (GOOD, 3, {"mask": [True]}, "mask must have"),
        (GOOD, 3, {"drop_bands": [(400, 500)]}, "grid's units"),
        (GOOD, 3, {"device": "tpu"}, "device must be"),
        (GOOD, 2, {"known_vertices": GOOD[:3]}, "3 known vertices"),
        (GOOD, 3, {"known_vertices": GOOD[:1, :5]}, "has 5 bands"),
        (GOOD, 3, {"known_vertices": GOOD[[0, 0]]}, "repeats another"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(data, m, options, cause):
    with pytest.raises(ValueError, match=cause):
        bhmix.unmix(data, m, **options)


@pytest.mark.parametrize("count", [1, 3])
def test_known_vertices_are_resampled_held_and_named(truth, count):
    fine = np.linspace(0.005, 0.995, 397)
    names = ["soil", "grass", "water"][:count]
    library = pd.DataFrame(
        [np.interp(fine, truth.data["band"], v) for v in truth.vertices[:count]], names, fine
    )
    fit = bhmix.unmix(truth.data, 3, known_vertices=library)
    assert_allclose(fit.vertices[:count], truth.vertices[:count], rtol=1e-6)
    assert fit.proportions["vertex"].values[:count].tolist() == names
    assert fit.converged and error(truth, fit) < 0.05


@pytest.mark.parametrize(
    "outliers",
    [
        np.random.default_rng(0).lognormal(0, 3, (5, 100)),
        1e-3 + np.exp(-((np.arange(100) - np.c_[30:55:5]) ** 2) / 50),
        np.exp(2 * np.sin(np.arange(100) / 4)),
    ],
    ids=["random", "similar", "identical"],
)
def test_outliers_do_not_capture_a_vertex(truth, fit, outliers):
    data = truth.data.copy()
    data[:5] = outliers
    assert error(truth, bhmix.unmix(data, 3)) < 1.5 * error(truth, fit)
    assert error(truth, bhmix.unmix(data, 3, noise="isotropic")) > 2 * error(truth, fit)


def test_a_material_with_a_few_pure_observations_keeps_its_vertex():
    rng, vertices = np.random.default_rng(0), simulate.beta_vertices(3)
    p = np.column_stack([rng.dirichlet([0.5, 0.5], 500), np.zeros(500)])
    p[-3:] = [0, 0, 1]
    fit = bhmix.unmix(space.mix(p, vertices) * rng.lognormal(0, 0.03, (500, 100)), 3)
    assert metrics.vertex_error(vertices, fit.vertices) < 0.1


def test_noisy_observations_get_wider_intervals():
    quiet, loud = (simulate.mixtures(3, 300, noise=level) for level in (0.001, 0.05))
    data = np.vstack([quiet.data, loud.data])
    fit = bhmix.unmix(data, 3)
    scale, sd = fit.noise_scale(data).values, fit.maps["sd"].values
    assert_allclose(np.median(scale[300:]) / np.median(scale[:300]), np.sqrt(50), rtol=0.25)
    assert np.median(sd[300:]) > 3 * np.median(sd[:300])


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_alpha_is_found(alpha):
    truth = simulate.mixtures(3, alpha=alpha, noise=0.002, seed=4)
    fit = bhmix.unmix(truth.data, 3, alpha="auto")
    assert fit.alpha == alpha and fit.selection["alpha"].attrs["choice"] == fit.alpha
    assert (fit.vertices > 0).all() and error(truth, fit) < 0.15


def test_the_number_of_vertices_is_found(truth):
    table = bhmix.unmix(truth.data, "auto").selection["n_vertices"]
    assert table.attrs["choice"] == 3 and 4 in table.attrs["runners_up"]
    assert table["held_out_error"].sel(n_vertices=3) < table["held_out_error"].sel(n_vertices=2)


def test_smoothing_lowers_the_error_of_smooth_vertices():
    x = np.linspace(0, 1, 100)
    truth = simulate.mixtures(
        np.exp([np.sin(6 * x), np.cos(6 * x), -x]), grid=x, noise=0.1, n_splines=None
    )
    plain, smoothed = (bhmix.unmix(truth.data, 3, smoothing=value) for value in (0, "auto"))
    assert smoothed.settings["smoothing"] > 0
    assert error(truth, smoothed) < 0.55 * error(truth, plain)


def test_warnings_about_the_vertices(truth, fit):
    central = simulate.mixtures(3, ilr_cov=0.1, noise=1e-4)
    with pytest.warns(bhmix.FitWarning, match="No observation comes near"):
        bhmix.unmix(central.data, 3, start=central.vertices, spread=0)
    with pytest.warns(bhmix.FitWarning, match="nearly flat"):
        bhmix.unmix(truth.data, 4)
    doubled = fit._model.params._replace(vertices=fit.params.vertices[:, [0, 1, 1]])
    assert "b and c nearly coincide" in identifiability.coinciding(doubled, list("abc"))[0]
    assert identifiability.disagreeing([RunnerUp(0.5, 1, 3)]) and not identifiability.disagreeing(
        [RunnerUp(0.5, 100, 3)]
    )


def test_a_streamed_fit_keeps_a_rare_material(monkeypatch):
    monkeypatch.setattr(training, "_MOST_ROWS", 1000)
    monkeypatch.setattr(training, "_SAMPLE_ROWS", 2048)
    rng, vertices = np.random.default_rng(0), simulate.beta_vertices(3)
    p = np.column_stack([rng.dirichlet([0.5, 0.5], 12_000), np.zeros(12_000)])
    p[-12:] = [0, 0, 1]
    data = space.mix(p, vertices) * rng.lognormal(0, 0.02, (len(p), 100))
    fit = bhmix.unmix(data, 3, noise="isotropic")
    assert metrics.vertex_error(vertices, fit.vertices) < 0.05
    assert_allclose(fit.explained_variance[:5], space.sfpca(data).explained_variance[:5])


def test_importing_is_light_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import bhmix\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'arviz', 'matplotlib', 'sklearn', 'rasterio'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_dark_rare_materials_are_found():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 150)
    shapes = 1 + 0.4 * np.cos(np.pi * np.arange(1, 5)[:, None] * x)
    pure = shapes * np.array([[1], [0.8], [0.15], [0.1]])
    shares = np.eye(4)[np.zeros(600, int)]
    for j in (1, 2, 3):
        shares[12 * j : 12 * j + 12, j] = np.resize([1, 0.75, 0.5], 12)
    shares[:, 0] = 1 - shares[:, 1:].sum(axis=1)
    data = shares @ pure + rng.normal(0, 0.02, (600, 150))
    fit = bhmix.unmix(data, 4, alpha=1)
    assert metrics.spectral_angle(pure, fit.vertices) < 0.06
