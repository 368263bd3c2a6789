"""WITec's text export: a header, and a column for each spectrum or three files together."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.arrays import band_coords
from bhmix.io.spectra.common import as_table, at_places, lines_of, refusing, unit_of

_PART = re.compile(r"\((Header|X-Axis|Y-Axis)\)(?=\.\w+$)")
_STARTS_WITH_NUMBER = re.compile(r"\s*[-+]?\.?\d[-+.,\dEe]*(\s|;|$)")


def _sibling(path: Path, part: str) -> Path:
    return path.with_name(_PART.sub(f"({part})", path.name))


def is_in_parts(path: Path) -> bool:
    parts = ("Header", "X-Axis", "Y-Axis")
    return bool(_PART.search(path.name)) and all(_sibling(path, part).is_file() for part in parts)


def _columns(lines: list[str]) -> np.ndarray:
    """(column, line). A comma delimits only beside decimal points."""
    rows = [line for line in lines if _STARTS_WITH_NUMBER.match(line)]
    cells = [row.replace(",", " " if "." in row else ".").replace(";", " ").split() for row in rows]
    if not cells or len(set(map(len, cells))) > 1:
        raise ValueError("its lines of data are missing, or differ in length")
    return np.array(cells, float).T


def read(path: Path) -> xr.DataArray:
    lines = lines_of(_sibling(path, "Header") if is_in_parts(path) else path)
    with refusing(path, "WITec's export"):
        header = {
            key.strip(): value.strip() for key, _, value in (x.partition("=") for x in lines[:60])
        }
        if is_in_parts(path):
            grid, titles = _columns(lines_of(_sibling(path, "X-Axis")))[0], ""
            values = _columns(lines_of(_sibling(path, "Y-Axis"))).reshape(-1, len(grid))
        else:
            body = lines[[line.strip() for line in lines].index("[Data]") + 1 :]
            grid, values, titles = (columns := _columns(body))[0], columns[1:], body[0]
        width, height = (int(header.get(f"Size{axis}") or 1) for axis in "XY")
        count = int(header.get("SizeGraph") or len(grid))
        if len(grid) != count or len(values) < width * height:
            raise ValueError(f"it declares {width * height} spectra of {count} values")
        steps = [
            float(header.get(f"Scan{side}") or n) / n
            for side, n in (("Width", width), ("Height", height))
        ]
    unit = unit_of(header.get("XAxisUnit", ""))
    if min(width, height) < 2 or len(values) != width * height:
        return as_table(path, grid, unit, values)
    places = np.array(re.findall(r"\((\d+)/(\d+)\)", titles), float)
    if len(places) != len(values):  # line by line
        places = np.indices((height, width)).reshape(2, -1)[::-1].T
    x, y = (places * steps).T
    return at_places(values, x, y, band_coords(grid, unit))
