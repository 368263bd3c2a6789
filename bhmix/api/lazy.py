"""Posterior summaries of a Dask-backed array, computed only when they are asked for."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bhmix.api import maps
from bhmix.api.alerts import ConvergenceWarning, DataWarning, warn
from bhmix.api.applying import without_fills
from bhmix.api.options import Request
from bhmix.api.results import Model
from bhmix.api.tally import Tally
from bhmix.io.source import Source
from bhmix.space.grid import Grid

_ROWS_TO_JUDGE_SIGNS = 256


def _infer_chunk(
    values: np.ndarray, identifiers: np.ndarray, setup: tuple[Model, Request, Grid, dict[str, Any]]
) -> np.ndarray:
    """`identifiers` (..., 1) are flat indices, and negative where masked."""
    model, request, grid, band_coords = setup
    flat = identifiers.ravel()
    coords = band_coords | {"included": ("row", flat >= 0)}
    source = Source(
        xr.DataArray(values.reshape(len(flat), -1), coords, ("row", "band")), grid, False
    )
    tables, total = [], Tally()
    for block in source.blocks():
        rows = source.load(block)
        if (filled := without_fills(model, source, rows)) is not source:
            rows = filled.load(block)
        if np.count_nonzero((rows > 0).any(axis=1)) >= _ROWS_TO_JUDGE_SIGNS:
            try:
                model.encoder.transform.check(rows[:, model.encoder.bands])
            except ValueError as error:  # one chunk may be all water, so the rest goes on
                warn(f"In one chunk: {error}", DataWarning)
        table, counts = maps.infer_block(model, request, rows, flat[block.start : block.stop])
        tables.append(table)
        total = total.plus(counts)
    for note in total.data_notes():
        warn(f"In one chunk, {note}", DataWarning)
    for message in total.mixing_warnings():
        warn(f"In one chunk, {message}", ConvergenceWarning)
    return np.concatenate(tables).reshape(*values.shape[:-1], -1)


def infer(model: Model, request: Request, source: Source) -> xr.Dataset:
    import dask
    import dask.array as da

    array = source.array.transpose(..., "band")
    values = array.data.rechunk({array.ndim - 1: -1})
    chunks = values.chunks[:-1]
    identifiers = da.zeros(source.shape, dtype=np.int64, chunks=chunks)
    for axis, (size, sizes) in enumerate(zip(source.shape, chunks, strict=True)):
        index = da.arange(size, chunks=(sizes,))[(..., *[None] * (len(chunks) - axis - 1))]
        identifiers = identifiers * size + index
    if "included" in array.coords:
        included = array["included"].variable.set_dims(
            dict(zip(source.dims, source.shape, strict=True))
        )
        identifiers = da.where(da.asarray(included.data).rechunk(chunks), identifiers, -1)
    names = {"good_band", "bin_width"}.intersection(array.coords)
    setup = model, request, source.grid, {name: ("band", array[name].values) for name in names}
    table = da.map_blocks(
        _infer_chunk,
        values,
        identifiers[..., None],
        dask.delayed(setup, traverse=False),
        chunks=(*chunks, (len(maps.BY_VERTEX) * len(model.names) + 3,)),
        meta=np.empty((0,) * array.ndim, "f4"),
    )
    return maps.label(model, request, replace(source, array=array), table, None)
