"""netCDF and Zarr, through xarray."""

import contextlib
import functools
import re
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io import arrays
from bhmix.io.arrays import WAVELENGTH_NAMES, Window, with_note
from bhmix.io.containers.conventions import GOOD_BANDS, POSITIONS, Packing, packing
from bhmix.io.containers.stores import choose_band_axis
from bhmix.io.labelled import band_variables, find_band_dim, note_on_variables, standardise

_BAND_VARIABLE = re.compile(r"(.*\D)_(\d{3,5}(?:\.\d+)?)")


def is_netcdf(path: Path) -> bool:
    """Whether an HDF5 file names the dimensions of any of its arrays."""
    import h5py

    with h5py.File(path) as file:
        return bool(file.visititems(lambda _, node: "DIMENSION_LIST" in node.attrs or None))


def _open(path: Path, engine: str) -> dict[str, xr.DataArray]:
    options: dict[str, Any] = {"engine": engine, "decode_coords": "all", "cache": False}
    # Values are unpacked by `conventions`, and a model's calendar stays as the numbers it has.
    options |= {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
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
    found: dict[str, xr.DataArray], names: tuple[str, ...], data: xr.DataArray, dims: Any
) -> xr.DataArray | None:
    """A vector along one of `dims`: by the dimension's name, or else by its length.

    Of several, the one in the data's own group is taken.
    """
    home = next((path for path, array in found.items() if array is data), "").rpartition("/")[0]
    sizes = {dim: data.sizes[dim] for dim in dims}
    candidates = [
        (array.dims[0] in sizes, path.rpartition("/")[0] == home, -place, array)
        for place, (path, array) in enumerate(found.items())
        if str(array.name).lower().removesuffix("_3d") in names
        and array.ndim == 1
        and array.size in ([sizes[array.dims[0]]] if array.dims[0] in sizes else sizes.values())
    ]
    return max(candidates, key=lambda entry: entry[:3])[3] if candidates else None


def _window(variable: xr.Variable, stored: Packing, window: Window) -> np.ndarray:
    return stored.unpack(variable[window].values)


def _reader(array: xr.DataArray, is_netcdf: bool) -> Any:
    return functools.partial(_window, array.variable, packing(array.attrs, array.dtype, is_netcdf))


def _decoded(variable: xr.Variable) -> xr.Variable:
    """A small array with its fills, scales and dates applied, if the calendar is the usual one."""
    calendar = variable.attrs.get("calendar", "standard")
    alone = xr.Dataset({"it": variable.to_base_variable()})
    if str(calendar).lower() in ("standard", "gregorian", "proleptic_gregorian"):
        # Months and years have no fixed length, and far dates no place in NumPy's.
        with contextlib.suppress(ValueError, OverflowError, ImportError):
            coder = xr.coders.CFDatetimeCoder(use_cftime=False)
            return xr.decode_cf(alone, decode_times=coder)["it"].variable.load()
    return xr.decode_cf(alone, decode_times=False)["it"].variable.load()


def _coords(array: xr.DataArray, found: dict[str, xr.DataArray]) -> dict[Any, xr.Variable]:
    """The array's own, and positions that are kept in another group."""
    positions = {}
    for other in found.values():
        if str(other.name).lower() not in POSITIONS or not other.ndim:
            continue
        if other.sizes.items() <= array.sizes.items():
            positions[other.name] = other.variable
        elif other.ndim == 2 and other.shape == array.shape[:2]:  # on "control points"
            positions[other.name] = xr.Variable(array.dims[:2], other.values, other.attrs)
    own = {name: coordinate.variable for name, coordinate in array.coords.items()}
    return {name: _decoded(variable) for name, variable in (positions | own).items()}


def _read_family(
    found: dict[str, xr.DataArray], variable: str | None, is_netcdf: bool, file: Path
) -> xr.DataArray | None:
    """Variables such as Rrs_412 and Rrs_443 as one cube, where no array has the bands itself."""
    families: dict[str, dict[float, xr.DataArray]] = {}
    for name, array in found.items():
        if (match := _BAND_VARIABLE.fullmatch(name)) and array.ndim > 1:
            families.setdefault(match[1], {})[float(match[2])] = array
    families = {
        name: dict(sorted(family.items()))
        for name, family in families.items()
        if len(family) > 2 and len({array.shape for array in family.values()}) == 1
    }
    shapes = {
        name: (*next(iter(family.values())).shape, len(family)) for name, family in families.items()
    }
    deepest = max((array.ndim for array in found.values()), default=0)
    if variable is None and not any(len(shape) > deepest for shape in shapes.values()):
        return None
    if variable is not None and variable.strip("/") not in families:
        return None
    name = arrays.choose_variable(shapes, variable, file)
    first = next(iter(families[name].values()))
    readers = [_reader(a, is_netcdf) for a in families[name].values()]
    values = arrays.lazy(
        shapes[name],
        np.result_type(first.dtype, "f4"),
        functools.partial(arrays.read_stacked, readers),
    )
    coords = _coords(first, found) | arrays.band_coords(list(families[name]))
    cube = xr.DataArray(values, coords, (*first.dims, "band"), name, _georeference(first))
    return with_note(cube, f"The {len(readers)} variables {name}_* were read as the bands.")


def _read_named_bands(found: dict[str, xr.DataArray], is_netcdf: bool) -> xr.DataArray | None:
    """Variables such as B02 and B03, or red and green, as one cube."""
    if not (names := band_variables(found)):
        return None
    first, readers = found[names[0]], [_reader(found[name], is_netcdf) for name in names]
    read = functools.partial(arrays.read_stacked, readers)
    values = arrays.lazy((*first.shape, len(names)), np.result_type(first.dtype, "f4"), read)
    coords = _coords(first, found) | arrays.coords_from_labels([str(found[n].name) for n in names])
    cube = xr.DataArray(values, coords, (*first.dims, "band"), attrs=_georeference(first))
    return with_note(cube, note_on_variables(names, found))


def _georeference(array: xr.DataArray) -> dict[str, Any]:
    attrs = {name: array.attrs[name] for name in ("crs", "transform") if name in array.attrs}
    for coordinate in array.coords.values():
        if crs := coordinate.attrs.get("crs_wkt") or coordinate.attrs.get("spatial_ref"):
            attrs["crs"] = crs
        if "GeoTransform" in coordinate.attrs:
            numbers = list(map(float, coordinate.attrs["GeoTransform"].split()))
            attrs["transform"] = tuple(numbers[i] for i in (1, 2, 0, 4, 5, 3))
    return attrs


def read(path: Path, engine: str, variable: str | None, band_axis: int | None) -> xr.DataArray:
    found = _open(path.resolve(), engine)
    if (cube := _read_family(found, variable, engine != "zarr", path)) is not None:
        return cube
    if variable is None and (cube := _read_named_bands(found, engine != "zarr")) is not None:
        return cube
    name = arrays.choose_variable({n: array.shape for n, array in found.items()}, variable, path)
    array, notes = found[name], [f"The variable '{name}' was read."]
    array = array.assign_coords(_coords(array, found))
    dim = find_band_dim(array) if band_axis is None else None
    if dim is None:
        grid = _vector(found, WAVELENGTH_NAMES, found[name], array.dims)
        axis = choose_band_axis(array.shape, band_axis, set() if grid is None else {grid.size})
        if band_axis is None and grid is not None and grid.dims[0] in array.dims:
            axis = array.dims.index(grid.dims[0])
        dim = array.dims[-1 if axis is None else axis]
        if axis is None and grid is None and str(dim).lower() in ("x", "lon", "longitude"):
            if array.ndim != 3:
                raise ValueError(
                    f"Say which of {array.dims} holds the bands: band_axis= (--band-axis)."
                )
            dim = array.dims[0]
        notes.append(f"The dimension '{dim}' was taken for the bands.")
    grid = _vector(found, WAVELENGTH_NAMES, found[name], [dim])
    is_own = grid is not None and grid.name in array.coords
    if grid is not None and not (is_own and str(grid.name).lower() in WAVELENGTH_NAMES):
        array = array.assign_coords(wavelength=(dim, _decoded(grid.variable).values, grid.attrs))
    if (good := _vector(found, GOOD_BANDS, found[name], [dim])) is not None:
        array = array.assign_coords(good_band=(dim, good.values != 0))
    if (widths := _vector(found, ("fwhm",), found[name], [dim])) is not None:
        array = array.assign_coords(fwhm=(dim, _decoded(widths.variable).values))
    array = standardise(array, dim)

    dims = [*(other for other in array.dims if other != "band"), "band"]
    order = array.get_axis_num(dims)
    window = functools.partial(arrays.read_reordered, _reader(array, engine != "zarr"), order)
    values = arrays.lazy(
        tuple(array.shape[axis] for axis in order), np.result_type(array.dtype, "f4"), window
    )
    coords = {key: coordinate.variable.load() for key, coordinate in array.coords.items()}
    return with_note(xr.DataArray(values, coords, dims, array.name, _georeference(array)), *notes)
