"""Weights that keep one large, variable material from outvoting the small ones.

A likelihood gains more from a second vertex for the large material's own variability than it loses
by giving up a small one. So the large material counts for as much as one of the others.
"""

import numpy as np

from bhmix.compute.least_squares import barycentric
from bhmix.inference.em.start import nfindr

_LARGE = 3.0  # times the others' mean share
_MOST_DISCOUNT = 30.0  # or else a stray observation at a corner would outweigh the rest


def balance(scores: np.ndarray, weights: np.ndarray, m: int) -> np.ndarray | None:
    """New weights with the same sum, or None if no material is large."""
    # The large material's variability can hide a small one's direction too, so the corners are
    # found a few at a time, each under the weights that fewer gave.
    balanced = None
    for count in sorted({2, (m + 2) // 2, m}):
        balanced = _discount(scores, weights, weights if balanced is None else balanced, count)
    return balanced


def _discount(
    scores: np.ndarray, weights: np.ndarray, view: np.ndarray, m: int
) -> np.ndarray | None:
    centred = scores - np.average(scores, axis=0, weights=view)
    points = centred @ np.linalg.eigh((centred.T * view) @ centred)[1][:, 1 - m :]
    corners = points[nfindr(points, m, np.random.default_rng(0))]
    p = np.maximum(barycentric(corners.T, points), 0)
    p /= p.sum(axis=1, keepdims=True)
    shares = np.average(p, axis=0, weights=weights)
    ratio = shares.max() * (m - 1) / (1 - shares.max())
    if ratio < _LARGE:
        return None
    balanced = weights / (1 + (min(ratio, _MOST_DISCOUNT) - 1) * p[:, shares.argmax()])
    return balanced * weights.sum() / balanced.sum()
