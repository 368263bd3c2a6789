"""Tables of distributions: wide, with samples in rows or in columns, or long."""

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
from bhmix.io.tables import instruments, layout, long_form, metadata
from bhmix.io.tables.cells import Cells
from bhmix.io.tables.frames import (
    band_columns,
    check_labels,
    from_frame,
    to_densities,
    with_limits_resolved,
)

_ABOUT_BANDS = re.compile(
    r"(fwhm|bbl|band ?widths?|resolution)([ _]?[(\[]?\w{1,2}[)\]]?)?", re.IGNORECASE
)
_UNIT = re.compile(r"[(\[_ ](nm|[µμu]m|mm|cm-1|phi|years)[)\]]?$", re.IGNORECASE)


class TableOptions(NamedTuple):
    samples: str | None = None
    band_column: str | None = None
    value_column: str | Sequence[str] | None = None
    sample_column: str | Sequence[str] | None = None
    group_column: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def _frame(cells: Cells, labels: Sequence[object]) -> pd.DataFrame:
    frame = pd.DataFrame({i: cells.column(i) for i in range(len(labels))})
    return frame.set_axis(pd.Index(labels, dtype=object), axis=1)


def _wide(cells: Cells, header: bool) -> xr.DataArray:
    body, notes = cells(slice(int(header), None)), []
    numeric = layout.numeric_columns(body)
    while header and len(body.text) > 1 and 2 * body.is_word[0, numeric].sum() > numeric.sum():
        body, notes = body(slice(1, None)), ["A row of words under the header was skipped."]
    while header and len(body.text) > 1 and _ABOUT_BANDS.fullmatch(str(body.text[0, 0])):
        notes.append(f"The row '{body.text[0, 0]}' describes the bands, and was skipped.")
        body = body(slice(1, None))
    if layout.ends_with_total(body, numeric, np.where(header, cells.numbers[0, numeric], 0)):
        body = body(slice(-1))
        notes.append("The last sample is a total, and was skipped.")
    if header:
        labels = layout.labels_of(cells)
    else:
        numeric[0] &= not (len(body.text) > 3 and layout.is_counter(body.numbers[:, 0]))
        places = zip(np.cumsum(numeric).tolist(), numeric, strict=True)
        labels = [place - 1 if is_band else "name" for place, is_band in places]
    frame = _frame(body, labels)
    # The first column of words names the samples, or else the first that is no band.
    numbers = with_limits_resolved(frame)[0]
    check_labels(numbers, bands := band_columns(numbers))
    if len(bands) < 2 and not header:
        raise ValueError("The table has fewer than 2 numeric columns. Give it one for each band.")
    others = sorted(set(range(len(labels))) - set(bands))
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
            if _ABOUT_BANDS.fullmatch(str(cells.text[0, i]))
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


def _features_in_rows(cells: Cells) -> xr.DataArray:
    """Genes and the like: their identifiers are names, even where they are numbers."""
    body = cells(slice(1, None))
    samples = np.flatnonzero(layout.numeric_columns(body)[1:]) + 1
    if len(wrong := np.argwhere(body.is_word[:, samples])):
        row, column = wrong[0][0], samples[wrong[0][1]]
        raise ValueError(
            f"The table holds {body.text[row, column]!r} for sample '{cells.text[0, column]}' at "
            f"'{body.text[row, 0]}', which is not a number. Correct it, or leave the cell empty."
        )
    coords = {
        "sample": cells.text[0, samples].astype(str),
        "band": np.arange(len(body.text)),
        "band_name": ("band", body.text[:, 0].astype(str)),
    }
    notes = ["Each column was read as one sample."]
    if others := np.delete(cells.text[0], [0, *samples]).astype(str).tolist():
        notes.append(f"Not samples, and left out: {', '.join(others)}.")
    return with_note(xr.DataArray(body.numbers[:, samples].T, coords, ("sample", "band")), *notes)


def read(path: Path, workbook: bool, sheet: str | None, options: TableOptions) -> xr.DataArray:
    if options.samples not in (None, "rows", "columns"):
        raise ValueError(f"samples must be 'rows' or 'columns', not {options.samples!r}.")
    rows, notes = (
        cell_readers.from_workbook(path, sheet)
        if workbook
        else cell_readers.from_text(path, options.encoding)
    )
    if options.samples != "rows" and not any(options[1:5]):
        rows, paired = instruments.without_repeated_grids(rows, path)
        rows, beside = metadata.without_beside(rows)
        rows, above = (rows, []) if paired else metadata.without_above(rows)
        notes += paired + beside + above
    text, skipped = cell_readers.trim(rows, path)
    cells = cell_readers.to_cells(text, path, options.decimal)
    if layout.has_empty_units_row(cells):
        cells = cells(np.arange(len(text)) != 1)
        skipped.append("A row of placeholders under the header was skipped.")
    return with_note(_interpret(cells, path, options), *notes, *skipped)


def _interpret(cells: Cells, path: Path, options: TableOptions) -> xr.DataArray:
    if not any(options[:5]) and (lines := instruments.from_lines(cells)) is not None:
        return lines
    if layout.has_features_in_rows(cells) and options.samples != "rows" and not any(options[1:5]):
        return _features_in_rows(cells)
    header = layout.has_header(cells)
    if options.samples is None and (header or any(options[1:5])):
        names, body = list(map(str, cells.text[0])), cells(slice(1, None))
        frame = with_limits_resolved(_frame(body, names))[0]
        if options.group_column is not None:
            (group,) = long_form.find(frame, options.group_column)
            values = long_form.find(frame, options.value_column)
            if len(values) != 1:
                raise ValueError(
                    "Name one column of measurements with value_column= (--value-column)."
                )
            return to_densities(frame, values[0], group)
        band = options.band_column or long_form.find_band(frame, find_axis(names) is not None)
        text = pd.DataFrame(body.text.astype(str), columns=names) if band else frame
        columns = options.value_column, options.sample_column
        if band is not None and len(names) > 3 and not any(options[1:4]):
            columns = long_form.find_value_and_keys(frame, band)
        if band is not None and (len(names) == 3 or any((options.band_column, *columns))):
            return long_form.read(frame, text, band, *columns)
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
