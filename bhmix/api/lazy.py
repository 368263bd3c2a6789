"""Posterior summaries of a Dask-backed array, computed only when they are asked for."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.api import maps, surroundings
from bhmix.api.alerts import ConvergenceWarning, DataWarning, FitWarning, warn
from bhmix.api.applying import without_fills
from bhmix.api.options import Request
from bhmix.api.results import Model
from bhmix.api.tally import Tally
from bhmix.inference.posterior.messages import Lattice
from bhmix.io.source import Source
from bhmix.space.grid import Grid

_ROWS_TO_JUDGE_SIGNS = 256


class _Setup(NamedTuple):
    model: Model
    request: Request
    grid: Grid
    band_coords: dict[str, Any]
    margins: tuple[int, ...]  # along each axis
    counts: tuple[int, ...]  # of the chunks
    has_positions: bool


def _checked(model: Model, source: Source, block: range) -> Source:
    rows = source.load(block)
    if (filled := without_fills(model, source, rows)) is not source:
        rows = filled.load(block)
    if np.count_nonzero((rows > 0).any(axis=1)) >= _ROWS_TO_JUDGE_SIGNS:
        try:
            model.encoder.transform.check(rows[:, model.encoder.bands])
        except ValueError as error:  # one chunk may be all water, so the rest goes on
            warn(f"In one chunk: {error}", DataWarning)
    return filled


def _infer_chunk(
    values: np.ndarray, places: np.ndarray, setup: _Setup, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    """`places` (..., 2) hold flat indices, negative where masked, and a series' positions."""
    model, request, flat = setup.model, setup.request, places[..., 0].ravel().astype(np.int64)
    coords = setup.band_coords | {"included": ("row", flat >= 0)}
    array = xr.DataArray(values.reshape(len(flat), -1), coords, ("row", "band"))
    source = Source(array, setup.grid, False)
    inner = tuple(
        slice(margin * (place > 0), size - margin * (place < count - 1))
        for margin, place, count, size in zip(
            setup.margins, block_id, setup.counts, values.shape, strict=False
        )
    )
    own = np.arange(len(flat)).reshape(values.shape[:-1])[inner]
    positions = places[..., 1].ravel() if setup.has_positions else None
    lattice = Lattice(values.shape[:-1], positions) if any(setup.margins) else None
    tables, total = [], Tally()
    for block in [range(len(flat))] if lattice else source.blocks():
        rows = _checked(model, source, block).load(block)
        kept = own.ravel() if lattice else slice(None)
        identifiers = flat[block.start : block.stop][kept]
        table, counts = maps.infer_block(model, request, rows, identifiers, kept, lattice)
        tables.append(table)
        total = total.plus(counts)
    for note in total.data_notes():
        warn(f"In one chunk, {note}", DataWarning)
    for message in total.mixing_warnings():
        warn(f"In one chunk, {message}", ConvergenceWarning)
    for message in total.library_warnings():
        warn(f"In one chunk: {message}", FitWarning)
    return np.concatenate(tables).reshape(*own.shape, -1)


def infer(model: Model, request: Request, source: Source) -> xr.Dataset:
    import dask
    import dask.array as da

    array = source.array.transpose(..., "band")
    lattice = surroundings.lattice_of(source, model.neighbours)
    margins = (model.margin * (lattice is not None),) * len(source.shape)
    margins = tuple(map(min, margins, source.shape))
    chunks = tuple(map(da.overlap.ensure_minimum_chunksize, margins, array.data.chunks))
    identifiers = da.zeros(source.shape, dtype=np.int64, chunks=chunks)
    for axis, (size, sizes) in enumerate(zip(source.shape, chunks, strict=True)):
        index = da.arange(size, chunks=(sizes,))[(..., *[None] * (len(chunks) - axis - 1))]
        identifiers = identifiers * size + index
    if "included" in array.coords:
        included = array["included"].variable.set_dims(
            dict(zip(source.dims, source.shape, strict=True))
        )
        identifiers = da.where(da.asarray(included.data).rechunk(chunks), identifiers, -1)
    places = da.stack([identifiers, identifiers], axis=-1).astype(float)
    values, order = array.data, None
    if lattice is not None and lattice.positions is not None:
        order = lattice.order
        places = da.stack([places[:, 0], da.asarray(lattice.positions)], axis=-1)[order]
        values = values[order]
    values, places = (
        da.overlap.overlap(part.rechunk((*chunks, -1)), dict(enumerate(margins)), "none")
        for part in (values, places)
    )
    names = {"good_band", "bin_width"}.intersection(array.coords)
    bands = {name: ("band", array[name].values) for name in names}
    counts = tuple(map(len, chunks))
    request = request.covering(source.size)
    setup = _Setup(model, request, source.grid, bands, margins, counts, order is not None)
    table = da.map_blocks(
        _infer_chunk,
        values,
        places,
        dask.delayed(setup, traverse=False),
        chunks=(*chunks, (maps.width(model),)),
        meta=np.empty((0,) * array.ndim, "f4"),
    )
    if order is not None:
        table = table[np.argsort(order)]
    return maps.label(model, request, replace(source, array=array), table, None)
