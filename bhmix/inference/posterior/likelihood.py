"""The marginal log-likelihood of each observation, by importance sampling."""

import jax
import numpy as np
from jax import Array

from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior.chunks import load_chunk, map_chunks, split_rows
from bhmix.inference.samplers import importance
from bhmix.inference.samplers.base import BLOCK, Frame, start_chains
from bhmix.models.params import Observations, Parameters
from bhmix.models.reduced import reduce


@jax.jit
def log_unit(chart: charts.Chart, frame: Frame) -> Array:
    """(n,) the unit of the importance weights, with the prior normalised."""
    return importance.log_unit(chart, frame) - chart.prior.log_normaliser()


def marginal_log_likelihood(
    params: Parameters, observations: Observations, seed: np.ndarray, draws: int = 200
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) log p(c_i) with the proportions integrated out, and its Monte Carlo variance."""
    reduced = reduce(params, observations)
    d, n = reduced.shape
    tables, rows = charts.tabulate(reduced.shared), split_rows(n)

    def work(index: int) -> np.ndarray:
        chart, frame, _ = charts.locate_afresh(tables, load_chunk(reduced, rows[index]))
        state, blocks = start_chains(seed, rows[index].astype(np.uint32), d), []
        for _ in range(-(-draws // BLOCK)):
            state, block = importance.advance(chart, frame, state, 0)
            blocks.append(block.weight)
        weights = np.concatenate(blocks, dtype=float) + 1e-300
        mean = weights.mean(axis=0)
        variance = (weights / mean).var(axis=0, ddof=1) / len(weights)
        # The log of an unbiased estimate is low by half its relative variance.
        log_mean = np.log(mean) + variance / 2
        return np.stack([log_mean + np.asarray(log_unit(chart, frame)), variance])

    value, variance = np.concatenate(map_chunks(work, len(rows)), axis=1)[:, :n]
    return value + reduced.offset, variance
