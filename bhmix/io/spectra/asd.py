"""ASD field spectrometers, through the `specdal` package."""

from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.extras import require
from bhmix.io.spectra.common import as_table, refusing


def read(path: Path) -> xr.DataArray:
    reader = require("specdal.reader", "instruments", "Reading ASD")
    with refusing(path, "ASD"):
        table, about = reader.read_asd(str(path))
    # The package's own grid is right only for steps of 1 nm.
    first, last = about["wavelength_range"]
    grid = np.linspace(first, last + 1, len(table), endpoint=False)
    target = table.iloc[:, 0].to_numpy(float)
    white = table.iloc[:, -1].to_numpy(float) if table.shape[1] > 1 else np.zeros(1)
    # A reflectance is stored as two readings, of the target and of the white reference.
    if about["measurement_type"] == "REF_TYPE" and (white > 0).any():
        ratio = target / np.where(white > 0, white, np.nan)
        return as_table(path, grid, "nm", ratio, "The target was divided by the white reference.")
    return as_table(path, grid, "nm", target)
