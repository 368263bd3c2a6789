"""Bruker OPUS, through the `brukeropus` package."""

import contextlib
import io
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.extras import require
from bhmix.io.spectra.common import as_table, described, quantity_of, refusing

# Results come before the single channels that they were computed from.
_PREFERRED = ("a", "atr", "km", "logr", "r", "t", "ra", "e", "pas", "sm")
_UNITS = {"WN": "cm-1", "MI": "µm"}


def read(path: Path, block: str | None) -> xr.DataArray:
    package = require("brukeropus", "instruments", "Reading OPUS")
    with refusing(path, "OPUS"), contextlib.redirect_stdout(io.StringIO()):
        file = package.read_opus(str(path))
    keys = file.all_data_keys
    if any(part.start + part.size > path.stat().st_size for part in file.unmatched_data_blocks):
        raise ValueError(f"{path} is truncated. Copy it again.")
    block = block or next((k for p in _PREFERRED for k in (p, f"{p}_c") if k in keys), None)
    if block is None or block not in keys:
        raise ValueError(
            f"Name one of the blocks of {path} with variable= (--variable). It has: "
            f"{', '.join(keys) or 'none, and may be truncated'}."
        )
    data = getattr(file, block)
    notes = [f"The block '{block}' ({data.label}) was read."] if len(keys) > 1 else []
    table = as_table(path, data.x, _UNITS.get(getattr(data, "dxu", "")), data.y, *notes)
    table = described(table, quantity_of(data.label))
    if len(table) > 1 and np.shape(times := getattr(data, "srt", ())) == (len(table),):
        return table.assign_coords(time=("sample", np.asarray(times, float)))  # of a series
    return table
