"""PRISMA: a cube (line, band, sample) for each of two spectrometers, described in attributes."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io.arrays import Window, band_coords, lazy, with_note
from bhmix.io.containers.stores import Stored
from bhmix.io.rasters.geotiff import pixel_centres

_Part = tuple[Stored, np.ndarray, float, float]  # a cube, its bands in use, gain and offset


def find_cubes(stored: Mapping[str, Stored], attrs: Mapping[str, Any]) -> dict[str, str]:
    """By spectrometer. Level 1 holds each twice, and the co-registered ones (HCO) come first."""
    return {
        part: names[0]
        for part in ("Vnir", "Swir")
        if (names := sorted(name for name in stored if name.endswith(f"/{part.upper()}_Cube")))
        and f"List_Cw_{part}" in attrs
    }


def _scaling(attrs: Mapping[str, Any], part: str) -> tuple[float, float]:
    if f"L2Scale{part}Max" in attrs:
        low, high = (np.ravel(attrs[f"L2Scale{part}{end}"])[0] for end in ("Min", "Max"))
        return (high - low) / 65535, low
    return 1 / attrs.get(f"ScaleFactor_{part}", 1), -attrs.get(f"Offset_{part}", 0)


def _window(parts: list[_Part], order: np.ndarray, window: Window) -> np.ndarray:
    raw = [cube.read((window[0], slice(None), window[1]))[:, used] for cube, used, _, _ in parts]
    values = np.hstack(
        [r * gain + offset for r, (*_, gain, offset) in zip(raw, parts, strict=True)]
    )
    values = values.transpose(0, 2, 1)[..., order[window[2]]]
    values[~np.hstack(raw).any(axis=1)] = np.nan  # outside the swath
    return values


def _georeference(attrs: Mapping[str, Any], lines: int, samples: int) -> dict[str, Any]:
    names = [f"Product_{c}corner_{a}" for c in ("UL", "LR") for a in ("easting", "northing")]
    if not {"Epsg_Code", *names} <= set(attrs) or min(lines, samples) < 2:
        return {}
    west, north, east, south = (float(attrs[name]) for name in names)  # pixels' centres
    width, height = (east - west) / (samples - 1), (south - north) / (lines - 1)
    transform = (width, 0.0, west - width / 2, 0.0, height, north - height / 2)
    return {"crs": f"EPSG:{int(attrs['Epsg_Code'])}", "transform": transform}


def read(stored: Mapping[str, Stored], cubes: dict[str, str], attrs: Mapping) -> xr.DataArray:
    parts, grids = [], []
    for part, name in cubes.items():
        centres = np.ravel(attrs[f"List_Cw_{part}"])
        used = (centres > 0) & (np.ravel(attrs.get(f"List_Cw_{part}_Flags", 1)) != 0)
        parts.append((stored[name], used, *_scaling(attrs, part)))
        grids.append(centres[used])
    grid, (lines, _, samples) = np.concatenate(grids), parts[0][0].shape
    order = np.argsort(grid, stable=True)
    values = lazy((lines, samples, len(grid)), "f4", functools.partial(_window, parts, order))
    place = _georeference(attrs, lines, samples)
    coords = band_coords(grid[order], "nm") | pixel_centres(place.get("transform"), lines, samples)
    cube = xr.DataArray(values, coords, ("y", "x", "band"), next(iter(cubes.values())), place)
    names = " and ".join(part.upper() for part in cubes)
    return with_note(cube, f"PRISMA's {names} bands were read, less those that are switched off.")
