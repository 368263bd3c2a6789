"""Cells such as "<0.05", "BDL" and "ND", which stand for values below a detection limit."""

import re

import numpy as np
import pandas as pd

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


def resolve(column: pd.Series) -> tuple[pd.Series, np.ndarray] | None:
    """Half the limit in each such cell, and the limits with NaN elsewhere; None if there are none.

    An unstated limit is the column's smallest measured value.
    """
    limits = np.array([limit_of(cell) for cell in column], float)
    measured, below = pd.to_numeric(column, errors="coerce").to_numpy(float), ~np.isnan(limits)
    known = np.append(measured[measured > 0], [] if (measured > 0).any() else limits[limits > 0])
    words = column.notna().to_numpy() & np.isnan(measured) & ~below
    if not below.any() or not len(known) or 2 * words.sum() > len(column):
        return None
    limits[limits == 0] = known.min()
    return column.astype(object).where(
        words, np.where(below, limits / 2, measured)
    ).infer_objects(), limits
