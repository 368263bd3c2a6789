"""Simulated mixtures, returned with their truth."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bhmix.space import power_family
from bhmix.space.grid import as_grid
from bhmix.space.operations import GridLike, clr, clr_inverse, normalize
from bhmix.space.simplex import ilr_inverse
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
    p = ilr_inverse(z)
    mixed = power_family.to_densities(p @ power_family.transform(pure, grid, alpha), grid, alpha)
    curves = clr(mixed, grid)
    directions = np.diag(grid.weights**-0.5) if n_splines is None else spline_basis(grid, n_splines)
    sd = np.sqrt(noise * grid.integrate(curves.var(axis=0)))
    curves += rng.normal(0, sd, (n_observations, len(directions))) @ directions
    band = {"band": grid.points}
    return Simulation(
        xr.DataArray(clr_inverse(curves, grid), band, ("sample", "band")),
        xr.DataArray(normalize(pure, grid), band, ("vertex", "band")),
        xr.DataArray(p, dims=("sample", "vertex")),
    )
