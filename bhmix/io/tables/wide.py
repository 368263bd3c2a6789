"""A wide table as a labelled array, once its layout is known."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.arrays import with_note
from bhmix.io.spectra.common import at_places
from bhmix.io.tables import evidence, frames, layout, strays
from bhmix.io.tables.cells import Cells
from bhmix.io.tables.evidence import Margins
from bhmix.io.tables.layout import WideLayout

_UNIT = re.compile(r"(?:^|[(\[_ ])(nm|[µμu]m|mm|cm-1|phi|years)[)\]]?$", re.IGNORECASE)
_ONLY_NAMES = re.compile(
    r"|(sample|name|id|index|spectrum|vertex)s?([ _-]?(id|name))?", re.IGNORECASE
)


def as_frame(cells: Cells, labels: Sequence[object]) -> pd.DataFrame:
    frame = pd.DataFrame({i: cells.column(i) for i in range(len(labels))})
    return frame.set_axis(pd.Index(labels, dtype=object), axis=1)


def _features(found: WideLayout, header: int) -> xr.DataArray:
    """Genes and the like: their identifiers are names, even where they are numbers."""
    cells, first = found.cells, int(layout.has_header(found.cells.transposed))
    names, body = cells.text[header, first:].astype(str), cells(found.samples, slice(first, None))
    for row in found.others:  # as "C>A" beside "ACA"
        if len(set(names)) < len(names) and cells.is_word[row, first:].all() and row < 3:
            names = np.char.add(np.char.add(names, " "), cells.text[row, first:].astype(str))
    values, changes = body.numbers.copy(), list[tuple[str, float]]()
    for row in np.flatnonzero(body.is_word.any(axis=1)).tolist():
        if mended := strays.resolve(
            pd.Series(np.where(body.is_word[row], body.text[row], values[row])), False
        ):
            values[row], changes = pd.to_numeric(mended[0], errors="coerce"), changes + mended[1]
    notes, kept = strays.note(changes), (names != "") | ~np.isnan(values).all(axis=0)
    if layout.TOTAL.fullmatch(names[-1]):
        kept[-1], notes = False, [*notes, "The last row is a total, and was skipped."]
    names, (values, codes) = names[kept], strays.without_codes(values[:, kept])
    notes += codes
    coords = {"band": np.arange(len(names)), "band_name": ("band", names)}
    samples = cells.text[found.samples, 0].astype(str) if first else np.arange(len(values))
    return with_note(xr.DataArray(values, coords | {"sample": samples}, ("sample", "band")), *notes)


def _labels(found: WideLayout, body: Cells, has_names: bool) -> list[object]:
    numeric = layout.numeric_columns(body)
    if found.header is None:
        numeric[0] &= not (len(body.text) > 3 and evidence.is_counter(body.numbers[:, 0]))
        places = zip(np.cumsum(numeric).tolist(), numeric, strict=True)
        return [place - 1 if is_band else "name" for place, is_band in places]
    labels = layout.labels_of(found.cells, found.header)
    if has_names:
        return ["name", *labels[1:]]
    blanks = next((i for i, label in enumerate(labels) if label != ""), 0)
    if (
        blanks in (2, 3)
        and numeric[:blanks].all()
        and evidence.for_a_grid(labels[blanks:]) >= evidence.ORDERED
    ):
        labels[:blanks] = "xyz"[:blanks]  # as Horiba writes a map
    return labels


def _named(table: frames.Resolved, body: Cells, bands: list[int]) -> frames.Resolved:
    """A column names the samples if it is the first or has no repeats. Words come first."""
    frame, numeric = table.frame, layout.numeric_columns(body)
    others = sorted(set(range(frame.shape[1])) - set(bands))
    able = [
        i
        for i in others
        if i == 0
        or len(set(body.text[:, i])) == len(body.text)
        or _ONLY_NAMES.fullmatch(str(frame.columns[i]))
    ]
    if not able:
        return table
    column = min(able, key=lambda other: numeric[other])
    frame = frame.set_axis(pd.Index(body.text[:, column].astype(str)))
    if not _ONLY_NAMES.fullmatch(str(frame.columns[column])):  # a depth or a group is a label too
        return table._replace(frame=frame)
    limits = {i - (i > column): each for i, each in table.limits.items() if i != column}
    changes = {i - (i > column): each for i, each in table.changes.items() if i != column}
    return frames.Resolved(frame.iloc[:, np.arange(frame.shape[1]) != column], limits, changes)


def _as_map(array: xr.DataArray) -> xr.DataArray:
    bands = {name: c.variable for name, c in array.coords.items() if c.dims == ("band",)}
    return at_places(array.values, array["x"].values, array["y"].values, bands).assign_attrs(
        array.attrs
    )


def build(found: WideLayout, roles: frames.Roles) -> xr.DataArray:
    cells, header, notes = found.cells, found.header, []
    if skipped := [str(cells.text[row, 0]) or f"number {row + 1}" for row in found.others]:
        notes.append(f"These describe the bands, and are not samples: {', '.join(skipped[:8])}.")
    title, *rest = [""] if header is None else layout.labels_of(cells, header)
    if found.is_turned and header is not None and evidence.are_features(title, rest):
        return with_note(_features(found, header), *notes)
    body = cells(found.samples)
    has_names = (
        found.is_turned
        and isinstance(title, str)
        and (header is not None or bool(body.is_word[:, 0].any()))
    )
    if has_names:  # which may be numbers
        body.is_word[:, 0], body.numbers[:, 0] = True, np.nan
    if has_names and header is not None:
        layout.check_grid(cells, header)
    numeric = layout.numeric_columns(body)
    if layout.ends_with_total(
        body, numeric, 0 * numeric[numeric] if header is None else cells.numbers[header, numeric]
    ):
        body = body(slice(-1))
        notes.append("The last sample is a total, and was skipped.")
    labels = _labels(found, body, has_names)
    table = frames.resolved(as_frame(body, labels))
    frames.check_labels(table.frame, bands := frames.band_columns(table.frame, roles))
    if len(bands) < 2 and header is None:
        raise ValueError("The table has fewer than 2 numeric columns. Give it one for each band.")
    array = frames.from_resolved(_named(table, body, bands), roles)
    if labels[:2] == ["x", "y"] and "z" not in labels and title == "":
        array = _as_map(array)
    words = [title, *(cells.text[header, 1:3] if has_names and header is not None else [])]
    unit = next(filter(None, (_UNIT.search(str(word)) for word in words)), None)
    if (
        unit
        and "units" not in array["band"].attrs
        and (found.is_turned or evidence.is_grid_word(title))
    ):
        array["band"].attrs["units"] = unit[1]
    return with_note(array, *notes)


def margins(found: WideLayout) -> Margins:
    """The labels that would be the bands' and the samples' in this layout."""
    cells = found.cells
    body, first = cells(found.samples), int(found.is_turned and cells.is_word[0, 0])
    numeric = np.flatnonzero(layout.numeric_columns(body))
    numeric = numeric[numeric >= first]
    samples = list(map(str, body.text[:, 0]))
    if found.header is None:
        return Margins([], samples, len(numeric))
    labels = layout.labels_of(cells, found.header)
    return Margins([labels[i] for i in numeric], samples, len(numeric))
