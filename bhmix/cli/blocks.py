"""Working through a scene's blocks, here or on a Dask cluster, without repeating finished ones."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import xarray as xr

from bhmix.cli.workspace import Workspace
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.io.extras import require
from bhmix.io.source import Source
from bhmix.prepare.surroundings import Patch
from bhmix.results import maps
from bhmix.results.maps import Block

_SECONDS_TO_CONNECT = 15  # half of Dask's default, since a wrong address is the usual cause


def _keep(setup: tuple[Model, PosteriorOptions]) -> tuple[Model, PosteriorOptions]:
    return setup


def _infer_part(setup: tuple[Model, PosteriorOptions], patch: Patch, block: range) -> Block:
    return maps.infer_patch(*setup, patch, block)


def _on_cluster(
    address: str, model: Model, options: PosteriorOptions, source: Source, blocks: list[range]
) -> Iterator[tuple[range, Block]]:
    distributed = require("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"No Dask scheduler answers at {address}. Check the address.") from error
    with client:
        # Submitted and not scattered, so that it can be rebuilt if its worker is lost.
        setup = client.submit(_keep, (model, options.covering(source.size)), pure=False)
        waiting = maps.patches(model, source, blocks)
        running: dict[Any, range] = {}
        finished = distributed.as_completed(loop=client.loop)
        while True:
            room = 2 * max(len(client.nthreads()), 1) - len(running)
            for patch, block in itertools.islice(waiting, max(room, 0)):
                work = functools.partial(_infer_part, patch=patch, block=block)
                future = client.submit(work, setup, pure=False)
                running[future] = block
                finished.add(future)
            if not running:
                return
            future = next(finished)
            try:
                result = future.result()
            except (distributed.KilledWorker, distributed.CancelledError) as error:
                raise OSError(
                    f"The cluster failed ({error}). The same command will resume."
                ) from error
            yield running.pop(future), result


def infer(
    model: Model,
    options: PosteriorOptions,
    source: Source,
    workspace: Workspace,
    block_size: int | None,
    scheduler: str | None,
    progress: bool,
) -> xr.Dataset:
    blocks = source.blocks(block_size)
    done = [block for block in blocks if workspace.has(block)]
    pending = [block for block in blocks if not workspace.has(block)]
    if done:
        print(f"Resuming: {len(done)} of {len(blocks)} blocks are done.")

    def results() -> Iterator[tuple[range, Block]]:
        yield from ((block, workspace.fetch(block)) for block in done)
        if scheduler and pending:
            fresh = _on_cluster(scheduler, model, options, source, pending)
        else:
            fresh = maps.infer_blocks(model, options, source, pending)
        for block, result in fresh:
            workspace.store(block, result)
            yield block, result

    return maps.assemble(model, options, source, results(), progress, workspace.allocate)
