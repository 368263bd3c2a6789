"""A fit on data that come in another order or form than those it was made on."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import write_tiff
from numpy.testing import assert_allclose

import bhmix
from bhmix import metrics


def quick(data, m=3):
    return bhmix.unmix(data, m, restarts=1, spread=0, max_iterations=30)


def test_named_bands_are_matched_by_name(truth):
    frame = pd.DataFrame(truth.data.values[:, 10::15], columns=["Al", "Si", "K", "Ca", "Ti", "Fe"])
    fit = quick(frame)
    assert_allclose(fit.infer(frame.iloc[:, ::-1])["proportion"], fit.proportions, atol=1e-5)
    with pytest.raises(ValueError, match="lack the band 'K'"):
        fit.infer(frame.rename(columns={"K": "Na"}))


def test_plain_values_are_amounts_in_the_fits_bins(truth):
    bins = ["0-1", "1-2", "2-4", "4-8", "8-20", "20-50"]
    fit = quick(pd.DataFrame(values := truth.data.values[:, 10::15], columns=bins))
    assert_allclose(fit.infer(values)["proportion"], fit.proportions, atol=1e-5)


def test_a_band_of_fill_is_left_out(fit, truth):
    filled, missing = (truth.data.where(np.arange(100) != 40, value) for value in (-0.01, np.nan))
    assert_allclose(fit.infer(filled)["proportion"], fit.infer(missing)["proportion"], atol=1e-5)


def test_a_mask_is_aligned_and_a_crop_gets_its_own_transform(fit, truth, tmp_path):
    write_tiff(tmp_path / "x.tif", truth.data.values.reshape(20, 25, 100))
    scene = bhmix.read(tmp_path / "x.tif")
    mask = xr.DataArray(np.arange(500).reshape(20, 25) > 200, {"y": scene["y"], "x": scene["x"]})
    maps = fit.infer(scene[2:, 3:], mask=mask[::-1])
    assert (maps["residual"].notnull().values == mask.values[2:, 3:]).all()
    assert maps.attrs["transform"] == (30, 0, 1090, 0, -30, 8940)


def test_as_many_vertices_as_bands():
    rng, vertices = np.random.default_rng(0), np.eye(3) + 0.3
    p = rng.dirichlet([0.5] * 3, 500)
    fit = bhmix.unmix(np.exp(p @ np.log(vertices) + rng.normal(0, 0.01, (500, 3))), 3)
    order = metrics.match_vertices(vertices, fit.vertices, by="angle")
    assert metrics.proportion_rmse(p, fit.proportions[:, order]) < 0.08


@pytest.mark.filterwarnings("ignore:.*(Pareto|shape parameter)")
def test_arviz_takes_a_table_with_an_empty_row(fit, truth):
    table = truth.data[:12].where(np.arange(12)[:, None] != 3)
    draws = fit.sample(table, log_likelihood=True)
    assert draws.posterior["proportions"].sizes["sample"] == 12
    assert az.extract(draws, var_names="proportions").sizes["sample"] == 400
    loo = az.loo(draws)
    assert np.isfinite(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)
