"""What the readers of instruments share."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io.arrays import band_coords, with_note


@contextlib.contextmanager
def refusing(path: Path, kind: str) -> Iterator[None]:
    """The packages raise all kinds of exceptions for a file that they cannot read."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"{path} could not be read as {kind} ({error}). Copy it again, or export it as text."
        ) from error


def as_table(path: Path, grid: Any, units: str | None, values: Any, *notes: str) -> xr.DataArray:
    rows = np.atleast_2d(np.asarray(values, float))
    if rows.shape[1] != len(grid):
        raise ValueError(f"{path} is truncated: its spectra are shorter than its grid.")
    names = [path.stem] if len(rows) == 1 else np.arange(len(rows))
    coords = band_coords(grid, units) | {"sample": names}
    return with_note(xr.DataArray(rows, coords, ("sample", "band")), *notes)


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
