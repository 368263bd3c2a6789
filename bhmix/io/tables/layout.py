"""A wide table with its samples as rows: which rows are headers, and how likely that reading is."""

import re
from typing import NamedTuple

import numpy as np

from bhmix.io.labels import find_axis
from bhmix.io.tables import evidence
from bhmix.io.tables.cells import Cells
from bhmix.io.tables.evidence import SAMPLE_WORD, SERIES_WORD, is_grid_word, is_ordered

_ABOUT_BANDS = re.compile(
    r"(fwhm|bbl|band ?widths?|resolution|units?)([ _]?[(\[]?\w{1,2}[)\]]?)?", re.IGNORECASE
)
_ABOUT_FEATURES = re.compile(
    r"(gene.?|eff.?)?(start|end|length)|chr(om(osome)?)?|entrez.*", re.IGNORECASE
)
_SPECTRAL = re.compile(r"wave|wl|wvl|lambda|λ|freq|energy|raman|nm", re.IGNORECASE)
TOTAL = re.compile(r"(grand )?(totale?s?|sum|summe|gesamt|all):?", re.IGNORECASE)
_TOP = 4  # rows, among which further headers are sought


class WideLayout(NamedTuple):
    cells: Cells
    is_turned: bool  # so the file has a sample in each column
    header: int | None  # the row that labels the bands
    others: list[int]  # which describe the bands too
    score: float

    @property
    def samples(self) -> np.ndarray:
        return np.setdiff1d(
            np.arange(len(self.cells.text)),
            [*self.others, -1 if self.header is None else self.header],
        )


def numeric_columns(cells: Cells) -> np.ndarray:
    return (~np.isnan(cells.numbers)).sum(axis=0) > cells.is_word.sum(axis=0)


def has_header(cells: Cells) -> bool:
    """Whether the first row labels the columns."""
    if len(cells.text) < 2:
        return False
    numeric, corner = numeric_columns(cells(slice(1, None))), str(cells.text[0, 0])
    if 2 * cells.is_word[0, numeric].sum() >= max(numeric.sum(), 1) or corner == "":
        return True
    if cells.is_word[0, 0] and (
        numeric[0]
        or SAMPLE_WORD.fullmatch(corner)
        or SERIES_WORD.fullmatch(corner)
        or is_grid_word(corner)
    ):
        return True
    if cells.is_word[0, numeric].any() and is_ordered(
        cells.numbers[0, numeric & ~cells.is_word[0]]
    ):
        return True
    return evidence.looks_like_grid(cells.numbers[0, numeric], cells.numbers[1:, numeric])


def labels_of(cells: Cells, row: int = 0) -> list[object]:
    """With numbers as numbers."""
    pairs = zip(cells.text[row], cells.numbers[row].tolist(), strict=True)
    return [str(text) if np.isnan(number) else number for text, number in pairs]


def _about_the_bands(cells: Cells, is_of_features: bool) -> list[int]:
    """The rows after the first that hold words, widths, or the grid in other terms."""
    numeric = numeric_columns(cells(slice(1, None)))
    words, numbers = cells.is_word[:, numeric], cells.numbers[:, numeric]
    found = [0]
    for row, title in enumerate(map(str, cells.text[1:, 0]), 1):
        is_next, seen = found[-1] == row - 1, numbers[row][~np.isnan(numbers[row])]
        is_grid = (
            is_grid_word(title)
            and not re.search(r"\s\d+$", title)
            and len(seen) > 2
            and is_ordered(seen)
        )
        if not title and is_next and row < _TOP:
            is_grid = evidence.looks_like_grid(numbers[row], numbers[row + 1 :]) and is_ordered(
                seen
            )
        is_blank = (
            is_next
            and not len(seen)
            and (row > 1 or words[row].any() or not cells.is_word[row].any())
        )
        is_known = _ABOUT_BANDS.fullmatch(title) or (
            is_of_features and _ABOUT_FEATURES.fullmatch(title)
        )
        if is_grid or is_blank or is_known or 2 * words[row].sum() > numeric.sum():
            found.append(row)
    return found[1:] if len(found) < len(cells.text) else []


def _weight(cells: Cells, row: int, is_turned: bool) -> float:
    """For this row as the bands' labels. A word in the corner heads the file's first column."""
    title, *labels = labels_of(cells, row)
    if not is_turned:
        plain = evidence.for_bands("", labels if isinstance(title, str) else [title, *labels])
        return plain + 0.01 * is_grid_word(title)
    numbers = cells.numbers[row, 1:][~np.isnan(cells.numbers[row, 1:])]
    names = {str(cell).lower() for cell in cells.text[:_TOP, 0]}
    if {"x", "y"} <= names and len(cells.text) > 3 and str(title).lower() in ("x", "y"):
        return 0  # they are places
    if row and cells.is_word[0, 1:].all() and not _SPECTRAL.match(str(title)):
        return min(evidence.for_bands("", labels), evidence.ORDERED) - 0.75  # samples have ages too
    weight = evidence.for_bands(title, labels)
    is_some_column = isinstance(title, str) and title and not is_grid_word(title)
    if (
        is_some_column
        and len(numbers)
        and weight < evidence.NAMED
        and not evidence.is_regular(numbers)
    ):
        return min(weight, 1.25)  # a table may be sorted by its first column
    return weight


def _for_samples(
    cells: Cells, header: int | None, rows: np.ndarray, is_turned: bool, grid: float
) -> float:
    title, names = (
        "" if header is None or is_turned else str(cells.text[0, 0]),
        cells.text[rows, 0].tolist(),
    )
    weight = evidence.for_samples(title, names)
    if not SAMPLE_WORD.fullmatch(title):
        return weight
    # "Sample" may head the names that run across, too. "ID" seldom does.
    is_doubtful = grid < 1 and is_ordered(cells.numbers[rows, 0][1:])
    return max(
        weight, 0.75 * bool(re.search(r"(?i)id|no|nr|index|code", title)) if is_doubtful else 1.0
    )


def as_wide(cells: Cells, is_turned: bool) -> WideLayout:
    """Both ways of reading a table are weighed by this, on the same evidence."""
    cells = cells.transposed if is_turned else cells
    titled = [
        i for i, cell in enumerate(cells.text[:, 0]) if evidence.FEATURE_WORD.fullmatch(str(cell))
    ]
    if (
        is_turned and titled and not cells.is_word[0, 1:].any() and titled[0]
    ):  # the genes' names come later
        cells = cells(np.argsort(np.arange(len(cells.text)) != titled[0], stable=True))
    title, *labels = labels_of(cells)
    is_of_features = is_turned and evidence.are_features(title, labels)
    rows = _about_the_bands(cells, is_of_features) if len(cells.text) > 1 else []
    if is_of_features or has_header(cells):
        rows.insert(0, 0)
    elif not is_turned:
        rows = []
    weights = [_weight(cells, row, is_turned) for row in rows[: 4 * _TOP]]
    header = rows.pop(int(np.argmax(weights))) if rows else None
    if (
        header and 0 not in rows and max(weights) < evidence.ORDERED
    ):  # a column of remarks is no header
        header, rows, weights = None, [], []
    found, grid = WideLayout(cells, is_turned, header, rows, 0.0), max(weights, default=0)
    of_samples = _for_samples(cells, header, found.samples, is_turned, grid)
    if not is_turned:
        return found._replace(score=max(grid, evidence.BY_DEFAULT) + of_samples)
    return found._replace(score=grid + of_samples * (header is not None))


def check_grid(cells: Cells, row: int) -> None:
    """Metadata may stand before or after the grid. A damaged position is not that."""
    labels = labels_of(cells, row)[1:]
    if (axis := find_axis(labels)) is None or 2 * len(axis.members) < len(labels):
        return
    for place in np.setdiff1d(np.arange(len(labels)), axis.members):
        is_inside, is_word = (
            axis.members[0] < place < axis.members[-1],
            cells.is_word[row, place + 1],
        )
        is_empty = not is_word and np.isnan(cells.numbers[:, place + 1]).all()
        if not is_empty and (is_inside or not is_word or re.match(r"#|\W*\d", str(labels[place]))):
            raise ValueError(
                f"The table's grid holds {cells.text[row, place + 1]!r} in place {place + 1}, "
                "which is not a position like the others. Correct it, or remove its row."
            )


def ends_with_total(body: Cells, numeric: np.ndarray, top: np.ndarray) -> bool:
    """A spreadsheet's sum of a whole column also takes in the numbers of its `top` row."""
    if len(body.text) < 3 or not any(TOTAL.fullmatch(str(cell)) for cell in body.text[-1]):
        return False
    names = [str(cell).lower() for cell in body.text[-1] if TOTAL.fullmatch(str(cell))]
    if names[0] != "all" and TOTAL.fullmatch(str(body.text[-1, body.is_word[-1].argmax()])):
        return not any(TOTAL.fullmatch(str(c)) for c in body.text[:-1, body.is_word[-1].argmax()])
    values = body.numbers[:, numeric]
    sums = np.nansum(values[:-1], axis=0)
    return any(np.isclose(x, values[-1], rtol=0.01).mean() > 0.5 for x in (sums, sums + top))
