"""Posterior summaries of a whole scene, block by block."""

import functools
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, cast

import numpy as np
import xarray as xr
from tqdm import tqdm

from bhmix.api import encoding, surroundings
from bhmix.api.options import Request
from bhmix.api.results import Model
from bhmix.api.surroundings import Patch
from bhmix.api.tally import Tally
from bhmix.inference.posterior import combinations, summaries
from bhmix.inference.posterior.chunks import single_threaded_blas, using
from bhmix.inference.posterior.messages import Lattice, with_neighbours
from bhmix.io.source import Source
from bhmix.models.params import Observations
from bhmix.models.reduced import Reduced, likeliest_brightness
from bhmix.space.threads import return_freed_memory

_LARGE = 2**16  # observations, from which memory matters
_BY_VERTEX = ("proportion", "mode", "sd", "lower", "upper")
_BY_OBSERVATION = ("residual", "ess", "rhat")

Block = tuple[np.ndarray, Tally]  # the fields side by side (n, width), and the counts


def _columns(model: Model) -> dict[str, slice | int]:
    """Where each field lies in a block's table. The last is one column."""
    wide = dict.fromkeys(_BY_VERTEX, True) | model.params.prior.fields
    wide |= {} if model.bundles is None else {"unexplained": False}
    columns: dict[str, slice | int] = {}
    place, m = 0, len(model.names)
    for name, by_vertex in (wide | dict.fromkeys(_BY_OBSERVATION, False)).items():
        columns[name] = slice(place, place + m) if by_vertex else place
        place += m if by_vertex else 1
    return columns


def width(model: Model) -> int:
    return cast(int, _columns(model)[_BY_OBSERVATION[-1]]) + 1


def progress_bar(label: str, shown: bool, total: int | None = None, unit: str = "it") -> Any:
    """A bar that appears only once the work has lasted a second."""
    pace = {"delay": 1, "mininterval": 0.5}
    return tqdm(desc=label, total=total, unit=unit, disable=not shown, leave=False, **pace)


def _summarise(
    model: Model,
    request: Request,
    observations: Observations,
    reduced: Reduced,
    identifiers: np.ndarray,
) -> summaries.Summary:
    arguments, ensemble = (
        (identifiers.astype(np.uint32), request.plan, request.level),
        model.ensemble,
    )
    with using(request.device):
        summary = summaries.summarise(reduced, *arguments)
        asked = request.vertex_uncertainty
        if not (ensemble.matters if asked is None else asked):
            return summary
        variants = [encoding.reduce_all(v, observations) for v in ensemble.variants(model.params)]
        if reduced.nearby is not None:  # the neighbours' proportions move with the vertices too
            variants = [
                variant._replace(nearby=reduced.nearby + shift.T @ reduced.nearby)
                for variant, shift in zip(variants, ensemble.steps.shift, strict=True)
            ]
        return summaries.widen(summary, variants, *arguments)


def infer_block(
    model: Model,
    request: Request,
    values: np.ndarray,
    identifiers: np.ndarray,
    own: np.ndarray | slice = slice(None),
    lattice: Lattice | None = None,
) -> Block:
    """Of the rows `own`. Their random numbers come from their identifiers, not from the block."""
    encoder, params = model.encoder, model.params
    around, observations, leftover, counts = encoding.encode(encoder, values, own)
    usable = around[own]
    kept = slice(None) if lattice is None else (np.cumsum(around) - 1)[own][usable]
    table = np.full((len(usable), width(model)), np.nan, "f4")
    if not usable.any():
        return table, counts
    if request.keyed_by_values:
        identifiers = np.array([zlib.crc32(row.tobytes()) for row in values[own]])
    if model.bundles is not None:
        summary, fitted = combinations.summarise(
            combinations.tabulate(model.bundles, params),
            observations.scores,
            request.plan,
            request.level,
        )
        misfit = ((observations.scores - fitted) ** 2).sum(axis=1) + leftover
    else:
        reduced = encoding.reduce_all(params, observations)
        if lattice is not None and model.neighbours is not None:
            reduced = with_neighbours(reduced, model.neighbours, around, lattice).take(
                np.asarray(kept)
            )
            observations, leftover = observations.take(kept), leftover[kept]
        summary = _summarise(model, request, observations, reduced, identifiers[usable])
        amounts = likeliest_brightness(reduced, summary.proportion)[:, None] * summary.proportion
        misfit = encoding.misfit(observations.scores, params.vertices, amounts) + leftover
    residual = np.sqrt(misfit / encoder.components.grid.weights.sum())
    if not encoder.transform.is_closed:
        residual = encoder.transform.restore(residual)  # in the data's units
    fields = summary._asdict() | summary.more | {"residual": residual}
    if model.bundles is not None:
        size = (observations.scores**2).sum(axis=1) + leftover
        fields["unexplained"] = model.bundles.unexplained(misfit, size)
        counts = counts._replace(n_unexplained=int(fields["unexplained"].sum()))
    table[usable] = np.column_stack([fields[name] for name in _columns(model)])
    poor = summaries.mixes_badly(summary.rhat, summary.ess, request.plan)
    return table, counts._replace(n_poorly_mixed=int(poor.sum()))


def infer_patch(model: Model, request: Request, patch: Patch, block: range) -> Block:
    identifiers = np.arange(block.start, block.stop)
    return infer_block(model, request, patch.source.load(), identifiers, *patch[1:])


def patches(model: Model, source: Source, blocks: list[range]) -> Iterator[tuple[Patch, range]]:
    lattice = surroundings.lattice_of(source, model.neighbours)
    return ((surroundings.patch(source, block, lattice, model.margin), block) for block in blocks)


def infer_blocks(
    model: Model, request: Request, source: Source, blocks: list[range]
) -> Iterator[tuple[range, Block]]:
    request = request.covering(source.size)
    with single_threaded_blas():
        for patch, block in patches(model, source, blocks):
            yield block, infer_patch(model, request, patch, block)


def label(
    model: Model, request: Request, source: Source, table: Any, counts: Tally | None
) -> xr.Dataset:
    """`table` (..., width), in the input's shape, as named fields."""
    fields = {
        name: ((*source.dims, *["vertex"] * isinstance(at, slice)), table[..., at])
        for name, at in _columns(model).items()
    }
    coords = {f"{name}_" if name in fields else name: c for name, c in source.coords().items()}
    attrs = {"level": request.level} | source.georeference | (counts._asdict() if counts else {})
    return xr.Dataset(fields, coords | {"vertex": model.names}, attrs)


def assemble(
    model: Model,
    request: Request,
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
    return label(model, request, source, table.reshape(*source.shape, -1), total)


def infer(model: Model, request: Request, source: Source, progress: bool) -> xr.Dataset:
    results = infer_blocks(model, request, source, source.blocks())
    return assemble(model, request, source, results, progress)


def tally_of(maps: xr.Dataset) -> Tally:
    return Tally._make(int(maps.attrs.get(name, 0)) for name in Tally._fields)


def pooled(each: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Several inputs' maps as one table."""
    first, total = (
        next(iter(each.values())),
        functools.reduce(Tally.plus, map(tally_of, each.values())),
    )
    fields = {}
    for name, field in first.data_vars.items():
        last = (first.sizes["vertex"],) * ("vertex" in field.dims)
        rows = np.concatenate([maps[name].values.reshape(-1, *last) for maps in each.values()])
        fields[name] = ("sample", "vertex")[: rows.ndim], rows
    return xr.Dataset(fields, {"vertex": first["vertex"]}, {"level": first.level} | total._asdict())
