"""Data frames as labelled arrays, with samples in rows."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from bhmix.io.arrays import COMPANIONS, coords_from_labels, with_note
from bhmix.io.labels import find_axis
from bhmix.io.tables import limits, strays
from bhmix.io.tables.limits import Censored
from bhmix.space.bands import MOST_TRACERS, NUMBERED_BAND, band_numbers

KEPT = "Kept as labels, not as bands"
_IDENTIFIERS = ("id", "index", "sample", "sample_id", "no", "unnamed: 0", "")
# Columns that describe a sample, where the bands have names and no positions.
_METADATA = re.compile(
    r"(year|month|day|doy|date|time|lat|latitude|lon|long|longitude|easting|northing|elevation|"
    r"altitude|depth|temperature|replicate|batch|plot|row|col|total|sum|group|grp|class|cluster|"
    r"site|station|treatment|block|period|season|sex|label|category|region|core|run|rep|"
    r"\w+[ _](id|code))"
    r"([ _]?[(\[].*|[ _.]?(id|no\.?|nr\.?|number)|_(m|cm|deg))?",
    re.IGNORECASE,
)
# No label, a spreadsheet's error, or what it makes of a bin such as 5-9 when it sees a date.
_DAMAGED = re.compile(
    r"(?i:|nan|n/?a|null|-?inf(inity)?)|Unnamed: \d+|#.*|"
    r".*\ufffd.*|\d\d?-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d"
)
# Names that the results need for themselves.
RESERVED = frozenset(
    {"band", "band_name", "bin_width", "good_band", "included", "weight", "vertex", "chain"}
    | {"draw", "score", "scores", "proportion", "proportions", "mode", "sd", "lower", "upper"}
    | {"residual", "ess", "rhat", "guessed_limit", *COMPANIONS}
)


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return "" if pd.isna(value) else str(value)


def plain(values: Any) -> np.ndarray:
    """Numbers and dates as they are, and anything else as text."""
    array = np.asarray(values)
    return array if array.dtype.kind in "biufMU" else np.array(list(map(_text, array)), dtype=str)


def sample_coords(
    index: pd.Index, metadata: list[tuple[object, Any]]
) -> tuple[str, dict[str, Any]]:
    """The name of the samples' dimension, and its coordinates."""
    named = isinstance(index.name, str) and index.name and index.name not in RESERVED
    dim = str(index.name) if named else "sample"
    coords = {dim: (dim, plain(index))}
    if isinstance(index, pd.MultiIndex):
        levels = enumerate(index.names)
        metadata = [(name or "level", index.get_level_values(i)) for i, name in levels] + metadata
    for label, values in metadata:
        name = str(label) or "column"
        while name in coords or name in RESERVED:
            name += "_"
        coords[name] = (dim, plain(values))
    return dim, coords


def _guessed_bands(frame: pd.DataFrame) -> list[int]:
    labels = list(frame.columns)
    numeric = [
        i for i, t in enumerate(frame.dtypes) if is_numeric_dtype(t) and not is_bool_dtype(t)
    ]
    numbered = [i for i, label in enumerate(labels) if NUMBERED_BAND.fullmatch(str(label).strip())]
    if 2 * len(numbered) > len(numeric) and band_numbers([labels[i] for i in numbered]) is not None:
        return numbered
    axis = find_axis(labels)
    if axis is None or (axis.prefix and 2 * len(axis.members) < len(numeric)):
        names = {i: str(labels[i]).lower() for i in numeric}
        # Alone, Y is yttrium.
        has_places = {"x", "y"} <= set(names.values()) and "z" not in names.values()
        others = (*_IDENTIFIERS, "x", "y") if has_places else _IDENTIFIERS
        named = [i for i, name in names.items() if name not in others]
        bands = [i for i in named if not _METADATA.fullmatch(names[i])]
        return bands if len(bands) > 1 else named
    bands = list(axis.members)
    # Numbered columns may begin with the samples' names.
    while bands and isinstance(labels[bands[0]], int | np.integer) and bands[0] not in numeric:
        if pd.to_numeric(frame.iloc[:, bands[0]], errors="coerce").notna().mean() > 0.5:
            break
        bands.pop(0)
    return bands


class Roles(NamedTuple):
    """What is known of the columns, by their labels."""

    shared: frozenset[str] = frozenset()  # with another table of the call
    others: frozenset[str] = frozenset()  # which the file says are no bands


def band_columns(frame: pd.DataFrame, roles: Roles) -> list[int]:
    """Amid bands that another table has too, a gene called LAT is no latitude."""
    labels, types = list(map(str, frame.columns)), frame.dtypes.tolist()
    able = [i for i, label in enumerate(labels) if label not in roles.others]
    guessed = [able[i] for i in _guessed_bands(frame.iloc[:, able] if roles.others else frame)]
    shared = [i for i in able if labels[i] in roles.shared and is_numeric_dtype(types[i])]
    sure = [i for i in shared if not is_metadata(labels[i])]
    if len(shared) > MOST_TRACERS:
        sure = shared
    return sorted({*guessed, *(i for i in shared if sure and sure[0] <= i <= sure[-1])})


def is_metadata(label: str) -> bool:
    return label.lower() in _IDENTIFIERS or bool(_METADATA.fullmatch(label))


def check_labels(frame: pd.DataFrame, bands: list[int]) -> None:
    """Numbers next to the grid, under a label that is no name, are a band that would be lost."""
    if (axis := find_axis([frame.columns[i] for i in bands])) is None:
        return
    members, ends = set(bands), np.sort(axis.points)
    reach = 1.5 * np.diff(ends).max(initial=0)
    for column in sorted({i + step for i in bands for step in (-1, 1)} - members - {-1}):
        if column >= frame.shape[1] or not is_numeric_dtype(values := frame.iloc[:, column]):
            continue
        label, values = str(frame.columns[column]).strip(), values.dropna().to_numpy(float)
        is_damaged = _DAMAGED.fullmatch(label) or 5 * sum(map(str.isdigit, label)) > 3 * len(label)
        if number := re.fullmatch(r"\D+\s(\d+\.?\d*)", label):  # as in "ca. 400"
            is_damaged = is_damaged or ends[0] - reach <= float(number[1]) <= ends[-1] + reach
        steps = np.diff(values)
        # The first column may number or place the samples, and then often has no label.
        names_samples = column == 0 and (
            not (values % 1).any() or (steps >= 0).all() or (steps <= 0).all() or not label
        )
        if is_damaged and len(values) and not names_samples:
            raise ValueError(
                f"Column {column + 1} holds numbers next to the grid, but its label {label!r} is "
                "no position. Correct the label, or give the column a name."
            )


class Resolved(NamedTuple):
    frame: pd.DataFrame
    limits: dict[int, Censored]  # by the place of their column
    changes: dict[int, list[tuple[str, float]]]  # of stray cells, likewise


def resolved(frame: pd.DataFrame) -> Resolved:
    """With numbers for the values below a limit, and for stray cells among numbers."""
    found = Resolved(frame.infer_objects().copy(deep=False), {}, {})
    labels, kinds = list(frame.columns), found.frame.dtypes.tolist()
    axis = find_axis(labels)
    on_grid = set() if axis is None or 2 * len(axis.members) < len(labels) else set(axis.members)
    for place in (i for i, kind in enumerate(kinds) if kind.kind in "OT" or kind == "string"):
        column, label = found.frame.iloc[:, place], str(labels[place])
        is_label = is_metadata(label) or (on_grid and place not in on_grid)
        # On a grid, a word is a sign of damage. Beside a tracer's name it is the analyst's remark.
        if not is_label and (mended := strays.resolve(column, place in on_grid)):
            is_of_names = (
                place == 0
                and not on_grid
                and any(re.fullmatch(r"\d+[-_]?\w+", c) for c, _ in mended[1])
            )
            if not is_of_names:
                column, found.changes[place] = mended
        if not is_numeric_dtype(column) and (below := limits.resolve(column)):
            column, found.limits[place] = below.values, below
        found.frame.isetitem(place, column.to_numpy())
    return found


def from_frame(frame: pd.DataFrame, roles: Roles | None = None) -> xr.DataArray:
    """Columns labelled by positions are the bands, or else all numeric columns are."""
    return from_resolved(resolved(frame), roles or Roles())


def from_resolved(table: Resolved, roles: Roles) -> xr.DataArray:
    frame, below, changes = table
    labels, bands = list(frame.columns), band_columns(frame, roles)
    if not bands:
        raise ValueError("The table has no numeric column. Give it one for each band.")
    check_labels(frame, bands)
    types = frame.dtypes.tolist()  # pandas builds them anew at each look
    for column in (i for i in bands if not is_numeric_dtype(types[i])):
        cells = frame.iloc[:, column]
        wrong = cells[pd.to_numeric(cells, errors="coerce").isna() & cells.notna()]
        if len(wrong):
            raise ValueError(
                f"The table holds {wrong.iloc[0]!r} for sample '{wrong.index[0]}' at "
                f"'{labels[column]}', which is not a number. Correct it, or leave the cell empty."
            )
    others = sorted(set(range(len(labels))) - set(bands))
    dim, coords = sample_coords(frame.index, [(labels[i], frame.iloc[:, i]) for i in others])
    coords |= coords_from_labels([labels[i] for i in bands])
    values, codes = strays.without_codes(frame.iloc[:, bands].to_numpy(float, na_value=np.nan))
    names = ", ".join(str(labels[i]) for i in others)
    notes = [f"{KEPT}: {names}."] if others else []
    notes += codes + strays.note([change for i in bands for change in changes.get(i, [])])
    if below.keys() & set(bands):
        limit = np.column_stack(
            [below[i].limits if i in below else np.full(len(frame), np.nan) for i in bands]
        )
        coords["guessed_limit"] = "band", [below[i].guess if i in below else np.nan for i in bands]
        coords["detection_limit"] = (dim, "band"), limit
        notes.append(
            f"{np.isfinite(limit).sum():,} values lie below a detection limit. The table holds "
            "half of the limit there, and a fit treats them as censored."
        )
    if "bin_width" in coords and np.ptp(coords["bin_width"][1]) > 1e-9:
        notes.append("The bins differ in width, so each value is divided by its bin's width.")
    return with_note(xr.DataArray(values, coords, (dim, "band")), *notes)
