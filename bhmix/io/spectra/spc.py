"""Galactic SPC, in the old format and in the new one of either byte order."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from bhmix.io.spectra.common import as_table, on_one_grid, refusing

VERSIONS = (b"K", b"L", b"M")  # in the second byte: new, new and big-endian, old
_SHORT, _SEVERAL, _OWN_TIMES, _OWN_GRIDS, _LISTED_GRID = 1, 4, 8 | 16, 64, 128  # flags
_FLOATS = -128  # in place of an exponent
_SUBHEADER = "xb2xff4xI12x"  # the exponent, this time and the next, the count
_UNITS = {
    1: "cm-1",
    2: "µm",
    3: "nm",
    4: "s",
    5: "min",
    6: "Hz",
    9: "m/z",
    10: "ppm",
    13: "cm-1",
    14: "eV",
}
_TIMES = (4, 5, 11, 12, 23, 24, 25, 30)  # the codes of such units


class _Header(NamedTuple):
    flags: int
    exponent: int
    n_points: int
    first: float
    last: float
    n_spectra: int
    x_unit: int
    z_unit: int
    z_step: float
    order: str  # of the bytes
    size: int  # up to the grid, or the first spectrum


def _header(raw: bytes) -> _Header:
    if raw[1:2] != b"M":
        order = "<" if raw[1:2] == b"K" else ">"
        fields = struct.unpack_from(f"{order}BxxbIddIBxB281xf", raw)
        found = _Header._make((*fields, order, 512))
        return found if found.flags & _SEVERAL else found._replace(n_spectra=1)
    flags, exponent, count, first, last, x_unit, _, year = struct.unpack_from("<BxhfffBBH", raw)
    spectra, rest = divmod(len(raw) - 224, 32 + int(count) * (2 if flags & _SHORT else 4))
    if not flags & _SEVERAL:
        spectra = 1
    elif rest:
        raise ValueError("its last spectrum is cut short")
    flags &= ~(_OWN_GRIDS | _LISTED_GRID)
    return _Header(
        flags, exponent, int(count), first, last, spectra, x_unit, year >> 12, 0, "<", 224
    )


def _values(
    raw: bytes, place: int, count: int, exponent: int, header: _Header
) -> tuple[np.ndarray, int]:
    """And how many bytes they take. Whole numbers are fractions of 2 to the `exponent`."""
    if _FLOATS in (exponent, header.exponent):
        return np.frombuffer(raw, f"{header.order}f4", count, place).astype(float), 4 * count
    size = 2 if header.flags & _SHORT else 4
    whole = np.frombuffer(raw, f"{header.order}i{size}", count, place)
    if raw[1:2] == b"M" and size == 4:  # the old format has the upper half of a number first
        whole = whole.view("<u2").reshape(-1, 2)[:, ::-1].ravel().view("<i4")
    return np.ldexp(whole.astype(float), exponent - 8 * size), size * count


def _spectra(raw: bytes, header: _Header) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """Their grids, their values and their times."""
    place, floats, grids, rows, times = header.size, f"{header.order}f4", [], [], []
    has_own_grids = header.flags & _OWN_GRIDS
    if not header.n_spectra or (not has_own_grids and header.n_points > len(raw)):
        raise ValueError("it declares no values, or more than it can hold")
    grid = np.linspace(header.first, header.last, 0 if has_own_grids else header.n_points)
    if header.flags & _LISTED_GRID and not has_own_grids:
        grid, place = np.frombuffer(raw, floats, len(grid), place), place + 4 * len(grid)
    for _ in range(header.n_spectra):
        exponent, now, following, count = struct.unpack_from(header.order + _SUBHEADER, raw, place)
        place += 32
        if has_own_grids:
            grid, place = np.frombuffer(raw, floats, count, place), place + 4 * count
        exponent = exponent if header.flags & _SEVERAL else header.exponent
        row, size = _values(raw, place, len(grid), exponent, header)
        place += size
        grids.append(grid.astype(float))
        rows.append(row[None])
        times.append((now, following))
    if header.flags & _OWN_TIMES:
        return grids, rows, np.array(times)[:, 0]
    return (
        grids,
        rows,
        times[0][0] + (header.z_step or times[0][1] - times[0][0]) * np.arange(len(rows)),
    )


def read(path: Path) -> xr.DataArray:
    raw = path.read_bytes()
    with refusing(path, "SPC"):
        header = _header(raw)
        grids, rows, times = _spectra(raw, header)
    as_table(path, grids[0], None, rows[0])  # which refuses a damaged grid
    names = [f"spectrum {number + 1} in {path}" for number in range(len(rows))]
    kept, values, notes = on_one_grid(grids, rows, names)
    table = as_table(path, grids[0][kept], _UNITS.get(header.x_unit), values, *notes)
    if not np.isfinite(times).all() or not np.ptp(times):
        return table
    return table.assign_coords({"time" if header.z_unit in _TIMES else "z": ("sample", times)})
