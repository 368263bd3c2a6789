"""The law of the steps between neighbours, by EM for a scale mixture of normals.

Belief propagation supplies the E-step, and the BIC decides whether an axis has links at all.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from bhmix.inference.posterior import belief_propagation
from bhmix.inference.posterior.belief_propagation import Cavities, Field, Lattice
from bhmix.models.neighbours import LADDER, Neighbours
from bhmix.models.params import Observations, Parameters

_PASSES = 5  # a fixed budget, for shares that need be right only roughly
_MOST_EDGES = 8192  # which give a share to about 1%
_EM_STEPS = 60  # for the shares of a fixed ladder, which cost little
_LEAST_SHARE = 0.01  # of the linked edges: a rung under it costs time and changes nothing
_RUNGS = np.arange(len(LADDER))


def _mixture_shares(logs: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest shares of laws with the log densities (law, n), and their log-likelihood."""
    top = logs.max(axis=0)
    densities, shares = np.exp(logs - top, dtype=float), start / start.sum()
    for _ in range(_EM_STEPS):
        shares *= densities @ (1 / (shares @ densities)) / len(top)
    return shares, float(np.sum(np.log(shares @ densities) + top))


def _some(edges: Cavities, rng: np.random.Generator) -> Cavities:
    """At most `_MOST_EDGES` whose two ends are there, in a random order."""
    picked = rng.permutation(np.flatnonzero(edges.joined))[:_MOST_EDGES]
    means, variances = (
        (first.reshape(len(first), -1)[:, picked], second.reshape(len(first), -1)[:, picked])
        for first, second in edges[:2]
    )
    steps = np.broadcast_to(edges.steps, edges.joined.shape).ravel()[picked]
    return Cavities(means, variances, np.ones(len(picked), bool), steps)


def _pruned(shares: np.ndarray) -> np.ndarray:
    kept = np.where(shares > _LEAST_SHARE * shares.sum(), shares, 0)
    return kept * shares.sum() / max(kept.sum(), 1e-300)


def _unrelated_pairs(field: Field, rng: np.random.Generator) -> np.ndarray:
    present = np.isfinite(field.variance[0])
    pairs = rng.integers(present.sum(), size=(2, _MOST_EDGES))
    one, other = pairs[:, pairs[0] != pairs[1]]
    means, variances = ((x[:, present][:, one], x[:, present][:, other]) for x in field[:2])
    logs = Cavities(means, variances, one != other, 1.0).log_densities(_RUNGS, 1.0)
    return _pruned(_mixture_shares(logs, LADDER**0)[0])


def _links(edges: Cavities, strangers: np.ndarray) -> tuple[np.ndarray, bool]:
    """The rungs' shares, and whether they beat breaks alone by the BIC of a share and a scale."""
    if len(edges.joined) < 2:
        return np.zeros(len(LADDER)), False
    breaks = edges.log_strangers(strangers)
    # A step as long as that between strangers is a break.
    rungs = _RUNGS[strangers @ LADDER / 2 > LADDER]
    logs = np.vstack([*edges.log_densities(rungs, edges.steps), breaks])
    # Steps far under the noise look alike. EM keeps their ratios, so the longer ones start ahead.
    shares, total = _mixture_shares(logs, np.append(LADDER[rungs], LADDER[0]) ** 0.5)
    is_real = total - breaks.sum(dtype=float) > np.log(len(breaks))
    return _pruned(np.pad(shares[:-1], (len(LADDER) - len(rungs), 0))), is_real


def _roughness(field: Field, law: Neighbours, incoming: np.ndarray) -> float:
    """The roughness under which each observation is likeliest, given its incoming message."""
    has_message = np.isfinite(field.variance[0]) & (incoming[0, 0] > 1)
    if not has_message.any():
        return 0.0
    parts = *incoming, field.mean, belief_propagation.own_noise(field, law)
    precision, weighted, mean, variance = (part[:, has_message] for part in parts)
    square, gap_variance = (mean - weighted / precision) ** 2, variance + 1 / precision

    def cost(log_roughness: float) -> float:
        total = gap_variance + np.exp(log_roughness)
        return float(np.mean(square / total + np.log(total)))

    bounds = np.log(LADDER[[-1, 0]])
    return float(np.exp(minimize_scalar(cost, bounds=bounds, options={"xatol": 0.1}).x))


def noise_sums(
    params: Parameters, observations: Observations, usable: np.ndarray, lattice: Lattice
) -> np.ndarray:
    """Over neighbours, the product of what lies off the vertices' plane, and its mean square."""
    h = params.vertices.T
    centre = 0 if params.has_brightness else h[0]
    white = params.noise.whiten(np.vstack([h, observations.scores]) - centre)[0]
    plane = np.linalg.qr(white[int(not params.has_brightness) : len(h)].T)[0]
    misses = white[len(h) :] - white[len(h) :] @ plane @ plane.T
    lengths = np.linalg.norm(misses, axis=1, keepdims=True)
    placed, sums = np.zeros((len(usable), misses.shape[1]), "f4"), np.zeros(2)
    if plane.shape[0] > plane.shape[1]:  # no outlier may decide
        placed[usable] = misses / np.maximum(lengths, 2 * np.median(lengths) + 1e-300)
    for axis in range(len(lattice.shape)):
        lines = np.moveaxis(placed[lattice.order].reshape(*lattice.shape, -1), axis, 0)
        squares = np.vecdot(lines, lines)
        both = (squares[1:] + squares[:-1]) * (squares[1:] * squares[:-1] > 0)
        sums += np.vecdot(lines[1:], lines[:-1]).sum(), both.sum() / 2
    return sums


def estimate_neighbour_law(
    field: Field, shared_noise: float, spacing: float, seed: int
) -> Neighbours:
    """Alternate between passing messages and estimating each axis's shares."""
    rng, n_axes = np.random.default_rng(seed), field.mean.ndim - 1
    shares = np.zeros((n_axes, len(LADDER)))
    law = Neighbours(
        shares, _unrelated_pairs(field, rng), *map(np.array, (0.0, shared_noise, spacing))
    )
    is_real = None
    for _ in range(_PASSES):
        incoming, edges = belief_propagation.propagate(field, law)
        if not any(each.joined.any() for each in edges):
            raise ValueError(
                "spatial=True needs neighbours, and no two usable observations are side by side. "
                "Widen the mask, or leave spatial out."
            )
        found, tests = zip(*(_links(_some(e, rng), law.strangers) for e in edges), strict=True)
        # Only before any message has passed are the two ends independent under the null.
        is_real = np.array(tests) if is_real is None else is_real
        law = law._replace(
            shares=np.array(found) * is_real[:, None],
            roughness=np.array(_roughness(field, law, incoming)),
        )
    return law
