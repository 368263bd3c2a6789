"""Choosing α: the geometry in which the mixtures lie flattest.

A likelihood mostly sees where the noise is even, which need not be where the mixing is affine. So
it only picks the geometry of the noise. If the noise is white there, the model holds, and each α is
judged by least squares in that geometry. Otherwise least squares would reward the α that best soaks
up the materials' variability. Then the data are denoised by a curved surface through their plain
values, and each α is judged by how far that surface is from the nearest plane in T_α.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from bhmix.compute.rows import SOME_ROWS, evenly
from bhmix.inference.selection.box_cox_least_squares import squared_errors
from bhmix.models import basis
from bhmix.models.basis import Sample
from bhmix.models.likelihoods import Robust
from bhmix.models.mixing import Shapes
from bhmix.space import power_family
from bhmix.space.components import Components, decompose
from bhmix.space.grid import Grid

ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0)
_ROWS_FOR_A_TERM = 10  # the usual rule for a regression
_BANDS, _VALUES = 512, 200_000  # more bands are kept only in a short table
_TINY = 1e-12  # of the variance


class Comparison(NamedTuple):
    """One value for each of `ALPHAS`."""

    bend: list[float]  # the mixtures' distance from a plane, as a share of the data's sd
    log_likelihood: list[float]  # of what lies off the data's own best plane, for each band
    noise: float  # all that lies off that plane, in the units of `bend`


class _View(NamedTuple):
    """The sample in one geometry."""

    alpha: float
    curves: np.ndarray
    leading: Components
    root_weights: np.ndarray  # (n, 1)
    log_likelihood: float


def _view(sample: Sample, shapes: Shapes, m: int) -> _View:
    components, scale, curves = basis.weighted_pca(sample, shapes, m - 1, Robust)
    alpha, leading = shapes.alpha, components.truncate(m - 1)
    scales = scale(curves) if scale else np.ones(len(curves))
    # With any covariance, since noise is seldom equally strong in all bands.
    rest = components.variances[m - 1 : max(len(curves) - 2, m)]
    rest = rest * np.average(scales**-2, weights=sample.weights) if len(rest) else np.zeros(1)
    each = power_family.log_jacobian(curves, shapes.grid, alpha) - np.log(scales)
    spread = 0.5 * np.log(rest + _TINY * components.variances.sum()).mean()
    root = np.sqrt(sample.weights) / scales
    fit = float(np.average(each, weights=sample.weights) - spread)
    return _View(alpha, curves, leading, root[:, None] / np.linalg.norm(root), fit)


def _surface(view: _View) -> np.ndarray:
    """(n, band) the curves as a polynomial of their leading scores: cubic if there is room."""
    scores = view.leading.project(view.curves)
    n, d = scores.shape
    room = n // _ROWS_FOR_A_TERM
    curved = max(min(d, math.isqrt(2 * room)), 1)
    degrees = (2, 3) if math.comb(d + 3, 3) <= min(room, 40) else (2,)
    products = (
        scores[:, factors].prod(axis=1)
        for degree in degrees
        for factors in itertools.combinations_with_replacement(range(curved), degree)
    )
    span = np.linalg.qr(np.column_stack([np.ones(n), scores, *products]) * view.root_weights)[0]
    return span @ (span.T @ (view.curves * view.root_weights)) / view.root_weights


def _bend(densities: np.ndarray, grid: Grid, alpha: float, view: _View) -> float:
    """Distances are carried into the space of `view`, so that all α are measured alike."""
    curves, own = (power_family.transform(densities, grid, a) for a in (alpha, view.alpha))
    stretch = (1 + view.alpha * own) / np.maximum(1 + alpha * curves, _TINY)
    # The plane is fitted with the nearest weights that are a product of a band's and a row's.
    by_band = np.exp(np.log(np.maximum(stretch, _TINY)).mean(axis=0))
    by_row = grid.average(stretch / by_band) * view.root_weights
    by_band *= np.sqrt(grid.weights)
    centred = (curves - np.average(curves, axis=0, weights=by_row[:, 0] ** 2)) * by_band
    weighted = centred * by_row
    axes = _leading_axes(weighted, len(view.leading.curves))
    misses = (centred - centred @ axes @ axes.T) / by_band * stretch
    misses = (misses - grid.average(misses)) * view.root_weights
    return float(np.sqrt(grid.integrate(misses**2).sum() / view.leading.variances.sum()))


def _leading_axes(rows: np.ndarray, count: int) -> np.ndarray:
    if len(rows) < rows.shape[1]:
        return np.linalg.svd(rows, full_matrices=False)[2][:count].T
    return np.linalg.eigh(rows.T @ rows)[1][:, -count:]


def _least_squares_bends(view: _View) -> list[float]:
    """The root of each α's excess error over the best one's."""
    grid, rows = view.leading.grid, evenly(len(view.curves), SOME_ROWS)
    curves, share = view.curves[rows], view.root_weights[rows] ** 2
    weights, scores = share / share.sum() * grid.weights, view.leading.project(curves)
    logs, rough = (
        np.log(power_family.to_densities(each, grid, view.alpha) * grid.weights.sum())
        for each in (curves, view.leading.expand(scores))
    )
    rough = np.maximum(rough, logs.min(axis=0))
    errors = np.array(
        [squared_errors(logs, weights, rough, scores, a, view.alpha).sum() for a in ALPHAS]
    )
    return np.sqrt((errors - errors.min()) / view.leading.variances.sum()).tolist()


def _surface_bends(view: _View, relatives: np.ndarray) -> list[float]:
    grid = view.leading.grid
    densities = power_family.to_densities(_surface(view), grid, view.alpha) * grid.weights.sum()
    # A polynomial can dip lower than any observation does.
    densities = np.maximum(densities, np.nanquantile(relatives, 0.002, axis=0))
    return [_bend(densities, grid, alpha, view) for alpha in ALPHAS]


def _has_white_noise(view: _View) -> bool:
    """Around the surface, since a bend in this geometry would show as further components."""
    rest = decompose(view.curves - _surface(view), view.leading.grid, view.root_weights[:, 0] ** 2)
    is_exact = rest.variances.sum() < 1e-6 * view.leading.variances.sum()
    return is_exact or rest.count_white(0, len(view.curves)) > 1


def compare(sample: Sample, shapes: Shapes, m: int) -> Comparison:
    """How far the mixtures bend in each geometry of the Box–Cox family (Box and Cox, 1964)."""
    sample, shapes = basis.narrowed(sample, shapes, max(_BANDS, _VALUES // len(sample.weights)))
    views = [_view(sample, replace(shapes, alpha=alpha), m) for alpha in ALPHAS]
    best = max(views, key=lambda view: view.log_likelihood)
    if _has_white_noise(best):
        judge, bends = best, _least_squares_bends(best)
    else:
        judge, bends = views[-1], _surface_bends(views[-1], shapes.relatives(sample.values))
    misses = (judge.curves - judge.leading.expand(judge.leading.project(judge.curves))) ** 2
    noise = judge.leading.grid.integrate(misses) @ judge.root_weights[:, 0] ** 2
    noise = math.sqrt(noise / judge.leading.variances.sum())
    return Comparison(bends, [view.log_likelihood for view in views], noise)


def alpha_table(comparison: Comparison) -> xr.Dataset:
    columns = {name: ("alpha", getattr(comparison, name)) for name in ("bend", "log_likelihood")}
    # Where every geometry fits exactly, as with few bands, the default stands.
    bends = [round(bend, 6) for bend in comparison.bend]
    return xr.Dataset(columns, {"alpha": list(ALPHAS)}, {"choice": ALPHAS[bends.index(min(bends))]})
