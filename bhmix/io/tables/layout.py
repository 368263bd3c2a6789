"""Which way a table runs, and where its header is."""

import re

import numpy as np

from bhmix.io.labels import find_axis, is_identifier
from bhmix.io.tables.cells import Cells

_GRID_WORD = re.compile(
    r"(wave|wl\b|wvl|lambda|λ|bands?\b|channel|freq|energy|phi\b|φ|(grain.?|particle.?)?size|diam|"
    r"sieve|apertur|mesh|age\b|age_|bins?\b|grid|nm\b|[µμu]m\b|x$|longueur|wellenl)",
    re.IGNORECASE,
)
_SAMPLE_WORD = re.compile(
    r"(id|index|no\.?|nr\.?|name|label|class|sample|site|station|pixel|obs|observation|spectrum|"
    r"vertex|year|date|time|depth|country|region|group)s?([ _-]?(id|name|no|code))?"
    r"|.*[ _](id|code)",
    re.IGNORECASE,
)
_FEATURE_WORD = re.compile(
    r"(gene|probe|probe.?set|transcript|feature|protein|entrez|ensembl|otu|asv)s?"
    r"([ _.-]?(gene|id|name|symbol))*|id_ref",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand )?(totale?s?|sum|summe|gesamt|all):?", re.IGNORECASE)


def is_grid_word(cell: object) -> bool:
    return bool(_GRID_WORD.match(str(cell)))


def has_features_in_rows(cells: Cells) -> bool:
    """Genes and the like, by the corner's word or by their identifiers."""
    if len(cells.text) < 3:
        return False
    known = [is_identifier(str(cell)) for cell in cells.text[1:200, 0]]
    return bool(_FEATURE_WORD.fullmatch(str(cells.text[0, 0])) or np.mean(known) > 0.5)


def is_counter(values: np.ndarray) -> bool:
    return len(values) > 0 and np.array_equal(values - (values[0] == 1), np.arange(len(values)))


def _is_ordered(values: np.ndarray) -> bool:
    """A few steps may repeat or go back, as where spectrometers overlap."""
    steps = np.sign(np.diff(values))
    return len(steps) > 0 and float(max((steps > 0).mean(), (steps < 0).mean())) >= 0.9


def _is_even(values: np.ndarray) -> bool:
    def even(axis: np.ndarray) -> bool:
        steps = np.diff(axis)
        return bool(np.median(np.abs(steps / np.median(steps) - 1)) < 0.02)

    return (
        len(values) > 2
        and _is_ordered(values)
        and (even(values) or (values.min() > 0 and even(np.log(values))))
    )


def _looks_like_grid(line: np.ndarray, others: np.ndarray) -> bool:
    """Whether a line of numbers is the grid, and not one more observation like the `others`."""
    known = ~np.isnan(line) & ~np.isnan(others).all(axis=0)
    line, others = line[known], others[:200, known]
    if len(others) == 0 or len(line) < 3:
        return False
    if _is_even(line) and not any(map(_is_even, others[:5])):
        return True
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    margin = (high - low) * (1 + 10 / len(others))
    apart = np.mean((line < low - margin) | (line > high + margin))
    return bool(
        apart > 0.7
        and (_is_ordered(line) or (_is_ordered(-np.sort(-line)) and apart == 1))
        and len(others) > 1
    )


def numeric_columns(cells: Cells) -> np.ndarray:
    return (~np.isnan(cells.numbers)).sum(axis=0) > cells.is_word.sum(axis=0)


def has_header(cells: Cells) -> bool:
    """Whether the first row labels the columns. On the transpose: whether a column labels rows."""
    if len(cells.text) < 2:
        return False
    numeric, corner = numeric_columns(cells(slice(1, None))), str(cells.text[0, 0])
    if 2 * cells.is_word[0, numeric].sum() >= max(numeric.sum(), 1) or corner == "":
        return True
    if cells.is_word[0, 0] and (
        numeric[0] or _SAMPLE_WORD.fullmatch(corner) or is_grid_word(corner)
    ):
        return True
    if cells.is_word[0, numeric].any() and _is_ordered(
        cells.numbers[0, numeric & ~cells.is_word[0]]
    ):
        return True
    return _looks_like_grid(cells.numbers[0, numeric], cells.numbers[1:, numeric])


def labels_of(cells: Cells) -> list[object]:
    """The first row, with numbers as numbers."""
    return [
        str(t) if np.isnan(n) else n
        for t, n in zip(cells.text[0], cells.numbers[0].tolist(), strict=True)
    ]


def _evidence(labels: list[object]) -> int:
    """How strongly labels suggest a grid: from 0 (not at all) to 3 (bins or units)."""
    axis = find_axis(labels)
    if axis is None or 3 * len(axis.members) < len(labels):
        return 0
    if axis.widths is not None or axis.unit or (is_grid_word(axis.prefix) and len(axis.prefix) > 1):
        return 3
    if is_counter(axis.points):
        return 1 if axis.prefix.lower() in ("", "b", "x", "v") else 0
    return 2 if _is_ordered(axis.points) else int(not axis.prefix)


def grid_column(cells: Cells) -> int:
    """With samples in columns, the one that holds the grid: a counter may come before it."""
    last = cells.text.shape[1] - 1
    for column in range(min(3, last)):
        counts = is_counter(cells.numbers[1:, column])
        if is_grid_word(cells.text[0, column]) and not (
            counts and is_grid_word(cells.text[0, column + 1])
        ):
            return column
    named = [column for column, name in enumerate(cells.text[0]) if is_grid_word(name)]
    is_alone = len(named) == 1 and not _evidence(labels_of(cells)) and len(cells.text) > 4
    if is_alone and not cells.is_word[1:, 0].any() and _is_ordered(cells.numbers[1:, named[0]]):
        return named[0]
    return 0


def check_grid(column: Cells) -> None:
    """Rows of metadata may stand above or below the grid. A damaged position is not one."""
    labels = labels_of(column.transposed)
    if (axis := find_axis(labels)) is None or 2 * len(axis.members) < len(labels):
        return
    for row in np.setdiff1d(np.arange(len(labels)), axis.members):
        is_inside = axis.members[0] < row < axis.members[-1]
        if is_inside or not column.is_word[row, 0] or re.match(r"#|\W*\d", str(labels[row])):
            raise ValueError(
                f"The table's grid holds {column.text[row, 0]!r} in place {row + 1}, which is not "
                "a position like the others. Correct it, or remove its row."
            )


def has_empty_units_row(cells: Cells) -> bool:
    """Whether the row under the header has no number, and lacks the label that others have."""
    if len(cells.text) < 3 or cells.is_word[1].any() or not np.isnan(cells.numbers[1]).all():
        return False
    return bool(cells.is_word[2:].any() or is_grid_word(cells.text[0, 0]))


def ends_with_total(body: Cells, numeric: np.ndarray, top: np.ndarray) -> bool:
    """A spreadsheet's sum of a whole column also takes in the numbers of its `top` row."""
    if len(body.text) < 3 or not any(_TOTAL.fullmatch(str(cell)) for cell in body.text[-1]):
        return False
    names = [str(cell).lower() for cell in body.text[-1] if _TOTAL.fullmatch(str(cell))]
    if names[0] != "all" and _TOTAL.fullmatch(str(body.text[-1, body.is_word[-1].argmax()])):
        return not any(_TOTAL.fullmatch(str(c)) for c in body.text[:-1, body.is_word[-1].argmax()])
    values = body.numbers[:, numeric]
    sums = np.nansum(values[:-1], axis=0)
    return any(np.isclose(x, values[-1], rtol=0.01).mean() > 0.5 for x in (sums, sums + top))


def samples_run_down(cells: Cells, header: bool, file: object) -> bool:
    """Whether each column is a sample."""
    if not header:
        first = cells.numbers[:, 0]
        if cells.is_word[:, 0].any():
            return _evidence(labels_of(cells.transposed)) == 3
        return not is_counter(first) and _looks_like_grid(first, cells.numbers[:, 1:].T)
    column = grid_column(cells)
    corner = cells.text[0, column]
    across = _evidence(labels_of(cells)[1:])
    down = _evidence(labels_of(cells(slice(1, None), [column]).transposed))
    numbers = cells.numbers[1:, column]
    if (
        is_grid_word(corner)
        and down >= min(max(across, 1), 2)
        and (len(str(corner)) > 1 or down > 1)
    ):
        return True
    if (
        down < 3
        and _SAMPLE_WORD.fullmatch(str(corner))
        and (across or down < 2 or not _is_ordered(numbers[2:]))
    ):
        return False
    if not cells.is_word[0, column] and str(corner) != "":
        return False
    if down == across >= 2:
        raise ValueError(
            f"In {file}, both the header and the first column could be the grid. Set samples= "
            "(--samples) to 'rows' or 'columns'."
        )
    return down > max(across, 1)
