"""Isometric log-ratio coordinates of proportions."""

import numpy as np
from numpy.typing import ArrayLike


def helmert(n_parts: int) -> np.ndarray:
    """The (m, m − 1) orthonormal basis V of ilr: z = Vᵀ log p.

    Coordinate j contrasts part j + 1 with the parts before it.
    """
    order = np.arange(1, n_parts)
    part = np.arange(n_parts)[:, None]
    return (order * (part == order) - (part < order)) / np.sqrt(order * (order + 1))


def ilr(proportions: ArrayLike) -> np.ndarray:
    """Positive proportions (..., m) as coordinates (..., m − 1)."""
    parts = np.asarray(proportions, dtype=float)
    if (parts <= 0).any():
        raise ValueError("ilr needs positive proportions; replace the zeros first.")
    return np.log(parts) @ helmert(parts.shape[-1])


def ilr_inverse(coordinates: ArrayLike) -> np.ndarray:
    """Coordinates (..., m − 1) as proportions (..., m)."""
    z = np.asarray(coordinates, dtype=float)
    logs = z @ helmert(z.shape[-1] + 1).T
    parts = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return parts / parts.sum(axis=-1, keepdims=True)
