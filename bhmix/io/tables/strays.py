"""The odd cell in a column of numbers: "ca. 57", "#DIV/0!", "１２" or a word."""

import re

import numpy as np
import pandas as pd

from bhmix.io.tables.limits import limit_of

FULL_WIDTH = str.maketrans("０１２３４５６７８９．－＋", "0123456789.-+")
_ROUGHLY = re.compile(
    r"(?:ca?\.?|approx\.?|about|~|≈)?\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\s*(?:[*†?]+|(?:±|\+/?-).*)?",
    re.IGNORECASE,
)
_NO_VALUE = re.compile(r"#.*|n/?a|nan|null|none|[-–—.?]*|[>≥].*", re.IGNORECASE)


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
    found = (
        pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
        .astype(object)
        .to_numpy(copy=True)
    )
    odd = [i for i, cell in enumerate(cells) if isinstance(cell, str) and pd.isna(found[i])]
    words = [i for i in odd if limit_of(cells[i]) is None and not _NO_VALUE.fullmatch(cells[i])]
    if (not odd and cells == column.tolist()) or len(words) >= max(pd.notna(found).sum(), 1):
        return None
    changes = []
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
