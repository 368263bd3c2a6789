"""Simulated mixtures, returned with their truth."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from bhmix.io.arrays import default_dims
from bhmix.models.priors import Clusters, Sparse
from bhmix.space import power_family
from bhmix.space.grid import as_grid
from bhmix.space.operations import GridLike, clr, clr_inverse, normalize
from bhmix.space.simplex import helmert, ilr_inverse
from bhmix.space.splines import smooth, spline_basis


class Simulation(NamedTuple):
    data: xr.DataArray  # (sample, band) densities
    vertices: xr.DataArray  # (vertex, band)
    proportions: xr.DataArray  # (sample, vertex)


def beta_vertices(
    n_vertices: int, *, n_draws: int = 100, n_bins: int = 100, n_splines: int = 23, seed: int = 0
) -> xr.DataArray:
    """The paper's vertices: smoothed histograms of draws from Beta(j + 1, m − j + 2), j = 1..m.

    Half a draw is added to each bin, so that none is empty.
    """
    rng, points = np.random.default_rng([seed, 0]), (np.arange(n_bins) + 0.5) / n_bins
    counts = [
        np.histogram(rng.beta(j + 1, n_vertices - j + 2, n_draws), n_bins, (0, 1))[0] + 0.5
        for j in range(1, n_vertices + 1)
    ]
    densities = clr_inverse(smooth(clr(counts, points), n_splines, points), points)
    return xr.DataArray(densities, {"band": points}, ("vertex", "band"))


def _patches(m: int, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """(n, m − 1) ilr coordinates that drift slowly, and jump between regions."""
    places, count = np.indices(shape).reshape(len(shape), -1).T / np.array(shape), 3 * m
    nearest = cKDTree(rng.random((count, len(shape)))).query(places)[1]
    waves = np.cos(places @ rng.normal(0, 8, (len(shape), 16)) + rng.uniform(0, 2 * np.pi, 16))
    return rng.normal(0, 1.5, (count, m - 1))[nearest] + waves @ rng.normal(0, 0.2, (16, m - 1))


def proportions(
    n_vertices: int, shape: int | tuple[int, ...], kind: str, *, seed: int = 0
) -> np.ndarray:
    """(*shape, vertex) proportions for `mixtures`, or to multiply by spectra.

    Args:
        n_vertices: How many parts there are.
        shape: A number of observations, or an image's height and width.
        kind: "sparse" holds 1 to 3 of the parts. "mixture" has three separate clusters. "spatial"
            has smooth regions with sharp boundaries.
        seed: The same seed gives the same result.
    """
    m, rng, shape = n_vertices, np.random.default_rng([seed, 2]), tuple(np.atleast_1d(shape))
    n = int(np.prod(shape))
    if kind == "sparse":
        sizes = 1.0 * (np.arange(m) < 3)
        z = Sparse(sizes / sizes.sum(), np.ones(m)).draw(rng, n)
    elif kind == "mixture":
        directions = np.eye(m)[:3] if m > 2 else np.array([[1.3, 0], [0, 0], [0, 1.3]])
        covs = np.tile(0.25 * np.eye(m - 1), (3, 1, 1))
        z = Clusters(np.array([0.45, 0.33, 0.22]), 3 * directions @ helmert(m), covs).draw(rng, n)
    elif kind == "spatial":
        z = _patches(m, shape, rng)
    else:
        raise ValueError(f"kind must be 'sparse', 'mixture' or 'spatial', not {kind!r}.")
    p = ilr_inverse(z)
    return np.where(p < 1e-14, 0, p).reshape(*shape, m)


def mixtures(
    vertices: int | ArrayLike,
    n_observations: int = 500,
    *,
    ilr_mean: ArrayLike = 0.0,
    ilr_cov: ArrayLike = 4.0,
    noise: float = 0.01,
    alpha: float = 0.0,
    n_splines: int | None = 23,
    grid: GridLike = None,
    proportions: ArrayLike | None = None,
    seed: int = 0,
) -> Simulation:
    """Mixtures with ilr-normal proportions and Gaussian clr noise.

    Args:
        vertices: Positive curves (m, band), or a number of `beta_vertices`.
        n_observations: How many mixtures to make.
        ilr_mean: μ, or one number for all of its entries.
        ilr_cov: Σ_p, or a multiple of the identity.
        noise: The noise's variance in each direction, over the mixtures' total clr variance.
        alpha: 0 mixes in the Bayes Hilbert sense, and 1 linearly.
        n_splines: The noise is white on this many orthonormal splines, or on all bands if None.
        grid: The bands' positions. By default, those of `vertices`.
        proportions: (..., m) in place of ilr-normal ones. They set the data's shape.
        seed: The same seed gives the same result.
    """
    if isinstance(vertices, int | np.integer):
        vertices = beta_vertices(int(vertices), seed=seed)
    if grid is None and isinstance(vertices, xr.DataArray):
        grid = vertices[vertices.dims[-1]].values
    pure = np.asarray(vertices, dtype=float)
    if pure.ndim != 2 or len(pure) < 2 or not (pure > 0).all():
        raise ValueError("vertices must be at least 2 positive curves, with the shape (m, band).")
    if noise < 0 or not 0 <= alpha <= 1:
        raise ValueError("noise must not be negative, and alpha must be from 0 to 1.")
    grid, d, rng = as_grid(grid, pure.shape[1]), len(pure) - 1, np.random.default_rng([seed, 1])
    cov = np.asarray(ilr_cov) * (np.eye(d) if np.ndim(ilr_cov) < 2 else 1)
    z = rng.multivariate_normal(
        np.broadcast_to(ilr_mean, d), cov, n_observations, method="cholesky"
    )
    given = ilr_inverse(z) if proportions is None else np.asarray(proportions, dtype=float)
    if given.ndim < 2 or given.shape[-1] != len(pure):
        raise ValueError(f"proportions must have the shape (..., {len(pure)}), not {given.shape}.")
    p, dims = given.reshape(-1, len(pure)), default_dims(given.ndim)
    mixed = power_family.to_densities(p @ power_family.transform(pure, grid, alpha), grid, alpha)
    curves = clr(mixed, grid)
    directions = np.diag(grid.weights**-0.5) if n_splines is None else spline_basis(grid, n_splines)
    sd = np.sqrt(noise * grid.integrate(curves.var(axis=0)))
    curves += rng.normal(0, sd, (len(p), len(directions))) @ directions
    band = {"band": grid.points}
    return Simulation(
        xr.DataArray(clr_inverse(curves, grid).reshape(*given.shape[:-1], -1), band, dims),
        xr.DataArray(normalize(pure, grid), band, ("vertex", "band")),
        xr.DataArray(given, dims=(*dims[:-1], "vertex")),
    )
