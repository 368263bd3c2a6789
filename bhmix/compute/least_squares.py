"""Least-squares proportions for many observations at once."""

import numpy as np
from scipy.optimize import nnls

_ROUNDS = 12


def nonnegative_least_squares(vertices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(n, m) a ≥ 0 that bring a · `vertices` (m, band) closest to `values` (n, band).

    NaN values are skipped. Block principal pivoting (Kim and Park, 2011) solves nearly all rows
    together, and SciPy solves the few that it leaves.
    """
    m, missing = len(vertices), np.isnan(values)
    gram, targets = vertices @ vertices.T, np.where(missing, 0, values) @ vertices.T
    gram += 1e-13 * np.trace(gram) * np.eye(m)
    result, free = np.zeros(targets.shape), np.ones(targets.shape, dtype=bool)
    gappy = missing.any(axis=1)
    rows = np.flatnonzero(~gappy)
    for _ in range(_ROUNDS):
        chosen, wanted = free[rows], targets[rows]
        systems = np.where(chosen[:, :, None] & chosen[:, None], gram, np.eye(m))
        result[rows] = np.linalg.solve(systems, (wanted * chosen)[:, :, None])[:, :, 0]
        slack = 1e-10 * np.abs(wanted).max(axis=1, keepdims=True)
        wrong = np.where(chosen, result[rows] < 0, result[rows] @ gram - wanted < -slack)
        free[rows] ^= wrong
        rows = rows[wrong.any(axis=1)]
    for row in np.append(rows, np.flatnonzero(gappy)):
        seen = ~missing[row]
        result[row] = nnls(vertices[:, seen].T, values[row, seen], maxiter=100 * m)[0]
    return result


def barycentric(vertices: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(n, m) least-squares proportions, which sum to 1 but may be negative."""
    centre = vertices.mean(axis=1)
    inverse = np.linalg.pinv(vertices - centre[:, None], rcond=1e-10)
    return 1 / vertices.shape[1] + (scores - centre) @ inverse.T
