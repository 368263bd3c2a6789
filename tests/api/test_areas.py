"""Scenes: endmembers from the image, shade, names, areas and their change."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import sample_product
import xarray as xr
from numpy.testing import assert_allclose

import bhmix
from bhmix.cli import main
from bhmix.inference.uncertainty import spatial_sums
from bhmix.io.source import open_source
from bhmix.prepare.problem import KnownParts, prepare

PURE = np.array(list(sample_product.COVERS.values()))
NM = [492, 560, 665, 704, 740, 783, 833, 865, 1614, 2202.0]
TRUE = sample_product.true_cover()[:, :16, 14:30]


def linear(data, **options):
    return bhmix.unmix(data, grid=NM, mixing="linear", progress=False, **options)


def noisy(cover, seed=0):
    return np.random.default_rng(seed).normal(cover @ PURE, 0.002)


@pytest.fixture(scope="module")
def dates():
    return linear({"a": noisy(TRUE[0]), "b": noisy(TRUE[1], 1)}, known_vertices=PURE)


def test_two_commands_lead_from_products_to_hectares(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bhmix.cli.commands._write_report", lambda *_: 1 / 0)
    monkeypatch.setattr("bhmix.cli.commands._draw_maps", lambda *_: None)
    sample_product.write()
    # The report fails, and the fit and the maps survive that.
    assert (
        main(
            [
                "unmix",
                "june.SAFE",
                "--library",
                "june.SAFE",
                "--classes",
                "patches.geojson",
                "-o",
                "fit",
                "-q",
            ]
        )
        == 1
    )
    assert (tmp_path / "fit/proportions.tif").exists()
    assert (
        main(
            [
                "apply",
                "fit/fit.nc",
                "june.SAFE",
                "august.SAFE",
                "--by",
                "estates.geojson",
                "-o",
                "out",
                "-q",
            ]
        )
        == 0
    )
    true = sample_product.true_cover()
    true[:, *sample_product.CLOUD] = np.nan
    with rasterio.open("out/change.tif") as file:
        change = np.moveaxis(file.read(masked=True).filled(np.nan), 0, -1)
    assert np.nanmean(np.abs(change - (true[1] - true[0]))) < 0.02
    found = pd.read_csv("out/areas.csv").query("input == 'august' and group == 'east'")
    hectares = 0.04 * np.nansum(true[:, :, 18:], axis=(1, 2))
    assert_allclose(found["area_ha"], hectares[1], atol=0.3)
    assert_allclose(found["change_ha"], hectares[1] - hectares[0], atol=0.15)


def test_areas_are_a_census_and_their_change_is_paired(dates):
    zones = np.tile(np.arange(16) // 8, (16, 1))
    found = dates.areas(by=zones)
    true = np.array([[each[zones == k].sum(axis=0) for k in (0, 1)] for each in TRUE])
    assert found.attrs["units"] == "pixels" and (found["mapped"] - 128).max() < 1e-3
    assert ((found["lower"] <= true) & (true <= found["upper"])).mean() > 0.8
    later, change = found.sel(input="b"), true[1] - true[0]
    assert ((later["change_lower"] <= change) & (change <= later["change_upper"])).mean() > 0.8
    assert (later["change_upper"] - later["change_lower"]).sel(vertex="v1").max() < 1
    stack = xr.DataArray([noisy(TRUE[0]), noisy(TRUE[1], 1)], dims=("time", "y", "x", "band"))
    assert_allclose(dates.areas(stack, by=zones)["change"], found["change"], atol=0.2)


def test_scenes_that_overlap_change_where_they_do(dates):
    def placed(values, west):
        coords = {"y": 9000 - 20.0 * np.arange(16), "x": west + 20.0 * np.arange(values.shape[1])}
        return xr.DataArray(values, coords, ("y", "x", "band"), attrs={"crs": "EPSG:32633"})

    before, after = noisy(TRUE[0]), noisy(TRUE[1], 1)[:, 10:]
    with pytest.warns(bhmix.FitWarning, match="results for different pixels"):
        found = dates.areas({"a": placed(before, 5e5), "b": placed(after, 500_200)})
    assert_allclose(
        found["change"][1, 0] / 400, (TRUE[1] - TRUE[0])[:, 10:].sum(axis=(0, 1)), atol=0.5
    )
    with pytest.warns(bhmix.FitWarning) as caught:
        apart = dates.areas({"a": placed(before, 5e5), "b": placed(after, 500_207)})
    assert apart["change"][1].isnull().all() and "shares no pixels" in str(caught[0].message)


@pytest.mark.parametrize(("side", "variance"), [(1, 64**2), (16, 16 * 256**2)])
def test_errors_that_neighbours_share_do_not_average_away(side, variance):
    """For independent tiles of that side, each with an error of length 1 in all its pixels."""
    rng, found = np.random.default_rng(0), []
    places = np.vstack([np.zeros(64**2, int), np.indices((64, 64)).reshape(2, -1)])
    for _ in range(40):
        errors = rng.normal(0, 0.5, (64 // side, 64 // side, 4)).repeat(side, 0).repeat(side, 1)
        strip = spatial_sums.within_strip(spatial_sums.Tiles(places, errors.reshape(-1, 1, 4)), 1)
        found.append(spatial_sums.largest_variance([strip], 1).item())
    assert 0.95 < np.mean(found) / variance < 1.5


def test_a_vertex_of_zeros_is_shade_and_otherwise_there_is_a_brightness():
    rng = np.random.default_rng(0)
    light, cover = rng.uniform(0.5, 1, (60, 1)), rng.dirichlet([1, 1], 60)
    data, known = rng.normal(light * cover @ PURE[:2], 0.001), np.vstack([0 * PURE[0], PURE[:2]])
    lit = linear(data, known_vertices=PURE[:2])
    assert_allclose(lit.maps["brightness"], light[:, 0], atol=0.02)
    library = {
        name: each * rng.lognormal(0, 0.01, (4, 10))
        for name, each in zip("sab", known, strict=True)
    }
    for fit in (linear(data, known_vertices=known), linear(data, library=library)):
        assert "brightness" not in fit.maps
        assert_allclose(fit.proportions, np.column_stack([1 - light, light * cover]), atol=0.04)


def test_shaded_land_is_no_water():
    rng = np.random.default_rng(0)
    cover = np.vstack([np.pad(rng.dirichlet([1, 1], 180), ((0, 0), (0, 1))), np.eye(3)[[2] * 20]])
    pure = PURE * [[1], [1], [0.3]]
    members = rng.lognormal(0, 0.1, (208, 3, 10)) * pure
    data = np.einsum("na,nab->nb", cover, members[8:]) * rng.uniform(0.5, 1, (200, 1))
    library = dict(zip("abc", members[:8].swapaxes(0, 1), strict=True))
    water = linear(rng.normal(data, 0.002), library=library).proportions[:, 2]
    assert water[:180].mean() < 0.03 and water[180:].mean() > 0.9


def test_vertices_are_matched_across_grids_and_units_and_renamed(dates, tmp_path):
    fine = np.arange(400, 2400, 5.0)
    curves = [100 * np.interp(fine, NM, each) for each in (*PURE[::-1], PURE.mean(axis=0))]
    library = pd.DataFrame(curves, ["lake", "sand", "wood", "mud"], fine / 1000)
    table = dates.match(library)
    assert list(table) == ["vertex", "rank", "name", "angle"] and len(table) == 12
    best = table.query("rank == 1")
    assert best["name"].tolist() == ["wood", "sand", "lake"] and best["angle"].max() < 0.05
    assert dates.match(library, classes=list("wlll"))["name"].tolist()[::2] == ["l", "l", "w"]
    dates.rename({"v1": "wood"}).save(tmp_path / "fit.nc")
    loaded = bhmix.load(tmp_path / "fit.nc")
    assert loaded.proportions["a"]["vertex"][0] == loaded.vertices["vertex"][0] == "wood"
    assert dates.vertices["vertex"][0] == "v1"
    with pytest.raises(ValueError, match="Two vertices would be called 'v2'"):
        dates.rename({"v1": "v2"})


def test_the_command_line_names_vertices_and_takes_a_format(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bhmix.cli.commands._write_report", lambda *_: None)
    np.save("x.npy", 1e4 * noisy(TRUE[0]))
    np.save("v.npy", PURE)
    pd.DataFrame(PURE, list(sample_product.COVERS), NM).to_csv("library.csv")
    words = (
        "unmix x.npy --mixing linear --known-vertices v.npy --name-from library.csv --format csv"
    )
    assert (
        main(
            [
                *words.split(),
                "--scale",
                "1e-4",
                "--wavelengths",
                ",".join(map(str, NM)),
                "-qo",
                "out",
            ]
        )
        == 0
    )
    found = pd.read_csv("out/proportions.csv")
    assert_allclose(found[list(sample_product.COVERS)], TRUE[0][found["y"], found["x"]], atol=0.05)


@pytest.mark.parametrize("is_smooth", [True, False])
def test_few_counts_are_pooled_where_neighbours_are_alike(is_smooth):
    rng, cover = np.random.default_rng(0), sample_product.true_cover()[0]
    if not is_smooth:
        cover = rng.permutation(cover.reshape(-1, 3)).reshape(cover.shape)
    peaks = np.exp(-(((np.arange(40) - np.array([[8], [20], [32]])) / 4) ** 2))
    counts = rng.poisson(30 * cover @ (peaks / peaks.sum(axis=1, keepdims=True)))
    asked = {"mixing": "linear", "alpha": 0, "noise": "counts"}
    problem, notes = prepare(open_source(counts), KnownParts(), 3, asked).problem(lambda: None)
    assert problem.training.pooled == (9 if is_smooth else 1) and len(notes) == is_smooth
    assert (problem.training.sample.values * problem.training.exposure).sum() == pytest.approx(
        counts.sum()
    )
