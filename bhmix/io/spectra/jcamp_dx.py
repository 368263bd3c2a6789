"""JCAMP-DX, through the `jcamp` package."""

import contextlib
import io
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.arrays import band_coords, with_note
from bhmix.io.extras import require
from bhmix.io.spectra.common import refusing

_UNITS = {"nanometers": "nm", "micrometers": "µm", "1/cm": "cm-1"}


def read(path: Path) -> xr.DataArray:
    jcamp = require("jcamp", "instruments", "Reading JCAMP-DX")
    # It prints the failures of the format's own checks, and goes on.
    with refusing(path, "JCAMP-DX"), contextlib.redirect_stdout(io.StringIO()) as printed:
        found = jcamp.readfile(str(path))
    if "children" in found or "ntuples" in found:
        raise ValueError(f"{path} holds several blocks. Export one spectrum to each file.")
    x, y = (np.asarray(found.get(axis, []), dtype=float) for axis in "xy")
    if not len(x) == len(y) == found.get("npoints", len(y)) or len(y) < 2:
        raise ValueError(
            f"{path} holds {len(y)} values where it declares {found.get('npoints', 'more')}. It "
            "may be truncated: export it again."
        )
    units = str(found.get("xunits", "")).lower()
    coords = band_coords(x, _UNITS.get(units, units)) | {
        "sample": [str(found.get("title", path.stem))]
    }
    notes = [
        f"The file fails a check of its own: {line}" for line in printed.getvalue().splitlines()[:1]
    ]
    return with_note(xr.DataArray(y[None], coords, ("sample", "band")), *notes)
