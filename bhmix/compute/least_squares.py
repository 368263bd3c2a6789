"""Least-squares proportions for many observations at once."""

import numpy as np
from scipy.optimize import nnls

_ROUNDS = 12


def nonnegative_from_gram(gram: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Block principal pivoting (Kim and Park, 2011) for a gram (m, m) or (n, m, m).

    Gives (n, m) amounts, and the rows that are still unsolved, whose negative parts are cut off.
    """
    n, m = targets.shape
    gram = np.broadcast_to(
        gram + 1e-13 * np.einsum("...aa", gram)[..., None, None] * np.eye(m), (n, m, m)
    )
    result, free, rows = np.zeros((n, m)), np.ones((n, m), dtype=bool), np.arange(n)
    for _ in range(_ROUNDS):
        chosen, wanted, own = free[rows], targets[rows], gram[rows]
        systems = np.where(chosen[:, :, None] & chosen[:, None], own, np.eye(m))
        result[rows] = found = np.linalg.solve(systems, (wanted * chosen)[:, :, None])[:, :, 0]
        slack = 1e-10 * np.abs(wanted).max(axis=1, keepdims=True)
        wrong = np.where(chosen, found < 0, (own @ found[..., None])[..., 0] - wanted < -slack)
        free[rows] ^= wrong
        if not len(rows := rows[wrong.any(axis=1)]):
            break
    return np.maximum(result, 0), rows


def nonnegative_least_squares(vertices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(n, m) a ≥ 0 that bring a · `vertices` (m, band) closest to `values` (n, band).

    NaN values are skipped. SciPy solves those rows, and the few that pivoting leaves.
    """
    m, missing = len(vertices), np.isnan(values)
    result, rows = nonnegative_from_gram(
        vertices @ vertices.T, np.where(missing, 0, values) @ vertices.T
    )
    gappy = missing.any(axis=1)
    for row in np.union1d(rows, np.flatnonzero(gappy)):
        seen = ~missing[row]
        result[row] = nnls(vertices[:, seen].T, values[row, seen], maxiter=100 * m)[0]
    return result


def barycentric(vertices: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(n, m) least-squares proportions, which sum to 1 but may be negative."""
    centre = vertices.mean(axis=1)
    inverse = np.linalg.pinv(vertices - centre[:, None], rcond=1e-10)
    return 1 / vertices.shape[1] + (scores - centre) @ inverse.T
