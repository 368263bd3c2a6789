"""Inverse-frequency weights, which keep one dominant, variable material from outvoting the others.

A likelihood gains more from a second vertex for that material's own variability than it loses by
giving up a small one. So the dominant material is weighted to count as one of the others.
"""

import numpy as np

from bhmix.compute.least_squares import barycentric
from bhmix.compute.ramp import ramp
from bhmix.inference.em.monte_carlo.start import nfindr

_DOMINANT = (2.5, 4.0)  # its share over the others' mean, over which the weights fade in
_ENOUGH_ROWS = (20, 30)  # for each vertex, likewise: in fewer, the rest are too few to rely on
_MOST_DISCOUNT = 30.0  # or else a stray observation at a corner would outweigh the rest


def strength_for(n: int, m: int) -> float:
    """From 0 to 1: how far n observations of m vertices may be reweighted."""
    return float(ramp(n / m, *_ENOUGH_ROWS))


def balance(scores: np.ndarray, weights: np.ndarray, m: int) -> np.ndarray | None:
    """New weights with the same sum, or None if no material is large."""
    # The large material's variability can hide a small one's direction too, so the corners are
    # found a few at a time, each under the weights that fewer gave.
    balanced = None
    for count in sorted({2, (m + 2) // 2, m}):
        view = weights if balanced is None else balanced
        balanced = _discount(scores, weights, view, count, strength_for(len(scores), m))
    return balanced


def _discount(
    scores: np.ndarray, weights: np.ndarray, view: np.ndarray, m: int, strength: float
) -> np.ndarray | None:
    """Weights that discount the largest of m N-FINDR corners, which are found under `view`."""
    centred = scores - np.average(scores, axis=0, weights=view)
    points = centred @ np.linalg.eigh((centred.T * view) @ centred)[1][:, 1 - m :]
    corners = points[nfindr(points, m, np.random.default_rng(0))]
    p = np.maximum(barycentric(corners.T, points), 0)
    p /= p.sum(axis=1, keepdims=True)
    shares = np.average(p, axis=0, weights=weights)
    ratio = shares.max() * (m - 1) / (1 - shares.max())
    strength *= ramp(ratio, *_DOMINANT)
    if not strength:
        return None
    discount = min(ratio, _MOST_DISCOUNT) ** strength
    balanced = weights / (1 + (discount - 1) * p[:, shares.argmax()])
    return balanced * weights.sum() / balanced.sum()
