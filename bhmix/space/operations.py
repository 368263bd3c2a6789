"""The Bayes Hilbert space of densities. Bands are on the last axis throughout."""

import numpy as np
from numpy.typing import ArrayLike

from bhmix.space.grid import Grid, as_grid

GridLike = Grid | ArrayLike | None


def _on_grid(values: ArrayLike, grid: GridLike) -> tuple[np.ndarray, Grid]:
    array = np.asarray(values, dtype=float)
    return array, as_grid(grid, array.shape[-1])


def normalize(densities: ArrayLike, grid: GridLike = None) -> np.ndarray:
    """Scale each curve to integrate to 1."""
    values, grid = _on_grid(densities, grid)
    return values / grid.integrate(values)[..., None]


def clr(densities: ArrayLike, grid: GridLike = None) -> np.ndarray:
    """Centred log-ratio: log g minus its mean over the grid."""
    values, grid = _on_grid(densities, grid)
    if (values <= 0).any():
        raise ValueError("clr needs positive values; see bhmix.space.replace_zeros.")
    logs = np.log(values)
    return logs - grid.average(logs)


def clr_inverse(curves: ArrayLike, grid: GridLike = None) -> np.ndarray:
    """The densities whose centred log-ratios are `curves`."""
    values, grid = _on_grid(curves, grid)
    logs = np.maximum(values - values.max(axis=-1, keepdims=True), -600)  # exp must not reach 0
    return normalize(np.exp(logs), grid)


def perturb(first: ArrayLike, second: ArrayLike, grid: GridLike = None) -> np.ndarray:
    """The sum f ⊕ g: the normalised product."""
    return clr_inverse(clr(first, grid) + clr(second, grid), grid)


def power(densities: ArrayLike, exponent: float, grid: GridLike = None) -> np.ndarray:
    """The multiple a ⊙ g: the normalised power."""
    return clr_inverse(exponent * clr(densities, grid), grid)


def inner_product(first: ArrayLike, second: ArrayLike, grid: GridLike = None) -> np.ndarray:
    """The integral of clr(f) · clr(g)."""
    values, grid = _on_grid(first, grid)
    return grid.integrate(clr(values, grid) * clr(second, grid))


def mix(proportions: ArrayLike, vertices: ArrayLike, grid: GridLike = None) -> np.ndarray:
    """Bayes Hilbert mixtures (..., band) of `vertices` (m, band): weighted geometric means."""
    return clr_inverse(np.asarray(proportions) @ clr(vertices, grid), grid)


def mix_linear(proportions: ArrayLike, vertices: ArrayLike, grid: GridLike = None) -> np.ndarray:
    """Linear mixtures (..., band) of `vertices` (m, band): weighted arithmetic means."""
    return normalize(np.asarray(proportions) @ normalize(vertices, grid), grid)
