"""Posterior summaries of a Dask-backed array, computed only when they are asked for."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.alerts import DataWarning, warn
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.inference.posterior.belief_propagation import Lattice
from bhmix.io.source import Source
from bhmix.prepare import surroundings
from bhmix.prepare.later_data import in_fits_unit
from bhmix.results import maps
from bhmix.results.tally import Tally
from bhmix.space.grid import Grid

_ROWS_TO_JUDGE_SIGNS = 256  # in a chunk; fewer may all be dark


class _ChunkSetup(NamedTuple):
    model: Model
    options: PosteriorOptions
    grid: Grid
    band_coords: dict[str, Any]
    margins: tuple[int, ...]  # along each axis
    counts: tuple[int, ...]  # of the chunks
    has_positions: bool
    companions: list[str]  # which follow the values along the bands


def _checked(model: Model, source: Source, block: range) -> Source:
    """The block, as `open_for` would give it."""
    part = source.part(block)
    matched, notes = in_fits_unit(model, part, part.load())
    rows = matched.load()
    if np.count_nonzero((rows > 0).any(axis=1)) >= _ROWS_TO_JUDGE_SIGNS:
        try:
            model.check(rows[:, model.encoder.bands])
        except ValueError as error:  # one chunk may be all water, so the rest goes on
            notes.append(str(error))
    for note in notes:
        warn(f"In one chunk: {note}", DataWarning)
    return matched


def _infer_chunk(
    values: np.ndarray, places: np.ndarray, setup: _ChunkSetup, block_id: tuple[int, ...] = ()
) -> np.ndarray:
    """`places` (..., j) hold flat indices (negative if masked), positions and any prior offsets."""
    model, options, flat = setup.model, setup.options, places[..., 0].ravel().astype(np.int64)
    coords = setup.band_coords | {"included": ("row", flat >= 0)}
    rows, *others = np.hsplit(values.reshape(len(flat), -1), 1 + len(setup.companions))
    coords |= {n: (("row", "band"), v) for n, v in zip(setup.companions, others, strict=True)}
    array = xr.DataArray(rows, coords, ("row", "band"))
    source = Source(array, setup.grid, False).with_prior_mean_offset(
        places.reshape(len(flat), -1)[:, 2:]
    )
    inner = tuple(
        slice(margin if place > 0 else 0, size - margin if place < count - 1 else size)
        for margin, place, count, size in zip(
            setup.margins, block_id, setup.counts, values.shape, strict=False
        )
    )
    own = np.arange(len(flat)).reshape(values.shape[:-1])[inner]
    positions = places[..., 1].ravel() if setup.has_positions else None
    lattice = Lattice(values.shape[:-1], positions) if any(setup.margins) else None
    tables, total = [], Tally()
    for block in [range(len(flat))] if lattice else source.blocks():
        part = _checked(model, source, block)
        kept = own.ravel() if lattice else slice(None)
        identifiers = flat[block.start : block.stop][kept]
        table, counts = maps.infer_block(
            model, options, part.load(), part.stated(), identifiers, kept, lattice
        )
        tables.append(table)
        total = total.plus(counts)
    total.announce("In one chunk: ")
    return np.concatenate(tables).reshape(*own.shape, -1)


def infer(model: Model, options: PosteriorOptions, source: Source) -> xr.Dataset:
    import dask
    import dask.array as da

    array = source.array.transpose(..., "band")
    lattice = surroundings.lattice_of(source, model.neighbours)
    margins = (0 if lattice is None else model.margin,) * len(source.shape)
    margins = tuple(map(min, margins, source.shape))
    sizes_given = (tuple(filter(None, each)) for each in array.data.chunks)  # less the empty
    chunks = tuple(map(da.overlap.ensure_minimum_chunksize, margins, sizes_given))
    identifiers = da.zeros(source.shape, dtype=np.int64, chunks=chunks)
    for axis, (size, sizes) in enumerate(zip(source.shape, chunks, strict=True)):
        index = da.arange(size, chunks=(sizes,))[(..., *[None] * (len(chunks) - axis - 1))]
        identifiers = identifiers * size + index
    if "included" in array.coords:
        included = array["included"].variable.set_dims(
            dict(zip(source.dims, source.shape, strict=True))
        )
        identifiers = da.where(da.asarray(included.data).rechunk(chunks), identifiers, -1)
    prior_mean_offset = [da.from_array(array[name].values, chunks) for name in source.offset_names]
    places = da.stack([identifiers, identifiers, *prior_mean_offset], axis=-1).astype(float)
    companions = list(source.companions)
    others = [
        array[name].variable.transpose(*array.dims).chunk(array.chunksizes) for name in companions
    ]
    values, order = da.concatenate([array.data, *(each.data for each in others)], axis=-1), None
    if lattice is not None and lattice.positions is not None:
        order = lattice.order
        places = da.stack(
            [places[:, 0], da.asarray(lattice.positions), *prior_mean_offset], axis=-1
        )[order]
        values = values[order]
    values, places = (
        da.overlap.overlap(part.rechunk((*chunks, -1)), dict(enumerate(margins)), "none")
        for part in (values, places)
    )
    names = {"good_band", "bin_width"}.intersection(array.coords)
    bands = {name: ("band", array[name].values) for name in names}
    counts = tuple(map(len, chunks))
    options = options.covering(source.size)
    setup = _ChunkSetup(
        model, options, source.grid, bands, margins, counts, order is not None, companions
    )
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
    return maps.label(model, options, replace(source, array=array), table, None)
