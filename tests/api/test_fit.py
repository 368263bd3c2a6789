import arviz as az
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracles import beyond_scores, quadrature
from scipy import stats

import bhmix
from bhmix import metrics, simulate
from bhmix.inference.posterior import summaries
from bhmix.io import source
from bhmix.results import storage


def coverage(bounds, true, order):
    lower, upper = (bounds[side].isel(vertex=order).values for side in ("lower", "upper"))
    return np.mean((lower <= true.values) & (true.values <= upper))


def test_intervals_and_bands_are_calibrated():
    intervals, bands = [], []
    for seed in range(5):
        truth = simulate.mixtures(3, 1000, ilr_cov=2.0, seed=seed)
        fit = bhmix.unmix(truth.data, 3)
        order = metrics.match_vertices(truth.vertices, fit.vertices)
        intervals.append(coverage(fit.maps, truth.proportions, order))
        bands.append(coverage(fit.vertex_bands(), truth.vertices, order))
    assert 0.85 < np.mean(intervals) < 0.95
    assert 0.8 < np.mean(bands) < 0.97


def test_vertex_uncertainty_widens_the_intervals_wherever_it_matters(truth, fit):
    small = simulate.mixtures(3, 100, ilr_cov=1.0, noise=0.001)
    doubtful = bhmix.unmix(small.data, 3)
    narrow, wider = (doubtful.infer(small.data, vertex_uncertainty=on) for on in (False, True))
    assert wider["sd"].mean() > 1.3 * narrow["sd"].mean()
    assert_array_equal(wider["proportion"], narrow["proportion"])
    assert_array_equal(doubtful.maps["sd"], wider["sd"])
    alone = fit.infer(truth.data, vertex_uncertainty=False)["sd"]
    assert 1 <= fit.maps["sd"].mean() / alone.mean() < 1.1


def test_public_results_agree_with_quadrature_on_the_public_parameters(truth, fit):
    one = truth.data[4]
    p, weights, evidence = quadrature(
        fit.params, fit.coefficients(one).values, float(fit.noise_scale(one)), fit.dof
    )
    result = fit.infer(one, draws=2000)
    assert (
        np.abs(result["proportion"] - weights @ p) < 4 * result["sd"] / np.sqrt(result["ess"])
    ).all()
    likelihood = fit.log_likelihood(one, draws=4000)
    evidence += beyond_scores(fit, one)
    assert abs(likelihood.total - evidence) < 4 * likelihood.standard_error < 0.1


def test_results_do_not_depend_on_the_blocks(truth, fit, monkeypatch):
    monkeypatch.setattr(source, "_BLOCK_ROWS", 170)
    assert_allclose(fit.infer(truth.data)["proportion"], fit.proportions, atol=1e-4)


def test_the_lattice_agrees_with_long_chains(truth, fit):
    quick, long = fit.infer(truth.data), fit.infer(truth.data, draws=3000)
    assert quick["ess"].max() <= 1024 and long["ess"].median() > 2000
    gaps = abs(quick - long) / long["sd"]
    assert (gaps["proportion"].max("vertex") < 0.1).mean() > 0.99
    assert max(gaps[end].quantile(0.99) for end in ("lower", "upper")) < 0.2


def test_a_mask_under_a_misspelt_name_is_refused(truth, fit):
    with pytest.raises(ValueError, match="mask for 'juen', but no such input"):
        fit.infer({"june": truth.data}, mask={"juen": np.ones(500, dtype=bool)})


def test_bad_mixing_is_retried_and_then_counted(truth, fit, monkeypatch):
    monkeypatch.setattr(summaries, "_FEW_DRAWS", 0)  # so that every observation gets chains
    retried = fit.infer(truth.data, draws=20).attrs["n_poorly_mixed"]
    monkeypatch.setattr(summaries, "_THINNING", (1,))
    mended = fit.infer(truth.data, draws=20).attrs["n_poorly_mixed"]
    monkeypatch.setattr(summaries, "_LAST_RESORT", None)
    with pytest.warns(bhmix.ConvergenceWarning, match="mix badly"):
        once = fit.infer(truth.data, draws=20)
    assert once.attrs["n_poorly_mixed"] >= (once["rhat"] > 1.05).sum() > 2 * retried
    assert mended < once.attrs["n_poorly_mixed"]


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore::RuntimeWarning")
@pytest.mark.parametrize("sampler", ["hmc", "nuts", "importance"])
def test_arviz_works_on_the_draws(truth, fit, sampler):
    result = fit.sample(
        truth.data[:3], sampler=sampler, log_likelihood=True, posterior_predictive=True
    )
    draws = result.posterior["proportions"]
    assert dict(draws.sizes) == {"chain": 2, "draw": 200, "sample": 3, "vertex": 3}
    assert ("importance_ess" if sampler == "importance" else "diverging") in result.sample_stats
    assert_allclose(
        az.summary(result)["mean"].astype(float), fit.proportions[:3].values.ravel(), atol=0.02
    )
    assert az.loo(result).n_data_points == 3
    az.plot_trace(result)
    plt.close("all")
    cov = fit.params.noise_cov * float(fit.noise_scale(truth.data[1])) ** 2
    exact = stats.multivariate_normal(fit.params.vertices @ draws.values[1, 7, 1], cov)
    assert_allclose(
        result.log_likelihood["scores"][1, 7, 1],
        exact.logpdf(result.observed_data["scores"][1]),
        atol=1e-3,
    )
    noise = result.posterior_predictive["scores"].values - draws.values @ fit.params.vertices.T
    assert_allclose(noise[:, :, 1].var(), cov[0, 0], rtol=0.1)


def test_draws_keep_the_shape_and_the_holes(truth, fit):
    cube = truth.data.values[:6].reshape(2, 3, 100).copy()
    cube[1, 2] = np.nan
    draws = fit.sample(cube, draws=7, chains=3).posterior["proportions"]
    assert draws.shape == (3, 7, 2, 3, 3)
    assert draws.isnull().all(["chain", "draw", "vertex"]).values.ravel().tolist() == [
        False
    ] * 5 + [True]


def test_misuse_is_refused(truth, fit):
    with pytest.raises(ValueError, match="50 bands where 100 are needed"):
        fit.infer(truth.data.values[:, :50])
    with pytest.raises(ValueError, match="under half of the fit's bands"):
        fit.infer(truth.data[:, :40])
    with pytest.raises(ValueError, match="another grid"):
        fit.infer(truth.data.assign_coords(band=truth.data["band"] + 5))
    with pytest.raises(ValueError, match="mostly negative"):
        fit.infer(truth.data - 2)
    with pytest.raises(ValueError, match="level must be"):
        fit.infer(truth.data, level=90)
    with pytest.raises(ValueError, match=r"use fit\.infer"):
        fit.sample(np.broadcast_to(truth.data.values[0], (10**6, 100)))


def test_abundances_are_on_the_datas_scale(fit):
    true = np.array([[2.0, 0, 5], [10, 30, 0]])
    data = true @ (fit.vertices / fit.vertices.max("band")).values
    assert_allclose(fit.abundances(data), true, atol=1e-6)
    assert_allclose(fit.abundances(data, normalize=True)[1], [0.25, 0.75, 0], atol=1e-6)


def test_predictive_check_tells_a_wrong_prior(truth, fit):
    assert fit.predictive_check(truth.data).attrs["divergence"] < 0.02
    other = simulate.mixtures(truth.vertices, ilr_cov=0.5).data
    assert fit.predictive_check(other).attrs["divergence"] > 0.3


def assert_same_fit(first, second, data):
    xr.testing.assert_identical(first.vertices, second.vertices)
    xr.testing.assert_identical(first.maps, second.maps)
    xr.testing.assert_identical(first.history, second.history)
    xr.testing.assert_identical(first.vertex_bands(), second.vertex_bands())
    xr.testing.assert_identical(first.infer(data), second.infer(data))
    assert (repr(first), first.settings) == (repr(second), second.settings)
    for name, table in first.selection.items():
        xr.testing.assert_identical(table, second.selection[name])


def test_a_saved_fit_comes_back_whole(truth, tmp_path):
    index = pd.Index([f"Köln/{i}" for i in range(500)], name="site / name")
    frame = pd.DataFrame(truth.data.values, index).assign(
        **{"when it was": pd.Timestamp("2020-01-01"), "50%": "x"}
    )
    fit = bhmix.unmix(frame, 3, alpha="auto", known_vertices={"<b>é</b>": truth.vertices.values[0]})
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(fit, bhmix.load(tmp_path / "fit.nc"), frame[:5])


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    (path := tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(storage, "to_storable", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_other_files_are_refused(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file.attrs["bhmix_format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade bhmix"):
        bhmix.load(path)
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="damaged"):
        bhmix.load(path)
