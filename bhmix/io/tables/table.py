"""Any table, in one pass: cut its cells, weigh each way of reading them, and take the best."""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.arrays import with_note
from bhmix.io.labels import find_axis
from bhmix.io.spectra.common import described
from bhmix.io.tables import (
    cutting,
    evidence,
    frames,
    instruments,
    layout,
    long_form,
    metadata,
    wide,
)
from bhmix.io.tables.cells import Cells, to_cells
from bhmix.io.tables.densities import to_densities

_CROSSED = 10.0  # the weight of every sample's having every band once, which is no accident
_CLOSE = 0.5


class TableOptions(NamedTuple):
    samples: str | None = None
    band_column: str | None = None
    value_column: str | Sequence[str] | None = None
    sample_column: str | Sequence[str] | None = None
    group_column: str | None = None
    decimal: str | None = None
    encoding: str | None = None


class Reading(NamedTuple):
    score: float  # by the table's own evidence
    samples: str  # where they are
    build: Callable[[frames.Roles], xr.DataArray]
    has_grid: bool = False
    margins: evidence.Margins | None = None  # of a wide table


class Table(NamedTuple):
    """A file's cells, with each way of reading them. The likeliest by itself is first."""

    path: Path
    readings: list[Reading]
    notes: list[str]
    others: frozenset[str]  # the columns that the file says are no bands
    is_of_masses: bool = False


def _cut(
    path: Path, workbook: bool, sheet: str | None, options: TableOptions
) -> tuple[Cells, list[str], frozenset[str]]:
    """The table, without what stands around it."""
    if workbook:
        rows, notes = cutting.from_workbook(path, sheet)
    else:
        rows, notes = cutting.from_text(path, options.encoding)
    rows, others = metadata.without_types_and_roles(rows)
    if options.samples != "rows" and not any(options[1:5]):
        rows, paired = instruments.without_repeated_grids(rows, path)
        rows, beside = metadata.without_beside(rows)
        rows, above = (rows, []) if paired else metadata.without_above(rows)
        notes += paired + beside + above
    text, skipped = cutting.trim(rows, path)
    return to_cells(text, path, options.decimal), notes + skipped, others


def _in_long_form(
    cells: Cells, path: Path, options: TableOptions
) -> Callable[[frames.Roles], xr.DataArray] | None:
    names, body, is_asked = list(map(str, cells.text[0])), cells(slice(1, None)), any(options[1:5])
    shown = len(names) if is_asked else min(len(names), long_form.MOST_SEARCHED)
    first = frames.resolved(wide.as_frame(body(columns=slice(shown)), names[:shown])).frame
    band = options.band_column or long_form.find_band(first, find_axis(names) is not None)
    if band is None and not is_asked:
        return None

    def pivot(_: frames.Roles) -> xr.DataArray:
        frame = frames.resolved(wide.as_frame(body, names)).frame
        if options.group_column is not None:
            (group,), values = (
                long_form.find(frame, n) for n in (options.group_column, options.value_column)
            )
            if len(values) != 1:
                raise ValueError(
                    "Name one column of measurements with value_column= (--value-column)."
                )
            return to_densities(frame, values[0], group)
        columns = options.value_column, options.sample_column
        if band is not None and len(names) > 3 and not is_asked:
            columns = long_form.find_value_and_keys(frame, band)
        if band is None or not (len(names) == 3 or any((options.band_column, *columns))):
            raise ValueError(
                f"{path} looks like a table in long form. Name its columns with band_column=, "
                f"value_column= and sample_column= (--band-column {band or 'NAME'}, and so on), or "
                f"set samples='rows' (--samples rows). It has: {', '.join(names)}."
            )
        return long_form.read(
            frame, pd.DataFrame(body.text.astype(str), columns=names), band, *columns
        )

    return pivot


def _are_raw_measurements(cells: Cells) -> bool:
    """Columns that each run down to a length of their own."""
    body = cells(slice(int(layout.has_header(cells)), None))
    seen = ~np.isnan(body.numbers)
    if len(seen) > 3 and (evidence.is_counter(body.numbers[:, 0]) and cells.text[0, 0] == ""):
        seen = seen[:, 1:]
    elif body.is_word.any() or evidence.is_regular(body.numbers[seen[:, 0], 0]):
        return False
    lengths = seen.sum(axis=0)
    is_solid = np.array_equal(seen, np.arange(len(seen))[:, None] < lengths)
    return bool(is_solid and lengths.min() > 4 and 2 * len(set(lengths)) > max(len(lengths), 3))


def _refuse_raw(path: Path, _: frames.Roles) -> xr.DataArray:
    raise ValueError(
        f"The columns of {path} differ in length, as raw measurements do. Make densities of them "
        "with bhmix.to_densities(pandas.read_csv(path).melt(), 'value', 'variable'), or else set "
        "samples= (--samples) to 'rows' or 'columns'."
    )


def _readings(cells: Cells, path: Path, options: TableOptions) -> Iterator[Reading]:
    if options.samples is None:
        if not any(options[1:5]) and (lines := instruments.from_lines(cells)) is not None:
            yield Reading(_CROSSED + 1, "spread over lines", lambda _: lines)
        if (any(options[1:5]) or layout.has_header(cells)) and (
            spread := _in_long_form(cells, path, options)
        ):
            yield Reading(_CROSSED, "spread over lines", spread)
        if _are_raw_measurements(cells):
            yield Reading(
                evidence.WITH_UNITS, "lists of measurements", functools.partial(_refuse_raw, path)
            )
    for way in ("rows", "columns"):
        if options.samples in (None, way):
            found = layout.as_wide(cells, way == "columns")
            labels = [] if found.header is None else layout.labels_of(found.cells, found.header)[1:]
            has_grid = evidence.for_a_grid(labels) >= evidence.ORDERED
            built = functools.partial(wide.build, found)
            yield Reading(found.score, way, built, has_grid, wide.margins(found))


def _summary(array: xr.DataArray, reading: Reading) -> str:
    if "band_name" in array.coords:
        ends = " to ".join(map(repr, array["band_name"].values[[0, -1]].tolist()))
    else:
        ends = "{:g} to {:g} {}".format(
            *array["band"].values[[0, -1]], array["band"].attrs.get("units", "")
        ).strip()
    labels = [str(n) for n, c in array.coords.items() if "band" not in c.dims and n != "sample"]
    kept = ", ".join(labels) or "none"
    return f"Samples are {reading.samples}; bands run from {ends}; metadata: {kept}."


def cut(path: Path, workbook: bool, sheet: str | None, options: TableOptions) -> Table:
    if options.samples not in (None, "rows", "columns"):
        raise ValueError(f"samples must be 'rows' or 'columns', not {options.samples!r}.")
    cells, notes, others = _cut(path, workbook, sheet, options)
    readings = sorted(_readings(cells, path, options), key=lambda each: -each.score)
    return Table(path, readings, notes, others, str(cells.text[0, 0]).lower() in ("m/z", "mz"))


def build(table: Table, shared: frozenset[str] = frozenset()) -> xr.DataArray:
    """By the reading with the best score. `shared` are labels that the call's other tables have."""
    best, *others = sorted(table.readings, key=lambda each: -each.score)
    notes = list(table.notes)
    rival = next((each for each in others if best.score - each.score < _CLOSE), None)
    if rival is not None and best.has_grid and rival.has_grid:
        raise ValueError(
            f"In {table.path}, both the header and the first column could be the grid. Set "
            "samples= (--samples) to 'rows' or 'columns'."
        )
    if rival is not None and rival.samples in ("rows", "columns"):
        notes.append(
            f"The samples could also be the {rival.samples}. If so, set samples='{rival.samples}' "
            f"(--samples {rival.samples})."
        )
    array = best.build(frames.Roles(shared, table.others))
    said = [
        line
        for line in array.attrs.pop("notes", "").splitlines()
        if not line.startswith(frames.KEPT)
    ]
    if table.is_of_masses and len(array) == 1:
        masses = array["band"].values
        array = described(array, "", not (evidence.is_regular(masses) and (masses % 1).any()))
        array["band"].attrs["units"] = "m/z"
    summary = _summary(array, best)
    return with_note(array.assign_attrs(layout=summary), summary, *said, *notes)
