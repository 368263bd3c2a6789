"""A plain table with a header and a first column of names, such as one of recipes."""

import csv
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bhmix.io.tables import cells as cell_readers
from bhmix.io.text import decode, read_bytes


def _without_percent(cell: object) -> object:
    return cell.rstrip(" %") if isinstance(cell, str) and cell[:1].isdigit() else cell


def _rows(path: Path) -> list[cell_readers.Row]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    rows, _ = (
        cell_readers.from_workbook(path, None)
        if zipfile.is_zipfile(path)
        else cell_readers.from_text(path, None)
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


def read_named(path: str | os.PathLike) -> pd.DataFrame:
    """Numbers as numbers, words as they are, and empty cells as NaN."""
    rows = _rows(path := Path(path))
    # An empty recipe may stop after its name, and "50%" is 50 here, like the "50" beside it.
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [(n, [_without_percent(cell) for cell in cells]) for n, cells in rows]
    rows = [(n, cells + [""] * (width - 1) if len(cells) == 1 else cells) for n, cells in rows]
    cells = cell_readers.to_cells(cell_readers.trim(rows, path)[0], path, None)
    body = np.where(cells.is_word, cells.text, cells.numbers.astype(object))[1:, 1:]
    return pd.DataFrame(body, cells.text[1:, 0].astype(str), cells.text[0, 1:].astype(str))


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
