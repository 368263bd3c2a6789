"""Geometric unmixing methods, to compare bhmix with."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.compute.least_squares import nonnegative_least_squares
from bhmix.inference.em.monte_carlo import start
from bhmix.io.source import Source, open_source
from bhmix.prepare.options import check_choice, check_integer, check_number
from bhmix.space.operations import clr, clr_inverse, normalize
from bhmix.space.zeros import replace_zeros

__all__ = ["Baseline", "nfindr", "vca"]

_SPACES = ("linear", "clr", "raw")


class Baseline(NamedTuple):
    vertices: xr.DataArray  # (vertex, band) densities, or spectra in the "raw" space
    abundances: xr.DataArray  # (..., vertex) non-negative, and not bound to sum to 1


def _axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising mean squares and (band, axis) directions, with nothing band × band if rows are few."""
    if len(rows) >= rows.shape[1]:
        return np.linalg.eigh(rows.T @ rows / len(rows))
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return sizes[::-1] ** 2 / len(rows), directions[::-1].T


def _vca_corners(
    points: np.ndarray, m: int, rng: np.random.Generator, projective: bool
) -> np.ndarray:
    mean = points.mean(axis=0)
    variances, axes = _axes(points - mean)
    total = variances.sum() + mean @ mean
    noise = max(variances[:-m].sum(), 1e-300)
    signal = total - noise - m / points.shape[1] * total
    if projective and signal / noise > 10**1.5 * m:
        axes = _axes(points)[1][:, -m:]
        reduced = points @ axes
        lifted, denoised = reduced / (reduced @ reduced.mean(axis=0))[:, None], reduced @ axes.T
    else:
        reduced = (points - mean) @ axes[:, 1 - m :]
        height = np.linalg.norm(reduced, axis=1).max()
        lifted = np.column_stack([reduced, np.full(len(points), height)])
        denoised = mean + reduced @ axes[:, 1 - m :].T
    chosen: list[int] = []
    for _ in range(m):
        span = np.linalg.qr(lifted[chosen].T if chosen else np.eye(m)[:, -1:])[0]
        direction = rng.standard_normal(m)
        chosen.append(int(np.abs(lifted @ (direction - span @ (span.T @ direction))).argmax()))
    return denoised[chosen]


def _nfindr_corners(points: np.ndarray, m: int, rng: np.random.Generator) -> np.ndarray:
    mean = points.mean(axis=0)
    axes = _axes(points - mean)[1][:, 1 - m :]
    scores = (points - mean) @ axes
    return mean + scores[start.nfindr(scores, m, rng)] @ axes.T


def _run(method: str, source: Source, m: int, seed: int, space: str, fraction: float) -> Baseline:
    m, space = check_integer("n_vertices", m, 2), check_choice("space", space, _SPACES)
    fraction = check_number("train_fraction", fraction, 1e-12, 1, "in (0, 1]")
    values, grid, rng = source.load(), source.grid, np.random.default_rng(seed)
    usable = ~np.isnan(values).any(axis=1) & (values > 0).any(axis=1)
    points = values[usable]
    if min(int(fraction * len(points)), len(grid)) <= m:
        raise ValueError(f"{m} vertices need more complete observations and more bands than that.")
    if space != "raw":
        points = (
            clr(replace_zeros(points, grid), grid) if space == "clr" else normalize(points, grid)
        )
    train = rng.permutation(points)[: int(fraction * len(points))]
    if method == "vca":
        corners = _vca_corners(train, m, rng, projective=space != "clr")
    else:
        corners = _nfindr_corners(train, m, rng)
    abundances = np.full((len(values), m), np.nan)
    abundances[usable] = nonnegative_least_squares(corners, points)
    vertices = clr_inverse(corners, grid) if space == "clr" else corners
    labelled = xr.DataArray(vertices, {"band": grid.points}, ("vertex", "band"))
    return Baseline(labelled, source.label(abundances, "vertex"))


def vca(
    data: Any,
    n_vertices: int,
    grid: Any = None,
    seed: int = 0,
    *,
    space: str = "linear",
    train_fraction: float = 1.0,
) -> Baseline:
    """Vertex component analysis (Nascimento and Bioucas-Dias, 2005).

    `space` is "linear" for curves scaled to integrate to 1, "clr", or "raw" for the values as they
    are. The paper uses "linear", and finds the vertices in a `train_fraction` of 0.25. Vertices
    are projections of observations, so outside "clr" they can dip below zero. Observations with
    missing values get NaN.
    """
    return _run("vca", open_source(data, grid), n_vertices, seed, space, train_fraction)


def nfindr(
    data: Any, n_vertices: int, grid: Any = None, seed: int = 0, *, space: str = "linear"
) -> Baseline:
    """The observations that span the largest simplex (Winter, 1999). See `vca` for the rest."""
    return _run("nfindr", open_source(data, grid), n_vertices, seed, space, 1.0)
