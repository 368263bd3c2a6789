"""How far the faces of the simplex may lie beyond quiet data, by endpoint estimation.

Under a prior that reaches the faces, each fitted face rests on the m − 1 outermost observations.
The true one is further out, and no curvature of the likelihood says by how much. The spacing of the
next observations does, as for the end of any distribution (Robson and Whitlock, 1964).
"""

import numpy as np

from bhmix.compute.backend import xp
from bhmix.inference.em.monte_carlo.estep import Expectations
from bhmix.models.params import Parameters


def gaps(params: Parameters, expected: Expectations, n: int) -> np.ndarray:
    """(m,) the mean gap at a corner of the face without each vertex, as a proportion.

    The first n chains are of distinct observations.
    """
    m = params.vertices.shape[1]
    if not params.prior.reaches_faces:
        return np.zeros(m)
    amounts = expected.p[:, :n]
    nearest = xp.sort(amounts / xp.maximum(amounts.sum(axis=0), 0.01), axis=1)[:, : m + 1]
    gap = xp.minimum((m - 1) * xp.ptp(nearest, axis=1) / 2, 0.5 / (m - 1))
    # Noise wider than the gap smooths the face, and then the curvature does tell.
    noise = xp.einsum("aan->n", expected.p_scatter).mean() / m / expected.tau.mean()
    return gap**3 / (gap**2 + noise + 1e-300)
