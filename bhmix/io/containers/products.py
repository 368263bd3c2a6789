"""HDF5 without named dimensions, with what products keep beside the cube."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io.arrays import band_coords, choose_variable, with_note
from bhmix.io.containers import hyperspy, nexus, prisma, stores
from bhmix.io.containers.conventions import GOOD_BANDS, POSITIONS
from bhmix.io.containers.stores import Stored
from bhmix.io.rasters import envi_header
from bhmix.io.rasters.geotiff import pixel_centres


def _short_texts(file: Any) -> dict[str, list[str]]:
    """Scalars, and attributes of groups, by their last name in lower case."""
    found = {}

    def visit(name: str, node: Any) -> None:
        if not hasattr(node, "shape"):
            found.update({key.lower(): nexus.texts(node.attrs[key]) for key in node.attrs})
        elif node.size == 1:
            found[name.rpartition("/")[2].lower()] = nexus.texts(node[()])

    file.visititems(visit)
    return found


def _as_neon_describes(cube: xr.DataArray, texts: dict[str, list[str]]) -> xr.DataArray:
    if cube.ndim == 3 and "map_info" in texts:
        place = envi_header.georeference({"map info": texts["map_info"][0].strip("{} ")})
        place.pop("map_info", None)
        centres = pixel_centres(place.get("transform"), *cube.shape[:2])
        cube = cube.assign_attrs(place).assign_coords(centres)
    if (code := "".join(texts.get("epsg code", []))).isdigit():
        cube = cube.assign_attrs(crs=f"EPSG:{code}")
    windows = [np.array(v, float) for key, v in texts.items() if key.startswith("band_window_")]
    if windows and "band" in cube.coords:
        bad = np.any([(w.min() <= cube["band"]) & (cube["band"] <= w.max()) for w in windows], 0)
        cube = cube.assign_coords(good_band=("band", ~bad))
    return cube


def _with_neighbours(cube: xr.DataArray, stored: dict[str, Stored]) -> xr.DataArray:
    """Positions and marks of bad bands. The nearest to the cube come last, and win."""
    folders = set(str(cube.name).split("/"))
    for path in sorted(stored, key=lambda path: len(folders & set(path.split("/")))):
        name, array = path.rpartition("/")[2].lower().removesuffix("_vnir"), stored[path]
        if name in POSITIONS and array.shape == cube.shape[:-1]:
            cube = cube.assign_coords({name: (cube.dims[:-1], array.whole())})
        if name in GOOD_BANDS and array.shape == cube.shape[-1:]:
            cube = cube.assign_coords(good_band=("band", array.whole() != 0))
    return cube


def _read_signal(
    path: Path, file: Any, signal: nexus.Signal, band_axis: int | None
) -> xr.DataArray:
    data = stores.hdf5_array(path, file[signal.name], signal.name)
    axis = signal.band_axis if band_axis is None else band_axis
    if len(data.shape) == 1:
        cube = xr.DataArray(data.whole()[None], {"sample": [path.stem]}, ("sample", "band"))
    else:
        cube = stores.read({signal.name: data}, path, signal.name, axis, False)
    names = list(signal.axes)
    names.append(names.pop(axis))
    for dim, name in zip(cube.dims[::-1], names[::-1], strict=False):
        if name is None:
            continue
        points = np.asarray(file[name], float)
        units = nexus.texts(file[name].attrs.get("units", ""))
        if len(points) == cube.sizes[dim] + 1:  # the edges of bins
            points = (points[1:] + points[:-1]) / 2
        if len(points) == cube.sizes[dim]:
            cube = cube.assign_coords(
                band_coords(points, units[0]) if dim == "band" else {dim: points}
            )
    return with_note(cube, f"The signal '{signal.name}' was read.")


def read(path: Path, variable: str | None, band_axis: int | None) -> xr.DataArray:
    import h5py

    with h5py.File(path) as file:
        if found := hyperspy.signals(file):
            return hyperspy.read(path, found, variable, band_axis)
        signals = {signal.name: signal for signal in nexus.find_signals(file)}
        if variable is None and len(signals) > 1:
            variable = choose_variable({name: file[name].shape for name in signals}, None, path)
        if signal := signals.get((variable or next(iter(signals), "")).strip("/")):
            return _read_signal(path, file, signal, band_axis)
        attrs, texts = dict(file.attrs), _short_texts(file)
    stored = stores.open_hdf5(path, False)
    cubes = prisma.find_cubes(stored, attrs)
    cubes = {part: name for part, name in cubes.items() if (variable or name).strip("/") == name}
    if cubes and band_axis is None:
        return _with_neighbours(prisma.read(stored, cubes, attrs), stored)
    cube = stores.read(stored, path, variable, band_axis, False)
    return _with_neighbours(_as_neon_describes(cube, texts), stored)
