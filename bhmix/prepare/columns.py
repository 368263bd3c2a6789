"""Something that the user knows of each observation, such as its group, in the data's order."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.kinds import identify
from bhmix.io.matching import as_keys, at_coordinates, in_order_of, listed
from bhmix.io.reading import read_mask
from bhmix.io.regions import zones
from bhmix.io.source import Source, open_source
from bhmix.io.tables.named import read_labels


def own_names(source: Source) -> list[str]:
    """Of the data's labels, and then of their named bands."""
    labels = [str(name) for name, each in source.coords().items() if each.ndim]
    return labels + list(source.bands.names)


def with_bands_as_labels(source: Source, names: Sequence[str]) -> Source:
    """In a table of named bands, a column of lengths or of group numbers was read as one more."""
    bands, array = source.bands.names, source.array
    moved = [name for name in names if name in bands and name not in array.coords]
    if not moved:
        return source
    array = array.assign_coords(
        {name: array.variable.isel(band=bands.index(name)) for name in moved}
    )
    array = array.isel(band=[i for i, name in enumerate(bands) if name not in moved])
    opened = open_source(array.assign_coords(band=np.arange(array.sizes["band"])))
    return replace(opened, factor=source.factor)


def own_column(source: Source, name: str, what: str) -> pd.Series:
    if name not in own_names(source):
        raise ValueError(
            f"{what} names {name!r}, which is no column or coordinate of the data. They have "
            f"{listed(own_names(source)) if own_names(source) else 'none with a name'}. Give one "
            "of those, or the values themselves."
        )
    source = with_bands_as_labels(source, [name])
    return for_each(source, xr.DataArray(source.coords()[name]), what)


def from_file(path: str | os.PathLike) -> Any:
    """A table with the samples' names in its first column, or a map."""
    if not (path := Path(path)).is_file():
        raise FileNotFoundError(
            f"There is no file {path}, and no such column of the data. Check it."
        )
    return read_labels(path) if identify(path) in ("text", "workbook") else read_mask(path)


def for_each(source: Source, given: Any, what: str) -> pd.Series:
    """(n,) in the order of the flattened observations. Names and coordinates match by name."""
    if isinstance(given, xr.DataArray) and set(given.dims) <= set(source.dims):
        given = at_coordinates(given, source.array, what)
        if all(size == source.array.sizes[dim] for dim, size in given.sizes.items()):
            given = given.variable.set_dims(dict(zip(source.dims, source.shape, strict=True)))
    names = source.sample_names
    if isinstance(given, pd.Series) and names is not None:
        is_counted = (
            pd.api.types.is_integer_dtype(each)
            for each in (given.index, source.array[source.dims[0]])
        )
        if not any(is_counted) and not np.isin(as_keys(given.index), names).any():
            raise ValueError(
                f"{what} is for {listed(given.index)}, and the data's samples are "
                f"{listed(names.tolist())}. Give the same names, or plain values in order."
            )
        given = in_order_of(names, given, what)
    if np.shape(given) not in (source.shape, (source.size,)):
        raise ValueError(
            f"{what} has the shape {np.shape(given)}, and the observations have {source.shape}. "
            "Give one value for each."
        )
    if (
        isinstance(given, pd.Series | pd.Categorical | pd.Index | list | tuple)
        and np.ndim(given) == 1
    ):
        return pd.Series(given).reset_index(drop=True).infer_objects()
    return pd.Series(np.ravel(given)).infer_objects()


def among_inputs(given: Any, sources: Mapping[str, Source], what: str) -> list[Any]:
    """For each input: its entry of a dict, its part of one long table, or the same for all."""
    if list(sources) == [""]:
        return [given]
    if what == "by" and zones.is_spatial(given):  # which each input places for itself
        return [given] * len(sources)
    if isinstance(given, os.PathLike):
        given = from_file(given)
    if (
        isinstance(given, Mapping)
        and (keyed := {str(k): v for k, v in given.items()}).keys() & sources
    ):
        if lacking := [name for name in sources if name not in keyed]:
            raise ValueError(f"{what} has no entry for the input {listed(lacking)}. Add one.")
        return [keyed[name] for name in sources]
    sizes = [math.prod(source.shape) for source in sources.values()]
    is_long = isinstance(given, pd.Series | pd.DataFrame | np.ndarray | list) and len(given) == sum(
        sizes
    )
    if not is_long:
        return [given] * len(sizes)
    rows, ends = getattr(given, "iloc", given), np.cumsum(sizes)
    return [rows[end - size : end] for size, end in zip(sizes, ends, strict=True)]
