"""A satellite product's band files as one lazy cube: on one grid, scaled, and masked."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.io.arrays import Window, band_coords, lazy
from bhmix.io.rasters import geotiff

NO_METADATA = "An offset may be missing"
_LEAST_STRIP = 128  # rows that are read at once


class BandFile(NamedTuple):
    path: Path
    name: str
    centre: float  # nm
    width: float  # nm
    scale: float = 1.0
    offset: float = 0.0  # which is added after the scale
    is_of_surface: bool = True


class QualityFile(NamedTuple):
    path: Path
    is_bad: Callable[[np.ndarray], np.ndarray]


class _Layer:
    """One band of one file. It keeps the strip last read, since a tile is slow to decode."""

    def __init__(self, path: Path) -> None:
        self.path, self._strip = path.resolve(), (0, np.empty((0, 0)))
        with geotiff.opened(path) as file:
            if file.count != 1:
                raise ValueError(
                    f"{path} has {file.count} bands where one is expected. Leave it out."
                )
            geotiff.check_whole(file)
            self.shape, self.bounds, self.step = file.shape, tuple(file.bounds), abs(file.res[0])
            self.crs, self.fill = file.crs, file.nodata
            self.attrs = geotiff.georeference(file)
            tile = file.block_shapes[0][0]
        self.height = min(tile * -(-_LEAST_STRIP // tile), 8 * _LEAST_STRIP)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_strip": (0, np.empty((0, 0)))}

    def rows(self, start: int, stop: int) -> np.ndarray:
        first, strip = self._strip
        if not first <= start < stop <= first + len(strip):
            kept = strip[start - first :] if first <= start < first + len(strip) else None
            begin = start - start % self.height if kept is None else first + len(strip)
            end = min(stop + -stop % self.height, self.shape[0])
            with geotiff.opened(self.path) as file:
                strip = file.read(1, window=((begin, end), (0, self.shape[1])))
            first, strip = (begin, strip) if kept is None else (start, np.vstack([kept, strip]))
            self._strip = first, strip
        return strip[start - first : stop - first]

    def on_grid(self, shape: tuple[int, ...], window: Window) -> np.ndarray:
        """(row, column, part) its stored numbers within each pixel of a grid of that `shape`."""
        rows, columns = window
        if (k := self.shape[0] // shape[0]) >= 1:
            fine = self.rows(k * rows.start, k * rows.stop)[:, k * columns.start : k * columns.stop]
            parts = fine.reshape(len(fine) // k, k, -1, k).swapaxes(1, 2)
            return parts.reshape(*parts.shape[:2], k * k)
        down, across = (
            np.arange(each.start, each.stop) // (shape[0] // self.shape[0]) for each in window
        )
        return self.rows(down[0], down[-1] + 1)[np.ix_(down - down[0], across)][..., None]


def _read_window(
    bands: list[tuple[BandFile, _Layer]],
    quality: list[tuple[QualityFile, _Layer]],
    shape: tuple[int, ...],
    fills: tuple[int, ...],
    window: Window,
) -> np.ndarray:
    found = []
    for band, layer in bands[window[2]]:
        stored = layer.on_grid(shape, window[:2])
        values = stored.mean(axis=-1, dtype="f4") * np.float32(band.scale) + np.float32(band.offset)
        for fill in {*fills, layer.fill} - {None}:
            values[(stored == fill).any(axis=-1)] = np.nan
        found.append(values)
    cube = np.stack(found, axis=-1)
    for file, layer in quality:
        cube[file.is_bad(layer.on_grid(shape, window[:2])).any(axis=-1)] = np.nan
    return cube


def _nearest_to(step: float, layers: list[_Layer]) -> _Layer:
    """One of that resolution, or else the finest."""
    return min(layers, key=lambda layer: (layer.step != step, layer.step))


def read(
    product: str, bands: Sequence[BandFile], quality: Sequence[QualityFile], fills: tuple[int, ...]
) -> tuple[xr.DataArray, list[str]]:
    """On the coarsest grid that a band of the surface needs: finer pixels are averaged.

    A band may come in several files, of different resolutions.
    """
    by_name: dict[str, list[_Layer]] = {}
    for band in bands:
        by_name.setdefault(band.name, []).append(_Layer(band.path))
    named = sorted({band.name: band for band in bands}.values(), key=lambda band: band.centre)
    finest = {name: min(layer.step for layer in layers) for name, layers in by_name.items()}
    step = max([finest[band.name] for band in named if band.is_of_surface] or finest.values())
    chosen = [(band, _nearest_to(step, by_name[band.name])) for band in named]
    grid = next(layer for _, layer in chosen if layer.step == step)
    masks = [(file, _Layer(file.path)) for file in quality]
    for _, layer in [*chosen, *masks]:
        small, large = sorted([layer.shape, grid.shape])
        is_nested = large == tuple(size * (large[0] // small[0]) for size in small)
        if not (
            is_nested
            and layer.crs == grid.crs
            and np.allclose(layer.bounds, grid.bounds, 0, 0.01 * step)
        ):
            raise ValueError(
                f"{layer.path} does not cover the same ground as {grid.path} in pixels that nest. "
                "Crop them alike, or leave it out."
            )
    coords = band_coords([band.centre for band in named], "nm") | {
        "band_name": ("band", [band.name for band in named]),
        "fwhm": ("band", [float(band.width) for band in named]),
        **geotiff.pixel_centres(grid.attrs.get("transform"), *grid.shape),
    }
    notes = []
    if others := [band.name for band, layer in chosen if layer.step < step]:
        notes.append(f"{', '.join(others)} were averaged to pixels of {step:g} m.")
    if others := [band.name for band in named if not band.is_of_surface]:
        coords["good_band"] = "band", [band.is_of_surface for band in named]
        notes.append(f"{', '.join(others)} measure the atmosphere, and were marked as bad.")
    window = functools.partial(_read_window, chosen, masks, grid.shape, fills)
    values = lazy((*grid.shape, len(named)), "f4", window)
    return xr.DataArray(
        values, coords, ("y", "x", "band"), attrs=grid.attrs | {"product": product}
    ), notes


def note_on_metadata(product: str, file: str, is_there: bool) -> str:
    if is_there:
        return f"This is a {product} product. The scales and offsets of {file} were applied."
    return (
        f"{NO_METADATA}: these files are named like {product} bands, but no {file} is with them, "
        "so the values are as stored. Put it beside them, or give scale and offset (--scale, "
        "--offset)."
    )


def note_on_quality(layer: str, is_there: bool) -> str:
    if is_there:
        return f"Clouds, their shadows and fill were masked by the layer {layer}."
    return f"The quality layer {layer} is missing, so no cloud was masked."


def note_on_absence(names: list[str]) -> list[str]:
    return [f"The product lacks the bands {', '.join(names)}."] if names else []
