"""Bringing spectra to another sensor's bands, units and scale."""

import functools
import math
import re
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import ndtri

from bhmix.io.arrays import Window, lazy, with_note
from bhmix.io.source import Source
from bhmix.space.grid import Grid

_UNITS = {"nm": r"n(ano)?m", "µm": r"[µμu]m|micro", "cm-1": r"wavenum|1/cm|cm\^?[-⁻]"}
_FWHM = 2.3548  # in standard deviations
_NODES = ndtri((np.arange(41) + 0.5) / 41)
_GAP = 3.0  # times the usual distance between bands
_ROWS_TO_JUDGE = 2048


class Bands(NamedTuple):
    grid: Grid
    units: str = ""
    widths: np.ndarray | None = None  # full widths at half maximum

    @classmethod
    def of(cls, source: Source) -> "Bands":
        coords = source.array.coords
        units = str(coords["band"].attrs.get("units", "")) if "band" in coords else ""
        return cls(source.grid, units, coords["fwhm"].values if "fwhm" in coords else None)


def _unit(bands: Bands) -> str | None:
    return next((u for u, start in _UNITS.items() if re.match(start, bands.units, re.I)), None)


def _as_nanometres(points: np.ndarray, unit: str, back: bool = False) -> np.ndarray:
    if unit == "cm-1":
        return 1e7 / np.maximum(points, 1e-9)
    return points * (1000 if unit == "µm" else 1) ** (-1.0 if back else 1.0)


def _in_units_of(own: Bands, target: Bands) -> tuple[np.ndarray, list[str]]:
    """Without units, positions that overlap stay, and others are µm if they are small."""
    points, wanted, units = own.grid.points, target.grid.points, (_unit(own), _unit(target))
    shared = min(points.max(), wanted.max()) - max(points.min(), wanted.min())
    if None in units and shared > 0.3 * min(np.ptp(points), np.ptp(wanted)):
        return points, []
    given, asked = (
        unit or ("µm" if x.max() < 30 else "nm")
        for unit, x in zip(units, (points, wanted), strict=True)
    )
    if given == asked:
        return points, []
    return _as_nanometres(_as_nanometres(points, given), asked, True), [f"from {given} to {asked}"]


def _local_spacing(points: np.ndarray) -> np.ndarray:
    """The distance to the nearer neighbour."""
    order = np.argsort(points)
    steps = np.pad(np.diff(points[order]), 1, constant_values=np.inf)
    return np.minimum(steps[1:], steps[:-1])[np.argsort(order)]


def _weights(
    points: np.ndarray, widths: np.ndarray, target: Bands, good: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray]:
    """(target band, band) Gaussian responses on the interpolated spectrum; which are covered."""
    used = np.flatnonzero(good)[np.unique(points[good], return_index=True)[1]]
    x, wanted = points[used], target.grid.points
    if len(x) < 2:
        return sparse.csr_array((len(wanted), len(points))), np.zeros(len(wanted), bool)
    steps = np.diff(x)
    left = np.clip(np.searchsorted(x, wanted) - 1, 0, len(x) - 2)
    padded = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 4, "reflect"), 9)
    usual, nearest = np.median(padded, axis=1)[left], np.abs(x[[left, left + 1]] - wanted).min(0)
    is_between = (x[0] <= wanted) & (wanted <= x[-1]) & (steps[left] < _GAP * usual)
    # Where widths are unknown, a band is taken to reach its neighbour, unless those are far apart.
    spacing = np.minimum(_local_spacing(wanted), 0.05 * np.abs(wanted))
    excess = (spacing if target.widths is None else target.widths) ** 2 - widths[used][left] ** 2
    places = np.interp(
        wanted[:, None] + np.sqrt(np.maximum(excess, 0))[:, None] / _FWHM * _NODES, x, range(len(x))
    ).ravel()
    below, rows = (
        np.minimum(places.astype(int), len(x) - 2),
        np.repeat(range(len(wanted)), len(_NODES)),
    )
    shares = np.append(1 - (places - below), places - below) / len(_NODES)
    at = np.tile(rows, 2), used[np.append(below, below + 1)]
    return sparse.csr_array((shares, at), (len(wanted), len(points))), is_between | (
        nearest < 0.3 * usual
    )


def some_rows(source: Source, count: int = _ROWS_TO_JUDGE) -> np.ndarray:
    """About so many that are not empty, from all over the source."""
    blocks, found = source.blocks(max(count // 8, 1)), []
    for index in np.argsort(np.arange(len(blocks)) * 0.618034 % 1):
        rows = source.load(blocks[index])
        rows = rows[(np.abs(rows) > 0).any(axis=1)]
        found.append(rows[:: max(8 * len(rows) // count, 1)])
        if sum(map(len, found)) >= count:
            break
    return np.concatenate(found)


def peak(rows: np.ndarray) -> float:
    """A high value that no outlier sets."""
    return float(np.quantile(np.nanmax(np.abs(rows), axis=1), 0.9)) if len(rows) else math.nan


def scale_between(own: float, wanted: float) -> float:
    """Reflectances run to 1, 100 or 10,000. Smaller differences may be real."""
    if not (own > 0 and wanted > 0) or 1 / 25 < (ratio := wanted / own) < 25:
        return 1.0
    return 100.0 ** round(math.log(ratio, 100))


def _read_rows(
    source: Source, weights: sparse.csr_array, gain: float, window: Window
) -> np.ndarray:
    line = math.prod(source.shape[1:])
    lines = window[0] if source.shape else slice(0, 1)
    values = source.load(range(lines.start * line, lines.stop * line))
    seen = ~np.isnan(values)
    share = seen @ weights.T
    values = np.where(seen, values, 0) @ weights.T * gain / np.where(share > 0.7, share, np.nan)
    if not source.shape:
        return values[0, window[0]]
    return values.reshape(-1, *source.shape[1:], weights.shape[0])[(slice(None), *window[1:])]


def is_on(source: Source, grid: Grid) -> bool:
    return len(source.grid) == len(grid) and np.allclose(source.grid.points, grid.points, 1e-6, 0)


def resampled(source: Source, target: Bands, level: float | None, name: str) -> Source:
    """Lazily on the `target` bands, with those that it does not cover marked as bad.

    It is scaled by a power of 100 if its `peak` is far from the `level`.
    """
    rows, own = some_rows(source), Bands.of(source)
    changes: list[str] = []
    good = 2 * np.isnan(rows).sum(axis=0) <= len(rows)
    if len(rows) > 1:  # one negative value throughout is a fill
        good &= (np.fmax.reduce(rows) >= 0) | (np.fmax.reduce(rows) > np.fmin.reduce(rows))
    gain = 1.0 if level is None else scale_between(peak(rows[:, good]), level)
    if is_on(source, target.grid) or not source.has_grid:
        if len(source.grid) != len(target.grid):
            raise ValueError(
                f"{name} has {len(source.grid)} bands where {len(target.grid)} are needed. To "
                "resample, both need their grid: give DataArrays, DataFrames or files with it."
            )
        weights, covered = sparse.eye_array(len(good), format="csr"), good
    else:
        points, changes = _in_units_of(own, target)
        ratio = _local_spacing(points) / np.maximum(_local_spacing(own.grid.points), 1e-300)
        widths = _local_spacing(points) if own.widths is None else own.widths * ratio
        weights, covered = _weights(points, widths, target, good)
        if covered.sum() < 2:
            raise ValueError(
                f"{name} covers {points.min():g} to {points.max():g}, and has no bands in common "
                f"with the range {target.grid.points.min():g} to {target.grid.points.max():g}. "
                "Check the wavelengths and their units."
            )
        how = "by the bands' widths" if target.widths is not None else "by the bands' spacing"
        changes = [
            *(f"converted {c}" for c in changes),
            f"resampled {how} ({covered.sum()} in common)",
        ]
    changes += [f"multiplied by {gain:g}, to match the scale"] * (gain != 1)
    coords = {n: c.variable for n, c in source.array.coords.items() if "band" not in c.dims}
    coords |= {"good_band": ("band", covered)}
    coords["band"] = ("band", target.grid.points, {"units": target.units} if target.units else {})
    read = functools.partial(_read_rows, source, weights, gain)
    values = lazy((*source.shape, len(covered)), "f8", read)
    array = xr.DataArray(values, coords, (*source.dims, "band"), attrs=source.array.attrs)
    if source.array.chunks is not None:
        array = array.chunk({source.dims[0]: source.array.chunksizes[source.dims[0]]})
    notes = [f"{name} was {', '.join(changes)}."] * bool(changes)
    return Source(with_note(array, *notes), target.grid, source.has_grid)
