"""The marginal log-likelihood of each observation, by importance sampling."""

import jax
import numpy as np
from jax import Array

from bhmix.compute.devices import map_chunks, repays_compiling, split_rows
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import laplace, quasi_monte_carlo, sparse_marginal
from bhmix.inference.samplers import gibbs, importance
from bhmix.inference.samplers.base import BLOCK, Whitening, start_chains
from bhmix.models.params import Observations, Parameters
from bhmix.models.reduced import Reduced, load_chunk, log_likelihood, reduce


@jax.jit
def log_unit(chart: charts.Chart, whitening: Whitening) -> Array:
    """(n,) the unit of the importance weights, with the prior normalised."""
    return importance.log_unit(chart, whitening) - chart.prior.log_normaliser()


def _in_the_chart(reduced: Reduced, rows: np.ndarray, seed: np.ndarray, draws: int) -> np.ndarray:
    """(draw, row) log weights."""
    chart, whitening, *_ = laplace.from_least_squares(
        charts.tabulate(reduced.shared), load_chunk(reduced, rows)
    )
    state, blocks = start_chains(seed, rows.astype(np.uint32), reduced.shape[0]), []
    for _ in range(-(-draws // BLOCK)):
        state, block = importance.advance(chart, whitening, state, 0)
        blocks.append(block.weight)
    logs = np.log(np.concatenate(blocks, dtype=float) + 1e-300)
    return logs + np.asarray(log_unit(chart, whitening)) + reduced.offset[rows]


def _on_the_faces(reduced: Reduced, rows: np.ndarray, seed: np.ndarray, draws: int) -> np.ndarray:
    state = gibbs.start(np.tile(seed, (len(rows), 1)), rows.astype(np.uint32), reduced.shape[0] + 1)
    seen = gibbs.run(gibbs.tabulate(reduced.shared), load_chunk(reduced, rows), state, BLOCK, 1)
    rng = np.random.default_rng([*seed, rows[0]])
    logs = sparse_marginal.log_weights(reduced.take(rows), seen.mT, draws, rng)
    # No point may have fallen inside the simplex. Then the run's own draws give the order.
    rough = log_likelihood(reduced.take(rows), seen.mT).mean(axis=0)
    return np.where(np.isfinite(logs).any(axis=0), logs, rough - np.log(draws))


def marginal_log_likelihood(
    reduced: Reduced, seed: np.ndarray, draws: int = 200
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) log p(c_i) with the proportions integrated out, and its Monte Carlo variance."""
    d, n = reduced.shape
    rows = split_rows(n, d + 1)
    log_weights = _on_the_faces if reduced.has_zeros else _in_the_chart

    def work(index: int) -> np.ndarray:
        logs = log_weights(reduced, rows[index], seed, draws)
        weights = np.exp(logs - logs.max(axis=0))
        mean = weights.mean(axis=0)
        variance = (weights / mean).var(axis=0, ddof=1) / len(weights)
        # The log of an unbiased estimate is low by half its relative variance.
        return np.stack([logs.max(axis=0) + np.log(mean) + variance / 2, variance])

    value, variance = np.concatenate(map_chunks(work, len(rows)), axis=1)[:, :n]
    return value, variance


def quick_log_likelihood(params: Parameters, observations: Observations) -> np.ndarray:
    """(n,) from the maps' own program, for comparing fits. It can miss a far outlier's tail.

    A lattice errs alike for all observations, so each chunk has its own. No seed chooses them, or
    it would choose among close optima.
    """
    reduced = reduce(params, observations)
    n, tables = len(reduced.gain), charts.tabulate(reduced.shared)
    rows = split_rows(n, params.vertices.shape[1], repays_compiling(n))

    def work(index: int) -> np.ndarray:
        chunk = load_chunk(reduced, rows[index])
        return quasi_monte_carlo.log_evidence(
            laplace.from_least_squares(tables, chunk, repays_compiling(n)), index
        )

    return np.concatenate(map_chunks(work, len(rows)))[:n] + reduced.offset
