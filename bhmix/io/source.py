"""Any input as rows of values, read block by block."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.compute.rows import evenly
from bhmix.io.arrays import COMPANIONS, default_dims, with_note
from bhmix.io.labelled import from_dataset, standardise
from bhmix.io.matching import as_keys, at_coordinates, in_order_of
from bhmix.io.rasters import placement
from bhmix.io.rasters.placement import placement_of
from bhmix.io.reading import read
from bhmix.io.regions.zones import mask_for
from bhmix.io.tables.frames import RESERVED, from_frame
from bhmix.space.bands import Bands
from bhmix.space.grid import Grid, as_grid, make_grid, pan_size

_BLOCK_VALUES = 5_000_000
_BLOCK_ROWS = 2**15
_GOLDEN = 0.618034  # whose multiples fill an interval evenly
_PRIOR_OFFSET = "_prior_offset_"


@dataclass(frozen=True)
class Source:
    array: xr.DataArray  # with a dimension "band", not necessarily the last
    grid: Grid
    has_grid: bool  # False if the bands are merely numbered
    factor: float = 1.0  # brings the values to the scale of other data

    @property
    def bands(self) -> Bands:
        coords = self.array.coords
        units = str(coords["band"].attrs.get("units", "")) if "band" in coords else ""
        names = coords["band_name"].values.astype(str).tolist() if "band_name" in coords else []
        widths = coords["fwhm"].values.astype(float) if "fwhm" in coords else None
        return Bands(self.grid, units, widths, tuple(names), self.has_grid)

    @property
    def good_bands(self) -> np.ndarray:
        if "good_band" not in self.array.coords:
            return np.ones(len(self.grid), dtype=bool)
        return self.array["good_band"].values.astype(bool)

    def with_only(self, bands: np.ndarray) -> "Source":
        """With the other bands marked as bad."""
        good = self.good_bands & bands
        return replace(self, array=self.array.assign_coords(good_band=("band", good)))

    @property
    def sample_names(self) -> np.ndarray | None:
        return _sample_names(self.array)

    @property
    def notes(self) -> list[str]:
        return str(self.array.attrs.get("notes", "")).splitlines()

    @property
    def exposure(self) -> np.ndarray:
        """(band,) by which a value is multiplied to give the amount in its bin."""
        names = ["weight"] if "bin_count" in self.array.coords else []
        for name in (*names, "bin_width", "exposure"):
            if name in self.array.coords:
                return self.array[name].values
        return np.ones(len(self.grid))

    @property
    def companions(self) -> dict[str, "Source"]:
        """What is known of each value, as sources with this one's mask and scale."""
        names = [name for name in COMPANIONS if name in self.array.coords]
        bare = self.array.drop_vars(names)
        return {
            name: replace(self, array=xr.DataArray(self.array[name].variable, bare.coords))
            for name in names
        }

    def with_companions(self, companions: Mapping[str, xr.DataArray]) -> "Source":
        variables = {name: array.variable for name, array in companions.items()}
        return replace(self, array=self.array.assign_coords(variables))

    def stated(self, block: range | None = None) -> dict[str, np.ndarray]:
        """The `companions` of what `load` gives, and any prior's offset, by the model's names."""
        found = {COMPANIONS[name]: each.load(block) for name, each in self.companions.items()}
        if self.offset_names:
            part = self.part(block or range(self.size)).array
            found["prior_mean_offset"] = np.column_stack(
                [np.ravel(part[name]) for name in self.offset_names]
            )
        return found

    @property
    def offset_names(self) -> list[str]:
        """The coordinates that hold what covariates say of each vertex."""
        count = sum(str(name).startswith(_PRIOR_OFFSET) for name in self.array.coords)
        return [f"{_PRIOR_OFFSET}{j}" for j in range(count)]

    def with_prior_mean_offset(self, prior_mean_offset: np.ndarray) -> "Source":
        """`prior_mean_offset` has a row for each observation."""
        coords = {
            f"{_PRIOR_OFFSET}{j}": (self.dims, each.reshape(self.shape))
            for j, each in enumerate(prior_mean_offset.T)
        }
        return replace(self, array=self.array.assign_coords(coords))

    def thinned(self, count: int) -> "Source":
        """About so many observations, at even steps along each dimension."""
        step = math.ceil((self.size / count) ** (1 / max(len(self.dims), 1)))
        return replace(
            self, array=self.array.isel(dict.fromkeys(self.dims, slice(None, None, step)))
        )

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(dim for dim in self.array.dims if dim != "band")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.sizes[dim] for dim in self.dims)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def georeference(self) -> dict[str, Any]:
        """The attributes that still hold for what is left after cropping, thinning or flipping."""
        attrs, place = self.array.attrs, placement_of(self.array)
        found = {name: attrs[name] for name in placement.ATTRIBUTES if name in attrs}
        if place is not None and place.lookup is not None:
            return found | {name: attrs[name] for name in placement.OF_A_SWATH}
        if "transform" in found and (
            place is None or place.transform != tuple(found["transform"][:6])
        ):
            found = {name: found[name] for name in found if name not in ("map_info", "transform")}
            found |= {} if place is None else {"transform": place.transform}
        if "transform" not in found and attrs.get("raster_shape") not in (None, self.shape):
            found = {name: found[name] for name in found if name not in ("gcps", "map_info")}
        return found

    def blocks(self, rows: int | None = None) -> list[range]:
        """Ranges of about `rows` flat indices, in whole steps of the first dimension."""
        rows = rows or min(_BLOCK_VALUES // len(self.grid), _BLOCK_ROWS)
        line = math.prod(self.shape[1:])
        count = -(-self.size // max(rows, line))
        step = line * -(-self.size // line // count)
        return [range(first, min(first + step, self.size)) for first in range(0, self.size, step)]

    def part(self, block: range) -> "Source":
        if not self.dims:
            return self
        line = math.prod(self.shape[1:])
        lines = {self.dims[0]: slice(block.start // line, block.stop // line)}
        return replace(self, array=self.array.isel(lines))

    def load(self, block: range | None = None) -> np.ndarray:
        """(row, band) density values, with NaN for what is masked."""
        block = block or range(self.size)
        part = self.part(block).array
        ordered = np.moveaxis(np.asarray(part), part.dims.index("band"), -1)
        values = np.array(ordered, dtype=float, order="C")
        if "included" in part.coords:
            sizes = dict(zip(self.dims, values.shape, strict=False))
            values[~part["included"].variable.set_dims(sizes).values.astype(bool)] = np.nan
        values = values.reshape(-1, len(self.grid))
        values[:, ~self.good_bands] = np.nan
        if self.factor != 1:
            values *= self.factor
        if "bin_width" in part.coords:
            values /= part["bin_width"].values
        if np.isinf(values).any():
            row, band = np.argwhere(np.isinf(values))[0]
            raise ValueError(
                f"The data hold infinite values, first in observation {block.start + row}, "
                f"band {band}. Replace them by NaN to treat them as missing."
            )
        return values

    def rows_at(self, places: np.ndarray) -> np.ndarray:
        """(place, band) by flat index. Only the blocks that hold some are read."""
        found = np.empty((len(places), len(self.grid)))
        for block in self.blocks():
            if (inside := (block.start <= places) & (places < block.stop)).any():
                found[inside] = self.load(block)[places[inside] - block.start]
        return found

    def some_rows(self, count: int = 1024) -> np.ndarray:
        """About so many that are not empty, from all over. Or all those, if there are few."""
        is_few = self.size <= count
        blocks, found = self.blocks(None if is_few else max(count // 8, 1)), []
        for index in np.argsort(np.arange(len(blocks)) * _GOLDEN % 1):
            rows = self.load(blocks[index])
            rows = rows[(np.abs(rows) > 0).any(axis=1)]
            found.append(rows if is_few else rows[evenly(len(rows), max(count // 4, 1))])
            if sum(map(len, found)) >= count:
                break
        return np.concatenate(found)

    def coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates of the observations."""
        return {
            f"{name}_" if name in RESERVED else name: coordinate.variable.to_base_variable()
            for name, coordinate in self.array.coords.items()
            if "band" not in coordinate.dims and name not in ("included", *self.offset_names)
        }

    def label(self, rows: np.ndarray, *dims: str) -> xr.DataArray:
        """`rows` (n, ...) in the input's shape and coordinates, followed by `dims`."""
        values = rows.reshape(self.shape + rows.shape[1:])
        return xr.DataArray(values, self.coords(), (*self.dims, *dims))


def _sample_names(array: xr.DataArray) -> np.ndarray | None:
    dims = [dim for dim in array.dims if dim != "band"]
    return as_keys(array[dims[0]].values) if len(dims) == 1 and dims[0] in array.coords else None


def _from_values(data: Any) -> xr.DataArray:
    try:
        values = data if hasattr(data, "dask") else np.asanyarray(data)
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        elif values.dtype == object:
            values = values.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "The data must be a dense array of numbers with equally long rows, a DataFrame, a "
            f"DataArray or a path, not this {type(data).__name__}."
        ) from error
    if np.isnan(values.shape).any():
        raise ValueError(
            "The Dask array's chunks have unknown sizes. Call compute_chunk_sizes() first."
        )
    if values.ndim == 0:
        raise ValueError("The data must be an array with the bands on its last axis.")
    return xr.DataArray(values, dims=default_dims(values.ndim))


def _as_labelled(data: Any) -> xr.DataArray:
    is_list = isinstance(data, list | tuple) and data and isinstance(data[0], str | os.PathLike)
    if is_list or isinstance(data, str | os.PathLike):
        return read(data)
    if isinstance(data, pd.Series):
        return from_frame(data.to_frame().T)[0]
    if isinstance(data, pd.DataFrame):
        return from_frame(data)
    if isinstance(data, xr.Dataset):
        return from_dataset(data)
    return standardise(data) if isinstance(data, xr.DataArray) else _from_values(data)


def _with_mask(array: xr.DataArray, mask: Any) -> xr.DataArray:
    dims, mask = [dim for dim in array.dims if dim != "band"], mask_for(array, mask)
    if isinstance(mask, xr.DataArray) and set(mask.dims) == set(dims):
        mask = at_coordinates(mask.transpose(*dims), array, "The mask")
    elif isinstance(mask, xr.DataArray) and mask.ndim == 1:
        mask = mask.to_series()
    mask = in_order_of(_sample_names(array), mask, "The mask")
    keep, shape = np.asarray(mask), tuple(array.sizes[dim] for dim in dims)
    if keep.shape != shape or keep.dtype.kind not in "biuf":
        raise ValueError(
            f"The mask must have the observations' shape {shape}, and be true where they are to "
            f"be used. It has the shape {keep.shape} and the type {keep.dtype}."
        )
    included = xr.Variable(dims, np.nan_to_num(keep) != 0)
    if "included" in array.coords:
        included = included & array["included"].variable
    return array.assign_coords(included=included)


def _without_bands(array: xr.DataArray, grid: Grid, ranges: Sequence[Any]) -> xr.DataArray:
    limits = np.atleast_2d(np.asarray(ranges, dtype=float))
    if limits.shape[1:] != (2,):
        raise ValueError("drop_bands must be pairs of limits, such as [(1340, 1460)].")
    good = array["good_band"].values.astype(bool) if "good_band" in array.coords else True
    for low, high in np.sort(limits, axis=1):
        # A range inside a gap is harmless, but one beside the grid is in the wrong units.
        if high < grid.points.min() or low > grid.points.max():
            raise ValueError(
                f"No band lies from {low:g} to {high:g}. Give drop_bands in the grid's units: it "
                f"runs from {grid.points.min():g} to {grid.points.max():g}."
            )
        good = good & ((grid.points < low) | (grid.points > high))
    return array.assign_coords(good_band=("band", good))


def _own_grid(array: xr.DataArray) -> Any:
    points = array["band"].values
    for name in ("weight", "bin_width"):
        if name in array.coords and array[name].dims == ("band",):
            weights = array[name]
            return make_grid(points, weights=weights.values, scale=weights.attrs.get("scale"))
    return points


def _without_stale_companions(array: xr.DataArray) -> xr.DataArray:
    """Counts and limits travel through a user's own arithmetic, and then describe other values."""
    stale = [n for n in COMPANIONS if n in array.coords and set(array[n].dims) != set(array.dims)]
    for name in {"bin_count", "detection_limit"}.intersection(array.coords).difference(stale):
        own = array[name].variable
        if name == "bin_count":
            ratio = (
                array.variable
                * array.coords.get("weight", xr.DataArray(np.nan)).variable
                / (own + 0.5)
            )
            holds = (
                "weight" in array.coords
                and not (ratio.std("band") > 1e-6 * ratio.mean("band")).any()
            )
        else:
            holds = not (abs(2 * array.variable / own - 1) > 1e-6).any()
        if not holds:
            stale.append(name)
            array = with_note(
                array, f"The values no longer agree with their {name}, which was left out."
            )
    return array.drop_vars(stale)


def open_source(
    data: Any, grid: Any = None, mask: Any = None, drop_bands: Sequence[Any] | None = None
) -> Source:
    array = _as_labelled(data)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"The data must be real numbers, not of type {array.dtype}.")
    if array.size == 0:
        raise ValueError(
            f"The data have the shape {array.shape}. They need at least one observation, and at "
            "least one band on their last axis."
        )
    n_bands, has_grid = array.sizes["band"], grid is not None
    if grid is None and "band" in array.coords:
        grid, points = _own_grid(array), array["band"].values
        has_grid = not np.array_equal(points - (points[0] == 1), np.arange(n_bands))
    if not isinstance(grid, Grid) and (pan := pan_size(grid)) is not None:
        grid = np.where(np.asarray(grid) == 0, pan, grid)
        array = with_note(array, f"The sizes form a series of sieves, so 0 was read as {pan:g}.")
    grid = as_grid(grid, n_bands)
    array = _without_stale_companions(array)
    if mask is not None:
        array = _with_mask(array, mask)
    if drop_bands is not None and len(drop_bands):
        array = _without_bands(array, grid, drop_bands)
    return Source(array, grid, has_grid)
