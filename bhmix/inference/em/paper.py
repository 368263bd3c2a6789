"""Algorithm 1 of Patanè, Greven and Menafoglio."""

import math

import numpy as np

from bhmix.inference.em import estep, mstep
from bhmix.inference.em.estimate import Search
from bhmix.inference.em.mcem import Run, record
from bhmix.inference.em.problem import Problem
from bhmix.models.params import Params
from bhmix.models.reduced import reduce

TOLERANCE = 0.05


def start(m: int, origin: np.ndarray) -> Params:
    """As in the paper's studies: unit principal components, and identity covariances.

    `origin` (k,) holds the centred scores of the uniform density.
    """
    k = len(origin)
    return Params(np.eye(k, m) + origin[:, None], np.eye(k), np.zeros(m - 1), np.eye(m - 1))


def run(
    problem: Problem,
    params: Params,
    search: Search,
    origin: np.ndarray,
    batch_fraction: float,
    batch_per: str,
) -> Run:
    """Update Σ_e, H, μ and Σ_p in turn until H changes by less than 5%."""
    rng, n, sampler = np.random.default_rng(search.seed), len(problem.weights), search.sampler
    groups = [[name] for name in mstep.UPDATES] if batch_per == "update" else [list(mstep.UPDATES)]
    history = []
    for _ in range(search.max_iterations):
        before = params
        for updates in groups:
            batch = problem.take(rng.choice(n, math.ceil(n * batch_fraction), replace=False))
            reduced = reduce(params, batch.observations)
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            chains = estep.start(reduced, sampler, seed, fewest=1)
            chains, expected = estep.step(reduced, sampler, chains)
            moments = mstep.gather(batch, chains.rows.ravel(), expected)
            params = mstep.maximise(batch, params, moments, updates)
        old, new = (p._replace(vertices=p.vertices - origin[:, None]) for p in (before, params))
        history.append(record(old, new))
        search.tick()
        if history[-1].change < TOLERANCE:
            break
    return Run(params, history[-1].change < TOLERANCE, history)
