"""Delimited text and spreadsheets, cut into a rectangle of texts."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from bhmix.io.arrays import choose_variable
from bhmix.io.extras import require
from bhmix.io.tables.strays import FULL_WIDTH
from bhmix.io.text import decode, read_bytes

_ALIGNED, _SPACES = "  ", " "
_DELIMITERS = ("\t", ";", ",", "|", _ALIGNED, _SPACES)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|\d+[,;\t])|//|%\s|![A-Za-z]+_)")
NUMERAL = re.compile(
    r"[-+−]?(\d+([ \xa0\u202f]\d{3})*|(?=[.,]\d))([.,'’]\d+)*\.?([eEdD][-+]?\d+)?\s?%?"
)
_LABSPEC = re.compile(r"#(Acq\. time|AxisType)")
_TOKEN = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_MANGLED = r"\d[;\t|] ?[-\d]|^\d+[;\t|]|[;\t|]\d+$|,\d+ +[-\d]|\d,$"
_INVISIBLE = " \t\xa0\u200b\u202f"
_LINES_TO_SNIFF = 200

Row = tuple[int, list[Any]]  # its line number, and its cells


def _split_at_spaces(line: str, delimiter: str) -> list[str]:
    if delimiter == _ALIGNED:
        return [cell.strip('"') for cell in re.split(r"\s{2,}|\t", line.strip())]
    return [quoted.replace('""', '"') or bare for quoted, bare in _TOKEN.findall(line)]


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter in (_ALIGNED, _SPACES):
        return [
            (n, _split_at_spaces(line, delimiter))
            for n, line in enumerate(lines, 1)
            if line.strip()
        ]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    return [(reader.line_num, [cell.strip(_INVISIBLE) for cell in row]) for row in reader if row]


def _usual_width(rows: list[Row]) -> int:
    counts = Counter(len(cells) for _, cells in rows if any(cell != "" for cell in cells))
    return max(counts, key=lambda width: (counts[width] * width, width), default=0)


def _merit(lines: list[str], delimiter: str) -> float:
    """The right delimiter gives rows of one width, with many numbers and few other cells."""
    try:
        rows = _split(lines, delimiter)
    except csv.Error:
        return -np.inf
    width = _usual_width(rows)
    cells = [cell for _, row in rows if len(row) == width for cell in row[:400] if cell]
    numerals = sum(bool(NUMERAL.fullmatch(cell)) for cell in cells)
    # Words are expected, but not with another delimiter between digits.
    mangled = sum(bool(re.search(_MANGLED, cell)) for cell in cells)
    return numerals - 3 * mangled - 0.01 * len(cells) if width > 1 else -np.inf


def _join_names(rows: list[Row]) -> list[Row]:
    """Where spaces delimit, a name of several words makes its row longer than the rest."""
    numeric = [cells for _, cells in rows if len(cells) > 1 and NUMERAL.fullmatch(cells[-1])]
    usual = _usual_width(rows)
    width = min((len(cells) for cells in numeric if 2 * len(cells) > usual), default=0)

    def join(cells: list[str]) -> list[str]:
        extra = len(cells) - width
        named = (
            extra > 0
            and not NUMERAL.fullmatch(cells[extra - 1])
            and not NUMERAL.fullmatch(cells[0])
        )
        return (
            [" ".join(cells[: extra + 1]), *cells[extra + 1 :]]
            if named and NUMERAL.fullmatch(cells[-1])
            else cells
        )

    return [(number, join(cells)) for number, cells in rows] if width else rows


def _from_envi_plot(lines: list[str]) -> list[Row]:
    """A line names each column, as in "Column 2: Grass~~1", where the last number is a colour."""
    titles = [re.fullmatch(r"Column \d+:\s*(.*?)(~~\d+)?\s*", line) for line in lines]
    names = [title[1] for title in titles if title]
    rows = [(n, cells) for n, cells in _split(lines, _SPACES) if n > 1 and not titles[n - 1]]
    return [(1, ["band", *names[1:]] if names[:1] == ["X Axis"] else names), *rows]


def from_text(path: Path, encoding: str | None) -> tuple[list[Row], list[str]]:
    text, notes = decode(read_bytes(path), path, encoding)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(FULL_WIDTH).replace("\xa0", " ")
    lines = re.sub(r'\A"?sep=.[^\n]*', "", text).split("\n")
    if lines[0].startswith("ENVI ASCII Plot File"):
        return _from_envi_plot(lines), notes
    comments = {n: line for n, line in enumerate(lines) if _COMMENT.match(line)}
    lines = ["" if n in comments else line for n, line in enumerate(lines)]
    sniffed = [line for line in lines if line.strip()][:_LINES_TO_SNIFF]
    # Spaces would split a name such as "core 1" into one more number, and so look better.
    tabs = Counter(line.count("\t") for line in sniffed).most_common(1)
    is_tabbed = (
        bool(tabs)
        and tabs[0][0] > 1
        and _merit(sniffed, "\t") > 0.4 * tabs[0][1] * min(tabs[0][0], 400)
    )
    # Some headers are padded with more tabs than the table has.
    is_tabbed = is_tabbed and not ("\t\t" in sniffed[0] and sniffed[0].count("\t") > tabs[0][0])
    candidates = _DELIMITERS[:-2] if is_tabbed else _DELIMITERS
    delimiter = max(candidates, key=lambda candidate: _merit(sniffed, candidate))
    try:
        rows = _split(lines, delimiter)
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}). Check its quotation marks.") from error
    # A comment that is as wide as the table is part of it: NumPy writes headers so.
    width, skipped = _usual_width(rows), 0
    for n, line in comments.items():
        split = _split([re.sub(r"^\s*(#|//|%)\s*", "", line)], delimiter)
        is_header = (
            rows and n + 2 == rows[0][0] and all(NUMERAL.fullmatch(c) for c in rows[0][1][1:])
        )
        if split and len(split[0][1]) == width and is_header and all(split[0][1][1:]) and width > 1:
            rows.insert(0, (-1, split[0][1]))
        elif split and len(split[0][1]) == width and NUMERAL.fullmatch(split[0][1][-1]):
            skipped += 1
    if (
        any(_LABSPEC.match(line) for line in comments.values())
        and rows
        and rows[0][1][0] == "" != rows[0][1][1]
    ):
        rows[0][1][0] = "time"  # Horiba's series has no word in its corner
    if skipped:
        notes.append(f"{skipped} rows are commented out, and were skipped.")
    return _join_names(rows) if delimiter == _SPACES else rows, notes


def sheets_of(path: Path) -> list[str]:
    openpyxl = require("openpyxl", "io", "Reading a spreadsheet")
    with warnings.catch_warnings(), open(path, "rb") as file:
        warnings.simplefilter("ignore", UserWarning)
        pages = openpyxl.load_workbook(file, read_only=True).worksheets
        return [
            page.title
            for page in pages
            if any(any(row) for row in page.iter_rows(max_row=50, values_only=True))
        ]


def from_workbook(path: Path, sheet: str | None) -> tuple[list[Row], list[str]]:
    openpyxl = require("openpyxl", "io", "Reading a spreadsheet")

    def load(data_only: bool) -> dict[str, list[tuple]]:
        with warnings.catch_warnings(), open(path, "rb") as file:
            warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=data_only).worksheets
            for page in sheets:
                page.reset_dimensions()
            # A formula that gave an empty text has no value, but it has that type.
            return {
                page.title: [
                    tuple("" if c.value is None and c.data_type == "str" else c.value for c in row)
                    for row in page.iter_rows()
                ]
                for page in sheets
            }

    pages = load(True)
    shapes: dict[str, tuple[int, ...]] = {
        name: (
            len(filled := [row for row in rows if set(row) - {None, ""}]),
            max(map(len, filled), default=0),
        )
        for name, rows in pages.items()
    }
    name = choose_variable(shapes, sheet, path, by_size=True)
    width, rows = max(map(len, pages[name])), []
    for number, (values, formulas) in enumerate(
        zip(pages[name], load(False)[name], strict=True), 1
    ):
        if any(
            value is None and str(formula)[:2].strip("=") != str(formula)[:2]
            for value, formula in zip(values, formulas, strict=False)
        ):
            raise ValueError(
                f"Row {number} of {path} has a formula with no saved result. Open and save it."
            )
        cells = [
            v
            if type(v) in (int, float)
            else ""
            if v is None
            else str(v).strip(_INVISIBLE).translate(FULL_WIDTH)
            for v in values
        ]
        rows.append((number, cells + [""] * (width - len(cells))))
    return rows, [f"The sheet '{name}' was read."] if len(pages) > 1 else []


def is_numeral(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(NUMERAL.fullmatch(cell))


def _fill_from_above(header: list[Any], above: list[Any]) -> None:
    """Under one title for all the bands, the grid's own line is blank under the other names."""
    blanks = next((i for i, cell in enumerate(header) if cell != ""), 0)
    if (
        blanks
        and len(above) > blanks
        and all(c != "" and not is_numeral(c) for c in above[: blanks + 1])
    ):
        header[:blanks] = above[:blanks]


def trim(rows: list[Row], file: Path) -> tuple[np.ndarray, list[str]]:
    """The table itself, without blank rows and columns, titles and footers."""
    rows = [(number, cells) for number, cells in rows if any(cell != "" for cell in cells)]
    filled = [sum(cell != "" for cell in cells) for _, cells in rows]
    usual = np.median([count for count in filled if count > 1] or [0])
    full = [
        i
        for i, count in enumerate(filled)
        if count > max(usual / 2, 1) or (count == 1 and usual == 2 and rows[i][1][0] == "")
    ]
    numeric = [i for i in full if any(is_numeral(cell) for cell in rows[i][1])]
    if not numeric:
        raise ValueError(f"{file} holds no table of numbers. It needs at least 2 columns of them.")
    width = _usual_width([rows[i] for i in numeric])
    first = next((i for i in full if abs(len(rows[i][1]) - width) <= 1 or i == numeric[0]), full[0])
    last = numeric[-1]
    while (
        last + 1 < len(rows)
        and any(is_numeral(cell) for cell in rows[last + 1][1][1:])
        and len(rows[last + 1][1]) >= 2
    ):
        last += 1
    table, outside = rows[first : last + 1], rows[:first] + rows[last + 1 :]
    header = table[0][1]
    _fill_from_above(header, rows[first - 1][1] if first else [])
    if len(header) == width - 1 and len(table) > 1 and table[1][1][-1] != "":
        header.insert(0, "")  # R and pandas leave out the corner above the names
    elif len(header) > width and header[-1] != "":
        width = len(header)
    for number, cells in table:
        needed = width - (table[min(1, len(table) - 1)][1][-1] == "" and cells is header)
        if len(cells) < needed or any(cell != "" for cell in cells[width:]):
            raise ValueError(
                f"Line {number} of {file} has {len(cells)} cells where the table has {width}. "
                "The file may be truncated, or a cell with a delimiter may lack its quotes."
            )
    kept = [
        [*cells, ""][:width]
        for _, cells in table
        if cells is header or cells != header or is_numeral(header[0])
    ]
    text = np.array(kept, dtype=object)
    notes = [f"{len(outside)} lines above or below the table were skipped."] if outside else []
    return text[:, (text != "").any(axis=0)], notes
