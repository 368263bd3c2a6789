"""Renishaw WiRE, through the `renishawWiRE` package."""

import struct
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.arrays import band_coords, with_note
from bhmix.io.extras import require
from bhmix.io.spectra.common import as_table, at_places, refusing

_UNITS = {"1/cm": "cm-1", "um": "µm"}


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


def read(path: Path) -> xr.DataArray:
    package = require("renishawWiRE", "instruments", "Reading WiRE")
    _check_blocks(path)
    with refusing(path, "WiRE"):
        file = package.WDFReader(path)
        file.close()
        values = np.asarray(file.spectra, float).reshape(file.count, len(file.xdata))
    units = _UNITS.get(str(file.xlist_unit), str(file.xlist_unit))
    stopped = f"The measurement stopped after {file.count} of {file.capacity} spectra."
    notes = [] if file.is_completed else [stopped]
    x, y = (getattr(file, name, np.zeros(1)) for name in ("xpos", "ypos"))
    if not (np.ptp(x) or np.ptp(y)):
        return as_table(path, file.xdata, units, values, *notes)
    return with_note(at_places(values, x, y, band_coords(file.xdata, units)), *notes)
