"""The odd cell in a column of numbers: "ca. 57", "#DIV/0!", "１２" or a word."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bhmix.io.tables.limits import limit_of

FULL_WIDTH = str.maketrans("０１２３４５６７８９．－＋", "0123456789.-+")
_ROUGHLY = re.compile(
    r"(?:ca?\.?|approx\.?|about|~|≈)?\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\s*(?:[*†?]+|(?:±|\+/?-).*)?",
    re.IGNORECASE,
)
_NEGATIVE = re.compile(r"\((\d+[.,]?\d*)\)|(\d+[.,]?\d*)-")
CODE_FOR_GAPS = "a code for gaps"
_NINES = (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999)
_CODES = (*_NINES, *(-code for code in _NINES), -99, -99.9, -99.99, -999.25)
_NO_VALUE = re.compile(r"#.*|n/?a|nan|null|none|[-–—.?]*|[>≥].*", re.IGNORECASE)


def _with_leading_minus(cells: list[object]) -> tuple[list[Any], list[tuple[str, float]]]:
    """For "1.5-", and for "(1.5)" if most are so: the odd one in brackets is a rough value."""
    found = [_NEGATIVE.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
    if 2 * sum(bool(match and match[1]) for match in found) <= len(cells):
        found = [match if match and match[2] else None for match in found]
    numbers = {
        match[0]: -float((match[1] or match[2]).replace(",", ".")) for match in found if match
    }
    mended = [
        numbers[match[0]] if match else cell for cell, match in zip(cells, found, strict=True)
    ]
    return mended, list(numbers.items())


def resolve(
    column: pd.Series, keeps_words: bool
) -> tuple[pd.Series, list[tuple[str, float]]] | None:
    """With numbers for those cells, and what each became. None for a column of words.

    Values below a limit stay as they are, and with `keeps_words` so does what has no meaning.
    """
    cells = [
        c.strip().translate(FULL_WIDTH).replace("−", "-") if isinstance(c, str) else c
        for c in column
    ]
    cells, negated = _with_leading_minus(cells)
    found = (
        pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
        .astype(object)
        .to_numpy(copy=True)
    )
    odd = [i for i, cell in enumerate(cells) if isinstance(cell, str) and pd.isna(found[i])]
    words = [i for i in odd if limit_of(cells[i]) is None and not _NO_VALUE.fullmatch(cells[i])]
    if (not odd and cells == column.tolist()) or len(words) >= max(pd.notna(found).sum(), 1):
        return None
    changes = negated
    for i in odd:
        rough = _ROUGHLY.fullmatch(cells[i])
        has_meaning = rough or _NO_VALUE.fullmatch(cells[i]) or re.search(r"\s\d|\d\s", cells[i])
        if limit_of(cells[i]) is not None or (keeps_words and not has_meaning):
            found[i] = cells[i]
        elif cells[i]:
            found[i] = float(rough[1]) if rough else np.nan
            changes.append((cells[i], found[i]))
    return pd.Series(found, column.index).infer_objects(), changes


def note(changes: list[tuple[str, float]]) -> list[str]:
    shown = [
        f"{cell!r} as {'missing' if np.isnan(x) else format(x, 'g')}"
        for cell, x in dict(changes).items()
    ]
    return (
        [f"{len(changes):,} cells are no plain numbers. They were read so: {', '.join(shown[:5])}."]
        if changes
        else []
    )


def without_codes(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """(sample, band) with NaN for codes of gaps such as −999, and notes.

    A code lies further below all other values than their range, or than their size. So the δ²H of
    −99 among −80 and −110 stays. 9999 could be a true value, and is only reported.
    """
    is_code = np.isin(values, _CODES)
    others = np.where(is_code | np.isinf(values), np.nan, values)
    if not is_code.any() or np.isnan(others).all():
        return values, []
    low, high = np.nanmin(others), np.nanmax(others)
    is_gap = is_code & (values < min(3 * low, 0, low - (high - low) * (low < 0)))
    is_suspect = is_code & (values > 10 * np.fmax.reduce(np.abs(others))) & (values > 2 * high)
    notes = [
        f"{np.count_nonzero(values == code):,} cells hold {code:g}, which was read as a gap."
        for code in np.unique(values[is_gap])
    ] + [
        f"Some cells hold {code:g}, far above the rest. If that is {CODE_FOR_GAPS}, empty them."
        for code in np.unique(values[is_suspect])
    ]
    return np.where(is_gap, np.nan, values), notes
