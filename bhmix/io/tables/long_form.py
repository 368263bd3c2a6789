"""Tables with a row for each sample and band."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.arrays import with_note
from bhmix.io.labels import find_axis
from bhmix.io.tables import evidence
from bhmix.io.tables.frames import from_frame, sample_coords

MOST_SEARCHED = 8  # columns, for the one that holds the bands
Names = str | Sequence[str] | None


def find(frame: pd.DataFrame, names: Names) -> list[str]:
    wanted = [] if names is None else [str(names)] if np.ndim(names) == 0 else list(map(str, names))
    for name in wanted:
        if list(frame.columns).count(name) != 1:
            raise ValueError(
                f"The table needs one column called {name!r}. It has: {', '.join(frame.columns)}."
            )
    return wanted


def _is_constant(frame: pd.DataFrame, name: str, within: list[str]) -> bool:
    return bool(frame.groupby(within, dropna=False)[name].nunique(dropna=False).max() == 1)


def find_value_and_keys(frame: pd.DataFrame, band: str) -> tuple[Names, Names]:
    """The one column of values and those that name the samples, or None if there is a doubt."""
    rest = [n for n in frame.columns if n != band and not _is_constant(frame, n, [band])]
    keys: list[str] = []
    count, most = 1, 2 * len(frame) / frame[band].nunique()
    for name in sorted(rest, key=lambda n: frame[n].dtype.kind == "f"):
        if count < (finer := len(frame[[*keys, name]].drop_duplicates())) <= most:
            keys, count = [*keys, name], finer
    values = [
        name
        for name in rest
        if keys
        and frame[name].dtype.kind == "f"
        and not _is_constant(frame, name, keys)
        and not evidence.is_counter(frame[name].to_numpy())
    ]
    is_clear = len(values) == 1 and not frame.duplicated([*keys, band]).any()
    return (values, keys) if is_clear else (None, None)


def read(
    frame: pd.DataFrame, text: pd.DataFrame, band: str, value_names: Names, key_names: Names
) -> xr.DataArray:
    (band,), values, keys = (find(frame, names) for names in (band, value_names, key_names))
    rest = [name for name in frame.columns if name not in (band, *values, *keys)]
    keys = (
        keys
        or [name for name in rest if frame[name].dtype.kind != "f"]
        or rest[: 1 if not values else None]
    )
    # A numeric column that is constant within each sample describes it, and is no value.
    groups = frame.groupby([text[key] for key in keys] or np.zeros(len(frame)), sort=False)
    values = values or [n for n in rest if n not in keys and groups[n].nunique().mean() > 2]
    if not values:
        raise ValueError("Name the column of values with value_column= (--value-column).")
    codes, bands = pd.factorize(frame[band])
    if (codes < 0).any():
        raise ValueError(f"Column {band!r} has an empty cell. Fill it, or remove its row.")
    repeat = frame.groupby([groups.ngroup(), codes]).cumcount()
    rows, _ = pd.factorize(groups.ngroup() * (repeat.max() + 1) + repeat)
    first = np.unique(rows, return_index=True)[1]
    names = text[keys].iloc[first].agg(" ".join, axis=1) if keys else pd.Series([""] * len(first))
    parts = []
    for name in values:
        table = np.full((len(first), len(bands)), np.nan, dtype=frame[name].to_numpy().dtype)
        table[rows, codes] = frame[name]
        index = (names + f" {name}").str.strip() if len(values) > 1 else names
        parts.append(pd.DataFrame(table, index.to_numpy(), bands))
    array = from_frame(pd.concat(parts))
    if "band_name" not in array.coords or "bin_width" in array.coords:
        array = array.sortby("band")
    notes = [f"The table was read in long form: bands in '{band}', values in {', '.join(values)}."]
    others = [name for name in rest if name not in (*keys, *values)]
    labels = [name for name in others if keys and _is_constant(frame, name, keys)]
    about = [(name, np.tile(frame[name].to_numpy()[first], len(values))) for name in labels]
    array = array.assign_coords(sample_coords(array.get_index(array.dims[0]), about)[1])
    if unused := [name for name in others if name not in labels]:
        notes.append(f"Not used: {', '.join(unused)}.")
    if repeat.any():
        notes.append(
            "Some samples' names occur more than once, and each was kept as its own sample."
        )
    return with_note(array, *notes)


def find_band(frame: pd.DataFrame, wide_header: bool) -> str | None:
    """A column that cycles through the same grid for each value of another column."""
    counts = {
        name: frame.iloc[:, i].nunique() for i, name in enumerate(frame.columns[:MOST_SEARCHED])
    }
    repeating = [name for name, count in counts.items() if 1 < count <= len(frame) / 2]
    found = []
    if frame.columns.has_duplicates:
        return None
    for band, key in itertools.permutations(repeating, 2):
        axis = find_axis(list(frame[band].unique()))
        gridlike = axis is not None and not axis.prefix and len(axis.members) == counts[band] > 2
        if not gridlike or axis is None or (wide_header and axis.widths is None):
            continue
        pairs = len(frame[[band, key]].drop_duplicates())
        is_crossed = pairs > (0.5 if len(counts) == 3 else 0.8) * counts[band] * counts[key]
        # Years and habitats cross too, but with many rows for each pair.
        is_titled = evidence.is_grid_word(band) or axis.widths is not None
        if is_crossed and (
            (len(counts) > 3 and is_titled)
            or pairs > (0.8 if len(counts) == 3 else 0.3) * len(frame)
        ):
            changes = (frame[band] != frame[band].shift()).mean()
            found.append((is_titled, changes, band))
    return max(found)[2] if found else None
