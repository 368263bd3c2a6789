"""EMSA/MAS (ISO 22029), the text format of X-ray and electron spectra."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.spectra.common import as_table, lines_of, refusing, unit_of

_RECORD = re.compile(r"\s*#+([A-Za-z]+)[^:]*:?(.*)")  # a unit may follow the keyword


def read(path: Path) -> xr.DataArray:
    lines, header, words = lines_of(path), dict[str, str](), list[str]()
    with refusing(path, "EMSA"):
        for line in lines:
            if found := _RECORD.match(line):
                header.setdefault(found[1].upper(), found[2].strip())
            elif "SPECTRUM" in header and "ENDOFDATA" not in header:
                words += line.replace(",", " ").split()
        values, has_grid = np.array(words, float), header["DATATYPE"].upper() == "XY"
        count = int(float(header["NPOINTS"]))
        if "ENDOFDATA" not in header or len(values) < count * (1 + has_grid):
            raise ValueError(f"it ends before its {count} values do")
        if has_grid:
            grid, values = values.reshape(-1, 2).T
        else:
            grid = float(header.get("OFFSET") or 0) + float(header["XPERCHAN"]) * np.arange(
                len(values)
            )
    notes = (
        [f"{len(grid) - count} values past the declared {count} were left out."]
        if len(grid) > count
        else []
    )
    table = as_table(path, grid[:count], unit_of(header.get("XUNITS", "")), values[:count], *notes)
    return table.assign_coords(sample=[header.get("TITLE") or path.stem])
