"""Renishaw WiRE, through the `renishawWiRE` package."""

import contextlib
import io
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io.arrays import band_coords, with_note
from bhmix.io.extras import require
from bhmix.io.spectra.common import as_table, at_places, refusing, unit_of

_ORIGINS = {"Spatial_Z": "depth", "Time": "time", "Temperature": "temperature"}


def _check_blocks(path: Path) -> None:
    """The package would loop for ever on a block of no length."""
    place, size = 0, path.stat().st_size
    with open(path, "rb") as file:
        while place + 16 <= size:
            file.seek(place + 8)
            (length,) = struct.unpack("<Q", file.read(8))
            place += length
            if length < 16 or place > size:
                raise ValueError(f"{path} is truncated or damaged. Copy it again.")


@contextlib.contextmanager
def _silenced(module: Any) -> Iterator[None]:
    stream, module.stderr = module.stderr, io.StringIO()
    try:
        yield
    finally:
        module.stderr = stream


def _series(file: Any) -> dict[str, np.ndarray]:
    """The depths, times and temperatures that differ between its spectra."""
    found = {_ORIGINS.get(row[1].name): row[-1] for row in getattr(file, "origin_list_header", [])}
    return {
        name: np.asarray(values, float)
        for name, values in found.items()
        if name and len(values) == file.count and np.ptp(values)
    }


def read(path: Path) -> xr.DataArray:
    package = require("renishawWiRE", "instruments", "Reading WiRE")
    _check_blocks(path)
    # It writes its remarks to the stream that it took when it was imported.
    with refusing(path, "WiRE"), _silenced(package.wdfReader):
        file = package.WDFReader(path)
        file.close()
        values = np.asarray(file.spectra, float).reshape(file.count, len(file.xdata))
    units = unit_of(str(file.xlist_unit))
    stopped = f"The measurement stopped after {file.count} of {file.capacity} spectra."
    notes = [] if file.is_completed else [stopped]
    x, y = (getattr(file, name, np.zeros(1)) for name in ("xpos", "ypos"))
    if np.ptp(x) or np.ptp(y):
        found = with_note(at_places(values, x, y, band_coords(file.xdata, units)), *notes)
    else:
        found = as_table(path, file.xdata, units, values, *notes)
    if found.ndim > 2:
        return found
    return found.assign_coords({name: ("sample", each) for name, each in _series(file).items()})
