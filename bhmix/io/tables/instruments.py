"""Layouts that instruments export: a grid column before every sample, and a line for each value."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.arrays import band_coords, with_note
from bhmix.io.spectra.common import at_places
from bhmix.io.tables.cells import Cells
from bhmix.io.tables.cutting import Row, is_numeral
from bhmix.io.tables.evidence import SAMPLE_WORD, SERIES_WORD, is_grid_word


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
    """A map (x, y, position, value) or a series (time, position, value), in any order."""
    has_names = bool(cells.is_word[0].all())
    names, table = (
        [str(name).lstrip("#") for name in cells.text[0]],
        cells.numbers[int(has_names) :],
    )
    if (
        table.shape[1] not in (3, 4)
        or cells.is_word[int(has_names) :].any()
        or np.isnan(table[:, :-1]).any()
    ):
        return None
    titled = [
        i for i, name in enumerate(names[:-1]) if has_names and len(name) > 1 and is_grid_word(name)
    ]
    along = titled[-1] if titled else table.shape[1] - 2
    keys, (key_name, *_) = np.delete(table[:, :-1], along, axis=1), np.delete(names[:-1], along)
    is_series = keys.shape[1] == 1
    if has_names and (
        SAMPLE_WORD.fullmatch(key_name) or (is_series and not SERIES_WORD.fullmatch(key_name))
    ):
        return None
    (bands, grid), (rows, places) = (
        pd.factorize(table[:, along]),
        pd.MultiIndex.from_arrays(keys.T).factorize(),
    )
    is_whole = len(table) == len(grid) * len(places) == len(np.unique(rows * len(grid) + bands))
    # With three bare columns, only the order of the lines tells the grid from the times.
    if (
        not is_whole
        or len(grid) < 5
        or len(places) < 2
        or (is_series and not titled and (np.diff(rows) < 0).any())
    ):
        return None
    values, keys = np.empty((len(places), len(grid))), np.array(places.tolist())
    values[rows, bands] = table[:, -1]
    note, coords = (
        "The table has a line for each value, with its position before it.",
        band_coords(grid),
    )
    if is_series:
        coords |= {"sample": keys[:, 0]} | ({key_name: ("sample", keys[:, 0])} if has_names else {})
        return with_note(xr.DataArray(values, coords, ("sample", "band")), note)
    x, y = keys.T[::-1] if has_names and key_name.lower().startswith("y") else keys.T
    return with_note(at_places(values, x, y, coords), note)
