"""Galactic SPC, in the old format and in the new one of either byte order."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from bhmix.io.spectra.common import as_table, described, on_all_peaks, on_one_grid, refusing

VERSIONS = (b"K", b"L", b"M")  # in the second byte: new, new and big-endian, old
_SHORT, _SEVERAL, _OWN_TIMES, _OWN_GRIDS, _LISTED_GRID = 1, 4, 8 | 16, 64, 128  # flags
_FLOATS = -128  # in place of an exponent
_SUBHEADER = "xb2xff4xI4xf4x"  # the exponent, this time and the next, the count, the plane's W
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
_QUANTITIES = {2: "absorbance", 3: "Kubelka-Munk units", 128: "transmittance", 129: "reflectance"}
_TIMES = (4, 5, 11, 12, 23, 24, 25, 30)  # the codes of such units


class _Header(NamedTuple):
    flags: int
    exponent: int
    n_points: int  # or, if each spectrum has a grid, the place of their directory
    first: float
    last: float
    n_spectra: int
    x_unit: int
    y_unit: int
    z_unit: int
    z_step: float
    n_planes: int
    w_step: float
    order: str  # of the bytes
    size: int  # up to the grid, or the first spectrum


def _header(raw: bytes) -> _Header:
    if raw[1:2] != b"M":
        order = "<" if raw[1:2] == b"K" else ">"
        fields = struct.unpack_from(f"{order}BxxbIddIBBB281xfIf", raw)
        found = _Header._make((*fields, order, 512))
        return found if found.flags & _SEVERAL else found._replace(n_spectra=1)
    flags, exponent, count, first, last, x_unit, y_unit, year = struct.unpack_from(
        "<BxhfffBBH", raw
    )
    spectra, rest = divmod(len(raw) - 224, 32 + int(count) * (2 if flags & _SHORT else 4))
    if not flags & _SEVERAL:
        spectra = 1
    elif rest:
        raise ValueError("its last spectrum is cut short")
    flags &= ~(_OWN_GRIDS | _LISTED_GRID)
    return _Header(
        flags,
        exponent,
        int(count),
        first,
        last,
        spectra,
        x_unit,
        y_unit,
        year >> 12,
        0,
        0,
        0,
        "<",
        224,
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


def _directory(raw: bytes, header: _Header) -> list[int]:
    """Where each spectrum begins, if the file says so. One that grew was moved to the end."""
    if not (header.flags & _OWN_GRIDS and header.n_points >= header.size):
        return []
    entries = np.frombuffer(raw, f"{header.order}u4", 3 * header.n_spectra, header.n_points)
    if entries[::3].min() < header.size:
        raise ValueError("its directory points into its header")
    return entries[::3].tolist()


def _spectra(raw: bytes, header: _Header) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """Their grids, their values, and (spectrum, 3) their times, the next times and their W."""
    place, floats, grids, rows, levels = header.size, f"{header.order}f4", [], [], []
    has_own_grids = header.flags & _OWN_GRIDS
    if not header.n_spectra or (not has_own_grids and header.n_points > len(raw)):
        raise ValueError("it declares no values, or more than it can hold")
    grid = np.linspace(header.first, header.last, 0 if has_own_grids else header.n_points)
    if header.flags & _LISTED_GRID and not has_own_grids:
        grid, place = np.frombuffer(raw, floats, len(grid), place), place + 4 * len(grid)
    starts = _directory(raw, header)
    for number in range(header.n_spectra):
        place = starts[number] if starts else place
        exponent, now, following, count, w = struct.unpack_from(
            header.order + _SUBHEADER, raw, place
        )
        place += 32
        if has_own_grids:
            grid, place = np.frombuffer(raw, floats, count, place), place + 4 * count
        exponent = exponent if header.flags & _SEVERAL else header.exponent
        row, size = _values(raw, place, len(grid), exponent, header)
        place += size
        grids.append(grid.astype(float))
        rows.append(row[None])
        levels.append((now, following, w))
    return grids, rows, np.array(levels)


def _coordinates(header: _Header, levels: np.ndarray) -> dict[str, np.ndarray]:
    """Each spectrum's Z, which begins anew in each plane, and its plane's W."""
    (now, following, w), count = levels.T, len(levels)
    planes = header.n_planes if header.flags & _SEVERAL and header.n_planes else 1
    if count % planes:
        raise ValueError(f"its {count} spectra do not fill {planes} planes")
    plane, within = np.divmod(np.arange(count), count // planes)
    if not header.flags & _OWN_TIMES:
        now = now[0] + (header.z_step or following[0] - now[0]) * within
    w = w[0] + header.w_step * plane if header.w_step else w[np.arange(count) - within]
    found = {"time" if header.z_unit in _TIMES else "z": now} | ({"w": w} if planes > 1 else {})
    return {name: x for name, x in found.items() if np.isfinite(x).all() and np.ptp(x)}


def read(path: Path) -> xr.DataArray:
    raw = path.read_bytes()
    with refusing(path, "SPC"):
        header = _header(raw)
        grids, rows, levels = _spectra(raw, header)
        coords = {name: ("sample", x) for name, x in _coordinates(header, levels).items()}
    units = _UNITS.get(header.x_unit)
    as_table(path, every := np.concatenate(grids), None, every)  # which refuses a damaged grid
    are_masses = units == "m/z"
    are_whole_and_uneven = not (every % 1).any() and len(set(np.abs(np.diff(grids[0])))) > 1
    is_of_peaks = bool(header.flags & _OWN_GRIDS) and (are_masses or are_whole_and_uneven)
    if is_of_peaks:
        grid, values, notes = on_all_peaks(grids, rows, are_masses)
    else:
        as_table(path, grids[0], None, rows[0])
        names = [f"spectrum {number + 1} in {path}" for number in range(len(rows))]
        kept, values, notes = on_one_grid(grids, rows, names)
        grid = grids[0][kept]
    table = as_table(path, grid, units, values, *notes).assign_coords(coords)
    return described(table, _QUANTITIES.get(header.y_unit, ""), is_of_peaks)
