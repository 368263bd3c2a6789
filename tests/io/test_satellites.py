"""Products as they are delivered, and polygons and rasters on their grids."""

import pickle
import shutil

import h5netcdf
import numpy as np
import pyogrio.raw
import pytest
import rasterio
import sample_product
import shapely
import xarray as xr
from files import TRANSFORM, write_tiff
from numpy.testing import assert_allclose, assert_array_equal

import bhmix
from bhmix.io.rasters.placement import Placement, cell_areas
from bhmix.io.regions import zones
from bhmix.io.source import open_source
from bhmix.prepare import references

STEM = "LC09_L2SP_193023_20240601_20240603_02_T1_"


@pytest.fixture(scope="module")
def safe(tmp_path_factory):
    folder = tmp_path_factory.mktemp("products") / "a.SAFE"
    return folder, sample_product.write_safe(folder, sample_product.true_cover()[0], 0)


def test_a_safe_folder_is_scaled_masked_and_on_one_grid(safe):
    folder, wanted = safe[0], safe[1].copy()
    wanted[sample_product.CLOUD] = np.nan
    for path in (folder, folder / "MTD_MSIL2A.xml"):
        cube = pickle.loads(pickle.dumps(bhmix.read(path)))
        assert_allclose(cube[7:31, 3:][..., cube["good_band"].values], wanted[7:31, 3:], atol=1e-4)
    assert cube["band_name"].values.tolist()[6:9] == ["B8", "B8A", "B9"]
    assert (cube["band"][7], cube["fwhm"][7], cube.attrs["transform"][0]) == (864.7, 21, 20)
    with pytest.raises(ValueError, match="states its own scale"):
        bhmix.read(folder, offset=-0.1)


def test_what_a_product_lacks_is_said(safe, tmp_path):
    for file in safe[0].rglob("*_B0[2348]_*.jp2"):
        shutil.copy(file, tmp_path)
    with pytest.warns(bhmix.DataWarning, match="offset may be missing"):
        cube = bhmix.read(tmp_path)
    assert "SCL is missing" in cube.attrs["notes"] and "lacks the bands B5" in cube.attrs["notes"]
    stated = bhmix.read(tmp_path, scale=1e-4, offset=-0.1)
    assert_allclose(stated[0, 0], safe[1][0, 0, [0, 1, 2, 6]], atol=1e-4)
    covers = xr.DataArray(
        list(sample_product.COVERS.values()),
        {"band": list(sample_product.STEPS)},
        ("sample", "band"),
    )
    with pytest.raises(ValueError, match=r"lacks the band 'B05'.* known_vertices needs"):
        bhmix.unmix(stated, mixing="linear", known_vertices=covers)


def test_landsat_takes_the_scales_of_level_2_and_no_other_layer(tmp_path):
    groups = {
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": (2.75e-5, -0.2),
        "LEVEL1_RADIOMETRIC_RESCALING": (2e-5, -0.1),
    }
    text, stored = "", np.full((2, 4, 1), 10_000, "u2")
    stored[0, 0] = 0
    for group, (gain, offset) in groups.items():
        lines = (
            f"REFLECTANCE_MULT_BAND_{n} = {gain}\nREFLECTANCE_ADD_BAND_{n} = {offset}\n"
            for n in (4, 5)
        )
        text += f"GROUP = {group}\n{''.join(lines)}END_GROUP = {group}\n"
    (tmp_path / f"{STEM}MTL.txt").write_text(text)
    for name in ("SR_B4", "SR_B5", "ST_B10", "SR_QA_AEROSOL"):
        write_tiff(tmp_path / f"{STEM}{name}.TIF", stored)
    # Clear land, cloud, cloud shadow and water.
    write_tiff(
        tmp_path / f"{STEM}QA_PIXEL.TIF",
        np.tile([21824, 22280, 23888, 21952], (2, 1)).astype("u2")[..., None],
    )
    cube = bhmix.read(tmp_path)
    assert_allclose(
        cube[..., 1], [[np.nan] * 3 + [0.075], [0.075, np.nan, np.nan, 0.075]], atol=1e-6
    )
    assert cube["band"].values.tolist() == [654.5, 865]


def write_emit(path, name, values):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = dict(
            zip(
                ("downtrack", "crosstrack", "bands", "ortho_y", "ortho_x"),
                (*values.shape, 3, 2),
                strict=True,
            )
        )
        file.attrs.update(geotransform=[10.0, 0.001, 0, 60.0, 0, -0.001], spatial_ref="EPSG:4326")
        file.create_variable(name, ("downtrack", "crosstrack", "bands"), data=values)
        for axis, table in {"x": [[1, 1], [2, 2], [3, 0]], "y": [[1, 2], [1, 2], [2, 0]]}.items():
            file.create_variable(
                f"location/glt_{axis}", ("ortho_y", "ortho_x"), data=np.array(table, "i4")
            )


def test_emits_lookup_table_places_the_maps(tmp_path):
    pure, share = np.random.default_rng(0).random((2, 8)), np.arange(6).reshape(2, 3, 1) / 5
    flags = np.zeros((2, 3, 8), "f4")
    flags[1, 1, 0] = flags[0, 0, 2] = 1  # a cloud, and water
    write_emit(
        tmp_path / "EMIT_L2A_RFL_001_a.nc", "reflectance", share * pure[0] + (1 - share) * pure[1]
    )
    write_emit(tmp_path / "EMIT_L2A_MASK_001_a.nc", "mask", flags)
    fit = bhmix.unmix(tmp_path, mixing="linear", known_vertices=pure, progress=False)
    fit.save(tmp_path / "fit.nc")
    bhmix.write(bhmix.load(tmp_path / "fit.nc").proportions, tmp_path / "cover.tif")
    with rasterio.open(tmp_path / "cover.tif") as file:
        assert_allclose(file.read(1), [[0, 0.6], [0.2, -9999], [1, -9999]], atol=0.01)
        assert file.crs == "EPSG:4326" and file.transform.f == 60
    assert_allclose(fit.areas()["area"][0, 0], 1.8 * 111.41 * 55.8, rtol=0.01)


@pytest.mark.parametrize(
    ("crs", "transform", "area"),
    [
        ("EPSG:32633", (20, 0, 3e5, 0, -20, 5e6), 400),
        ("EPSG:2263", (10, 0, 1e6, 0, -10, 2e5), 9.2903),  # in feet
        ("EPSG:3857", (20, 0, 0, 0, -20, 8_399_738), 100.34),  # at 60° north
        ("EPSG:4326", (1, 0, 179.5, 0, -180, 90), 5.100656e14 / 360),  # from pole to pole
    ],
)
def test_a_cell_has_its_area_on_the_ground(crs, transform, area):
    assert_allclose(cell_areas(Placement(crs, transform, (1, 2)), np.arange(1)), area, rtol=1e-3)


@pytest.fixture
def scene(tmp_path):
    write_tiff(tmp_path / "scene.tif", np.ones((4, 6, 3), "f4"))
    return bhmix.read(tmp_path / "scene.tif")


def write_shapes(path, shapes, crs="EPSG:32633", **columns):
    arrays = [np.array(each) for each in columns.values()]
    pyogrio.raw.write(
        path,
        shapely.to_wkb(shapes),
        arrays,
        list(columns),
        crs=crs,
        geometry_type=shapes[0].geom_type,
    )
    return path


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_polygons_and_points_come_to_the_scenes_grid(scene, tmp_path, suffix):
    boxes = [shapely.box(1000, 8940, 1060, 9000), shapely.box(1120, 8880, 1180, 8910)]
    path = write_shapes(tmp_path / f"a{suffix}", boxes, cover=["wood", "bog"], owner=["x", "y"])
    found = zones.zones_on(scene, f"{path}:cover", "by")
    assert found.names.tolist() == ["wood", "bog"]
    assert [np.flatnonzero(found.codes == k).tolist() for k in (0, 1)] == [[0, 1, 6, 7], [22, 23]]
    with pytest.raises(ValueError, match=r"several attributes .* 'cover', 'owner'"):
        zones.zones_on(scene, path, "by")
    point = write_shapes(tmp_path / f"b{suffix}", [shapely.Point(1095, 8965)], code=[7])
    assert np.flatnonzero(~np.isnan(open_source(scene, mask=point).load()[:, 0])).tolist() == [9]


def test_shapes_that_cannot_be_placed_are_refused(scene, tmp_path):
    far = write_shapes(tmp_path / "far.shp", [shapely.box(0, 0, 9, 9)], cover=["wood"])
    with pytest.raises(ValueError, match="miss the scene"):
        open_source(scene, mask=far)
    with pytest.raises(ValueError, match="data have no coordinate system"):
        open_source(scene.values, mask=far)
    far.with_suffix(".prj").unlink()
    with pytest.raises(ValueError, match=r"far\.shp has no coordinate system"):
        open_source(scene, mask=far)


def test_a_mask_is_applied_where_it_lies(scene, tmp_path):
    place = {"crs": "EPSG:32633", "transform": TRANSFORM * rasterio.Affine(2, 0, 4, 0, 2, 0)}
    with rasterio.open(
        tmp_path / "mask.tif", "w", "GTiff", 6, 4, 1, dtype="uint8", **place
    ) as file:
        file.write(np.tile(np.arange(4)[:, None] == 0, 6).astype("u1"), 1)
    kept = open_source(scene, mask=tmp_path / "mask.tif").array["included"]
    assert np.flatnonzero(kept).tolist() == [4, 5, 10, 11]


@pytest.mark.parametrize("suffix", [".tif", ".img"])
@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
def test_written_maps_open_in_place(tmp_path, suffix, order):
    coords = {"lat": [50.5, 51.5], "lon": [3.0, 5, 7], "vertex": ["a", "b"]}
    field = xr.DataArray(np.arange(12.0).reshape(2, 3, 2), coords, name="proportion")
    bhmix.write(field.transpose(*order, "vertex"), tmp_path / f"a{suffix}")
    with rasterio.open(tmp_path / f"a{suffix}") as file:
        assert file.descriptions == ("a", "b") and file.crs.is_geographic
        assert_array_equal(next(file.sample([(7, 50.5)])), field.sel(lat=50.5, lon=7))
        assert tuple(file.bounds) == (2, 50, 8, 52)


def test_a_bands_number_is_a_name_and_never_a_position():
    data = xr.Dataset(
        {name: (("y", "x"), np.ones((2, 2))) for name in ("B02", "B04", "B8A", "SCL")}
    )
    known = xr.DataArray([[1.0, 2, 3]], {"band": ["B8A", "B3", "B2"]}, ("sample", "band"))
    found, _ = references.on_bands(open_source(known), open_source(data).bands, "it")
    assert_array_equal(found.load(), [[3, np.nan, 1]])


def test_zeros_in_water_bands_are_gaps_and_those_between_peaks_are_values():
    nm = np.arange(400, 2500, 20.0)
    soil, peak = 0.2 + nm / 1e4, np.maximum(1 - ((nm - 1500) / 900) ** 2, 0)
    blocked = (nm > 1340) & (nm < 1450)
    library = xr.DataArray([soil * ~blocked, peak], {"band": nm}, ("sample", "band"))
    found = references.without_zeroed_bands(open_source(library), "it")[0].load()
    assert_array_equal(found, [np.where(blocked, np.nan, soil), peak])
