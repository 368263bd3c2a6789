"""Least-squares proportions for many observations at once."""

import numpy as np
from scipy.optimize import nnls

_ROUNDS = 12  # a cap; the loop ends once nothing changes
_STARTS, _SWEEPS = 6, 500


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


def nonnegative_factors(values: np.ndarray, m: int, rng: np.random.Generator) -> np.ndarray:
    """(m, band) non-negative curves whose non-negative mixtures come closest to `values`.

    The best of a few runs side by side, which update one curve at a time (Cichocki and Phan, 2009).
    """
    curves = rng.random((_STARTS, m, values.shape[1])) * np.abs(values).mean(axis=0)
    amounts = rng.random((_STARTS, m, len(values)))
    for _ in range(_SWEEPS):
        for own, other, target in ((amounts, curves, values.T), (curves, amounts, values)):
            gram, pull = other @ other.mT, other @ target
            for j in range(m):
                step = (pull[:, j] - (gram[:, j, None] @ own)[:, 0]) / gram[:, j, j, None]
                own[:, j] = np.maximum(own[:, j] + step, 1e-12)
    return curves[((amounts.mT @ curves - values) ** 2).sum(axis=(1, 2)).argmin()]
