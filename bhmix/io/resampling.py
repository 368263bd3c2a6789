"""Bringing spectra to the positions and widths of another sensor's bands."""

import functools
import math
import re

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.special import ndtri

from bhmix.io.arrays import Window, lazy
from bhmix.io.source import Source
from bhmix.space.bands import Bands

_UNITS = {"nm": r"n(ano)?m", "µm": r"[µμu]m|micro", "cm-1": r"wavenum|1/cm|cm\^?[-⁻]"}
_FWHM = 2.3548  # in standard deviations
_NODES = ndtri((np.arange(41) + 0.5) / 41)
_GAP = 3.0  # times the usual distance between bands


def _unit(bands: Bands) -> str | None:
    return next((u for u, start in _UNITS.items() if re.match(start, bands.units, re.I)), None)


def _as_nanometres(points: np.ndarray, unit: str, back: bool = False) -> np.ndarray:
    if unit == "cm-1":
        return 1e7 / np.maximum(points, 1e-9)
    return points * (1000 if unit == "µm" else 1) ** (-1.0 if back else 1.0)


def in_units_of(own: Bands, target: Bands) -> tuple[np.ndarray, list[str]]:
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
    return _as_nanometres(_as_nanometres(points, given), asked, True), [
        f"converted from {given} to {asked}"
    ]


def local_spacing(points: np.ndarray) -> np.ndarray:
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
    spacing = np.minimum(local_spacing(wanted), 0.05 * np.abs(wanted))
    excess = (spacing if target.widths is None else target.widths) ** 2 - widths[used][left] ** 2
    places = np.interp(
        wanted[:, None] + np.sqrt(np.maximum(excess, 0))[:, None] / _FWHM * _NODES, x, range(len(x))
    ).ravel()
    below = np.minimum(places.astype(int), len(x) - 2)
    rows = np.repeat(range(len(wanted)), len(_NODES))
    shares = np.append(1 - (places - below), places - below) / len(_NODES)
    at = np.tile(rows, 2), used[np.append(below, below + 1)]
    return sparse.csr_array((shares, at), (len(wanted), len(points))), is_between | (
        nearest < 0.3 * usual
    )


def _read_rows(source: Source, weights: sparse.csr_array, window: Window) -> np.ndarray:
    line = math.prod(source.shape[1:])
    lines = window[0] if source.shape else slice(0, 1)
    values = source.load(range(lines.start * line, lines.stop * line))
    seen = ~np.isnan(values)
    share = seen @ weights.T
    values = np.where(seen, values, 0) @ weights.T / np.where(share > 0.7, share, np.nan)
    if not source.shape:
        return values[0, window[0]]
    return values.reshape(-1, *source.shape[1:], weights.shape[0])[(slice(None), *window[1:])]


def resampled(source: Source, points: np.ndarray, target: Bands) -> Source:
    """Lazily on the `target` bands, with those that it does not cover marked as bad.

    `points` are its own bands' positions, in the target's units.
    """
    own, spacing = source.bands, local_spacing(points)
    stretch = spacing / np.maximum(local_spacing(own.grid.points), 1e-300)
    widths = spacing if own.widths is None else own.widths * stretch
    weights, covered = _weights(points, widths, target, source.good_bands)
    coords = {n: c.variable for n, c in source.array.coords.items() if "band" not in c.dims}
    values = lazy(
        (*source.shape, len(covered)), "f8", functools.partial(_read_rows, source, weights)
    )
    array = xr.DataArray(values, coords, (*source.dims, "band"), attrs=source.array.attrs)
    if source.array.chunks is not None:
        array = array.chunk({source.dims[0]: source.array.chunksizes[source.dims[0]]})
    found = Source(array, target.grid, True).with_only(covered)
    if (sd := source.companions.get("uncertainty")) is None:
        return found
    return found.with_companions({"uncertainty": resampled(sd, points, target).array})
