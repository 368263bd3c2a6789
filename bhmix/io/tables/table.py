"""Tables of distributions: wide, with samples in rows or in columns, or long."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.arrays import with_note
from bhmix.io.labels import find_axis
from bhmix.io.tables import cells as cell_readers
from bhmix.io.tables import layout
from bhmix.io.tables.cells import Cells
from bhmix.io.tables.frames import band_columns, from_frame, to_densities

_ABOUT_BANDS = ("fwhm", "bbl", "bandwidth")
_UNIT = re.compile(r"[(\[_ ](nm|[µμu]m|mm|cm-1|phi|years)[)\]]?$", re.IGNORECASE)


class TableOptions(NamedTuple):
    samples: str | None = None
    band_column: str | None = None
    value_column: str | Sequence[str] | None = None
    sample_column: str | Sequence[str] | None = None
    group_column: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def _column(cells: Cells, index: int) -> np.ndarray:
    """Numbers, or text, or a mixture in which the stray words can be reported."""
    text, numbers, is_word = (part[:, index] for part in cells)
    if is_word.sum() > (~np.isnan(numbers)).sum():
        return text.astype(str).astype(object)
    return np.where(is_word, text, numbers) if is_word.any() else numbers


def _frame(cells: Cells, labels: Sequence[object]) -> pd.DataFrame:
    frame = pd.DataFrame({i: _column(cells, i) for i in range(len(labels))})
    return frame.set_axis(pd.Index(labels, dtype=object), axis=1)


def _wide(cells: Cells, header: bool) -> xr.DataArray:
    body, notes = cells(slice(int(header), None)), []
    numeric = layout.numeric_columns(body)
    while header and len(body.text) > 1 and 2 * body.is_word[0, numeric].sum() > numeric.sum():
        body, notes = body(slice(1, None)), ["A row of words under the header was skipped."]
    if layout.ends_with_total(body, numeric, header * cells.numbers[0, numeric]):
        body = body(slice(-1))
        notes.append("The last sample is the total of the others, and was skipped.")
    if header:
        labels = layout.labels_of(cells)
    else:
        numeric[0] &= not (len(body.text) > 3 and layout.is_counter(body.numbers[:, 0]))
        places = zip(np.cumsum(numeric).tolist(), numeric, strict=True)
        labels = [place - 1 if is_band else "name" for place, is_band in places]
    frame = _frame(body, labels)
    # The first column of words names the samples, or else the first that is no band.
    others = sorted(set(range(len(labels))) - set(band_columns(frame)))
    for column in sorted(others, key=lambda other: numeric[other])[:1]:
        frame = frame.iloc[:, np.arange(len(labels)) != column]
        frame.index = pd.Index(body.text[:, column].astype(str))
    return with_note(from_frame(frame), *notes)


def _by_columns(cells: Cells, header: bool) -> xr.DataArray:
    column = layout.grid_column(cells) if header else 0
    corner, notes = str(cells.text[0, column]), ["Each column was read as one sample."]
    others = np.delete(np.arange(cells.text.shape[1]), column)
    if header:
        layout.check_grid(cells(slice(1, None), [column]))
        about_bands = [
            i
            for i in others
            if str(cells.text[0, i]).lower() in _ABOUT_BANDS
            or cells.is_word[1:, i].mean() > 0.5
            or (i < column and layout.is_counter(cells.numbers[1:, i]))
        ]
        if about_bands:
            names = ", ".join(map(str, cells.text[0, about_bands]))
            notes.append(f"Not samples, and left out: {names}.")
        others = np.setdiff1d(others, about_bands)
    turned = cells(columns=[column, *others]).transposed
    if header:
        turned.is_word[:, 0], turned.numbers[:, 0] = True, np.nan
        turned.text[0, 0] = "name"
    elif not layout.has_header(turned):
        return with_note(_wide(turned, False), *notes)
    array = _wide(turned, True)
    if (unit := _UNIT.search(corner)) and "units" not in array["band"].attrs:
        array["band"].attrs["units"] = unit[1]
    return with_note(array, *notes)


def _find(frame: pd.DataFrame, names: str | Sequence[str] | None) -> list[str]:
    wanted = [] if names is None else [str(names)] if np.ndim(names) == 0 else list(map(str, names))
    for name in wanted:
        if list(frame.columns).count(name) != 1:
            raise ValueError(
                f"The table needs one column called {name!r}. It has: {', '.join(frame.columns)}."
            )
    return wanted


def _long(frame: pd.DataFrame, text: pd.DataFrame, options: TableOptions) -> xr.DataArray:
    (band,), values, keys = (_find(frame, names) for names in options[1:4])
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
    codes, labels = pd.factorize(frame[band])
    if (codes < 0).any():
        raise ValueError(f"Column {band!r} has an empty cell. Fill it, or remove its row.")
    repeat = frame.groupby([groups.ngroup(), codes]).cumcount()
    rows, _ = pd.factorize(groups.ngroup() * (repeat.max() + 1) + repeat)
    first = np.unique(rows, return_index=True)[1]
    names = text[keys].iloc[first].agg(" ".join, axis=1) if keys else pd.Series([""] * len(first))
    parts = []
    for name in values:
        table = np.full((len(first), len(labels)), np.nan, dtype=frame[name].to_numpy().dtype)
        table[rows, codes] = frame[name]
        index = (names + f" {name}").str.strip() if len(values) > 1 else names
        parts.append(pd.DataFrame(table, index.to_numpy(), labels))
    array = from_frame(pd.concat(parts))
    if "band_name" not in array.coords or "bin_width" in array.coords:
        array = array.sortby("band")
    notes = [f"The table was read in long form: bands in '{band}', values in {', '.join(values)}."]
    if repeat.any():
        notes.append(
            "Some samples' names occur more than once, and each was kept as its own sample."
        )
    return with_note(array, *notes)


def _long_form_band(frame: pd.DataFrame, wide_header: bool) -> str | None:
    """A column that cycles through the same grid for each value of another column."""
    counts = {name: frame.iloc[:, i].nunique() for i, name in enumerate(frame.columns[:8])}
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
        if is_crossed and (len(counts) > 3 or pairs > 0.8 * len(frame)):
            changes = (frame[band] != frame[band].shift()).mean()
            found.append((layout.is_grid_word(band) or axis.widths is not None, changes, band))
    return max(found)[2] if found else None


def read(path: Path, workbook: bool, sheet: str | None, options: TableOptions) -> xr.DataArray:
    if options.samples not in (None, "rows", "columns"):
        raise ValueError(f"samples must be 'rows' or 'columns', not {options.samples!r}.")
    rows, notes = (
        cell_readers.from_workbook(path, sheet)
        if workbook
        else cell_readers.from_text(path, options.encoding)
    )
    text, skipped = cell_readers.trim(rows, path)
    cells = cell_readers.to_cells(text, path, options.decimal)
    if layout.has_empty_units_row(cells):
        cells = cells(np.arange(len(text)) != 1)
        skipped.append("A row of placeholders under the header was skipped.")
    return with_note(_interpret(cells, path, options), *notes, *skipped)


def _interpret(cells: Cells, path: Path, options: TableOptions) -> xr.DataArray:
    header = layout.has_header(cells)
    if options.samples is None and (header or any(options[1:5])):
        names, body = list(map(str, cells.text[0])), cells(slice(1, None))
        frame = _frame(body, names)
        if options.group_column is not None:
            (group,), values = (
                _find(frame, options.group_column),
                _find(frame, options.value_column),
            )
            if len(values) != 1:
                raise ValueError(
                    "Name one column of measurements with value_column= (--value-column)."
                )
            return to_densities(frame, values[0], group)
        band = options.band_column or _long_form_band(frame, find_axis(names) is not None)
        if band is not None and (len(names) == 3 or any(options[1:4])):
            return _long(
                frame,
                pd.DataFrame(body.text.astype(str), columns=names),
                options._replace(band_column=band),
            )
        if band is not None or any(options[1:4]):
            raise ValueError(
                f"{path} looks like a table in long form. Name its columns with band_column=, "
                f"value_column= and sample_column= (--band-column {band or 'NAME'}, and so on), or "
                f"set samples='rows' (--samples rows). It has: {', '.join(names)}."
            )
    if options.samples == "columns" or (
        options.samples is None and layout.samples_run_down(cells, header, path)
    ):
        if (
            header
            and not cells.is_word[0, 1:].any()
            and not cells.is_word[0, 0]
            and cells.text[0, 0] != ""
        ):
            header = False
        return _by_columns(cells, header)
    return _wide(cells, header)
