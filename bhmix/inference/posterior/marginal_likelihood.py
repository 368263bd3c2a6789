"""Each observation's marginal log-likelihood, by importance sampling.

It chooses m and the prior, and is what users get. Restarts are ranked on a lattice, which shares
its programs with the maps.
"""

from collections.abc import Callable

import jax
import numpy as np
from scipy.special import logsumexp

from bhmix.compute.devices import map_chunks, repays_compiling, seed_words, split_rows
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import laplace, sparse_marginal
from bhmix.inference.posterior.cubature import quasi_monte_carlo
from bhmix.inference.samplers import gibbs, importance
from bhmix.inference.samplers.base import BLOCK, start_chains
from bhmix.models.priors import Clusters
from bhmix.models.reduced import Reduced, load_chunk, log_likelihood

_FEW_DRAWS = 60  # for each observation, whose errors average out over them
# From proportions (draw, row, m) and their rows, to the log of the exact over the reduced density.
Correction = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _is_compiled(reduced: Reduced) -> bool:
    return reduced.has_zeros or repays_compiling(reduced.shape[1])


def _in_the_chart(
    reduced: Reduced, rows: np.ndarray, seed: np.ndarray, draws: int, correct: Correction | None
) -> np.ndarray:
    """(draw, row) log weights."""
    tables, chunk = charts.tabulate(reduced.shared), load_chunk(reduced, rows)
    chart, whitening, *_ = laplace.from_least_squares(tables, chunk, _is_compiled(reduced))
    state, blocks = start_chains(seed, rows.astype(np.uint32), reduced.shape[0]), []
    on_host = jax.tree.map(np.asarray, chart)
    for _ in range(-(-draws // BLOCK)):
        state, block = importance.advance(chart, whitening, state, 0)
        blocks.append(np.log(np.asarray(block.weight, float) + 1e-300))
        if correct:
            p = charts.to_proportions(on_host, np.asarray(block.u).swapaxes(0, 1))
            blocks[-1] += correct(np.moveaxis(p, 0, -1).astype(float), rows)
    logs = np.concatenate(blocks) + np.asarray(block.log_unit)
    return logs + reduced.offset[rows] - on_host.prior.log_normaliser()


def _on_the_faces(
    reduced: Reduced, rows: np.ndarray, seed: np.ndarray, draws: int, correct: Correction | None
) -> np.ndarray:
    state = gibbs.start(np.tile(seed, (len(rows), 1)), rows.astype(np.uint32), reduced.shape[0] + 1)
    seen = gibbs.run(gibbs.tabulate(reduced.shared), load_chunk(reduced, rows), state, BLOCK, 1)
    rng = np.random.default_rng([*seed, rows[0]])
    logs = sparse_marginal.log_weights(reduced.take(rows), seen.mT, draws, rng)
    # No point may have fallen inside the simplex. Then the run's own draws give the order.
    rough = log_likelihood(reduced.take(rows), seen.mT).mean(axis=0)
    logs = np.where(np.isfinite(logs).any(axis=0), logs, rough - np.log(draws))
    if correct:  # the ratio's mean under the reduced posterior
        logs = logs + logsumexp(correct(seen.mT.astype(float), rows), axis=0) - np.log(len(seen))
    return logs


def marginal_log_likelihood(
    reduced: Reduced, seed: np.ndarray, draws: int = 200, correct: Correction | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(n,) log p(c_i) with the proportions integrated out, and its Monte Carlo variance."""
    d, n = reduced.shape
    rows = split_rows(n, d + 1, _is_compiled(reduced))
    log_weights = _on_the_faces if reduced.has_zeros else _in_the_chart

    def work(index: int) -> np.ndarray:
        logs = log_weights(reduced, rows[index], seed, draws, correct)
        weights = np.exp(logs - logs.max(axis=0))
        mean = weights.mean(axis=0)
        variance = (weights / mean).var(axis=0, ddof=1) / len(weights)
        # The log of an unbiased estimate is low by half its relative variance.
        return np.stack([logs.max(axis=0) + np.log(mean) + variance / 2, variance])

    value, variance = np.concatenate(map_chunks(work, len(rows)), axis=1)[:, :n]
    return value, variance


def on_a_lattice(reduced: Reduced) -> np.ndarray:
    """(n,) the same values by quasi-Monte Carlo, where each posterior has one mode."""
    if reduced.has_zeros or isinstance(reduced.shared.prior, Clusters):
        return marginal_log_likelihood(reduced, seed_words(0), _FEW_DRAWS)[0]
    (d, n), tables, compiled = reduced.shape, charts.tabulate(reduced.shared), _is_compiled(reduced)
    rows = split_rows(n, d + 1, compiled)

    def work(index: int) -> np.ndarray:
        chunk = load_chunk(reduced, rows[index])
        return quasi_monte_carlo.log_integral(laplace.from_least_squares(tables, chunk, compiled))

    return np.concatenate(map_chunks(work, len(rows)))[:n] + reduced.offset
