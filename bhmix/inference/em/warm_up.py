"""Compiling a fit's programs side by side, since the compiler leaves cores idle."""

import jax
import numpy as np

from bhmix.inference.em import estep
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import cubature
from bhmix.inference.posterior.chunks import load_chunk, map_chunks, split_rows
from bhmix.inference.posterior.summaries import to_proportions
from bhmix.inference.samplers.base import BLOCK, Sampler, start_chains
from bhmix.models.reduced import Reduced


def compile_all(reduced: Reduced, sampler: Sampler) -> None:
    """Runs each once on blanks of the right shapes. Once they are compiled, that takes 20 ms."""
    (d, n), tables = reduced.shape, charts.tabulate(reduced.shared)
    chunk = load_chunk(reduced, rows := split_rows(n)[0])
    size = len(rows)
    shapes = charts.locate.eval_shape(
        tables, chunk, np.zeros((d + 1, size), "f4"), np.zeros(size, "i4"), 0, 1.0
    )
    site = jax.tree.map(lambda part: np.ones(part.shape, part.dtype), shapes)
    u, weight = np.ones((BLOCK, d, size), "f4"), np.ones((BLOCK, size), "f4")

    def sample() -> None:
        state = start_chains(np.zeros((size, 2), "u4"), rows.astype("u4"), d)
        sampler.brisk().advance(site.chart, site.frame, state, BLOCK)
        to_proportions(site.chart, u)

    tasks = [
        lambda: charts.locate_afresh(tables, chunk),
        sample,
        lambda: estep.accumulate(tables, chunk.gain, site, u, weight, 0),
        lambda: cubature.summarise(site, cubature.rule(d, 0), 0.9),
    ]
    map_chunks(lambda index: tasks[index](), len(tasks))
