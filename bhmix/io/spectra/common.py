"""What the readers of instruments share."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.alerts import DataWarning, warn
from bhmix.io.arrays import band_coords, with_note
from bhmix.io.text import decode, read_bytes

MOST_VALUES = 2**25  # that a file may declare
_UNITS = {"nanometers": "nm", "micrometers": "µm", "um": "µm", "1/cm": "cm-1", "rel. 1/cm": "cm-1"}
_QUANTITIES = {
    "absorbance": r"absorbance|^abs\b|optical density",
    "transmittance": r"transmi|% ?t\b",
    "reflectance": r"reflect|% ?r\b",
    "radiance": r"radiance",
    "Kubelka-Munk units": r"kubelka",
}
_SAME_SPAN = 0.95  # the share of its bands that each spectrum must have in common with the others


@contextlib.contextmanager
def refusing(path: Path, kind: str) -> Iterator[None]:
    """A file that cannot be read raises all kinds of exceptions."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        raise ValueError(
            f"{path} could not be read as {kind} ({error}). It may be truncated or damaged: copy "
            "it again, or export it as text."
        ) from error


def lines_of(path: Path) -> list[str]:
    return decode(read_bytes(path), path)[0].split("\n")


def unit_of(text: str) -> str:
    return _UNITS.get(text.strip().lower(), text.strip())


def numbers_in(lines: Iterable[str]) -> np.ndarray:
    """(line, column) of a plain table, in which a comma can only be a decimal mark."""
    rows = [line.replace(",", ".").split() for line in lines if line.strip()]
    if not rows or len(set(map(len, rows))) > 1:
        raise ValueError("its lines of data are missing, or differ in length")
    return np.array(rows, float)


def as_table(path: Path, grid: Any, units: str | None, values: Any, *notes: str) -> xr.DataArray:
    rows = np.atleast_2d(np.asarray(values, float))
    if rows.shape[1] != len(grid):
        raise ValueError(f"{path} is truncated: its spectra are shorter than its grid.")
    if len(grid) < 2 or not np.isfinite(grid).all():
        raise ValueError(f"{path} has no grid of two or more positions. It may be damaged.")
    names = [path.stem] if len(rows) == 1 else np.arange(len(rows))
    coords = band_coords(grid, units) | {"sample": names}
    return with_note(xr.DataArray(rows, coords, ("sample", "band")), *notes)


def described(table: xr.DataArray, quantity: str, is_of_peaks: bool = False) -> xr.DataArray:
    """With what must agree where several files are joined."""
    known = {"quantity": quantity, "sampling": "peaks" * is_of_peaks}
    return table.assign_attrs({name: value for name, value in known.items() if value})


def at_places(values: np.ndarray, x: np.ndarray, y: np.ndarray, bands: dict) -> xr.DataArray:
    """(n, band) spectra as an image if their places fill a rectangle, and else as a table."""
    (xs, column), (ys, row) = (np.unique(key, return_inverse=True) for key in (x, y))
    is_filled = len(xs) * len(ys) == len(values) == len(np.unique(row * len(xs) + column))
    if not is_filled or min(len(xs), len(ys)) < 2:
        places = {"x": ("sample", x), "y": ("sample", y)}
        return xr.DataArray(values, bands | places, ("sample", "band"))
    image = np.empty((len(ys), len(xs), values.shape[1]))
    image[row, column] = values
    return xr.DataArray(image, bands | {"y": ys, "x": xs}, ("y", "x", "band"))


def on_one_grid(
    grids: Sequence[np.ndarray], tables: Sequence[np.ndarray], names: Sequence[object]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """`tables` (n, band) joined, on those bands of the first grid that all cover; and a note.

    An instrument's calibration moves its grid a little. Other spans or steps are refused.
    """
    first, kept = grids[0], np.ones(len(grids[0]), bool)
    is_same = [len(grid) == len(first) and np.allclose(grid, first, 1e-5, 0) for grid in grids]
    if all(is_same):
        return kept, np.concatenate(tables), []
    step = np.median(np.abs(np.diff(first)))
    for grid, name in zip(grids, names, strict=True):
        kept &= (grid.min() <= first) & (first <= grid.max())
        shared = np.count_nonzero((first.min() - step <= grid) & (grid <= first.max() + step))
        least = _SAME_SPAN * max(len(grid), len(first)) - 2
        is_ordered = abs(np.sign(np.diff(grid)).sum()) == len(grid) - 1
        if not is_ordered or min(shared, kept.sum()) < max(least, 3):
            raise ValueError(
                f"{name} does not have the bands of {names[0]}. Resample the spectra to one grid, "
                "or leave that one out."
            )
    rows = []
    for grid, table in zip(grids, tables, strict=True):
        order = np.argsort(grid)
        rows += [np.interp(first[kept], grid[order], row[order]) for row in table]
    note = f"The grids differ a little, so the spectra were resampled to that of {names[0]}."
    return kept, np.array(rows), [note]


def on_all_peaks(
    grids: Sequence[np.ndarray], tables: Sequence[np.ndarray], are_masses: bool
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Lists of peaks on one grid, with zeros where one has none; and a note.

    Masses are rounded to whole numbers, unless all the lists have the same.
    """
    if all(np.array_equal(grid, grids[0]) for grid in grids):
        return grids[0], np.concatenate(tables), []
    notes = ["These are lists of peaks, so each spectrum is 0 where it lists none."]
    if any((grid % 1).any() for grid in grids):
        if not are_masses:
            raise ValueError(
                "These are lists of peaks at different positions. Put them in common bins, and "
                "give that table."
            )
        grids = [np.round(grid) for grid in grids]
        notes.append("The masses differ between the spectra, and were rounded to whole numbers.")
    every = np.unique(np.concatenate(grids))
    if len(every) * sum(map(len, tables)) > MOST_VALUES:
        raise ValueError(f"These peaks make over {MOST_VALUES:,} values, which is the limit.")
    rows = [
        np.bincount(np.searchsorted(every, grid), row, len(every))
        for grid, table in zip(grids, tables, strict=True)
        for row in table
    ]
    return every, np.array(rows), notes


def quantity_of(text: object) -> str:
    """What a unit or a column's title says was measured, or "" if it does not."""
    return next(
        (name for name, words in _QUANTITIES.items() if re.search(words, str(text).lower())), ""
    )


def warn_of_quantities(quantities: Sequence[str], names: Sequence[object]) -> list[str]:
    """If they differ. Returns the warning, as a note."""
    first = {
        kind: name for kind, name in reversed(list(zip(quantities, names, strict=True))) if kind
    }
    if len(first) < 2:
        return []
    each = ", and ".join(f"{name} holds {kind}" for kind, name in first.items())
    message = (
        f"These spectra are of unlike quantities: {each}. Convert them to one, or leave some out."
    )
    warn(message, DataWarning)
    return [message]
