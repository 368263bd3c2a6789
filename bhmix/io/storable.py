"""Datasets with any names and attributes, in the form that netCDF can hold."""

import io
import json
import os
import re
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import xarray as xr

from bhmix.io.tables.frames import plain

_JSON = "json_attributes"
_MOST_BYTES_IN_MEMORY = 2**26


def _escape(name: Hashable) -> str:
    """Percent-encode what HDF5 or the list of coordinates would take for syntax."""
    return re.sub(
        r"[%/\s\x00]|^\.", lambda found: "".join(f"%{b:02X}" for b in found[0].encode()), str(name)
    )


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    simple = {
        name: value
        for name, value in attrs.items()
        if isinstance(value, str | int | float | np.number) and not isinstance(value, bool)
    }
    others = {name: value for name, value in attrs.items() if name not in simple}
    if others:
        simple[_JSON] = json.dumps(others, default=lambda v: getattr(v, "tolist", v.__str__)())
    return simple


def _restored_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    simple = {k: v.item() if isinstance(v, np.generic) else v for k, v in attrs.items()}
    others = json.loads(simple.pop(_JSON, "{}"))
    return simple | others


def _convert(
    dataset: xr.Dataset,
    rename: Callable[[Any], str],
    convert_attrs: Callable[[Any], dict[str, Any]],
) -> xr.Dataset:
    def convert(name: Hashable) -> xr.Variable:
        variable = dataset.variables[name]
        values = variable.values
        if values.dtype.kind in "OT":
            values = plain(values.ravel()).reshape(values.shape)
        return xr.Variable(list(map(rename, variable.dims)), values, convert_attrs(variable.attrs))

    return xr.Dataset(
        {rename(name): convert(name) for name in dataset.data_vars},
        {rename(name): convert(name) for name in dataset.coords},
        convert_attrs(dataset.attrs),
    )


def to_storable(dataset: xr.Dataset) -> xr.Dataset:
    return _convert(dataset, _escape, _storable_attrs)


def from_storable(dataset: xr.Dataset) -> xr.Dataset:
    return _convert(dataset, unquote, _restored_attrs)


def _has_large_maps(group: xr.Dataset) -> bool:
    are_maps = all(field.dtype.kind == "f" and field.ndim for field in group.data_vars.values())
    return are_maps and group.nbytes >= _MOST_BYTES_IN_MEMORY


def _add_in_slabs(path: Path, name: str | None, group: xr.Dataset) -> None:
    """The fields of a `group` whose coordinates are written. xarray would copy each one whole."""
    import h5netcdf

    with h5netcdf.File(path, "a") as file:
        own = file[name] if name else file
        for key, field in group.data_vars.items():
            for dim in set(field.dims) - set(own.dimensions):
                own.dimensions[dim] = field.sizes[dim]
            stored = own.create_variable(key, field.dims, field.dtype, fillvalue=np.nan)
            labels = " ".join(str(each) for each in field.coords if each not in field.dims)
            stored.attrs.update(field.attrs | ({"coordinates": labels} if labels else {}))
            axis = int(np.argmax(field.shape))
            step = max(_MOST_BYTES_IN_MEMORY * field.shape[axis] // field.nbytes, 1)
            for first in range(0, field.shape[axis], step):
                slab = (*[slice(None)] * axis, slice(first, min(first + step, field.shape[axis])))
                stored[slab] = field.values[slab]


def write_netcdf(path: Path, groups: Mapping[str | None, xr.Dataset]) -> None:
    """HDF5 can crash the process when a write fails, so it never meets a full disk.

    A small file is made in memory. For a large one, the room is tried first.
    """
    size = sum(group.nbytes for group in groups.values())
    target: Any = io.BytesIO() if size < _MOST_BYTES_IN_MEMORY else path
    if target is path:
        with open(path, "wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size + size // 20)
    for number, (name, group) in enumerate(groups.items()):
        at_once = group.drop_vars(group.data_vars) if _has_large_maps(group) else group
        at_once.to_netcdf(target, mode="a" if number else "w", group=name, engine="h5netcdf")
        if at_once is not group:
            _add_in_slabs(path, name, group)
    if target is not path:
        path.write_bytes(target.getbuffer())
