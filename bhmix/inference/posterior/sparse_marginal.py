"""The marginal likelihood under the sparse prior, by importance sampling over the faces.

A short Gibbs run proposes the faces, and a Gaussian on each face the proportions.
"""

from typing import cast

import numpy as np

from bhmix.models.priors import Sparse
from bhmix.models.reduced import Reduced, likeliest_brightness, log_likelihood

_POINTS = 8  # on each face
_UNSEEN = 0.25  # the share of faces that are not taken from the run
_WIDENED = 0.7  # times the precision
_RIDGE = 4.0  # a proportion lies from 0 to 1


def _propose_faces(
    seen: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(count, n, m) faces and their log probabilities, from those `seen` (draw, n, m)."""
    n, m = seen.shape[1:]
    chance = np.clip(seen.mean(axis=0), 0.5 / m, 1 - 0.5 / m)
    is_fresh = rng.random((count, n, 1)) < _UNSEEN
    taken = seen[rng.integers(len(seen), size=count)]
    faces = np.where(is_fresh, rng.random((count, n, m)) < chance, taken)
    bits = 1 << np.arange(m)
    frequency = ((faces @ bits)[:, None] == seen @ bits).mean(axis=1)
    fresh = np.where(faces, chance, 1 - chance).prod(axis=-1)
    return faces, np.log(_UNSEEN * fresh + (1 - _UNSEEN) * frequency)


def _linearised(reduced: Reduced, p: np.ndarray) -> np.ndarray:
    """(n, r, m) R, such that the likelihood near p (n, m) is about exp(−½ |R p|²)."""
    design, brightness = reduced.designs, likeliest_brightness(reduced, p)[:, None]
    root = np.sqrt(reduced.gain)[:, None]
    rows = (root * brightness)[..., None] * design - (root * reduced.y.T)[..., None]
    if reduced.sum_precision is not None:
        stiff = np.sqrt(reduced.sum_precision)[:, None]
        rows = np.hstack([rows, (stiff * (brightness - 1) + 0 * p)[:, None]])
        free = np.hstack([root * reduced.mixed(p), stiff])[..., None]
        rows -= free * (free.mT @ rows) / (free.mT @ free)
    misfit = ((rows @ p[..., None]) ** 2).sum(axis=1, keepdims=True)
    return rows * np.sqrt(_WIDENED / (1 + misfit / reduced.shared.tail))


def log_weights(
    reduced: Reduced, seen: np.ndarray, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """(face, n) independent estimates of log p(c), from a run's proportions `seen` (draw, n, m)."""
    prior, (n, m) = cast(Sparse, reduced.shared.prior), seen.shape[1:]
    rows, found = _linearised(reduced, seen.mean(axis=0, dtype=float)), []
    for face, log_chance in zip(
        *_propose_faces(seen > 0, max(draws // _POINTS, 2), rng), strict=True
    ):
        size, first = face.sum(axis=1), np.eye(m, dtype=bool)[face.argmax(axis=1)]
        free, corner = face & ~first, rows @ first[..., None]
        edges = (rows - corner) * free[:, None]
        inverse = np.linalg.inv(np.linalg.cholesky(edges.mT @ edges + _RIDGE * np.eye(m))).mT
        information_vector = (
            _RIDGE * (free / np.maximum(size, 1)[:, None])[..., None] - edges.mT @ corner
        )
        normal = rng.standard_normal((n, m, _POINTS)) * free[..., None]
        p = inverse @ (inverse.mT @ information_vector + normal)
        p += first[..., None] * (1 - p.sum(axis=1, keepdims=True))
        log_volume = (free * np.log(np.diagonal(inverse, 0, 1, 2) * np.sqrt(2 * np.pi))).sum(axis=1)
        logs = log_likelihood(reduced, np.moveaxis(p, -1, 0)) + 0.5 * (normal**2).sum(axis=1).T
        logs = np.where((p >= 0).all(axis=1).T & (size > 0), logs, -np.inf)
        log_prior = prior.log_by_size()[size - 1] + face @ np.log(prior.odds)
        found.append(np.logaddexp.reduce(logs) + log_prior + log_volume - log_chance)
    return np.array(found) - np.log(_POINTS)
