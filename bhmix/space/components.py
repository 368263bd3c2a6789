"""Simplicial functional principal component analysis (SFPCA)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bhmix.compute.threads import CACHED_VALUES, by_rows, cores, deal
from bhmix.space.grid import Grid, as_grid
from bhmix.space.operations import clr
from bhmix.space.splines import spline_basis

_MOST_PARTS = 8  # each holds a covariance of the bands, so this bounds the memory


class Components(NamedTuple):
    """A mean curve and orthonormal curves, in falling order of variance."""

    grid: Grid
    mean: np.ndarray  # (band,)
    curves: np.ndarray  # (k, band)
    variances: np.ndarray  # of every component, kept or not

    @property
    def explained_variance(self) -> np.ndarray:
        """Each component's share of the total variance."""
        return self.variances / self.variances.sum()

    @property
    def rank(self) -> int:
        """How many components hold more than rounding error."""
        return int(np.count_nonzero(self.variances > 1e-11 * self.variances[0]))

    def count_white(self, first: int, n: int) -> int:
        """How many components after the `first` are as alike as those of n white noises."""
        rest = self.variances[first : self.rank]
        count = np.arange(1, len(rest) + 1)
        # The largest eigenvalue of white noise, over the mean one (Marchenko and Pastur).
        edge = 1.15 * (1 + np.sqrt(count / n)) ** 2
        # A few components can be alike by chance, so white noise must hold a good part of them.
        plenty = count >= min(len(rest) / 2, 10)
        return int(count[plenty & (rest[:1] <= edge * np.cumsum(rest) / count)].max(initial=0))

    def truncate(self, k: int) -> "Components":
        return self._replace(curves=self.curves[:k])

    def project(self, curves: np.ndarray) -> np.ndarray:
        """Curves (..., band) as centred scores (..., k)."""
        return (curves - self.mean) @ (self.curves * self.grid.weights).T

    def expand(self, scores: np.ndarray) -> np.ndarray:
        """Scores (..., k) as curves (..., band)."""
        return self.mean + scores @ self.curves

    def split(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scores (n, k) of `curves` (n, band), and the squared norms (n,) of what is left."""
        weighted = (self.curves * self.grid.weights).T

        def work(some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            centred = some - self.mean
            scores = centred @ weighted
            whole = self.grid.integrate(np.square(centred, out=centred))
            return scores, np.maximum(whole - np.einsum("ik,ik->i", scores, scores), 0)

        scores, leftover = by_rows(work, curves)
        return scores, leftover

    def extend(self, curves: np.ndarray) -> "Components":
        """With further orthonormal curves, so that `curves` (j, band) are spanned exactly."""
        result = self
        for curve in curves:
            rest = curve - result.expand(result.project(curve))
            size = self.grid.integrate(rest**2)
            if size > 1e-14 * self.variances.sum():
                result = result._replace(curves=np.vstack([result.curves, rest / np.sqrt(size)]))
        return result


def _scatter(curves: np.ndarray, mean: np.ndarray, share: np.ndarray) -> np.ndarray:
    """(band, band) in a fixed number of parts, so that rounding is the same on any machine."""
    bands = curves.shape[1]
    step = max(CACHED_VALUES // bands, 2 * bands)
    count = min(-(-len(curves) // step), _MOST_PARTS if bands <= 1024 else 2)

    def work(index: int) -> np.ndarray:
        total = np.zeros((bands, bands))
        for first in range(index * step, len(curves), count * step):
            centred = curves[first : first + step] - mean
            centred *= np.sqrt(share[first : first + step, None])
            total += centred.T @ centred
        return total

    return np.sum(deal(work, count, cores()), axis=0)


def decompose(
    curves: np.ndarray,
    grid: Grid,
    weights: np.ndarray | None = None,
    n_splines: int | None = None,
    closed: bool = True,
) -> Components:
    """Principal components of `curves` (n, band), each with its weight.

    Closed curves integrate to zero, and are centred. Others are taken about the origin.
    """
    share = np.full(len(curves), 1 / len(curves)) if weights is None else weights / weights.sum()
    mean, root = share @ curves if closed else np.zeros(len(grid)), np.sqrt(grid.weights)
    if n_splines is None and len(curves) >= len(grid) - 1:
        return from_moments(mean, _scatter(curves, mean, share), grid, None, closed)
    # Within a frame of the splines or of the curves themselves, nothing is band × band.
    centred = curves - mean
    centred *= np.sqrt(share)[:, None]
    centred *= root
    if n_splines is not None:
        mean, frame = _spline_frame(mean, grid, n_splines, closed)
    else:
        spanning = np.column_stack([root, centred.T]) if closed else centred.T
        frame = np.linalg.qr(spanning)[0][:, int(closed) :]
    scores = centred @ frame
    return _diagonalise(mean, scores.T @ scores, frame, grid)


def from_moments(
    mean: np.ndarray, covariance: np.ndarray, grid: Grid, n_splines: int | None, closed: bool
) -> Components:
    """Principal components of curves with this `covariance` (band, band) about `mean`."""
    root = np.sqrt(grid.weights)
    weighted = covariance * root * root[:, None]
    if n_splines is not None:
        mean, frame = _spline_frame(mean, grid, n_splines, closed)
        return _diagonalise(mean, frame.T @ weighted @ frame, frame, grid)
    # A frame without the constant keeps even the components of no variance at zero integral.
    first = int(closed)
    frame = _reflected(np.eye(len(root)), root)[:, first:]
    in_frame = _reflected(_reflected(weighted, root).T, root)[first:, first:]
    return _diagonalise(mean, in_frame, frame, grid)


def _reflected(columns: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """After Householder's reflection, which takes the vector `positive` to the first axis."""
    normal = positive.copy()
    normal[0] += np.linalg.norm(positive)
    return columns - np.outer(normal, normal @ columns * (2 / (normal @ normal)))


def _spline_frame(
    mean: np.ndarray, grid: Grid, n_splines: int, closed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed mean, and (band, spline) orthonormal columns."""
    root = np.sqrt(grid.weights)
    frame = (spline_basis(grid, n_splines) * root).T
    if not closed:
        frame = np.column_stack([root / np.linalg.norm(root), frame])
    return frame @ (frame.T @ (mean * root)) / root, frame


def _diagonalise(
    mean: np.ndarray, covariance: np.ndarray, frame: np.ndarray, grid: Grid
) -> Components:
    variances, vectors = np.linalg.eigh(covariance)
    directions = (frame @ vectors[:, ::-1]).T
    # Signs follow the largest entry, so that they do not depend on the linear algebra library.
    largest = directions[np.arange(len(directions)), np.abs(directions).argmax(axis=1)]
    curves = directions * np.sign(largest)[:, None] / np.sqrt(grid.weights)
    return Components(grid, mean, curves, np.maximum(variances[::-1], 0))


def sfpca(
    densities: ArrayLike, grid: Grid | ArrayLike | None = None, n_splines: int | None = None
) -> Components:
    """Principal components of the clr of positive `densities` (..., band).

    With `n_splines`, the curves are first smoothed on that many zero-integral B-splines.
    """
    values = np.asarray(densities, dtype=float)
    grid = as_grid(grid, values.shape[-1])
    return decompose(clr(values.reshape(-1, len(grid)), grid), grid, n_splines=n_splines)
