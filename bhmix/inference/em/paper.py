"""Algorithm 1 of Patanè, Greven and Menafoglio."""

import math

import numpy as np

from bhmix.inference.em import estep, mstep
from bhmix.inference.em.monte_carlo import Run, record
from bhmix.inference.em.multistart import Search
from bhmix.inference.em.problem import ScoreProblem
from bhmix.models.likelihoods import Noise
from bhmix.models.params import Parameters
from bhmix.models.priors import IlrNormal
from bhmix.models.reduced import reduce

TOLERANCE = 0.05  # the paper's


def start(m: int, origin: np.ndarray, noise: type[Noise]) -> Parameters:
    """As in the paper's studies: unit principal components, and identity covariances.

    `origin` (k,) holds the centred scores of the uniform density.
    """
    k = len(origin)
    return Parameters(np.eye(k, m) + origin[:, None], noise(np.eye(k)), IlrNormal.standard(m))


def run(
    problem: ScoreProblem,
    params: Parameters,
    search: Search,
    origin: np.ndarray,
    batch_fraction: float,
    batch_per: str,
) -> Run:
    """Update the noise, H and each block of the prior in turn, until H changes by less than 5%."""
    rng, n = np.random.default_rng(search.seed), len(problem.weights)
    # NumPy's short chains rely on a window of iterations, and here each update stands alone.
    sampler = search.sampler._replace(runs_in_numpy=False)
    blocks = mstep.blocks(problem, params)
    groups = [[name] for name in blocks] if batch_per == "update" else [blocks]
    history = []
    for _ in range(search.max_iterations):
        before = params
        for updates in groups:
            batch = problem.take(rng.choice(n, math.ceil(n * batch_fraction), replace=False))
            reduced = reduce(params, batch.observations)
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            chains = estep.start(reduced, sampler, seed, fewest=1)
            chains, expected = estep.step(reduced, sampler, chains)
            params = mstep.maximise(batch, params, chains.rows.ravel(), expected, updates)
        old, new = (p._replace(vertices=p.vertices - origin[:, None]) for p in (before, params))
        history.append(record(old, new))
        search.tick()
        if history[-1].change < TOLERANCE:
            break
    return Run(params, history[-1].change < TOLERANCE, history)
