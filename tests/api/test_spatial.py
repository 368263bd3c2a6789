"""Neighbours in an image and along a table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bhmix
from bhmix import metrics, simulate
from bhmix.cli import main
from bhmix.inference.posterior import belief_propagation
from bhmix.models.neighbours import LADDER, Neighbours


def scene(shape, noise=0.05):
    return simulate.mixtures(3, proportions=simulate.proportions(3, shape, "spatial"), noise=noise)


def unmix(truth, data, **options):
    return bhmix.unmix(data, 3, known_vertices=truth.vertices, **options)


def rmse(truth, maps):
    return float(np.sqrt(np.nanmean((truth.proportions.values - maps["proportion"].values) ** 2)))


@pytest.fixture(scope="module")
def image():
    truth, mask = scene((40, 25)), np.arange(1000).reshape(40, 25) % 37 != 0
    return truth, mask, unmix(truth, truth.data, spatial=True, mask=mask)


def test_an_image_gains_and_keeps_its_edges(image):
    truth, mask, fit = image
    plain, p = unmix(truth, truth.data, mask=mask), truth.proportions.values
    assert rmse(truth, fit.maps) < 0.7 * rmse(truth, plain.maps)
    assert ((fit.maps["lower"].values <= p) & (p <= fit.maps["upper"].values))[mask].mean() > 0.8
    jumps, found = (np.abs(np.diff(x, axis=0)) for x in (p, fit.proportions.values))
    assert np.nanmean(found[jumps > 0.4]) > 0.9 * jumps[jumps > 0.4].mean()


def test_shuffled_pixels_are_left_alone(image):
    pixels = np.random.default_rng(0).permutation(image[0].data.values.reshape(1000, -1))
    fits = [unmix(image[0], pixels.reshape(40, 25, -1), spatial=s) for s in (True, False)]
    assert "share nothing" in fits[0].notes[-1]
    assert metrics.proportion_rmse(*(fit.proportions for fit in fits)) < 0.005


def test_noise_that_neighbours_share_is_not_averaged_away():
    truth = scene((40, 25))
    noise = truth.data.values / scene((40, 25), 0).data.values
    data = scene((40, 25), 0).data * noise[::5, ::5].repeat(5, axis=0).repeat(5, axis=1)
    fits = [unmix(truth, data, spatial=spatial) for spatial in (True, False)]
    assert "noise in common" in fits[0].notes[-1]
    assert fits[0].maps["sd"].mean() > 0.85 * fits[1].maps["sd"].mean()


def test_blocks_and_dask_chunks_leave_no_seam(image, tmp_path):
    truth, mask, fit = image
    lazy = fit.infer(truth.data.chunk(y=13, x=12), mask=mask)
    assert_allclose(lazy["proportion"].compute(scheduler="sync"), fit.proportions, atol=1e-3)
    fit.save(tmp_path / "fit.nc")
    np.save(tmp_path / "x.npy", np.where(mask[..., None], truth.data, np.nan))
    files = [str(tmp_path / name) for name in ("fit.nc", "x.npy")]
    assert main(["apply", *files, "--block-size", "150", "-qo", str(tmp_path)]) == 0
    assert_allclose(xr.load_dataset(tmp_path / "maps.nc")["proportion"], fit.proportions, atol=1e-3)


def test_draws_hear_the_neighbours_and_a_table_is_unmixed_alone(image):
    truth, _, fit = image
    draws = fit.sample(truth.data[:8]).posterior["proportions"]
    assert_allclose(
        draws.std(["chain", "draw"]).mean(), fit.infer(truth.data[:8])["sd"].mean(), 0.1
    )
    with pytest.warns(bhmix.DataWarning, match="unmixed alone"):
        alone = fit.infer(truth.data.values[:8].reshape(200, -1))
    assert alone["sd"].mean() > 1.3 * draws.std(["chain", "draw"]).mean()


def test_a_table_is_ordered_by_its_coordinate(tmp_path):
    truth, order = scene(500), np.random.default_rng(0).permutation(500)
    frame = pd.DataFrame(truth.data.values, pd.Index(2.5 * np.arange(500), name="depth"))
    fit = bhmix.unmix(frame.values[order], 3, known_vertices=truth.vertices.values)
    spatial = bhmix.unmix(frame.iloc[order], 3, known_vertices=truth.vertices.values, spatial=True)
    errors = [
        metrics.proportion_rmse(truth.proportions[order], f.proportions) for f in (spatial, fit)
    ]
    assert errors[0] < 0.6 * errors[1] and "along depth" in spatial.notes[-1]
    array = xr.DataArray(frame.values[order], {"depth": frame.index[order]}, ("depth", "band"))
    lazy = spatial.infer(array.chunk(depth=130))["proportion"].compute(scheduler="sync")
    assert_allclose(lazy, spatial.proportions, atol=1e-3)
    spatial.save(tmp_path / "fit.nc")
    array.to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    files = [str(tmp_path / name) for name in ("fit.nc", "x.nc")]
    assert main(["apply", *files, "--block-size", "170", "-qo", str(tmp_path)]) == 0
    assert_allclose(pd.read_csv(tmp_path / "proportions.csv").iloc[:, 1:], lazy, atol=1e-3)


def test_data_with_no_neighbours_are_refused(image):
    with pytest.raises(ValueError, match="needs neighbours"):
        unmix(image[0], image[0].data, spatial=True, mask=np.indices((40, 25)).sum(axis=0) % 2)


def test_messages_along_a_gaussian_chain_are_exact():
    rng, rung, roughness = np.random.default_rng(0), 7, 1e-4
    mean, variance = rng.normal(0, 0.01, (1, 20)), rng.uniform(1e-4, 1e-3, (1, 20))
    steps, rungs = rng.uniform(0.5, 2, 19), np.eye(len(LADDER))
    law = Neighbours(rungs[[rung]], rungs[0], *map(np.array, (roughness, 0.0, 1.0)))
    heard, _ = belief_propagation.propagate(belief_propagation.Field(mean, variance, steps), law)
    own, difference = 1 / (variance[0] + roughness), np.diff(np.eye(20), axis=0)
    cov = np.linalg.inv(np.diag(own) + difference.T / (LADDER[rung] * steps) @ difference)
    assert_allclose(heard[0, 0] + own, 1 / np.diag(cov), rtol=1e-3)
    assert_allclose((heard[1, 0] + own * mean[0]) * np.diag(cov), cov @ (own * mean[0]), atol=1e-5)
