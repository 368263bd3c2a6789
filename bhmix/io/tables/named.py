"""A plain table with a header and a first column of names, such as one of recipes."""

import csv
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bhmix.alerts import DataWarning, warn
from bhmix.io.tables import cutting
from bhmix.io.tables.cells import to_cells
from bhmix.io.text import decode, read_bytes


def _without_percent(cell: object) -> object:
    return cell.rstrip(" %") if isinstance(cell, str) and cell[:1].isdigit() else cell


def _rows(path: Path, sheet: str | None = None) -> list[cutting.Row]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    rows, _ = (
        cutting.from_workbook(path, sheet)
        if zipfile.is_zipfile(path)
        else cutting.from_text(path, None)
    )
    return rows


def _rows_of_words(path: Path) -> list[list[Any]]:
    """The usual reader tells the delimiter by the numbers that it yields, and here may be none."""
    if zipfile.is_zipfile(path):
        return [cells for _, cells in _rows(path)]
    text = decode(read_bytes(path), path)[0]
    lines = [
        line for line in text.split("\n") if line.strip() and not line.startswith(("#", "sep="))
    ]
    mark = max(
        ",;\t",
        key=lambda c: np.median([line.count(c) for line in lines[:50]] or 0) * (1 + (c != ",")),
    )
    try:
        return list(csv.reader(lines, delimiter=mark))
    except csv.Error as error:
        raise ValueError(f"{path} is not a table ({error}). Check its quotation marks.") from error


def read_columns(path: Path) -> pd.DataFrame:
    """Every cell as text, under the first row that is about as wide as the table."""
    rows = [[str(cell).strip() for cell in cells] for cells in _rows_of_words(path)]
    rows = list(filter(any, rows))
    widths = [sum(map(bool, row)) for row in rows]
    top = next((i for i, width in enumerate(widths) if 2 * width > max(widths)), 0)
    frame = pd.DataFrame(rows[top:] or [[""]]).fillna("")
    frame = frame[1:].set_axis(frame.iloc[0].tolist(), axis=1)
    return frame.loc[:, ~frame.columns.duplicated()]


def read_named(path: str | os.PathLike, sheet: str | None = None) -> pd.DataFrame:
    """Numbers as numbers, words as they are, and empty cells as NaN."""
    rows = _rows(path := Path(path), sheet)
    # An empty recipe may stop after its name, and "50%" is 50 here, like the "50" beside it.
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [(n, [_without_percent(cell) for cell in cells]) for n, cells in rows]
    rows = [(n, cells + [""] * (width - 1) if len(cells) == 1 else cells) for n, cells in rows]
    cells = to_cells(cutting.trim(rows, path)[0], path, None)
    titles, body = cells.text[0].astype(str), cells(slice(1, None))
    is_of_words = body.is_word.any(axis=0) & np.isnan(body.numbers).all(axis=0)
    columns = np.arange(len(titles))
    # Numbers in the first column name the samples only if they are whole.
    naming = columns[is_of_words & (columns > 0) | (columns == 0)]
    if (np.nan_to_num(body.numbers[:, 0]) % 1).any() and not body.is_word[:, 0].any():
        naming = naming[1:]
    if len(remarks := titles[naming[1:]]):
        warn(
            f"In {path}, these columns hold no numbers, and were left out: {', '.join(remarks)}.",
            DataWarning,
        )
    values = np.where(body.is_word, body.text, body.numbers.astype(object))
    frame = pd.DataFrame(np.delete(values, naming, axis=1), columns=np.delete(titles, naming))
    if not len(naming):
        return frame
    frame.index = pd.Index(body.text[:, naming[0]].astype(str))
    is_units = (frame.index == "") & np.isnan(body.numbers).all(axis=1)
    is_total = frame.index.str.fullmatch("(?i)total|sum") & (
        np.arange(len(frame)) == len(frame) - 1
    )
    return frame[~(is_units | is_total)]


def read_labels(path: Path) -> pd.DataFrame:
    """Under the names in the first column, unless that is the only one. Numbers become numbers."""
    frame = read_columns(path)
    if frame.shape[1] > 1:
        frame = frame.set_index(frame.columns[0])

    def typed(column: pd.Series) -> pd.Series:
        column = column.mask(column.isin(("", "NA", "NaN", "nan", "#N/A")))
        numbers = pd.to_numeric(column.str.replace(",", "."), errors="coerce")
        return numbers if numbers.count() == column.count() else column

    return (
        frame.apply(typed)
        if frame.shape[1] > 1 or frame.index.name
        else frame.apply(typed).reset_index(drop=True)
    )


def read_frame(path: Path, sheet: str | None = None) -> pd.DataFrame:
    """Every column under its title. A cell is a number, a word, or NaN if it is empty."""
    cells = to_cells(cutting.trim(_rows(path, sheet), path)[0], path, None)
    body = cells(slice(1, None))
    values = np.where(body.is_word, body.text, body.numbers.astype(object))
    return pd.DataFrame(values, columns=cells.text[0].astype(str)).infer_objects()
