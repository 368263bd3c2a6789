"""Distances between sets of points whose order means nothing."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist


def matched_mean(costs: np.ndarray) -> float:
    return float(costs[linear_sum_assignment(costs)].mean())


def relative_distance(true: np.ndarray, fitted: np.ndarray) -> float:
    """The mean distance of matched points (m, k), over that of `true` from its own centre."""
    size = np.linalg.norm(true - true.mean(axis=0), axis=1).mean()
    return matched_mean(cdist(true, fitted)) / float(size)
