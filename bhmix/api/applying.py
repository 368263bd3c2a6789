"""New data, brought to the bands that a fit was made on."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bhmix.api.results import Model
from bhmix.api.training import fill_bands
from bhmix.io import resampling
from bhmix.io.labels import find_axis
from bhmix.io.resampling import Bands
from bhmix.io.source import Source, open_source
from bhmix.models.encoders import Values
from bhmix.space.grid import pan_size

_ROWS_TO_JUDGE = 1024


def _picked(source: Source, order: Any) -> Source:
    return replace(source, array=source.array.isel(band=order), grid=source.grid.select(order))


def _with_labels_as_bands(source: Source, wanted: list[str]) -> Source:
    """Earlier releases took columns such as "depth" for bands, and their fits still need them."""
    array, names = source.array, source.array["band_name"].values.tolist()
    labels = [name for name in wanted if name not in names and name in array.coords]
    if not labels or array.dims[1:] != ("band",):
        return source
    values = np.column_stack([array.values, *(array[name].values for name in labels)])
    coords = {n: c.variable for n, c in array.coords.items() if "band" not in c.dims} | {
        "band_name": ("band", names + labels)
    }
    return open_source(xr.DataArray(values, coords, array.dims, attrs=array.attrs))


def _in_the_fits_order(model: Model, source: Source) -> Source:
    """Bands are matched by their positions, or else by their names."""
    points, wanted = source.grid.points, model.encoder.grid.points
    if source.has_grid and model.has_grid:
        if len(points) == len(wanted) + 1 and np.array_equal(points[points > points.min()], wanted):
            is_pan = pan_size(np.append(wanted, 0)) is not None  # which earlier fits left out
            return _picked(source, points > points.min()) if is_pan else source
        if np.array_equal(points, wanted) or not np.array_equal(np.sort(points), np.sort(wanted)):
            return source
        return _picked(
            source, np.argsort(points, stable=True)[np.argsort(np.argsort(wanted, stable=True))]
        )
    return in_named_order(model.band_names, source)


def in_named_order(wanted: list[str], source: Source) -> Source:
    if not wanted or "band_name" not in source.array.coords:
        return source
    source = _with_labels_as_bands(source, wanted)
    names = source.array["band_name"].values.astype(str).tolist()
    if names == wanted:
        return source
    places = {name: place for place, name in enumerate(names)}
    missing = [name for name in wanted if name not in places]
    if len(missing) == len(wanted):  # another scene's bands may be named after it
        return source
    if missing or len(places) < len(names):
        fault = f"lack the band {missing[0]!r}" if missing else "repeat a band's name"
        raise ValueError(
            f"These data {fault}, so they cannot be matched with the fit's bands. Rename them, or "
            "give plain values in the fit's order."
        )
    return _picked(source, np.array([places[name] for name in wanted]))


def without_fills(model: Model, source: Source, values: np.ndarray) -> Source:
    """Less the bands that are all fill in `values`, which are some of its rows."""
    is_fill = fill_bands(values[model.encoder.transform.has_signal(values)]) & model.encoder.bands
    if not is_fill.any() or 2 * is_fill.sum() > len(is_fill):
        return source
    good = source.array["good_band"].values if "good_band" in source.array.coords else True
    return replace(source, array=source.array.assign_coords(good_band=("band", good & ~is_fill)))


def _on_the_fits_bands(model: Model, source: Source) -> Source:
    encoder, transform = model.encoder, model.encoder.transform
    level = transform.unit if isinstance(transform, Values) else None
    source = replace(source, has_grid=source.has_grid and model.has_grid)
    source = resampling.resampled(source, Bands(encoder.grid, model.units), level, "The input")
    if 2 * source.array["good_band"].values[encoder.bands].sum() < encoder.bands.sum():
        raise ValueError("These data cover under half of the fit's bands. Fit again with them.")
    return source


def open_for(model: Model, data: Any, mask: Any = None) -> Source:
    """`data` as a source on the model's grid, with the signs of a few lines checked."""
    source, grid = _in_the_fits_order(model, open_source(data, mask=mask)), model.encoder.grid
    source = _on_the_fits_bands(model, source) if model.resamples else source
    if len(source.grid) != len(grid):
        raise ValueError(
            f"The fit was made on {len(grid)} bands, and these data have {len(source.grid)}. "
            "Give the same bands, on the last axis."
        )
    if source.has_grid and model.has_grid:
        # Sensors drift a little between scenes, and some files give micrometres for nanometres.
        slack = 0.5 * np.median(np.diff(np.unique(grid.points)))
        if all(
            np.abs(source.grid.points * unit - grid.points).max() > slack for unit in (1, 1e3, 1e-3)
        ):
            raise ValueError(
                f"These data are on another grid ({source.grid.points[0]:g} to "
                f"{source.grid.points[-1]:g}) than the fit ({grid.points[0]:g} to "
                f"{grid.points[-1]:g}). Resample them, or give plain values to ignore the grid."
            )
    bins = None if "band" in source.array.coords else find_axis(model.band_names)
    if bins and bins.widths is not None and len(bins.widths) == len(grid):
        # Plain values are amounts in the bins, as those of the fit's table were.
        source = replace(source, array=source.array.assign_coords(bin_width=("band", bins.widths)))
    if source.array.chunks is None:
        blocks = source.blocks(_ROWS_TO_JUDGE)
        values = np.concatenate([source.load(block) for block in blocks[:: -(-len(blocks) // 5)]])
        source = without_fills(model, source, values)
        if "good_band" in source.array.coords:
            values[:, ~source.array["good_band"].values.astype(bool)] = np.nan
        if len(blocks) == 1 or (values > 0).any():
            model.encoder.transform.check(values[:, model.encoder.bands])
    return source
