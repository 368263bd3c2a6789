"""Galactic SPC, through the `spc-io` package."""

import io
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.extras import require
from bhmix.io.spectra.common import as_table, refusing

_UNITS = {"XWAVEN": "cm-1", "XRAMANS": "cm-1", "XUMETR": "µm", "XNMETR": "nm", "XEV": "eV"}
_LOG_OFFSET = slice(248, 252)


def read(path: Path) -> xr.DataArray:
    package = require("spc_io", "instruments", "Reading SPC")
    raw = bytearray(path.read_bytes())
    if raw[1:2] != b"K":
        raise ValueError(f"{path} is not in GRAMS's current SPC format. Export it as text.")
    raw[_LOG_OFFSET] = bytes(4)  # the log is free text, on which the package often fails
    with refusing(path, "SPC"):
        file = package.SpcRaw.from_bytes_io(io.BytesIO(raw))
        header = file.main_header
        if not header.ftflgs.TMULTI:  # only the main header's exponent counts then
            file.subs[0].header.subexp = header.fexp
        if header.ftflgs.TXYXYS:
            grids = [sub.xarray for sub in file.subs]
        elif header.ftflgs.TXVALS:
            grids = [file.xarray]
        else:
            grids = [np.linspace(header.ffirst, header.flast, header.fnpts)]
        values = [sub.yarray for sub in file.subs]
    if not all(np.array_equal(grid, grids[0]) for grid in grids):
        raise ValueError(f"The spectra in {path} have different grids. Resample them to one.")
    return as_table(path, grids[0], _UNITS.get(str(header.fxtype)), values)
