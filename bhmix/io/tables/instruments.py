"""Layouts that instruments export: a grid column before every sample, and a line for each value."""

from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.arrays import band_coords, with_note
from bhmix.io.spectra.common import at_places
from bhmix.io.tables.cells import Cells, Row, is_numeral
from bhmix.io.tables.layout import is_grid_word


def without_repeated_grids(rows: list[Row], file: Path) -> tuple[list[Row], list[str]]:
    """Pairs of columns (position, value) as one column of positions and one for each sample."""
    body = [(n, cells) for n, cells in rows if len(cells) > 3 and all(map(is_numeral, cells[:4]))]
    if len(body) < 3:
        return rows, []
    first, width = body[0][0], 2 * (sum(cell != "" for cell in body[0][1]) // 2)
    above = [[*cells, ""][:width] for n, cells in rows if n < first and len(cells) >= width - 1]
    titles = [row for row in above if len(set(row[::2])) == 1 and is_grid_word(row[0])]
    is_repeated = all(len(set(cells[:width:2])) == 1 for _, cells in body)
    if not is_repeated or len({cells[0] for _, cells in body}) < 0.9 * len(body):
        if titles:
            raise ValueError(
                f"In {file}, each sample has a column of positions, and they differ. Resample the "
                "spectra to one grid."
            )
        return rows, []
    pairs = range(0, width, 2)
    options = [[row[i + 1] or row[i] for i in pairs] for row in above]
    names = next(
        (n for n in options if len(set(n)) == len(n)), [f"sample {i // 2 + 1}" for i in pairs]
    )
    header = (0, [titles[0][0] if titles else "grid", *names])
    values = [(n, [cells[0], *cells[1:width:2]]) for n, cells in body]
    return [header, *values], ["Each sample has the same column of positions before it."]


def from_lines(cells: Cells) -> xr.DataArray | None:
    """A map (x, y, position, value), or a series without a header (time, position, value)."""
    has_names = bool(cells.is_word[0].all())
    table = cells.numbers[int(has_names) :]
    if table.shape[1] not in ((4,) if has_names else (3, 4)) or np.isnan(table[:, :-1]).any():
        return None
    if cells.is_word[int(has_names) :].any():
        return None
    length = int((table[:, :-2] != table[:1, :-2]).any(axis=1).argmax()) if len(table) else 0
    if length < 5 or len(table) % length:
        return None
    spectra = table.reshape(-1, length, table.shape[1])
    keys, grid, values = spectra[:, 0, :-2], spectra[0, :, -2], spectra[..., -1]
    is_regular = (spectra[..., :-2] == keys[:, None]).all() and (spectra[..., -2] == grid).all()
    if not is_regular or len(np.unique(grid)) < length:
        return None
    note = "The table has a line for each value, with its position before it."
    coords = band_coords(grid)
    if keys.shape[1] == 1:
        return with_note(
            xr.DataArray(values, coords | {"sample": keys[:, 0]}, ("sample", "band")), note
        )
    is_y_first = has_names and str(cells.text[0, 0]).lower().lstrip("#").startswith("y")
    x, y = keys.T[::-1] if is_y_first else keys.T
    return with_note(at_places(values, x, y, coords), note)
