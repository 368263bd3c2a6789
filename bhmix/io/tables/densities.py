"""Raw measurements as histograms."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_numeric_dtype

from bhmix.io.arrays import band_coords, with_note
from bhmix.io.tables.frames import sample_coords


def _edges(numbers: np.ndarray, codes: np.ndarray, bins: Any, log: bool) -> np.ndarray:
    if bins is not None and np.ndim(bins):
        return np.log(np.asarray(bins, float)) if log else np.asarray(bins, float)
    count = bins or np.clip(np.median(np.bincount(codes)) ** 0.5, 5, 50)
    return np.unique(np.quantile(numbers, np.linspace(0, 1, int(count) + 1)))


def to_densities(
    table: pd.DataFrame, value: str, group: str, bins: Any = None, log: bool = False
) -> xr.DataArray:
    """Raw measurements as one histogram density for each group, all on one grid.

    `bins` is a number of bins or their edges. By default the bins hold about equally many of the
    pooled measurements, and are few enough for a typical group to fill. With `log`, the grid and
    the densities are those of the natural logarithm of the measurements. Half a measurement is
    added to each bin, since an empty bin in a sample does not mean a density of zero. The
    counts travel as the coordinate "bin_count", so that `unmix` knows how much each group says.
    """
    for name in (value, group):
        if name not in table.columns:
            raise ValueError(f"No column is called {name!r}. There are: {list(table.columns)}.")
    if not is_numeric_dtype(table[value]):
        raise ValueError(f"Column {value!r} must hold numbers. Correct or remove its text cells.")
    numbers = table[value].to_numpy(dtype=float, na_value=np.nan)
    if log and (numbers <= 0).any():
        raise ValueError(f"log=True needs positive values in {value!r}. Remove the others.")
    codes, groups = pd.factorize(table[group], sort=True)
    usable = np.isfinite(numbers) & (codes >= 0)
    numbers, codes = np.log(numbers[usable]) if log else numbers[usable], codes[usable]
    edges = _edges(numbers, codes, bins, log) if len(numbers) else numbers
    if len(edges) < 3 or not (np.diff(edges) > 0).all():
        raise ValueError(f"Column {value!r} must spread over at least 2 bins with rising edges.")
    counts = np.histogram2d(codes, numbers, [np.arange(len(groups) + 1), edges])[0]
    totals, widths = counts.sum(axis=1, keepdims=True), np.diff(edges)
    densities = np.where(totals > 0, (counts + 0.5) / (totals + 0.5 * len(widths)) / widths, np.nan)
    dim, coords = sample_coords(pd.Index(groups, name=group), [("count", totals[:, 0].astype(int))])
    coords |= band_coords(edges[:-1] + widths / 2) | {"weight": ("band", widths)}
    coords["bin_count"] = (dim, "band"), counts
    array = xr.DataArray(densities, coords, (dim, "band"))
    if left_out := len(table) - int(totals.sum()):
        array = with_note(array, f"{left_out} measurements were missing or outside the bins.")
    return array
