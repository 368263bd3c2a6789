"""Posterior summaries of a whole scene, block by block."""

import contextlib
import functools
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np
import xarray as xr
from tqdm import tqdm

from bhmix.compute.devices import using
from bhmix.compute.threads import by_slices, return_freed_memory, side_by_side, single_threaded_blas
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.inference.posterior import summaries
from bhmix.inference.posterior.belief_propagation import Lattice
from bhmix.io.rasters.placement import with_placed_fields
from bhmix.io.source import Source
from bhmix.prepare import surroundings
from bhmix.prepare.surroundings import Patch
from bhmix.results import tally
from bhmix.results.tally import Tally

_LARGE = 2**16  # observations, from which memory matters
_BY_VERTEX = ("proportion", "mode", "sd", "lower", "upper")
_BY_OBSERVATION = ("residual", "ess", "rhat")

Maps = xr.Dataset | dict[str, xr.Dataset]  # by name, for several inputs
Block = tuple[np.ndarray, Tally]  # the fields side by side (n, width), and the counts


def _columns(model: Model) -> dict[str, slice | int]:
    """Where each field lies in a block's table. The last is one column."""
    wide = dict.fromkeys(_BY_VERTEX, True) | model.fields
    if model.encoder.alignment is not None:
        wide["shift"] = False
    columns: dict[str, slice | int] = {}
    place, m = 0, len(model.names)
    last = [*_BY_OBSERVATION, *(["brightness"] if model.maps_brightness else [])]
    for name, by_vertex in (wide | dict.fromkeys(last, False)).items():
        columns[name] = slice(place, place + m) if by_vertex else place
        place += m if by_vertex else 1
    return columns


def width(model: Model) -> int:
    return cast(int, list(_columns(model).values())[-1]) + 1


@contextlib.contextmanager
def progress_bar(
    label: str, shown: bool, total: int | None = None, unit: str = "it"
) -> Iterator[Any]:
    """A bar that appears once the work has lasted a second. Its clock runs between steps too."""
    pace, ended = {"delay": 1, "mininterval": 0.5, "miniters": 0}, threading.Event()

    def keep_time() -> None:
        while not ended.wait(1):
            bar.update(0)

    with tqdm(desc=label, total=total, unit=unit, disable=not shown, leave=False, **pace) as bar:
        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            ended.set()
            clock.join()


def infer_block(
    model: Model,
    options: PosteriorOptions,
    values: np.ndarray,
    stated: Mapping[str, np.ndarray],
    identifiers: np.ndarray,
    own: np.ndarray | slice = slice(None),
    lattice: Lattice | None = None,
    names: np.ndarray | None = None,
) -> Block:
    """Of the rows `own`. Their random numbers come from their identifiers, not from the block."""
    mixing, rows = model.encoder.mixing, model.encoder.encode(values, stated)
    usable = rows.usable[own]
    kept = slice(None) if lattice is None else (np.cumsum(rows.usable) - 1)[own][usable]
    counts = tally.count(usable, rows.values[kept], model)
    table = np.full((len(usable), width(model)), np.nan, "f4")
    if not usable.any():
        return table, counts
    if options.keyed_by_values:
        identifiers = np.array([zlib.crc32(row.tobytes()) for row in values[own]])
    with using(options.device):
        summary, misfit = model.summarise(rows, kept, lattice, identifiers[usable], options)
    residual = mixing.residual_unit * np.sqrt(misfit / mixing.grid.weights.sum())
    fields = summary._asdict() | summary.more | {"residual": residual, "shift": rows.shift[kept]}
    table[usable] = np.column_stack([fields[name] for name in _columns(model)])
    poor = summaries.mixes_badly(summary.rhat, summary.ess, options.chain_settings)
    odd = np.flatnonzero(fields.get("unexplained", 0))
    counts = counts._replace(n_poorly_mixed=int(poor.sum()), n_unexplained=len(odd))
    if names is None or not len(first := odd[: tally.MOST_NAMED]):
        return table, counts
    faults = model.bands_at_fault(rows.take(np.arange(len(rows.values))[kept][first]))
    lines = [
        f"{name!r} ({', '.join(bands)})" if bands else repr(name)
        for name, bands in zip(names[own][usable][first].tolist(), faults, strict=True)
    ]
    return table, counts._replace(unexplained_names="\n".join(lines))


def infer_patch(model: Model, options: PosteriorOptions, patch: Patch, block: range) -> Block:
    identifiers = np.arange(block.start, block.stop)
    values, stated = patch.source.load(), patch.source.stated()
    names = patch.source.sample_names
    if names is None and len(patch.source.dims) == 1 and patch.lattice is None:
        names = identifiers
    return infer_block(model, options, values, stated, identifiers, patch.own, patch.lattice, names)


def patches(model: Model, source: Source, blocks: list[range]) -> Iterator[tuple[Patch, range]]:
    lattice = surroundings.lattice_of(source, model.neighbours)
    return ((surroundings.patch(source, block, lattice, model.margin), block) for block in blocks)


def infer_blocks(
    model: Model, options: PosteriorOptions, source: Source, blocks: list[range]
) -> Iterator[tuple[range, Block]]:
    options = options.covering(source.size)
    with single_threaded_blas():
        for patch, block in patches(model, source, blocks):
            work = functools.partial(infer_patch, model, options, patch, block)
            yield block, side_by_side([work], in_background=True)[0]


def label(
    model: Model, options: PosteriorOptions, source: Source, table: Any, counts: Tally | None
) -> xr.Dataset:
    """`table` (..., width), in the input's shape, as named fields."""
    fields = {
        name: ((*source.dims, "vertex") if isinstance(at, slice) else source.dims, table[..., at])
        for name, at in _columns(model).items()
    }
    coords = {f"{name}_" if name in fields else name: c for name, c in source.coords().items()}
    attrs = {"level": options.level} | source.georeference | (counts.as_attrs() if counts else {})
    return with_placed_fields(xr.Dataset(fields, coords | {"vertex": model.names}, attrs))


def assemble(
    model: Model,
    options: PosteriorOptions,
    source: Source,
    results: Iterable[tuple[range, Block]],
    progress: bool,
    allocate: Callable[[tuple[int, int]], np.ndarray] = lambda shape: np.empty(shape, "f4"),
) -> xr.Dataset:
    if source.size > _LARGE:  # the fit's threads and the compiler's leave a few hundred MB
        return_freed_memory()
    table, total = allocate((source.size, width(model))), Tally()
    with progress_bar("Sampling", progress, source.size, " observations") as bar:
        for block, (rows, counts) in results:
            table[block.start : block.stop], total = rows, total.plus(counts)
            bar.update(len(block))
    if source.size > _LARGE:
        return_freed_memory()
    return label(model, options, source, table.reshape(*source.shape, -1), total)


def infer(model: Model, options: PosteriorOptions, source: Source, progress: bool) -> xr.Dataset:
    results = infer_blocks(model, options, source, source.blocks())
    return assemble(model, options, source, results, progress)


def tally_of(maps: xr.Dataset) -> Tally:
    counts = [int(maps.attrs.get(name, 0)) for name in Tally._fields[:-1]]
    return Tally._make([*counts, str(maps.attrs.get("unexplained_names", ""))])


def tally_of_all(each: Iterable[xr.Dataset]) -> Tally:
    return functools.reduce(Tally.plus, map(tally_of, each))


def pooled(each: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Several inputs' maps as one table."""
    first = next(iter(each.values()))
    total = tally_of_all(each.values())
    fields = {}
    for name, field in first.data_vars.items():
        last = (first.sizes["vertex"],) if "vertex" in field.dims else ()
        rows = np.concatenate([maps[name].values.reshape(-1, *last) for maps in each.values()])
        fields[name] = ("sample", "vertex")[: rows.ndim], rows
    return xr.Dataset(
        fields, {"vertex": first["vertex"]}, {"level": first.level} | total.as_attrs()
    )


def mean_proportions(maps: xr.Dataset) -> np.ndarray:
    """(m,) a slice at a time, since large maps lie on disk."""
    p = maps["proportion"].values.reshape(-1, maps.sizes["vertex"])
    parts = by_slices(lambda part: np.nansum(p[part], axis=0, dtype=float), *p.shape)
    return np.sum(parts, axis=0) / (np.sum(parts) or np.nan)
