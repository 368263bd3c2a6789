"""HyperSpy's HDF5, where a group beside the data describes each axis."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io.arrays import band_coords, choose_variable
from bhmix.io.containers import stores
from bhmix.io.containers.nexus import texts


def signals(file: Any) -> dict[str, Any]:
    """Their groups, by the paths of their data."""
    groups = file.get("Experiments", {})
    return {
        f"Experiments/{name}/data": group
        for name, group in (groups.items() if hasattr(groups, "items") else ())
        if hasattr(group, "keys") and "data" in group and "axis-0" in group
    }


def _points(axis: Any, size: int) -> np.ndarray | None:
    listed = axis.get("axis", axis.attrs.get("axis"))
    if listed is not None and np.shape(listed) == (size,):
        return np.asarray(listed, float)
    if "scale" not in axis.attrs:
        return None
    return float(axis.attrs.get("offset", 0)) + float(axis.attrs["scale"]) * np.arange(size)


def read(
    path: Path, found: dict[str, Any], variable: str | None, band_axis: int | None
) -> xr.DataArray:
    name = next(iter(found))
    if variable is not None or len(found) > 1:
        name = choose_variable(
            {key: group["data"].shape for key, group in found.items()}, variable, path
        )
    data = stores.hdf5_array(path, found[name]["data"], name)
    axes = [found[name][f"axis-{place}"] for place in range(len(data.shape))]
    own = [place for place, axis in enumerate(axes) if not axis.attrs.get("navigate", False)]
    if band_axis is None and len(own) != 1:
        raise ValueError(
            f"{path} holds images, and not spectra. Name the axis of bands with band_axis=."
        )
    place = own[0] if band_axis is None else band_axis
    cube = stores.read({name: data}, path, name, place, False)
    axes.append(axes.pop(place))
    for dim, axis in zip(cube.dims, axes, strict=True):
        if (points := _points(axis, cube.sizes[dim])) is not None:
            unit = texts(axis.attrs.get("units", ""))[0].replace("_None_", "")
            cube = cube.assign_coords(band_coords(points, unit) if dim == "band" else {dim: points})
    return cube
