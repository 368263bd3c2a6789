"""Rotational ambiguity (Lawton and Sylvestre, 1971), explored by a Metropolis random walk.

Every simplex that holds the data and has no negative vertex fits alike. The walk moves one vertex
at a time along an edge, which turns one face. Both constraints are as soft as the noise. A vertex
that is zero over a good part of the bands is seldom an accident, so half of the chains favour that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_CHAINS = 16  # of each kind
_TIGHTNESS = 3.0  # a simplex's prior odds fall as this power of its volume
_SWEEPS = 60  # for each vertex
_STEPS = (-6.5, -0.7)  # the range of the log of a move's size
_ANNEALING = 0.4  # the share of the sweeps in which the constraints harden
_SOFTEST = 0.02  # their least first width, as a proportion
_NEAR_ZERO = 0.03  # of a band's largest value
BY_CHANCE = 0.2  # the share of its bands in which a vertex may merely touch zero
_SELECTIVE = 100.0  # the log odds for each further share


class Constraints(NamedTuple):
    """In the frame of the fitted simplex."""

    proportions: np.ndarray  # (m, n) by least squares, and so of either sign
    cov: np.ndarray  # (m, m) of those
    scale: np.ndarray  # (n,) of each one's noise
    vertices: np.ndarray  # (m, band)
    vertex_cov: np.ndarray  # (m, m) of a band's values, at a noise of 1
    noise: np.ndarray  # (band,)


def _cost(standard: np.ndarray) -> np.ndarray:
    """Of lying so many sd inside a bound, summed over the last axis. Outliers cost little more."""
    return 4 * np.log1p(np.minimum(standard - 0.5, 0) ** 2 / 8).sum(axis=-1)


def _spread(frames: np.ndarray, cov: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.vecdot(frames @ cov, frames), 0))[..., None]


def _nearness(bounds: Constraints, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(..., band) to zero, from 0 to 1; and the bands (band,) that stand clear of the noise."""
    values, largest = corners @ bounds.vertices, bounds.vertices.max(axis=0)
    error = bounds.noise * _spread(corners, bounds.vertex_cov)
    informative = largest > 10 * bounds.noise * np.sqrt(np.diag(bounds.vertex_cov).mean())
    near = np.maximum(1 - (values / (2 * _NEAR_ZERO * largest + 2 * error + 1e-300)) ** 2, 0)
    return near, informative


def zero_share(bounds: Constraints, corners: np.ndarray) -> np.ndarray:
    """(...) of the informative bands, for vertices at these `corners` (..., m)."""
    near, informative = _nearness(bounds, corners)
    return near @ informative / max(informative.sum(), 10)


def zero_runs(bounds: Constraints, corners: np.ndarray) -> float:
    """How many stretches of zeros a vertex has, with a substantial value between each two."""
    near, informative = _nearness(bounds, corners)
    is_high = corners @ bounds.vertices > bounds.vertices.max(axis=0) / 4
    runs = [
        np.count_nonzero(
            np.diff(is_zero[informative & (is_zero | high)].astype(int), prepend=0) > 0
        )
        for is_zero, high in zip(near > 0, is_high, strict=True)
    ]
    return float(np.mean(runs))


def _vertex_cost(bounds: Constraints, corners: np.ndarray, softness: float) -> np.ndarray:
    """(..., chain)"""
    error = bounds.noise * _spread(corners, bounds.vertex_cov)
    error = error + softness * np.abs(bounds.vertices).max(axis=0) + 1e-300
    cost, shares = (
        _cost(corners @ bounds.vertices / error + 1),
        zero_share(bounds, corners[..., _CHAINS:, :]),
    )
    cost[..., _CHAINS:] -= _SELECTIVE * np.maximum(shares - BY_CHANCE, 0)
    return cost


def _face_cost(bounds: Constraints, faces: np.ndarray, softness: float) -> np.ndarray:
    error = bounds.scale * _spread(faces, bounds.cov) + softness
    return _cost(faces @ bounds.proportions / error)


def metropolis_walk(
    bounds: Constraints, moves: np.ndarray, rng: np.random.Generator, tick: Callable[[], object]
) -> np.ndarray:
    """(2, draw, m, m) simplices, without and with a liking for zeros.

    Their rows are vertices, as proportions of the fitted ones. In each of the `moves` (j, k),
    vertex j goes to or from vertex k, and face k turns.
    """
    m, kept, shape = len(bounds.cov), [], (2 * _CHAINS, 1)
    corners, faces = np.tile(np.eye(m)[:, None], (2, 1, *shape))
    sweeps, softest = _SWEEPS * m, max(_SOFTEST, -np.quantile(bounds.proportions.min(axis=0), 0.1))
    for sweep in range(sweeps):
        tick()
        softness = softest * max(1 - sweep / sweeps / _ANNEALING, 0) ** 3 + 1e-6
        if sweep <= 1 + sweeps * _ANNEALING:
            on_vertices, on_faces = (
                _vertex_cost(bounds, corners, softness),
                _face_cost(bounds, faces, softness),
            )
        for j, k in moves:
            growth = np.exp(rng.uniform(*_STEPS, shape)) * rng.normal(size=shape)
            corner = corners[k] + np.exp(growth) * (corners[j] - corners[k])
            face = faces[k] - np.expm1(-growth) * faces[j]
            costs = _vertex_cost(bounds, corner, softness), _face_cost(bounds, face, softness)
            gain = on_vertices[j] + on_faces[k] - sum(costs) - _TIGHTNESS * growth[:, 0]
            taken = np.log(rng.random(len(gain))) < gain
            corners[j, taken], faces[k, taken] = corner[taken], face[taken]
            faces[j, taken] *= np.exp(-growth[taken])
            on_vertices[j, taken], on_faces[k, taken] = costs[0][taken], costs[1][taken]
        if sweep >= sweeps // 2 and (sweeps - 1 - sweep) % (sweeps // 12) == 0:
            kept.append(corners.swapaxes(0, 1).reshape(2, _CHAINS, m, m).copy())
    return np.concatenate(kept, axis=1)
