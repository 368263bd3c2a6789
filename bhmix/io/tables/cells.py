"""A rectangle of texts as numbers and words."""

import contextlib
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bhmix.io.tables.cutting import NUMERAL
from bhmix.io.tables.limits import limit_of

_PLACEHOLDERS = ("", "-", "--", "–", "—", ".", "..", "...", "?")
_MISSING = frozenset(("na", "n/a", "nan", "null", "none", "#n/a", "\\n", *_PLACEHOLDERS))


class Cells(NamedTuple):
    text: np.ndarray  # (row, column) as they were written
    numbers: np.ndarray  # NaN where a cell is empty or holds words
    is_word: np.ndarray

    def __call__(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Cells":
        return Cells._make(part[rows][:, columns] for part in self)

    def column(self, index: int) -> np.ndarray:
        """Numbers, or text, or a mixture in which stray words and limits can be dealt with."""
        text, numbers, is_word = (part[:, index] for part in self)
        if is_word.sum() > (~np.isnan(numbers)).sum():
            return text.astype(str).astype(object)
        is_text = is_word | [
            isinstance(cell, str) and (cell[:1] in "<≤" or cell[:1].isalpha()) for cell in text
        ]
        is_text &= is_word | np.isfinite(numbers)
        if not is_text.any():
            return numbers
        return np.where(is_text, text, numbers)

    @property
    def transposed(self) -> "Cells":
        return Cells._make(part.T for part in self)


def _decimal_mark(cells: list[str], file: Path) -> str:
    votes: Counter[str] = Counter()
    numerals, unsure = list(filter(NUMERAL.fullmatch, cells)), None
    # Among many whole numbers under 1,000, even "1.241" may be one.
    whole = [cell for cell in numerals if cell.isdigit()]
    may_be_counts = 4 * len(whole) > len(numerals) > 10 and max(map(len, whole)) == 3
    for cell in numerals:
        marks = re.findall(r"[.,]", cell)
        if len(marks) > 1:
            votes[marks[-1] if marks[0] != marks[-1] else ",."[marks[0] == ","]] += 1
        elif marks and not re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell):
            votes[marks[0]] += 1
        elif marks == [","] or (marks and may_be_counts):
            unsure = cell
    if not votes and unsure:
        raise ValueError(
            f"In {file}, {unsure!r} could hold a decimal mark or a thousands separator. Set "
            "decimal= (--decimal) to ',' or '.'."
        )
    return votes.most_common(1)[0][0] if votes else "."


def _to_number(cell: Any, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell)
    if cell.lower() in _MISSING:
        return np.nan
    if not NUMERAL.fullmatch(cell):
        return float(cell) if cell.lower().lstrip("+-") in ("inf", "infinity") else None
    whole, _, rest = (
        cell.replace("−", "-").rstrip("% ").lower().replace("d", "e").partition(decimal)
    )
    groups = re.split(r"[ \xa0\u202f.,'’]", whole)
    if re.search("[.,'’]", rest) or (len(groups) > 1 and len(groups[-1]) != 3):
        return None
    return float("".join(groups) + ("." + rest if rest else "")) / (100 if "%" in cell else 1)


def _with_points(cells: np.ndarray, decimal: str) -> np.ndarray:
    """Beside decimal commas, a point groups digits. It is spoiled here, for the careful reader."""
    if decimal == ".":
        return cells
    return np.array("\0".join(cells).replace(".", "?").replace(",", ".").split("\0"), dtype=object)


def _mark_limits(text: np.ndarray, numbers: np.ndarray, is_word: np.ndarray) -> None:
    """Values below a limit count as numbers. In the first row or column, "<5" may be a bin."""
    for column in np.flatnonzero(is_word[1:].any(axis=0)):
        rows = 1 + np.flatnonzero(is_word[1:, column])
        found = np.array([limit_of(cell) for cell in text[rows, column]], float)
        is_limit = ~np.isnan(found)
        is_label = column == 0 and is_limit.sum() == 1 and (found > 0).any()
        if not is_label and 2 * (~is_limit).sum() < len(text) - 1:
            numbers[rows[is_limit], column] = found[is_limit] / 2
            is_word[rows[is_limit], column] = False


def to_cells(text: np.ndarray, file: Path, decimal: str | None) -> Cells:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    some = text[min(1, len(text) - 1) :].ravel()
    some = some[:: max(len(some) // 50_000, 1) | 1]
    decimal = decimal or _decimal_mark([cell for cell in some if isinstance(cell, str)], file)
    numbers, is_word = np.empty(text.shape), np.zeros(text.shape, dtype=bool)
    for row, cells in enumerate(text):
        start = len(cells)
        if len(cells) > 8:
            # Nearly all cells are plain numbers after a few labels, and NumPy reads those at once.
            with contextlib.suppress(ValueError, TypeError):
                numbers[row, 4:], start = _with_points(cells[4:], decimal).astype(float), 4
        for column, cell in enumerate(cells[:start]):
            value = _to_number(cell, decimal)
            numbers[row, column] = np.nan if value is None else value
            is_word[row, column] = value is None
    _mark_limits(text, numbers, is_word)
    return Cells(text, numbers, is_word)
