"""Data frames as labelled arrays, with samples in rows."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from bhmix.io.arrays import COMPANIONS, band_coords, coords_from_labels, with_note
from bhmix.io.labels import find_axis
from bhmix.io.tables import limits

_IDENTIFIERS = ("id", "index", "sample", "sample_id", "no", "unnamed: 0", "")
# Columns that describe a sample, where the bands have names and no positions.
_METADATA = re.compile(
    r"(year|month|day|doy|date|time|lat|latitude|lon|long|longitude|easting|northing|elevation|"
    r"altitude|depth|temperature|replicate|batch|plot|row|col|total|sum)"
    r"([ _]?[(\[].*|_(id|no|m|cm|deg))?",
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
    | {"residual", "ess", "rhat", *COMPANIONS}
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


def band_columns(frame: pd.DataFrame) -> list[int]:
    labels = list(frame.columns)
    numeric = [
        i for i, t in enumerate(frame.dtypes) if is_numeric_dtype(t) and not is_bool_dtype(t)
    ]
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


def with_limits_resolved(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[int, np.ndarray]]:
    """Also the detection limits, by the place of their column."""
    frame, below = frame.infer_objects(), {}
    for place, kind in enumerate(frame.dtypes):
        if not is_numeric_dtype(kind) and (found := limits.resolve(frame.iloc[:, place])):
            frame = frame.copy(deep=False)
            frame.isetitem(place, found[0].to_numpy())
            below[place] = found[1]
    return frame, below


def from_frame(frame: pd.DataFrame) -> xr.DataArray:
    """Columns labelled by positions are the bands, or else all numeric columns are."""
    frame, below = with_limits_resolved(frame)
    labels, bands = list(frame.columns), band_columns(frame)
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
    values = frame.iloc[:, bands].to_numpy(dtype=float, na_value=np.nan)
    names = ", ".join(str(labels[i]) for i in others)
    notes = [f"Kept as labels, not as bands: {names}."] if others else []
    if below.keys() & set(bands):
        limit = np.column_stack([below.get(i, np.full(len(frame), np.nan)) for i in bands])
        coords["detection_limit"] = (dim, "band"), limit
        notes.append(
            f"{np.isfinite(limit).sum():,} values lie below a detection limit, and stand as half "
            "of it."
        )
    if "bin_width" in coords and np.ptp(coords["bin_width"][1]) > 1e-9:
        notes.append("The bins differ in width, so each value is divided by its bin's width.")
    return with_note(xr.DataArray(values, coords, (dim, "band")), *notes)


def _edges(numbers: np.ndarray, codes: np.ndarray, bins: Any, log: bool) -> np.ndarray:
    if bins is not None and np.ndim(bins):
        return np.log(np.asarray(bins, float)) if log else np.asarray(bins, float)
    count = bins or np.clip(np.median(np.bincount(codes)) ** 0.5, 5, 50)
    return np.unique(np.quantile(numbers, np.linspace(0, 1, int(count) + 1)))


def to_densities(
    table: pd.DataFrame, value: str, group: str, bins: Any = None, log: bool = False
) -> xr.DataArray:
    """Raw measurements as one histogram density for each group, all on one grid.

    `bins` is a number of bins or their edges. By default the bins hold about equally many of the
    pooled measurements, and are few enough for a typical group to fill. With `log`, the grid and
    the densities are those of the natural logarithm of the measurements. Half a measurement is
    added to each bin, since an empty bin in a sample does not mean a density of zero. The
    counts travel as the coordinate "bin_count", so that `unmix` knows how much each group says.
    """
    for name in (value, group):
        if name not in table.columns:
            raise ValueError(f"No column is called {name!r}. There are: {list(table.columns)}.")
    if not is_numeric_dtype(table[value]):
        raise ValueError(f"Column {value!r} must hold numbers. Correct or remove its text cells.")
    numbers = table[value].to_numpy(dtype=float, na_value=np.nan)
    if log and (numbers <= 0).any():
        raise ValueError(f"log=True needs positive values in {value!r}. Remove the others.")
    codes, groups = pd.factorize(table[group], sort=True)
    usable = np.isfinite(numbers) & (codes >= 0)
    numbers, codes = np.log(numbers[usable]) if log else numbers[usable], codes[usable]
    edges = _edges(numbers, codes, bins, log) if len(numbers) else numbers
    if len(edges) < 3 or not (np.diff(edges) > 0).all():
        raise ValueError(f"Column {value!r} must spread over at least 2 bins with rising edges.")
    counts = np.histogram2d(codes, numbers, [np.arange(len(groups) + 1), edges])[0]
    totals, widths = counts.sum(axis=1, keepdims=True), np.diff(edges)
    densities = np.where(totals > 0, (counts + 0.5) / (totals + 0.5 * len(widths)) / widths, np.nan)
    dim, coords = sample_coords(pd.Index(groups, name=group), [("count", totals[:, 0].astype(int))])
    coords |= band_coords(edges[:-1] + widths / 2) | {"weight": ("band", widths)}
    coords["bin_count"] = (dim, "band"), counts
    array = xr.DataArray(densities, coords, (dim, "band"))
    if left_out := len(table) - int(totals.sum()):
        array = with_note(array, f"{left_out} measurements were missing or outside the bins.")
    return array
