"""Satellite products, and the conventions of containers and rasters."""

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from files import write_tiff
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

import bhmix
from bhmix.io import writing
from bhmix.io.source import open_source

GRID = np.linspace(450, 950, 6)
STORED = np.random.default_rng(0).integers(100, 9000, (4, 5, 6)).astype("i2")
CUBE = STORED / 1e4
LAT = np.linspace(40, 41, 20).reshape(4, 5)


def with_corner(cube, value):
    changed = cube.copy()
    changed[0, 0] = value
    return changed


GAPPED = with_corner(CUBE, np.nan)


def write_maps(folder, array):
    source = open_source(array)
    field = source.label(np.ones(source.size, "f4"))
    proportion = field.expand_dims(vertex=["a"], axis=-1)
    maps = xr.Dataset({"proportion": proportion, "residual": field}, attrs=source.georeference)
    (folder := folder / "out").mkdir()
    writing.write_maps(folder, maps)
    return folder


def test_prisma(tmp_path):
    stored = np.moveaxis(with_corner(STORED, 0), -1, 1).astype("u2")
    with h5py.File(tmp_path / "x.he5", "w") as file:
        for part, bands in (("Vnir", [2, 1, 0, 0]), ("Swir", [5, 4, 3, 3])):
            file[f"HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/{part.upper()}_Cube"] = stored[:, bands]
            file.attrs[f"List_Cw_{part}"] = GRID[bands] * [1, 1, 1, 0]
            file.attrs.update({f"L2Scale{part}Min": 0, f"L2Scale{part}Max": 6.5535})
        file["HDFEOS/SWATHS/PRS_L2D_HCO/Geolocation Fields/Latitude"] = LAT
        corners = {"ULcorner_easting": 15, "ULcorner_northing": 985, "LRcorner_easting": 135}
        corners["LRcorner_northing"] = 895
        file.attrs.update({f"Product_{k}": v for k, v in corners.items()} | {"Epsg_Code": 32632})
    array = bhmix.read(tmp_path / "x.he5")
    assert_allclose(array, GAPPED, rtol=1e-5)
    assert_allclose(array["band"], GRID)
    assert array.attrs["transform"] == (30, 0, 0, 0, -30, 1000)
    maps = xr.load_dataset(write_maps(tmp_path, array) / "maps.nc", decode_coords="all")
    assert_allclose(maps["latitude"], LAT)
    assert maps["proportion"]["spatial_ref"].attrs["spatial_ref"] == "EPSG:32632"


def test_neon(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        group = file.create_group("SJER/Reflectance")
        group["Reflectance_Data"] = with_corner(STORED, -9999)
        group["Reflectance_Data"].attrs.update(Scale_Factor=1e4, Data_Ignore_Value=-9999.0)
        group.attrs["Band_Window_1_Nanometers"] = [600, 700]
        group["Metadata/Spectral_Data/Wavelength"] = GRID
        group["Metadata/Coordinate_System/EPSG Code"] = "32611"
        group["Metadata/Coordinate_System/Map_Info"] = (
            "UTM, 1, 1, 500, 900, 1, 1, 11, North, WGS-84"
        )
    array = bhmix.read(tmp_path / "x.h5")
    assert_allclose(array, GAPPED, rtol=1e-6)
    assert_array_equal(array["good_band"], GRID != 650)
    assert (array.attrs["crs"], array.attrs["transform"]) == ("EPSG:32611", (1, 0, 500, 0, -1, 900))


def write_groups(path, groups):
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")
    return bhmix.read(path)


def test_emit(tmp_path):
    plane = "downtrack", "crosstrack"
    about = {"wavelengths": ("bands", GRID), "good_wavelengths": ("bands", 1.0 * (GRID != 650))}
    groups = {
        "/": xr.Dataset({"reflectance": ((*plane, "bands"), CUBE)}),
        "sensor_band_parameters": xr.Dataset(about),
        "location": xr.Dataset({"lat": (plane, LAT)}),
    }
    array = write_groups(tmp_path / "x.nc", groups)
    assert_allclose(array["band"], GRID)
    assert_array_equal(array["good_band"], GRID != 650)
    assert_allclose(xr.load_dataset(write_maps(tmp_path, array) / "maps.nc")["lat"], LAT)


def test_ocean_colour_takes_the_wavelengths_of_its_own_dimension(tmp_path):
    about = {"wavelength": ("number_of_bands", GRID + 7), "wavelength_3d": ("wavelength_3d", GRID)}
    groups = {
        "geophysical_data": xr.Dataset({"Rrs": (("lines", "pixels", "wavelength_3d"), CUBE)}),
        "sensor_band_parameters": xr.Dataset(about),
    }
    assert_allclose(write_groups(tmp_path / "x.nc", groups)["band"], GRID)


def test_a_variable_for_each_band(tmp_path):
    bands = {f"Rrs_{GRID[j]:.0f}": (("y", "x"), CUBE[..., j]) for j in range(6)[::-1]}
    array = write_groups(tmp_path / "x.nc", {"/": xr.Dataset(bands)})
    assert_allclose(array, CUBE)
    assert_allclose(array["band"], GRID)


@pytest.mark.parametrize(
    ("stored", "attrs"), [(20000, {"valid_range": np.array([0, 10000], "i2")}), (-32767, {})]
)
def test_cf_limits_default_fills_and_calendars(tmp_path, stored, attrs):
    time = ("time", np.arange(4), {"units": "days since 2001-02-28", "calendar": "360_day"})
    variable = ("time", "x", "wavelength"), with_corner(STORED, stored), attrs
    cube = xr.Dataset({"r": variable}, {"time": time, "wavelength": GRID})
    assert_allclose(write_groups(tmp_path / "x.nc", {"/": cube}) / 1e4, GAPPED, rtol=1e-6)


@pytest.mark.parametrize("name", ["x.h5", "x.zarr"])
def test_fill_and_scale_in_plain_groups(tmp_path, name):
    stored, attrs = with_corner(STORED, 9999), {"missing_value": 9999, "scale_factor": 1e-4}
    if name == "x.zarr":
        group = zarr.open_group(tmp_path / name).create_group("scene")
        group.create_array("cube", data=stored).attrs.update(attrs)
    else:
        with h5py.File(tmp_path / name, "w") as file:
            file.create_dataset("scene/cube", data=stored).attrs.update(attrs)
    assert_allclose(bhmix.read(tmp_path / name), GAPPED, rtol=1e-6)


def test_nexus(tmp_path):
    with h5py.File(tmp_path / "x.nxs", "w") as file:
        group = file.create_group("entry/data")
        group.attrs.update(NX_class="NXdata", signal="counts", axes=["energy", ".", "."])
        group["counts"], group["energy"] = np.moveaxis(CUBE, -1, 0), GRID
        file["entry/instrument/dark"] = np.zeros((9, 9, 9))
    array = bhmix.read(tmp_path / "x.nxs")
    assert_allclose(array, CUBE)
    assert_allclose(array["band"], GRID)


HEADER = "ENVI\nsamples=5\nlines=4\nbands=6\ndata type=2\ninterleave=bip\nbyte order=0\n"


def write_envi(folder, more, raw=None):
    (folder / "x.hdr").write_text(HEADER + more)
    (folder / "x.img").write_bytes(raw or STORED.tobytes())
    return folder / "x.hdr"


def test_envi_frame_offsets_and_reflectance_gains(tmp_path):
    raw = b"".join(b"head" + line.tobytes() + b"to" for line in STORED)
    gains = ", ".join(["1e-4"] * 6)
    more = f"major frame offsets = {{4, 2}}\ndata reflectance gain values = {{{gains}}}\n"
    assert_allclose(bhmix.read(write_envi(tmp_path, more, raw)), CUBE, rtol=1e-6)


def test_envi_in_feet(tmp_path):
    more = "map info = {UTM, 1, 1, 9, 9, 3, 3, 11, North, North America 1983, units=Feet}\n"
    crs = rasterio.CRS.from_user_input(bhmix.read(write_envi(tmp_path, more)).attrs["crs"])
    assert crs.linear_units_factor[1] == pytest.approx(0.3048) and "NAD83" in crs.to_proj4()


def test_the_header_of_another_file_is_not_applied(tmp_path):
    write_envi(tmp_path, "reflectance scale factor = 10000\n")
    write_tiff(tmp_path / "x.tif", CUBE)
    array = bhmix.read(tmp_path / "x.tif")
    assert_allclose(array, CUBE)
    assert "describes another file" in array.attrs["notes"]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_ground_control_points_reach_the_maps(tmp_path):
    points = [rasterio.control.GroundControlPoint(r, c, 9 + c, 50 - r) for r, c in np.ndindex(2, 2)]
    profile = {"gcps": points, "crs": "EPSG:4326", "dtype": "int16"}
    with rasterio.open(tmp_path / "x.tif", "w", "GTiff", 5, 4, 6, **profile) as file:
        file.write(np.moveaxis(STORED, -1, 0))
    with rasterio.open(write_maps(tmp_path, tmp_path / "x.tif") / "proportions.tif") as file:
        assert [(p.x, p.y) for p in file.gcps[0]] == [(p.x, p.y) for p in points]
        assert file.gcps[1].to_epsg() == 4326


def test_alpha_is_a_mask_unless_it_holds_data(tmp_path):
    write_tiff(tmp_path / "x.tif", four := (STORED[..., :4] // 40).astype("u1"))
    assert_array_equal(bhmix.read(tmp_path / "x.tif"), four)
    write_tiff(tmp_path / "x.tif", np.dstack([STORED, with_corner(np.full((4, 5), 255, "i2"), 0)]))
    with rasterio.open(tmp_path / "x.tif", "r+") as file:
        file.colorinterp = [*file.colorinterp[:-1], rasterio.enums.ColorInterp.alpha]
    assert_allclose(bhmix.read(tmp_path / "x.tif") / 1e4, GAPPED, rtol=1e-6)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"<!DOCTYPE html><html>Log in", "web page"),
        (b"version https://git-lfs.github.com/spec/v1", "LFS pointer"),
        (b"\x0e\x03\x13\x01 and so on", "HDF4"),
    ],
)
def test_a_whole_file_of_another_kind_is_not_called_damaged(tmp_path, content, cause):
    (tmp_path / "x.nc").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        bhmix.read(tmp_path / "x.nc")


def test_an_undeclared_fill_is_named():
    with pytest.raises(ValueError, match="-9999 looks like a fill"):
        bhmix.unmix(np.where(STORED > 3000, CUBE, -9999), 3)


SMALL, POSITIONS = np.arange(24.0).reshape(2, 3, 4), 450 + 20.0 * np.arange(4)


def test_unsigned_numbers_stored_with_a_sign_and_a_time_in_months(tmp_path):
    stored = np.where(SMALL == 0, 65535, 2500 * SMALL).astype("u2").view("i2")
    attrs = {"_Unsigned": "true", "_FillValue": np.int16(-1), "valid_range": np.int16([0, -6])}
    coords = {
        "time": ("time", [0.5, 1.5], {"units": "months since 1960-01-01"}),
        "wavelength": POSITIONS,
    }
    cube = xr.DataArray(stored, coords, ("time", "x", "wavelength"), "r", attrs)
    cube.to_netcdf(tmp_path / "x.nc", engine="h5netcdf")
    found = bhmix.read(tmp_path / "x.nc")
    assert_allclose(found, np.where(SMALL == 0, np.nan, 2500 * SMALL))
    assert_allclose(found["time"], [0.5, 1.5])


@pytest.mark.parametrize("numbers", [(1, 2), (2, 1)])
def test_nexus_axes_may_be_numbered_from_either_end(tmp_path, numbers):
    with h5py.File(tmp_path / "x.nxs", "w") as file:
        group = file.create_group("entry/data")
        group.attrs["NX_class"] = "NXdata"
        group.create_dataset("counts", data=SMALL[0]).attrs["signal"] = 1
        for name, points, number in zip(
            ("energy", "angle"), (POSITIONS, [1, 2, 4]), numbers, strict=True
        ):
            group.create_dataset(name, data=points).attrs["axis"] = number
    assert_allclose(bhmix.read(tmp_path / "x.nxs")["band"], POSITIONS)


def test_hyperspys_axes_have_an_offset_and_a_scale(tmp_path):
    with h5py.File(tmp_path / "x.hspy", "w") as file:
        file["Experiments/a/data"] = SMALL
        for i, (offset, scale) in enumerate([(0, 0.5), (0, 0.5), (450, 20)]):
            axis = file.create_group(f"Experiments/a/axis-{i}")
            axis.attrs.update(offset=offset, scale=scale, units="eV", navigate=i < 2)
    found = bhmix.read(tmp_path / "x.hspy")
    assert_allclose(found, SMALL)
    assert_allclose(found["band"], POSITIONS)


def test_a_matlab_dataset_object_has_its_scale_and_labels(tmp_path):
    scales, labels = np.full((2, 2, 2), "", object)
    scales[1, 0], labels[0, 0] = POSITIONS[None], np.array(["ash", "elm", "oak"])
    record = np.array(
        [[(SMALL[0], labels, scales)]], [(name, object) for name in ("data", "label", "axisscale")]
    )
    savemat(tmp_path / "x.mat", {"trees": MatlabObject(record, "dataset")})
    found = bhmix.read(tmp_path / "x.mat")
    assert_allclose(found["band"], POSITIONS)
    assert list(found["sample"]) == ["ash", "elm", "oak"]
