"""JCAMP-DX: its blocks, linked or one after another, and the pages of its NTUPLES."""

import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from bhmix.io.arrays import with_note
from bhmix.io.spectra import jcamp_lines
from bhmix.io.spectra.common import (
    MOST_VALUES,
    as_table,
    described,
    lines_of,
    on_all_peaks,
    on_one_grid,
    quantity_of,
    refusing,
    unit_of,
    warn_of_quantities,
)

_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE", "DATATABLE")
Records = Mapping[str, list[str]]  # the lines under each label


class JcampBlock(NamedTuple):
    title: str
    grid: np.ndarray
    values: np.ndarray
    unit: str
    is_of_peaks: bool
    quantity: str
    page: float  # its time or the like, in a series


def _tables(lines: list[str]) -> Iterator[tuple[str, Records]]:
    """Each table's label, with the records that hold for it. A block inherits from its parents."""
    blocks: list[dict[str, list[str]]] = []
    record, waiting = list[str](), list[str]()
    for line in (line.partition("$$")[0].strip() for line in lines):
        if not line.startswith("##"):
            record.append(line)
            continue
        label, _, value = line[2:].partition("=")
        label, record = re.sub(r"[-\s/_]", "", label).upper(), [value.strip()]
        if label in ("END", "PAGE", "ENDNTUPLES", "TITLE") and blocks:
            yield from ((table, dict(ChainMap(*blocks[::-1]))) for table in waiting)
            waiting = []
        if label == "TITLE" or (not blocks and label != "END"):
            blocks.append({})
        if label == "END":
            blocks = blocks[:-1]
        else:
            blocks[-1][label] = record
        if label in _TABLES:
            waiting.append(label)
    # A table that declares its length shows by itself whether it is whole.
    if blocks and (len(blocks) > 1 or "NPOINTS" not in blocks[0] or waiting != ["XYDATA"]):
        raise ValueError("a block lacks its ##END")
    yield from ((table, blocks[0]) for table in waiting)


def _text(records: Records, label: str, default: str = "") -> str:
    return " ".join(records.get(label, [default])).strip() or default


def _number(records: Records, label: str, default: str = "") -> float:
    if not (words := _text(records, label, default).split()):
        raise ValueError(f"it lacks ##{label}")
    return float(words[0].replace(",", "."))


def _as_plain_block(records: Records, x: str, y: str) -> Records:
    """A page's records, from the lists that have an entry for each variable."""
    symbols = [symbol.strip().upper() for symbol in _text(records, "SYMBOL").split(",")]

    def entry(label: str, symbol: str) -> list[str]:
        return [dict(zip(symbols, _text(records, label).split(","), strict=False)).get(symbol, "")]

    own = {"FIRSTX": "FIRST", "LASTX": "LAST", "XFACTOR": "FACTOR", "XUNITS": "UNITS"}
    found = {name: entry(label, x) for name, label in own.items()} | {"YFACTOR": entry("FACTOR", y)}
    return (
        ({"NPOINTS": entry("VARDIM", x)} if "++" in records["DATATABLE"][0] else {})
        | dict(records)
        | found
    )


def _spectrum(label: str, records: Records, room: int) -> JcampBlock | None:
    """None for the imaginary part of one."""
    (form, *lines), title, page = records[label], _text(records, "TITLE"), np.nan
    form = form.replace(" ", "").upper()
    if label == "DATATABLE":
        x, y = (
            re.findall(r"[A-Z]\d?", form)[:2] if "++" not in form else re.findall(r"\w+", form)[:2]
        )
        if y == "I":
            return None
        records = _as_plain_block(records, x, y)
        if place := re.search(r"=\s*([-+.\dEe]+)", _text(records, "PAGE")):
            page = float(place[1])
    if "++" in form:
        if (count := int(_number(records, "NPOINTS"))) > room:
            raise ValueError(f"it declares over {MOST_VALUES:,} values, which is the limit")
        values = jcamp_lines.ordinates(lines, count)
        grid = np.linspace(_number(records, "FIRSTX"), _number(records, "LASTX"), count)
    else:
        grid, values = jcamp_lines.pairs(lines, 3 if re.match(r"\(XY[WM]", form) else 2)
        if len(grid) != (count := int(_number(records, "NPOINTS", str(len(grid))))):
            raise ValueError(f"it declares {count} values, and holds {len(grid)}")
        grid = grid * _number(records, "XFACTOR", "1")
    unit, is_of_peaks = unit_of(_text(records, "XUNITS").lower()), "PEAK" in label + form
    return JcampBlock(
        title,
        grid,
        values * _number(records, "YFACTOR", "1"),
        unit,
        is_of_peaks,
        quantity_of(_text(records, "YUNITS")),
        page,
    )


def read(path: Path, title: str | None) -> xr.DataArray:
    lines, found, room = lines_of(path), [], MOST_VALUES
    with refusing(path, "JCAMP-DX"):
        for label, records in _tables(lines):
            if (spectrum := _spectrum(label, records, room)) is not None:
                found.append(spectrum._replace(title=spectrum.title or path.stem))
                room -= len(spectrum.grid)
    titles = ", ".join(map(repr, list(dict.fromkeys(each.title for each in found))[:8]))
    chosen = [each for each in found if title in (None, each.title)]
    spectra = [each for each in chosen if not each.is_of_peaks] or chosen
    if not spectra:
        raise ValueError(f"{path} holds no such spectrum. It has: {titles or 'none'}.")
    as_table(path, spectra[0].grid, None, spectra[0].values)  # which refuses a damaged grid
    try:
        if len({each.unit for each in spectra}) > 1:
            raise ValueError("their units differ")
        names, grids, rows = zip(*((s.title, s.grid, s.values[None]) for s in spectra), strict=True)
        if spectra[0].is_of_peaks:
            grid, values, notes = on_all_peaks(grids, rows, spectra[0].unit == "m/z")
        else:
            kept, values, notes = on_one_grid(grids, rows, names)
            grid = grids[0][kept]
    except ValueError as error:
        raise ValueError(
            f"The blocks of {path} have different grids. Name one with variable= (--variable): "
            f"{titles}."
        ) from error
    notes += warn_of_quantities([each.quantity for each in spectra], names)
    table = as_table(path, grid, spectra[0].unit, values, *notes).assign_coords(sample=list(names))
    table = described(table, spectra[0].quantity, spectra[0].is_of_peaks)
    if len(spectra) > 1 and np.isfinite(pages := [each.page for each in spectra]).all():
        table = table.assign_coords(page=("sample", pages))
    left = len(chosen) - len(spectra)
    return with_note(table, f"{left} tables of peaks were left out.") if left else table
