"""Each field's usual way to the proportions, as rows that sum to 1."""

import numpy as np
from scipy.optimize import brentq, nnls
from scipy.spatial.distance import cdist

from bhmix import baselines


def shares(amounts: np.ndarray) -> np.ndarray:
    return amounts / (amounts.sum(axis=-1, keepdims=True) + 1e-300)


def least_squares(x: np.ndarray, sources: np.ndarray, sd: np.ndarray | float = 1.0) -> np.ndarray:
    """Non-negative amounts, not yet closed."""
    pairs = zip(x, np.broadcast_to(sd, x.shape), strict=True)
    return np.array([nnls((sources / s).T, row / s, maxiter=10**4)[0] for row, s in pairs])


def on_simplex(x: np.ndarray, sources: np.ndarray) -> np.ndarray:
    heavy = 1e3 * np.abs(sources).max()
    lifted = (np.pad(each, ((0, 0), (0, 1)), constant_values=heavy) for each in (x, sources))
    return shares(least_squares(*lifted))


def proportional_errors(x: np.ndarray, sources: np.ndarray) -> np.ndarray:
    amounts = least_squares(x, sources)
    for _ in range(20):
        expected = shares(amounts @ sources) * x.sum(axis=1, keepdims=True)
        amounts = least_squares(x, sources, 1 + expected)
    return shares(amounts)


def multinomial(counts: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Maximum likelihood, by EM on the shares of the counts."""
    profiles, seen = shares(sources), shares(counts)
    parts = np.full((len(counts), len(sources)), 1 / len(sources))
    for _ in range(3000):
        parts = parts * (seen / (parts @ profiles + 1e-300) @ profiles.T)
    return shares(parts / sources.sum(axis=1))


def factorised(x: np.ndarray, m: int, sd: np.ndarray | None) -> np.ndarray:
    """Non-negative factors, best of 6 starts: weighted as in PMF, or under a Poisson law."""
    best, answer = np.inf, x
    for seed in range(6):
        rng = np.random.default_rng(seed)
        left, right = rng.random((len(x), m)), rng.random((m, x.shape[1])) * x.mean(axis=0)
        for step in range(4000 if sd is not None else 1000):
            fitted = left @ right + 1e-12
            weight = 1 / fitted if sd is None else sd**-2
            if step % 2:
                left *= (weight * x) @ right.T / ((weight * fitted) @ right.T)
            else:
                right *= left.T @ (weight * x) / (left.T @ (weight * fitted))
        loss = fitted - x * np.log(fitted) if sd is None else weight * (x - fitted) ** 2
        if loss.sum() < best:
            best, answer = loss.sum(), shares(left * right.sum(axis=1))
    return answer


def purest(x: np.ndarray, m: int) -> np.ndarray:
    """N-FINDR's observations as the vertices."""
    corners = baselines.nfindr(x - x.min() + 1, m, space="raw").vertices.values + x.min() - 1
    plane = np.linalg.qr((corners[1:] - corners[0]).T)[0]
    return on_simplex(x, x[cdist(corners @ plane, x @ plane).argmin(axis=1)])


def alternating(x: np.ndarray, m: int) -> np.ndarray:
    """MCR-ALS from those."""
    found = purest(x, m)
    for _ in range(50):
        found = on_simplex(x, least_squares(x.T, found.T).T)
    return found


def aligned(grid: np.ndarray, x: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """After the best of 121 shifts, up to 15 steps of the grid either way."""
    found = []
    for row in x:
        shifts = np.linspace(-15, 15, 121) * (grid[1] - grid[0])
        moved = np.array([np.interp(grid, grid + shift, row) for shift in shifts])
        amounts = least_squares(moved, sources)
        found.append(amounts[np.linalg.norm(moved - amounts @ sources, axis=1).argmin()])
    return shares(np.array(found))


@np.vectorize
def albedo(reflectance: float) -> float:
    """Hapke's, at 30° and 0°, as a root of the forward model."""
    cosines = np.cos(np.radians([30, 0]))

    def excess(w: float) -> float:
        scattering = np.prod((1 + 2 * cosines) / (1 + 2 * cosines * np.sqrt(1 - w)))
        return w * scattering / (4 * cosines.sum()) - reflectance

    return brentq(excess, 0, 1)
