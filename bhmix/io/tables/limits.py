"""Cells such as "<0.05", "BDL" and "ND", which stand for values below a detection limit."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

UNKNOWN = 1e30  # a limit that all values lie below
_STATED = re.compile(r"(?:<=?|≤)\s*(\d*[.,]?\d+(?:[eE][-+]?\d+)?)")
_UNSTATED = re.compile(
    r"b\.?d\.?l?\.?|n\.?d\.?|(<\s*|b)?(lo[dqr]|[mi]?dl|lld|rl)|<\s*d\.l\.|"
    r"not detected|below detection( limit)?|non-?detect",
    re.IGNORECASE,
)


def limit_of(cell: object) -> float | None:
    """None for any other cell, and 0 where no limit is stated."""
    if not isinstance(cell, str):
        return None
    if found := _STATED.fullmatch(cell.strip()):
        return float(found[1].replace(",", "."))
    return 0.0 if _UNSTATED.fullmatch(cell.strip()) else None


class Censored(NamedTuple):
    values: pd.Series  # with half the limit in each cell that lies below one
    limits: np.ndarray  # NaN for the others
    guess: float  # the limit of the cells that state none, or NaN if there are no such cells


def resolve(column: pd.Series, is_wanted: bool = False) -> Censored | None:
    """None if no cell lies below a limit. An unstated one is the column's smallest measured value.

    A column with no number at all is one of labels, unless it `is_wanted` as a band. Its guess is
    then `UNKNOWN`, and another must take its place.
    """
    limits = np.array([limit_of(cell) for cell in column], float)
    measured, below = pd.to_numeric(column, errors="coerce").to_numpy(float), ~np.isnan(limits)
    known = np.append(measured[measured > 0], [] if (measured > 0).any() else limits[limits > 0])
    words = column.notna().to_numpy() & (column != "").to_numpy() & np.isnan(measured) & ~below
    if not below.any() or not (len(known) or is_wanted) or 2 * words.sum() > len(column):
        return None
    guess = known.min(initial=UNKNOWN) if (limits == 0).any() else np.nan
    limits[limits == 0] = guess
    values = column.astype(object).where(words, np.where(below, limits / 2, measured))
    return Censored(values.infer_objects(), limits, float(guess))
