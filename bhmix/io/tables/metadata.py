"""Blocks of metadata that instruments put above or beside the table in their exports."""

import re

from bhmix.io.labels import parse_label
from bhmix.io.tables.cutting import Row, is_numeral
from bhmix.io.tables.evidence import is_grid_word

_NAMING = re.compile(r"sample|name|file|\bid\b", re.IGNORECASE)
_TYPES = ("", "c", "continuous", "d", "discrete", "s", "string", "t", "time")
_ROLES = ("", "c", "class", "m", "meta", "i", "ignore", "w", "weight")
_LINES_ABOVE, _COLUMNS_BESIDE = 300, 8


def _is_position(cell: object) -> bool:
    label = parse_label(cell)
    return label is not None and not label.prefix


def _is_pair(rows: list[Row], column: int) -> bool:
    """Whether a column of keys and the next one stand apart from the rows of the table."""
    keys = {n: cells[column] for n, cells in rows if "".join(map(str, cells[column : column + 1]))}
    values = {n for n, cells in rows if "".join(map(str, cells[column + 1 : column + 2]))}
    if (
        len(keys) < 2
        or not values
        or not values <= set(keys)
        or any(map(is_numeral, keys.values()))
    ):
        return False
    table = {
        n
        for n, cells in rows
        if sum(c != "" for c in cells[:column] + cells[column + 2 : column + 6]) > 1
    }
    is_apart = 5 * len(table & values) < 4 * len(table | values)
    has_colons = all(str(key).endswith(":") for key in keys.values())
    return len(table) > 2 and (has_colons or (is_apart and len(table - set(keys)) > 1))


def without_beside(rows: list[Row]) -> tuple[list[Row], list[str]]:
    width = max((len(cells) for _, cells in rows), default=0)
    edges = {*range(min(_COLUMNS_BESIDE, width)), *range(max(width - _COLUMNS_BESIDE, 0), width)}
    for column in sorted(edges):
        # A block stands at the table's edge, or beyond an empty column.
        is_parted = [
            not any("".join(map(str, cells[side : side + 1])) for _, cells in rows)
            for side in (column - 1, column + 2)
        ]
        if all(is_parted) and _is_pair(rows, column):
            kept = [(n, (cells + [""] * width)[:width]) for n, cells in rows]
            kept = [(n, cells[:column] + cells[column + 2 :]) for n, cells in kept]
            return kept, [f"Columns {column + 1} and {column + 2} hold metadata, and were skipped."]
    return rows, []


def without_above(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """Rows such as "Operator" and "D50" above the row that names the column of positions."""
    filled = [(n, cells) for n, cells in rows if any(cell != "" for cell in cells)]
    first = min((next(i for i, c in enumerate(r) if c != "") for _, r in filled[-5:]), default=0)
    keys = [(cells[first : first + 1] or [""])[0] for _, cells in filled[:_LINES_ABOVE]]
    for start in range(2, len(keys) - 3):
        if not all(map(_is_position, keys[start : start + 4])):
            continue
        titles = [i for i in range(max(start - 3, 1), start) if is_grid_word(keys[i])]
        width = max(i for i, cell in enumerate(filled[start][1]) if cell != "") + 1
        above = [(n, (cells + [""] * width)[first:width]) for n, cells in filled[:start]]
        # With numbers beside it, that word heads a grid that runs across.
        if not titles or any(_is_position(c) for c in above[titles[0]][1][1:]):
            break
        naming = [c for _, c in above if "" not in c[1:] and len(set(c[1:])) == len(c) - 1 > 0]
        title = above[titles[0]][1]
        ranked = [title] if title in naming and len(title) > 2 else []
        ranked += [c for c in naming if _NAMING.search(str(c[0]))]
        ranked += [c for c in naming if not is_numeral(c[1])]
        names = ranked[0][1:] if ranked else [f"sample {i}" for i in range(1, len(title))]
        body = [(n, cells[first:]) for n, cells in filled[start:]]
        header = [title[0], *map(str, names), *[""] * (len(body[0][1]) - len(title))]
        return [(0, header), *body], [
            f"{start - 1} lines of metadata above the table were skipped."
        ]
    return rows, []


def without_types_and_roles(rows: list[Row]) -> tuple[list[Row], frozenset[str]]:
    """Orange's second and third lines, and the columns that these say are no measurements."""
    if len(rows) < 4 or not all(
        str(cell).lower() in _TYPES or " " in str(cell) for cell in rows[1][1]
    ):
        return rows, frozenset()
    names, types, roles = (list(map(str, cells)) for _, cells in rows[:3])
    if not {"c", "continuous"} & set(types):
        return rows, frozenset()
    # A line of empty roles may be blank, and is then not among the rows.
    has_roles = all(role.lower() in _ROLES or "=" in role for role in roles)
    roles = (roles * has_roles + [""] * len(names))[: len(names)]
    others = (
        name
        for name, kind, role in zip(names, types, roles, strict=False)
        if kind not in ("c", "continuous", "") or (role and "=" not in role)
    )
    return [rows[0], *rows[2 + has_roles :]], frozenset(others)
