"""The marginal log-likelihood of each observation, by importance sampling."""

import numpy as np

from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior.chunks import load_chunk, map_chunks, split_rows
from bhmix.inference.samplers import importance
from bhmix.inference.samplers.base import BLOCK, start_chains
from bhmix.models.params import Observations, Params
from bhmix.models.reduced import reduce


def marginal_log_likelihood(
    params: Params, observations: Observations, seed: np.ndarray, draws: int = 200
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) log p(c_i) with the proportions integrated out, and its Monte Carlo variance."""
    reduced = reduce(params, observations)
    d, n = reduced.y.shape
    tables, rows = charts.tabulate(reduced.shared), split_rows(n)

    def work(index: int) -> np.ndarray:
        chart, frame, _ = charts.locate_afresh(tables, *load_chunk(reduced, rows[index]))
        state, blocks = start_chains(seed, rows[index].astype(np.uint32), d), []
        for _ in range(-(-draws // BLOCK)):
            state, block = importance.advance(chart, frame, state, 0)
            blocks.append(block.weight)
        weights = np.concatenate(blocks, dtype=float) + 1e-300
        mean = weights.mean(axis=0)
        variance = (weights / mean).var(axis=0, ddof=1) / len(weights)
        # The log of an unbiased estimate is low by half its relative variance.
        log_mean = np.log(mean) + variance / 2
        return np.stack([log_mean + np.asarray(importance.log_unit(chart, frame)), variance])

    value, variance = np.concatenate(map_chunks(work, len(rows)), axis=1)[:, :n]
    # The prior's constant, and the Jacobian 1 / √m from z to the chart's log-ratios.
    constant = np.linalg.slogdet(2 * np.pi * params.ilr_cov)[1] + np.log(d + 1)
    return value + reduced.offset - 0.5 * constant, variance
