"""The text files of field spectrometers: SVC's .sig, and Spectral Evolution's .sed."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.spectra.common import as_table, lines_of, numbers_in, refusing

_RATIO = re.compile(r"reflect|tgt\./ref", re.IGNORECASE)
_FROM_PERCENT = "The reflectance was read, as a fraction."


def _split(lines: list[str], mark: str) -> tuple[dict[str, str], list[str]]:
    """The header by its keys in lower case, and the lines after the key "data"."""
    header: dict[str, str] = {}
    for number, line in enumerate(lines):
        key, _, value = line.partition(mark)
        if (key := key.strip().lower()) == "data":
            return header, lines[number + 1 :]
        header[key] = value.strip()
    raise ValueError("it ends before its data")


def _without_overlaps(grid: np.ndarray) -> np.ndarray:
    """(band,) with each pair of detectors cut in the middle of what both see."""
    kept, places = np.ones(len(grid), bool), np.arange(len(grid))
    for last in np.flatnonzero(np.diff(grid) <= 0):
        middle = (grid[last] + grid[last + 1]) / 2
        kept &= np.where(places <= last, grid <= middle, grid > middle)
    return kept


def read_svc(path: Path) -> xr.DataArray:
    lines = lines_of(path)
    with refusing(path, "SVC"):
        grid, _, _, percent = numbers_in(_split(lines, "=")[1]).T
    kept, notes = _without_overlaps(grid), [_FROM_PERCENT]
    if not kept.all():
        notes.append(f"{(~kept).sum()} bands where the detectors overlap were left out.")
    return as_table(path, grid[kept], "nm", percent[kept] / 100, *notes)


def read_spectral_evolution(path: Path) -> xr.DataArray:
    lines = lines_of(path)
    with refusing(path, "Spectral Evolution"):
        header, (titles, *body) = _split(lines, ":")
        columns = dict(
            zip(map(str.strip, titles.strip().split("\t")), numbers_in(body).T, strict=True)
        )
        grid = columns.pop("Wvl")
        if len(grid) != int(header.get("channels", len(grid))):
            raise ValueError(f"it declares {header['channels']} channels, and holds {len(grid)}")
        ratios = sorted(filter(_RATIO.match, columns), key=lambda name: "Reflect" not in name)
        name = (ratios or [name for name in columns if "Target" in name] or list(columns))[0]
    if ratios:
        return as_table(
            path, grid, "nm", columns[name] / (100 if "%" in name else 1), _FROM_PERCENT
        )
    white = columns.get(name.replace("Target", "Ref."), 0 * grid)
    if "Target" in name and (white > 0).all() and header.get("measurement") != "DIRECT_ENERGY":
        return as_table(
            path, grid, "nm", columns[name] / white, "The target was divided by the reference."
        )
    return as_table(
        path, grid, "nm", columns[name], f"There is no reflectance, so '{name}' was read."
    )
