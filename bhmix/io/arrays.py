"""The labelled array that every reader returns: (..., band), with its grid as coordinates.

band        positions on the grid; its attribute "units" is optional
band_name   the bands' own labels, if any
bin_width   present if the values are amounts in bins, and not yet densities
good_band   False for bands that the file marks as bad
included    False for observations that are masked
guessed_limit   the detection limit of cells such as "ND", which was taken from the band's values

The `COMPANIONS` have an entry for each value.
"""

import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from bhmix.io.labels import find_axis
from bhmix.space.bands import band_numbers

WAVELENGTH_NAMES = ("wavelength", "wavelengths", "wl", "wvl", "wavenumber", "wavenumbers", "lambda")
BAND_NAMES = ("band", "bands", "channel", "channels", *WAVELENGTH_NAMES)

# With the names that the model has for them.
COMPANIONS = {"uncertainty": "sd", "detection_limit": "limit", "bin_count": "counts"}

# Numbered, these are still names.
_THINGS = re.compile(r"(feature|tracer|species|element|compound|marker|taxon|analyte)[_ ]?", re.I)
NO_DATA = -9999  # in the rasters that are written

_MOST_AT_ONCE = 2**22  # values, which are 32 MB at most
Window = tuple[slice, ...]


def default_dims(ndim: int) -> tuple[str, ...]:
    leading = {1: (), 2: ("sample",), 3: ("y", "x")}.get(ndim)
    return (*(leading if leading is not None else (f"dim_{i}" for i in range(ndim - 1))), "band")


def band_coords(points: Any, units: str | None = None) -> dict[str, Any]:
    return {"band": ("band", np.asarray(points, dtype=float), {"units": units} if units else {})}


def coords_from_labels(labels: Sequence[object]) -> dict[str, Any]:
    """The grid that all of the labels describe, or else numbered bands that keep their names."""
    if (numbers := band_numbers(labels)) is not None:
        return band_coords(numbers) | {"band_name": ("band", [str(label) for label in labels])}
    axis = find_axis(labels)
    coords: dict[str, Any] = {"band": np.arange(len(labels))}
    if axis is not None and len(axis.members) == len(labels):
        coords = band_coords(axis.points, axis.unit)
        if axis.widths is not None:
            coords["bin_width"] = ("band", axis.widths)
        elif not _THINGS.fullmatch(axis.prefix):
            return coords
        else:
            coords = {"band": np.arange(len(labels))}
    return coords | {"band_name": ("band", [str(label) for label in labels])}


def with_note(array: xr.DataArray, *notes: str) -> xr.DataArray:
    """Record what was assumed or left out, for the user to see."""
    text = "\n".join([array.attrs.get("notes", ""), *notes]).strip()
    return array.assign_attrs(notes=text) if text else array


def choose_variable(
    shapes: dict[str, tuple[int, ...]], wanted: str | None, file: object, by_size: bool = False
) -> str:
    """The array that the user named, or else the only one, or a cube far larger than the rest.

    With `by_size`, a matrix may win by its size too.
    """
    listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if len(shape) > 1)
    if wanted is not None:
        if wanted.strip("/") not in shapes:
            raise ValueError(f"{file} has no numeric variable {wanted!r}. It has: {listing}.")
        return wanted.strip("/")
    sizes = {
        n: int(np.prod(shape)) for n, shape in shapes.items() if np.sum(np.array(shape) > 1) > 1
    }
    if not sizes:
        raise ValueError(f"{file} holds no numeric array with two or more dimensions.")
    best = max(sizes, key=sizes.__getitem__)
    # Labels, masks and coordinates beside a cube lack its bands, and so are far smaller.
    margin = 3 if by_size or len(shapes[best]) > 2 else np.inf
    if any(margin * size > sizes[best] for name, size in sizes.items() if name != best):
        raise ValueError(
            f"{file} holds several arrays that could be the data: {listing}. Name one with "
            "variable= (--variable)."
        )
    return best


def _extent(spans: Sequence[range]) -> int:
    return math.prod(span[-1] + 1 - span[0] for span in spans)


class _Windows(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Callable[..., np.ndarray]) -> None:
        self.shape, self.dtype, self.read = shape, np.dtype(dtype), read

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._window
        )

    def _window(self, key: tuple[int | slice, ...]) -> np.ndarray:
        picked = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        spans = [range(part, part + 1) if isinstance(part, int) else part for part in picked]
        first, is_thinned = spans[0], any(span.step > 1 for span in spans)
        if all(spans) and is_thinned and len(first) > 1 and _extent(spans) > _MOST_AT_ONCE:
            # A window holds what lies between the steps too, so a large one is read in parts.
            halves = first[: len(first) // 2], first[len(first) // 2 :]
            keys = [(slice(half.start, half.stop, half.step), *key[1:]) for half in halves]
            return np.concatenate([self._window(each).copy() for each in keys])
        if all(spans):
            values = self.read(tuple(slice(span[0], span[-1] + 1) for span in spans))
        else:
            values = np.zeros([len(span) and span[-1] + 1 - span[0] for span in spans])
        inner = tuple(0 if isinstance(p, int) else slice(None, None, p.step) for p in picked)
        return np.asarray(values[inner], self.dtype)


def lazy(shape: tuple[int, ...], dtype: Any, read: Callable[[Window], np.ndarray]) -> Any:
    """Values for a DataArray that come from `read(slices)` only when they are asked for."""
    windows: Any = indexing.LazilyIndexedArray(_Windows(shape, dtype, read))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(windows))


def read_reordered(
    read: Callable[[Window], Any], order: Sequence[int], window: Window
) -> np.ndarray:
    """A window of the array whose axis i is axis `order[i]` of what `read` serves."""
    return np.asarray(read(tuple(window[i] for i in np.argsort(order)))).transpose(order)


def read_stacked(readers: Sequence[Callable[[Window], Any]], window: Window) -> np.ndarray:
    """A window of the array whose last axis runs over what the `readers` serve."""
    return np.stack([read(window[:-1]) for read in readers[window[-1]]], axis=-1)


def to_float(raw: np.ndarray, fill: Any, scale: Any = 1.0, offset: Any = 0.0) -> np.ndarray:
    """Stored numbers as values, with NaN for the `fill` and for the fills of ±1e30 and beyond."""
    values = np.array(raw, dtype=np.result_type(raw.dtype, np.float32).newbyteorder("="), order="C")
    if fill is not None:
        with np.errstate(over="ignore"):
            values[values == np.asarray(fill, float).astype(values.dtype)] = np.nan
    if raw.dtype.kind == "f":
        values[np.isfinite(values) & (np.abs(values) >= 1e30)] = np.nan
    if np.any(scale != 1) or np.any(offset != 0):
        values *= scale
        values += offset
    return values


def strips(layer: Any) -> Iterator[tuple[slice, np.ndarray]]:
    """A few rows at a time of a layer that may be lazy, as rasters are written."""
    step = max(_MOST_AT_ONCE // layer.shape[1], 1)
    for first in range(0, layer.shape[0], step):
        rows = slice(first, min(first + step, layer.shape[0]))
        values = np.array(layer[rows], "<f4")
        values[np.isnan(values)] = NO_DATA
        yield rows, values


def _rescaled(variable: xr.Variable, fill: Any, scaling: tuple, window: Window) -> np.ndarray:
    return to_float(variable[window].values, fill, *(part[window[-1]] for part in scaling))


def rescaled(array: xr.DataArray, scale: Any, offset: Any, fill: Any = None) -> xr.DataArray:
    """Lazily, with one scale and offset or one for each band."""
    scaling = tuple(np.broadcast_to(part, array.shape[-1]) for part in (scale, offset))
    read = functools.partial(_rescaled, array.variable, fill, scaling)
    values = lazy(array.shape, np.result_type(array.dtype, "f4"), read)
    return xr.DataArray(values, array.coords, array.dims, array.name, array.attrs)
