"""The area of feasible solutions of curve resolution, and the simplices in it that data favour.

Samples that pile up on a face hold it in place. Zeros in most bands, or in many separate stretches,
place a vertex. Each piece of evidence counts by a heuristic weight that rises over a range.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bhmix.compute.ramp import ramp
from bhmix.compute.rows import evenly
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.uncertainty import rotational_ambiguity
from bhmix.inference.uncertainty.rotational_ambiguity import Constraints
from bhmix.models.encoder import Encoder
from bhmix.models.params import Parameters
from bhmix.models.reduced import free_proportions, least_squares_map, reduce

ROWS, BANDS = 400, 300  # at most, for the constraints
_PILING = (0.75, 2.25)  # the log odds that samples pile up on a face
_FAINT = (0.8, 1.2)  # the tail index, about that of uniform proportions
_NEGATIVE = (0.01, 0.03)  # a vertex's lowest value, over its peak
_MORE_ZEROS = (0.05, 0.15)  # as a share of the bands
_AGREEING = (0.02, 0.08)  # the sd of the vertices, as proportions
_RUNS = (2.0, 2.5)  # of zeros, where the two tails of a single peak give 2
_APART = (0.75, 0.85)  # of the most zeros that vertices can have; peaks on a floor reached 0.64


class Simplices(NamedTuple):
    draws: np.ndarray  # (draw, m, m) whose rows are vertices, as proportions of the fitted ones
    more_zeros: float  # from 0 to 1: whether some have clearly more zeros than the fitted one
    certainty: float  # likewise, whether the zeros place the vertices


def constraints(
    encoder: Encoder, params: Parameters, some: ScoreProblem, curves: np.ndarray
) -> Constraints:
    """That no proportion and no value of a vertex is negative, with the noise of each."""
    reduced = reduce(params, some.observations)
    p, m = free_proportions(params, some.observations.scores), params.vertices.shape[1]
    unmixer = least_squares_map(reduced.designs, params.brightness_sd)[0]
    centred = np.eye(m) - p.mean(axis=0)[:, None]  # a common brightness is no error
    covs = centred @ unmixer @ unmixer.mT @ centred.T / reduced.gain[:, None, None]
    variance = np.einsum("naa->n", covs)
    root = (variance / np.median(variance)).clip(0.1)[:, None] ** -0.5
    vertices = encoder.components.expand(params.vertices.T)
    design = root * (some.observations.scores[:, :m] if params.has_brightness else p)
    misses = root * curves - design @ np.linalg.lstsq(design, root * curves)[0]
    noise = np.sqrt((misses**2).sum(axis=0) / max(len(p) - m, 1))
    # Evenly spread bands, and those in which one vertex is smallest beside another.
    ratios = (vertices + noise) / (np.abs(vertices).max(axis=0) + noise + 1e-300)
    bands = np.union1d(
        np.arange(len(noise))[evenly(len(noise), BANDS)], ratios.argsort(axis=1)[:, :10]
    )
    rows = np.union1d(
        np.arange(len(p))[evenly(len(p), ROWS)],
        p.argsort(axis=0)[np.r_[: min(20, len(p)), -min(5, len(p)) : 0]],
    )
    return Constraints(
        proportions=p[rows].T,
        cov=np.mean(covs / variance[:, None, None], axis=0),
        scale=variance[rows] ** 0.5,
        vertices=vertices[:, bands],
        vertex_cov=np.linalg.pinv((p * root).T @ (p * root)),
        noise=noise[bands],
    )


def _tail_indices(bounds: Constraints) -> tuple[np.ndarray, np.ndarray]:
    """(m,) how the data thin out toward each face, as a Dirichlet's power, and the log odds for it.

    This is Hill's estimator on the nearest third, with nothing nearer than the noise can tell.
    """
    m, count = len(bounds.cov), max(len(bounds.scale) // 3, 2)
    error = np.median(bounds.scale) * np.sqrt(np.diag(bounds.cov))[:, None]
    # Uniform proportions give uniform numbers.
    near, error = (1 - (1 - np.minimum(x, 1)) ** (m - 1) for x in (bounds.proportions, error))
    edge = np.maximum(np.sort(near, axis=1)[:, count, None], 1e-9)
    floor = np.minimum(error, edge / 2)
    logs = np.log(edge / np.clip(near, floor, edge)).sum(axis=1) + 0.5
    seen = ((near > floor) & (near < edge)).sum(axis=1) + 0.5
    powers = seen / logs
    return powers, seen * np.log(powers) - (powers - 1) * logs


def face_openness(bounds: Constraints) -> np.ndarray:
    """(m,) from 0 where samples pile up on a face, to 1 where it may turn freely."""
    powers, odds = _tail_indices(bounds)
    piling = odds * (powers < 1)
    # Clear piles on some faces speak for faint ones on the others.
    shared = ramp(piling.sum() / 2, *_PILING) * (1 - ramp(powers, *_FAINT))
    return 1 - np.maximum(ramp(piling, *_PILING), shared)


def negativity(bounds: Constraints, n_known: int) -> float:
    """From 0 to 1: whether a vertex that was fitted is negative beyond its error."""
    error = bounds.noise * np.sqrt(np.diag(bounds.vertex_cov))[:, None]
    depths = -(bounds.vertices + 4 * error).min(axis=1) / np.abs(bounds.vertices).max(axis=1)
    return float(ramp(depths[n_known:].max(), *_NEGATIVE))


def sample_simplices(
    bounds: Constraints, openness: np.ndarray, rng: np.random.Generator, tick: Callable[[], object]
) -> Simplices:
    """Vertex j goes the share `openness` (j, k) of the way that it could along its edge to k."""
    m = len(openness)
    moves = np.argwhere(openness * (1 - np.eye(m)))
    plain, selective = rotational_ambiguity.metropolis_walk(bounds, moves, rng, tick)
    before, zeros = (
        rotational_ambiguity.zero_share(bounds, each).mean() for each in (np.eye(m), selective)
    )
    # Zeros can place the vertices only if they point to one simplex.
    centre = selective.mean(axis=0)
    spread = (selective @ np.linalg.inv(centre)).std(axis=0).mean()
    agreement = ramp(zeros - rotational_ambiguity.BY_CHANCE, *_MORE_ZEROS)
    agreement *= 1 - ramp(spread, *_AGREEING)
    # A peak's tail on a floor can be pushed to zero too. Such zeros count in half of the draws.
    runs = rotational_ambiguity.zero_runs(bounds, centre)
    certainty = agreement * max(ramp(zeros * m / (m - 1), *_APART), ramp(runs, *_RUNS))
    weights = np.resize([certainty, agreement], len(plain))[:, None, None]
    steps = (plain + weights * (selective - plain)) * openness * (1 - np.eye(m))
    draws = steps + np.eye(m) * (1 - steps.sum(axis=2, keepdims=True))
    return Simplices(draws, float(ramp(zeros - before, *_MORE_ZEROS)), float(certainty))
