"""Putting what is labelled in the order of the labels that it belongs to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.alerts import DataWarning, warn
from bhmix.io.tables.frames import plain

_MOST_SHOWN = 5


def listed(items: Sequence[Any]) -> str:
    shown = ", ".join(repr(str(item)) for item in items[:_MOST_SHOWN])
    return f"{shown} and {len(items) - _MOST_SHOWN} more" if len(items) > _MOST_SHOWN else shown


def as_keys(names: Any) -> np.ndarray:
    """Text, so that the sample 7 of one table is the sample "7" or 7.0 of another."""
    return (
        pd.Series(plain(names))
        .astype(str)
        .str.normalize("NFKC")
        .str.strip()
        .str.removesuffix(".0")
        .to_numpy(str)
    )


def is_in_order(index: pd.Index, names: np.ndarray) -> bool:
    """Whether `index` holds these very `names`, or merely counts as many rows."""
    keys, is_counter = as_keys(index), index.equals(pd.RangeIndex(len(names)))
    return np.array_equal(keys, names) or (is_counter and not np.isin(keys, names).all())


def in_order_of(names: np.ndarray | None, table: Any, what: str) -> Any:
    """The rows of a Series or DataFrame at these `names`. With none in common, as they are."""
    if names is None or not isinstance(table, pd.Series | pd.DataFrame):
        return table
    keys = pd.Index(as_keys(table.index))
    if is_in_order(table.index, names) or not keys.isin(names).any():
        return table
    missing = [name for name in names if name not in keys]
    if missing or not keys.is_unique:
        fault = (
            f"lacks {listed(missing)}" if missing else f"repeats {listed(keys[keys.duplicated()])}"
        )
        raise ValueError(f"{what} {fault}. Give each name once, or give plain values in order.")
    return table.iloc[keys.get_indexer(pd.Index(names))]


def at_coordinates(given: xr.DataArray, array: xr.DataArray, what: str) -> xr.DataArray:
    """`given` at the data's own coordinates, along the dimensions where both have them."""
    for dim in given.dims:
        own, wanted = given.indexes.get(dim), array.indexes.get(dim)
        if own is None or wanted is None or own.equals(wanted):
            continue
        places = np.full(len(wanted), -1)
        if own.is_unique and own.dtype.kind == wanted.dtype.kind == "f" and len(own) > 1:
            order = own.argsort()  # coordinates that went through float32 differ a little
            near = 0.01 * np.diff(own[order]).min()
            places = np.append(order, -1)[own[order].get_indexer(wanted, "nearest", tolerance=near)]
        elif own.is_unique:
            places = own.get_indexer(wanted)
        if (places < 0).any():
            raise ValueError(
                f"{what} has no single value at {dim} = {wanted[places.argmin()]}. Give it the "
                "data's coordinates, or give plain values to ignore them."
            )
        given = given.isel({dim: places})
    return given


def warn_of_spellings(names: Sequence[Any], what: str) -> None:
    """Of distinct labels that differ only in case or spaces. AA, Aa and aa may be meant so."""
    keys = pd.Index(["".join(str(name).casefold().split()) for name in names])
    if (alike := keys.duplicated(keep=False)).any():
        warn(
            f"In {what}, {listed(np.array(names)[alike].tolist())} differ only in case or spaces, "
            "and were kept apart. If they are the same, spell them alike.",
            DataWarning,
        )
