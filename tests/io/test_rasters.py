import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr
from files import write_tiff
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import bhmix

CUBE = np.random.default_rng(0).uniform(1, 2, (6, 7, 9))
GRID = np.linspace(400, 800, 9)
MATRIX = CUBE.reshape(42, 9, order="F").T


def write_matlab_73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_matlab_5(path, **variables):
    savemat(path, variables)


@pytest.mark.parametrize("write", [write_matlab_5, write_matlab_73])
@pytest.mark.parametrize(
    "variables",
    [{"cube": CUBE, "labels": CUBE[..., 0]}, {"Y": MATRIX, "nRow": 6, "nCol": 7, "nBand": 224}],
    ids=["cube", "matrix"],
)
def test_matlab(tmp_path, write, variables):
    write(tmp_path / "x.mat", wavelength=GRID, **variables)
    array = bhmix.read(tmp_path / "x.mat")
    assert_array_equal(array, CUBE)
    assert_array_equal(array["band"], GRID)


def test_ambiguity_names_the_option_that_settles_it(tmp_path):
    write_matlab_5(path := tmp_path / "x.mat", a=MATRIX, b=MATRIX + 1)
    with pytest.raises(ValueError, match="--variable"):
        bhmix.read(path)
    with pytest.raises(ValueError, match="--band-axis"):
        bhmix.read(path, "a")
    assert_array_equal(bhmix.read(path, "a", band_axis=0), MATRIX.T)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("engine", ["h5netcdf", "scipy", "zarr"])
def test_labelled_formats(tmp_path, engine):
    holed = np.where(CUBE > 1.95, np.nan, CUBE)
    coords = {"wavelength": ("wavelength", GRID, {"units": "nm"}), "lat": np.arange(6.0)}
    dataset = xr.Dataset({"r": (("wavelength", "lat", "lon"), holed.transpose(2, 0, 1))}, coords)
    dataset["r"].encoding = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -1}
    if engine == "zarr":
        dataset.to_zarr(tmp_path / "x.data", consolidated=False)
    else:
        dataset.to_netcdf(tmp_path / "x.data", engine=engine)
    array = bhmix.read(tmp_path / "x.data")
    assert array.dims == ("lat", "lon", "band") and array["band"].attrs["units"] == "nm"
    assert not array.variable._in_memory and "lat" in array.coords
    assert_allclose(array, holed, atol=1e-4)


def test_hdf5_and_npz_with_the_bands_first(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["scene/data"], file["meta/Wavelength"] = CUBE.transpose(2, 0, 1), GRID
    np.savez(tmp_path / "x.npz", data=CUBE.transpose(2, 0, 1), wavelengths=GRID)
    for name in ("x.h5", "x.npz"):
        assert_array_equal(bhmix.read(tmp_path / name), CUBE)
        assert_array_equal(bhmix.read(tmp_path / name)["band"], GRID)


def test_geotiff(tmp_path):
    stored = (1000 * CUBE).astype("i2")
    stored[0, 0], stored[..., 4], stored[1, 1, 1] = -9999, -9999, -5
    write_tiff(path := tmp_path / "x.tif", stored, nodata=-9999)
    with rasterio.open(path, "r+") as file:
        file.scales, file.descriptions = (
            [1e-3] * 9,
            [f"band {i} ({w} Nanometers)" for i, w in enumerate(GRID)],
        )
    array = bhmix.read(path)
    assert_allclose(
        array[1:3, 1:], np.where(stored == -9999, np.nan, stored / 1000)[1:3, 1:], rtol=1e-6
    )
    assert array[0, 0].isnull().all() and array["x"][0] == 1015
    assert_array_equal(array["band"], GRID)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x.npy", lambda path: np.save(path, CUBE)),
        ("x.npz", lambda path: np.savez(path, CUBE)),
        ("x.mat", lambda path: write_matlab_5(path, cube=CUBE)),
        ("y.mat", lambda path: write_matlab_73(path, cube=CUBE)),
        ("x.tif", lambda path: write_tiff(path, CUBE)),
        ("x.nc", lambda path: xr.DataArray(CUBE).to_netcdf(path, engine="h5netcdf")),
        ("y.nc", lambda path: xr.DataArray(CUBE).to_netcdf(path, engine="scipy")),
    ],
)
def test_truncated_files_are_refused_at_once(tmp_path, name, write):
    write(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-700])
    with pytest.raises(ValueError, match="truncated"):
        bhmix.read(path)


@pytest.mark.parametrize(("name", "save"), [("x.npy", np.save), ("x.npz", np.savez)])
def test_pickles_are_never_loaded(tmp_path, name, save):
    save(tmp_path / name, np.array([[{}, 1], [2, 3]], dtype=object))
    with pytest.raises(ValueError, match="pickled"):
        bhmix.read(tmp_path / name)


@pytest.mark.parametrize("has_coordinates", [True, False])
def test_large_maps_are_written_in_slabs_to_the_same_netcdf(tmp_path, monkeypatch, has_coordinates):
    layers = np.where(CUBE > 1.9, np.nan, CUBE).astype("f4").T.copy()  # as they lie on disk
    fields = {"proportion": (("y", "x", "vertex"), layers.T), "ess": (("y", "x"), layers[0].T)}
    coords = {"x": np.arange(7.0), "lat": (("y", "x"), CUBE[..., 0]), "vertex": list("abcdefghi")}
    maps = xr.Dataset(fields, coords if has_coordinates else {}, {"crs": "EPSG:32633"})
    bhmix.write(maps, tmp_path / "whole.nc")
    monkeypatch.setattr("bhmix.io.storable._MOST_BYTES_IN_MEMORY", 400)
    bhmix.write(maps, tmp_path / "slabs.nc")
    whole, slabs = (xr.load_dataset(tmp_path / f"{name}.nc") for name in ("whole", "slabs"))
    xr.testing.assert_identical(slabs, whole)
    assert list(slabs) == list(maps) and "spatial_ref" in slabs["ess"].encoding["coordinates"]
