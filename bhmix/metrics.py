"""How far fitted vertices and proportions are from the true ones.

Vertices are (m, band) positive curves on one grid, in any order and at any scale.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bhmix.space.grid import as_grid
from bhmix.space.matching import matched_mean, relative_distance
from bhmix.space.operations import GridLike, clr


def _pair(true: ArrayLike, fitted: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    first, second = np.asarray(true, dtype=float), np.asarray(fitted, dtype=float)
    if first.shape != second.shape:
        raise ValueError(f"The shapes {first.shape} and {second.shape} must be the same.")
    return first, second


def _embed(true: ArrayLike, fitted: ArrayLike, grid: GridLike) -> list[np.ndarray]:
    """Points whose Euclidean distances are the curves' Bayes Hilbert distances."""
    pair = _pair(true, fitted)
    grid = as_grid(grid, pair[0].shape[-1])
    return [clr(vertices, grid) * np.sqrt(grid.weights) for vertices in pair]


def _angles(true: ArrayLike, fitted: ArrayLike) -> np.ndarray:
    first, second = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in _pair(true, fitted))
    return 2 * np.arcsin(np.minimum(cdist(first, second) / 2, 1))


def match_vertices(
    true: ArrayLike, fitted: ArrayLike, grid: GridLike = None, by: str = "distance"
) -> np.ndarray:
    """The order for which `fitted[order]` is closest to `true`, by "distance" or by "angle"."""
    if by not in ("distance", "angle"):
        raise ValueError(f"by must be 'distance' or 'angle', not {by!r}.")
    costs = _angles(true, fitted) if by == "angle" else cdist(*_embed(true, fitted, grid))
    return linear_sum_assignment(costs)[1]


def l2_error(true: ArrayLike, fitted: ArrayLike, grid: GridLike = None) -> float:
    """The paper's error: the mean Bayes Hilbert distance between matched vertices."""
    return matched_mean(cdist(*_embed(true, fitted, grid)))


def vertex_error(true: ArrayLike, fitted: ArrayLike, grid: GridLike = None) -> float:
    """`l2_error` over the true vertices' mean distance from their centre, which itself scores 1."""
    return relative_distance(*_embed(true, fitted, grid))


def spectral_angle(true: ArrayLike, fitted: ArrayLike) -> float:
    """The mean angle, in radians, between matched vertices (SAD)."""
    return matched_mean(_angles(true, fitted))


def proportion_rmse(true: ArrayLike, fitted: ArrayLike) -> float:
    """Root mean square difference of proportions (..., m), already in matching order."""
    first, second = _pair(true, fitted)
    return float(np.sqrt(np.mean((first - second) ** 2)))
