"""Files of named arrays with unnamed axes: NumPy, MATLAB and plain HDF5."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.io import arrays
from bhmix.io.arrays import WAVELENGTH_NAMES, Window, with_note
from bhmix.io.containers.conventions import packing

_GRID_NAMES = (*WAVELENGTH_NAMES, "grid", "wave", "bands", "slectbands")
_IMAGE_SIZES = (("nrow", "ncol"), ("nrows", "ncols"), ("lines", "cols"), ("h", "w"))
_SMOOTHER = 3.0  # how much smoother the bands must be than the other axis to be told from it


class Stored(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Window], np.ndarray]
    units: str | None = None
    labelled: xr.DataArray | None = None  # if the file names its axes itself

    def whole(self) -> np.ndarray:
        return self.read((slice(None),) * len(self.shape))


def _in_memory(values: Mapping[str, Any]) -> dict[str, Stored]:
    return {
        name: Stored(value.shape, value.dtype, value.__getitem__)
        for name, value in values.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    }


def _read_npy(path: Path, window: Window) -> np.ndarray:
    return np.array(np.load(path, "r", allow_pickle=False)[window])


def open_numpy(path: Path) -> dict[str, Stored]:
    try:
        loaded = np.load(path, "r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            read = functools.partial(_read_npy, path.resolve())
            real = loaded.dtype.kind in "biuf"
            return {path.stem: Stored(loaded.shape, loaded.dtype, read)} if real else {}
        with loaded:
            return _in_memory(dict(loaded))
    except ValueError as error:
        if "object" in str(error).lower() or "pickle" in str(error):
            raise ValueError(
                f"{path} holds pickled Python objects, which bhmix never loads. Save plain "
                "numeric arrays."
            ) from error
        raise OSError(error) from error


def _from_dataset_object(record: np.ndarray) -> Stored:
    """Eigenvector's: cells have a row for each axis of the data, and samples come first."""
    values = arrays.to_float(np.asarray(record["data"].item()), None)

    def entry(field: str, axis: int) -> np.ndarray | None:
        cells = np.asarray(record[field].item() if field in (record.dtype.names or ()) else [])
        if cells.dtype != object or cells.ndim < 2 or len(cells) != values.ndim:
            return None
        found = np.ravel(cells[axis].flat[0])
        return found if len(found) == values.shape[axis] else None

    coords: dict[str, Any] = {}
    if (grid := entry("axisscale", -1)) is not None:
        coords = arrays.band_coords(grid)
    elif (labels := entry("label", -1)) is not None:
        coords = arrays.coords_from_labels(np.char.strip(labels.astype(str)).tolist())
    if values.ndim == 2 and (names := entry("label", 0)) is not None:
        coords["sample"] = np.char.strip(names.astype(str))
    if values.ndim == 2 and (places := entry("axisscale", 0)) is not None:
        coords["position"] = "sample", places
    labelled = xr.DataArray(values, coords, arrays.default_dims(values.ndim))
    return Stored(values.shape, values.dtype, values.__getitem__, None, labelled)


def open_matlab(path: Path) -> dict[str, Stored]:
    from scipy.io import loadmat, matlab

    try:
        with open(path, "rb") as file:
            values = loadmat(file)
    except (matlab.MatReadError, ValueError, TypeError, IndexError) as error:
        raise OSError(error) from error
    objects = {}
    for name, value in list(values.items()):
        if not (isinstance(value, np.ndarray) and value.dtype.names and value.size == 1):
            continue
        if {"data", "axisscale"} <= set(value.dtype.names):
            objects[f"{name}/data"] = _from_dataset_object(value)
        else:
            values |= {f"{name}/{field}": value[field].item() for field in value.dtype.names}
    floats = {n: v for n, v in values.items() if isinstance(v, np.ndarray) and v.dtype.kind == "f"}
    return (
        _in_memory(values | {name: arrays.to_float(v, None) for name, v in floats.items()})
        | objects
    )


def _read_hdf5(path: Path, name: str, reverse: bool, window: Window) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        dataset = file[name]
        raw = np.asarray(dataset[window[::-1]].T if reverse else dataset[window])
        return packing(dataset.attrs, raw.dtype).unpack(raw)


def _grids_in(attrs: Mapping[str, Any]) -> dict[str, Stored]:
    """Wavelengths that are attributes, as PRISMA keeps them, under a name that marks a grid."""
    found = {
        f"@{name}/wavelength": np.asarray(attrs[name])
        for name in attrs
        if name.lower() in WAVELENGTH_NAMES or name.lower().startswith("list_cw")
        if "flag" not in name.lower()
    }
    return _in_memory({name: value for name, value in found.items() if value.ndim == 1})


def _read_zarr(store: Any, window: Window) -> np.ndarray:
    return packing(store.attrs, store.dtype).unpack(np.asarray(store[window]))


def has_named_dimensions(path: Path, zarr: Any) -> bool:
    """Whether a Zarr store is a group that xarray could have written."""
    root = zarr.open(path, mode="r")
    return not isinstance(root, zarr.Array) and any(
        "_ARRAY_DIMENSIONS" in node.attrs or getattr(node.metadata, "dimension_names", None)
        for _, node in root.members(max_depth=None)
    )


def open_zarr(path: Path, zarr: Any) -> dict[str, Stored]:
    """An array, or a group of arrays whose dimensions have no names."""
    root = zarr.open(path.resolve(), mode="r")
    nodes = [(path.stem, root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    return _grids_in(root.attrs) | {
        name: Stored(
            node.shape, np.result_type(node.dtype, "f4"), functools.partial(_read_zarr, node)
        )
        for name, node in nodes
        if isinstance(node, zarr.Array) and node.shape and node.dtype.kind in "biuf"
    }


def hdf5_array(path: Path, node: Any, name: str, reverse: bool = False) -> Stored:
    units = node.attrs.get("units", node.attrs.get("Units"))
    return Stored(
        node.shape[::-1] if reverse else node.shape,
        np.result_type(node.dtype, "f4"),
        functools.partial(_read_hdf5, path.resolve(), name, reverse),
        units.decode("latin-1") if isinstance(units, bytes) else units,
    )


def open_hdf5(path: Path, matlab: bool) -> dict[str, Stored]:
    """MATLAB's version 7.3 is HDF5 with the axes reversed."""
    import h5py

    found: dict[str, Stored] = {}

    def visit(name: str, node: Any) -> None:
        numeric = isinstance(node, h5py.Dataset) and node.shape and node.dtype.kind in "biuf"
        if numeric and not name.startswith("#") and node.attrs.get("MATLAB_class") != b"char":
            found.update(_grids_in(node.attrs))
            found[name] = hdf5_array(path, node, name, matlab)

    with h5py.File(path) as file:
        found.update(_grids_in(file.attrs))
        file.visititems(visit)
    return found


def _by_plain_name(stored: Mapping[str, Stored]) -> dict[str, Stored]:
    return {name.rpartition("/")[2].lower(): value for name, value in stored.items()}


def _image_size(stored: Mapping[str, Stored], shape: tuple[int, ...]) -> tuple[int, int] | None:
    """The rows and columns of an image that is stored as a matrix with one axis of pixels."""
    scalars = {n: v for n, v in _by_plain_name(stored).items() if math.prod(v.shape) == 1}
    for names in _IMAGE_SIZES:
        if len(shape) == 2 and all(name in scalars for name in names):
            rows, columns = (int(scalars[name].whole().item()) for name in names)
            if rows * columns in shape:
                return rows, columns
    return None


def _smoother_axis(data: Stored, file: Path) -> int:
    values = np.nan_to_num(data.read((slice(2000), slice(2000))).astype(float))
    if min(values.shape) >= 3:
        down, across = (np.median(np.abs(np.diff(values, 2, axis))) for axis in (0, 1))
        if max(down, across) > _SMOOTHER * min(down, across):
            return int(across < down)
    raise ValueError(
        f"The matrix in {file} has the shape {data.shape}, and nothing says which axis holds the "
        "bands. Set band_axis= (--band-axis) to 0 or 1."
    )


def choose_band_axis(shape: tuple[int, ...], wanted: int | None, hints: set[int]) -> int | None:
    """The axis that the user named, or the one whose length is among `hints`; the last on a tie."""
    if wanted is not None:
        if not -len(shape) <= wanted < len(shape):
            raise ValueError(f"band_axis {wanted} is out of range for the shape {shape}.")
        return wanted % len(shape)
    return max((axis for axis, size in enumerate(shape) if size in hints), default=None)


def read(
    stored: Mapping[str, Stored],
    file: Path,
    variable: str | None,
    band_axis: int | None,
    matlab: bool,
) -> xr.DataArray:
    shapes = {name: value.shape for name, value in stored.items()}
    is_image = any(_image_size(stored, shape) for shape in shapes.values())
    if variable not in shapes and f"{variable}/data" in shapes:
        variable = f"{variable}/data"
    name = arrays.choose_variable(shapes, variable, file, by_size=is_image)
    if (labelled := stored[name].labelled) is not None and band_axis is None:
        return with_note(labelled, f"The dataset '{name}' was read.")
    data, notes = stored[name], [f"The variable '{name}' was read."] if len(stored) > 1 else []
    vectors = [
        value
        for wanted in _GRID_NAMES
        for path, value in stored.items()
        if path.rpartition("/")[2].lower() == wanted and sum(s > 1 for s in value.shape) == 1
    ]
    grids = {max(vector.shape): vector for vector in reversed(vectors)}
    image = _image_size(stored, data.shape)
    hints = {math.prod(data.shape) // math.prod(image)} if image else set(grids)
    axis = choose_band_axis(data.shape, band_axis, hints)
    if axis is None and matlab and len(data.shape) == 2:
        axis = _smoother_axis(data, file)
        notes.append(
            f"Axis {axis} was taken for the bands, since the values vary smoothly along it."
        )
    if axis is None and len(data.shape) > 2:
        notes.append("Nothing marks the bands, so the last axis was taken. band_axis sets another.")
    if (
        band_axis is None
        and not image
        and axis is not None
        and data.shape.count(data.shape[axis]) > 1
    ):
        notes.append(f"Several axes are as long as the grid, and axis {axis} was taken for it.")
    axis = len(data.shape) - 1 if axis is None else axis
    order = [*(other for other in range(len(data.shape)) if other != axis), axis]
    shape = tuple(data.shape[other] for other in order)
    values = arrays.lazy(
        shape,
        data.dtype.newbyteorder("="),
        functools.partial(arrays.read_reordered, data.read, order),
    )
    if image and shape[0] == math.prod(image):
        values = data.whole().transpose(order).reshape((*image, -1), order="F" if matlab else "C")
    grid = grids.get(shape[-1])
    coords = arrays.band_coords(grid.whole().ravel(), grid.units) if grid else {}
    return with_note(xr.DataArray(values, coords, arrays.default_dims(values.ndim), name), *notes)
