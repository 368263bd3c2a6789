"""Simplicial functional principal component analysis (SFPCA)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bhmix.space.grid import Grid, as_grid
from bhmix.space.operations import clr
from bhmix.space.splines import spline_basis


class Components(NamedTuple):
    """A mean curve and orthonormal zero-integral curves, in falling order of variance."""

    grid: Grid
    mean: np.ndarray  # (band,)
    curves: np.ndarray  # (k, band)
    variances: np.ndarray  # of every component, kept or not

    @property
    def explained_variance(self) -> np.ndarray:
        """Each component's share of the total variance."""
        return self.variances / self.variances.sum()

    def truncate(self, k: int) -> "Components":
        return self._replace(curves=self.curves[:k])

    def project(self, curves: np.ndarray) -> np.ndarray:
        """Curves (..., band) as centred scores (..., k)."""
        return (curves - self.mean) @ (self.curves * self.grid.weights).T

    def expand(self, scores: np.ndarray) -> np.ndarray:
        """Scores (..., k) as curves (..., band)."""
        return self.mean + scores @ self.curves


def decompose(
    curves: np.ndarray, grid: Grid, weights: np.ndarray | None = None, n_splines: int | None = None
) -> Components:
    """Principal components of zero-integral `curves` (n, band), each with its weight."""
    share = np.full(len(curves), 1.0) if weights is None else weights
    share = share / share.sum()
    mean = share @ curves
    root = np.sqrt(grid.weights)
    centred = (curves - mean) * np.sqrt(share)[:, None]
    centred *= root
    if n_splines is not None:
        frame = (spline_basis(grid, n_splines) * root).T
        mean = frame @ (frame.T @ (mean * root)) / root
    else:
        # A frame without the constant keeps even the components of no variance at zero integral.
        span = np.column_stack([root, centred.T]) if len(curves) < len(grid) - 1 else root[:, None]
        frame = np.linalg.qr(span, "reduced" if span.shape[1] > 1 else "complete")[0][:, 1:]
    if len(curves) > len(grid):
        covariance = frame.T @ (centred.T @ centred) @ frame
    else:
        covariance = (centred @ frame).T @ (centred @ frame)
    variances, vectors = np.linalg.eigh(covariance)
    directions = (frame @ vectors[:, ::-1]).T
    # Signs follow the largest entry, so that they do not depend on the linear algebra library.
    largest = directions[np.arange(len(directions)), np.abs(directions).argmax(axis=1)]
    directions *= np.sign(largest)[:, None]
    return Components(grid, mean, directions / root, np.maximum(variances[::-1], 0))


def sfpca(
    densities: ArrayLike, grid: Grid | ArrayLike | None = None, n_splines: int | None = None
) -> Components:
    """Principal components of the clr of positive `densities` (..., band).

    With `n_splines`, the curves are first smoothed on that many zero-integral B-splines.
    """
    values = np.asarray(densities, dtype=float)
    grid = as_grid(grid, values.shape[-1])
    return decompose(clr(values.reshape(-1, len(grid)), grid), grid, n_splines=n_splines)
