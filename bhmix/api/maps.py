"""Posterior summaries of a whole scene, block by block."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from bhmix.api import tally
from bhmix.api.options import Request
from bhmix.api.results import Model
from bhmix.api.tally import Tally
from bhmix.inference.posterior import summaries
from bhmix.inference.posterior.chunks import single_threaded_blas, using
from bhmix.io.source import Source
from bhmix.models.reduced import likeliest_brightness, reduce

BY_VERTEX = ("proportion", "mode", "sd", "lower", "upper")
BY_OBSERVATION = ("residual", "ess", "rhat")

Block = tuple[np.ndarray, Tally]  # the fields side by side (n, 5 m + 3), and the counts


def progress_bar(label: str, shown: bool, total: int | None = None, unit: str = "it") -> Any:
    """A bar that appears only once the work has lasted a second."""
    pace = {"delay": 1, "mininterval": 0.5}
    return tqdm(desc=label, total=total, unit=unit, disable=not shown, leave=False, **pace)


def infer_block(
    model: Model, request: Request, values: np.ndarray, identifiers: np.ndarray
) -> Block:
    """Each observation's random numbers come from its identifier, not from its block."""
    encoder, params = model.encoder, model.params
    usable, rows = encoder.usable_rows(values)
    counts = tally.count(usable, rows, encoder.transform)
    table = np.full((len(values), len(BY_VERTEX) * len(model.names) + 3), np.nan, "f4")
    if not usable.any():
        return table, counts
    if request.keyed_by_values:
        identifiers = np.array([zlib.crc32(row.tobytes()) for row in values])
    observations, leftover = encoder.encode(rows)
    arguments = identifiers[usable].astype(np.uint32), request.plan, request.level
    with using(request.device):
        summary = summaries.summarise(reduced := reduce(params, observations), *arguments)
        if (
            model.ensemble.matters
            if request.vertex_uncertainty is None
            else request.vertex_uncertainty
        ):
            variants = [reduce(other, observations) for other in model.ensemble.variants(params)]
            summary = summaries.widen(summary, variants, *arguments)
    amounts = summary.proportion * likeliest_brightness(reduced, summary.proportion)[:, None]
    misses = observations.scores - amounts @ params.vertices.T
    residual = np.sqrt(((misses**2).sum(axis=1) + leftover) / encoder.components.grid.weights.sum())
    if not encoder.transform.is_closed:
        residual = encoder.transform.restore(residual)  # in the data's units
    fields = summary._asdict() | {"residual": residual}
    table[usable] = np.column_stack([fields[name] for name in BY_VERTEX + BY_OBSERVATION])
    poor = summaries.mixes_badly(summary.rhat, summary.ess, request.plan)
    return table, counts._replace(n_poorly_mixed=int(poor.sum()))


def infer_blocks(
    model: Model, request: Request, source: Source, blocks: list[range]
) -> Iterator[tuple[range, Block]]:
    with single_threaded_blas():
        for block in blocks:
            identifiers = np.arange(block.start, block.stop)
            yield block, infer_block(model, request, source.load(block), identifiers)


def label(
    model: Model, request: Request, source: Source, table: Any, counts: Tally | None
) -> xr.Dataset:
    """`table` (..., 5 m + 3), in the input's shape, as named fields."""
    m, dims = len(model.names), source.dims
    fields: dict[str, Any] = {
        name: ((*dims, "vertex"), table[..., i * m : (i + 1) * m])
        for i, name in enumerate(BY_VERTEX)
    }
    fields |= {name: (dims, table[..., i - 3]) for i, name in enumerate(BY_OBSERVATION)}
    attrs = {"level": request.level} | source.georeference | (counts._asdict() if counts else {})
    return xr.Dataset(fields, source.coords() | {"vertex": model.names}, attrs)


def assemble(
    model: Model,
    request: Request,
    source: Source,
    results: Iterable[tuple[range, Block]],
    progress: bool,
    allocate: Callable[[tuple[int, int]], np.ndarray] = lambda shape: np.empty(shape, "f4"),
) -> xr.Dataset:
    table, total = allocate((source.size, len(BY_VERTEX) * len(model.names) + 3)), Tally()
    with progress_bar("Sampling", progress, source.size, " observations") as bar:
        for block, (rows, counts) in results:
            table[block.start : block.stop], total = rows, total.plus(counts)
            bar.update(len(block))
    return label(model, request, source, table.reshape(*source.shape, -1), total)


def infer(model: Model, request: Request, source: Source, progress: bool) -> xr.Dataset:
    results = infer_blocks(model, request, source, source.blocks())
    return assemble(model, request, source, results, progress)


def tally_of(maps: xr.Dataset) -> Tally:
    return Tally._make(int(maps.attrs.get(name, 0)) for name in Tally._fields)
