"""ASD field spectrometers: a header, the target's counts, and later the white panel's too."""

import struct
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.spectra.common import as_table, refusing

_HEADER = 484
_FIELDS = struct.Struct(
    "<186xB4xffB4xH"
)  # the mode, the grid's start and step, the type, the count
_TYPES = ("<f4", "<i4", "<f8")
_RAW, _REFLECTANCE = 0, 1


def read(path: Path) -> xr.DataArray:
    raw = path.read_bytes()
    with refusing(path, "ASD"):
        mode, first, step, kind, count = _FIELDS.unpack_from(raw)
        target, grid = (
            np.frombuffer(raw, _TYPES[kind], count, _HEADER),
            first + step * np.arange(count),
        )
        if raw.startswith(b"ASD"):  # the first version keeps no reference
            return as_table(path, grid, "nm", target)
        start = _HEADER + target.nbytes
        was_taken, described = struct.unpack_from("<h16xH", raw, start)
        white = np.frombuffer(raw, target.dtype, count, start + 20 + described)
        ratio = target / np.where(white > 0, white, np.nan)
    # Whatever the mode, these are counts. It only says what the screen showed.
    if (white > 0).any() and (was_taken or mode in (_RAW, _REFLECTANCE)):
        return as_table(path, grid, "nm", ratio, "The target was divided by the white reference.")
    return as_table(
        path, grid, "nm", target, "There is no white reference, so these are raw counts."
    )
