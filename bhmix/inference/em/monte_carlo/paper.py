"""Algorithm 1 of Patanè, Greven and Menafoglio."""

import math
from collections.abc import Iterator

import numpy as np

from bhmix.inference.em.loop import Iteration, Run, record, relative_change
from bhmix.inference.em.monte_carlo import estep, mstep
from bhmix.inference.em.monte_carlo.multistart import Search
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.models.likelihoods import Noise
from bhmix.models.params import Parameters
from bhmix.models.priors import IlrNormal
from bhmix.models.reduced import reduce

_TOLERANCE = 0.05  # the paper's


def start(m: int, origin: np.ndarray, noise: type[Noise]) -> Parameters:
    """As in the paper's studies: unit principal components, and identity covariances.

    `origin` (k,) holds the centred scores of the uniform density.
    """
    k = len(origin)
    return Parameters(np.eye(k, m) + origin[:, None], noise(np.eye(k)), IlrNormal.standard(m))


def _updates(
    problem: ScoreProblem,
    params: Parameters,
    search: Search,
    origin: np.ndarray,
    batch_fraction: float,
    batch_per: str,
) -> Iterator[tuple[Parameters, Iteration]]:
    rng, n = np.random.default_rng(search.seed), len(problem.weights)
    # NumPy's short chains rely on a window of iterations, and here each update stands alone.
    sampler = search.sampler._replace(runs_in_numpy=False)
    blocks = mstep.blocks(problem, params)
    groups = [[name] for name in blocks] if batch_per == "update" else [blocks]
    while True:
        before = params
        for group in groups:
            batch = problem.take(rng.choice(n, math.ceil(n * batch_fraction), replace=False))
            reduced = reduce(params, batch.observations)
            seed = rng.integers(2**32, size=2, dtype=np.uint32)
            chains = estep.start(reduced, sampler, seed, fewest=1)
            chains, expected = estep.step(reduced, sampler, chains)
            params = mstep.maximise_for(
                search.sampler, batch, params, chains.rows.ravel(), expected, group
            )
        old, new = (p._replace(vertices=p.vertices - origin[:, None]) for p in (before, params))
        yield params, record(old, new, relative_change(old.vertices, new.vertices))


def run(
    problem: ScoreProblem,
    params: Parameters,
    search: Search,
    origin: np.ndarray,
    batch_fraction: float,
    batch_per: str,
) -> Run[Parameters]:
    """Update the noise, H and each block of the prior in turn, until H changes by less than 5%."""
    updates = _updates(problem, params, search, origin, batch_fraction, batch_per)
    return search.loop._replace(tolerance=_TOLERANCE).run(updates)
