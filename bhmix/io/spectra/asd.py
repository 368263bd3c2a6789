"""ASD field spectrometers, through the `specdal` package."""

from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.extras import require
from bhmix.io.spectra.common import as_table, refusing

_HEADER, _FORMAT, _CHANNELS = 484, 199, 204  # places in the file
_TYPES = ("<f4", "<i4", "<f8")


def _readings(raw: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Of the target and the white reference. The package takes every number for a double."""
    count = int.from_bytes(raw[_CHANNELS : _CHANNELS + 2], "little")
    target = np.frombuffer(raw, _TYPES[raw[_FORMAT]], count, _HEADER)
    if raw.startswith(b"ASD"):  # the first version keeps no reference
        return target, np.zeros(count)
    end = _HEADER + target.nbytes + 20
    end += int.from_bytes(raw[end - 2 : end], "little")  # past its description
    return target, np.frombuffer(raw, target.dtype, count, end)


def read(path: Path) -> xr.DataArray:
    reader = require("specdal.reader", "instruments", "Reading ASD")
    with refusing(path, "ASD"):
        _, about = reader.read_asd(str(path), read_data=False)
        target, white = _readings(path.read_bytes())
    first, last = about["wavelength_range"]  # the last is one step on, less 1 nm
    grid = np.linspace(first, last + 1, len(target), endpoint=False)
    if about["measurement_type"] == "REF_TYPE" and (white > 0).any():
        ratio = target / np.where(white > 0, white, np.nan)
        return as_table(path, grid, "nm", ratio, "The target was divided by the white reference.")
    return as_table(path, grid, "nm", target)
