"""netCDF and Zarr, through xarray."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io import arrays
from bhmix.io.arrays import WAVELENGTH_NAMES, Window, with_note
from bhmix.io.containers.stores import choose_band_axis
from bhmix.io.labelled import find_band_dim, standardise

_GOOD_BANDS = ("good_wavelengths", "bbl", "good_band")


def is_netcdf(path: Path) -> bool:
    """Whether an HDF5 file names the dimensions of any of its arrays."""
    import h5py

    with h5py.File(path) as file:
        return bool(file.visititems(lambda _, node: "DIMENSION_LIST" in node.attrs or None))


def _open(path: Path, engine: str) -> dict[str, xr.DataArray]:
    options: dict[str, Any] = {"engine": engine, "decode_coords": "all", "cache": False}
    try:
        if engine == "scipy":
            groups = {"/": xr.open_dataset(path, mmap=False, **options)}
        else:
            options |= {"consolidated": False} if engine == "zarr" else {"phony_dims": "access"}
            groups = xr.open_groups(path, **options)
    except (ValueError, TypeError, IndexError) as error:
        raise OSError(error) from error
    return {
        f"{group}/{name}".strip("/"): dataset[name]
        for group, dataset in groups.items()
        for name in dataset.variables
        if dataset[name].dtype.kind in "biuf"
    }


def _vector(
    found: dict[str, xr.DataArray], names: tuple[str, ...], sizes: Any
) -> xr.DataArray | None:
    for path, array in found.items():
        if path.rpartition("/")[2].lower() in names and array.ndim == 1 and array.size in sizes:
            return array
    return None


def _window(variable: xr.Variable, window: Window) -> np.ndarray:
    return variable[window].values


def _georeference(array: xr.DataArray) -> dict[str, Any]:
    attrs = {name: array.attrs[name] for name in ("crs", "transform") if name in array.attrs}
    for coordinate in array.coords.values():
        if "crs_wkt" in coordinate.attrs:
            attrs["crs"] = coordinate.attrs["crs_wkt"]
        if "GeoTransform" in coordinate.attrs:
            numbers = list(map(float, coordinate.attrs["GeoTransform"].split()))
            attrs["transform"] = tuple(numbers[i] for i in (1, 2, 0, 4, 5, 3))
    return attrs


def read(path: Path, engine: str, variable: str | None, band_axis: int | None) -> xr.DataArray:
    found = _open(path.resolve(), engine)
    name = arrays.choose_variable({n: array.shape for n, array in found.items()}, variable, path)
    array, notes = found[name], [f"The variable '{name}' was read."]
    dim = find_band_dim(array) if band_axis is None else None
    if dim is None:
        grid = _vector(found, WAVELENGTH_NAMES, array.shape)
        axis = choose_band_axis(array.shape, band_axis, set() if grid is None else {grid.size})
        dim = array.dims[-1 if axis is None else axis]
        if axis is None and grid is None and str(dim).lower() in ("x", "lon", "longitude"):
            if array.ndim != 3:
                raise ValueError(
                    f"Say which of {array.dims} holds the bands: band_axis= (--band-axis)."
                )
            dim = array.dims[0]
        notes.append(f"The dimension '{dim}' was taken for the bands.")
    size = {array.sizes[dim]}
    if (
        grid := _vector(found, WAVELENGTH_NAMES, size)
    ) is not None and grid.name not in array.coords:
        array = array.assign_coords(wavelength=(dim, grid.values, grid.attrs))
    if (good := _vector(found, _GOOD_BANDS, size)) is not None:
        array = array.assign_coords(good_band=(dim, good.values != 0))
    array = standardise(array, dim)

    dims = [*(other for other in array.dims if other != "band"), "band"]
    order = array.get_axis_num(dims)
    window = functools.partial(
        arrays.read_reordered, functools.partial(_window, array.variable), order
    )
    values = arrays.lazy(tuple(array.shape[axis] for axis in order), array.dtype, window)
    coords = {key: coordinate.variable.load() for key, coordinate in array.coords.items()}
    return with_note(xr.DataArray(values, coords, dims, array.name, _georeference(array)), *notes)
