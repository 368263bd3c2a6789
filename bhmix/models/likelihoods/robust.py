"""Isotropic noise with heavy tails, and a scale that is read from each observation itself.

The measure is what a generous number of principal components leave unexplained. A rare material
has a component of its own and so looks quiet, while water, shadow and outliers look noisy.
"""

import numpy as np
from scipy.special import gammaln, polygamma

from bhmix.compute.rows import MANY_ROWS, evenly
from bhmix.compute.threads import by_rows
from bhmix.models.likelihoods.base import NOISE_FLOOR, NoiseScale
from bhmix.models.likelihoods.isotropic import Isotropic
from bhmix.space.components import Components, decompose
from bhmix.space.grid import Grid

_ROUNDS = 3  # of reweighting; the scales only need be right roughly
_CLEAR_VARIATION = 1.0  # the variance of log leftover from which it stands for noise in any case
_GROSS = 25.0  # times the usual leftover
_FAR = 4.0  # times the usual squared distance from the mixtures' plane
_MOST_COMPARED = 1024  # rows, since all their pairs are compared
_DOFS = (np.inf, 50.0, 20.0, 10.0, 6.0, 4.0)


class Robust(Isotropic):
    @staticmethod
    def estimate_scale(
        curves: np.ndarray, grid: Grid, weights: np.ndarray, d: int, closed: bool
    ) -> NoiseScale | None:
        if len(grid) - closed <= d:  # the mixtures fill every direction, and leave nothing over
            return None
        variance = _bounded_influence(curves, grid)
        is_outlier = _clustered_outliers(curves, grid, weights / variance, d, closed)
        # Components need the scales as weights, and scales need the components, so they alternate.
        for _ in range(_ROUNDS):
            share = np.where(is_outlier, 0, weights / variance)
            components = _signal_components(decompose(curves, grid, share, closed=closed), d)
            _, leftover = components.split(curves)
            scale = _moderate(components, leftover, weights)
            variance = scale.variance(leftover)
        logs = np.log(leftover + NOISE_FLOOR * components.variances.sum())
        if components.count_white(d, len(curves)) > 1 or _varies_clearly(logs, weights):
            return scale
        return _outliers_only(components, logs, weights)

    @staticmethod
    def estimate_dof(scale: NoiseScale | None, off_plane: np.ndarray, weights: np.ndarray) -> float:
        if scale is None or scale.offset < 0:  # the mark of `_outliers_only`
            return np.inf
        return _fit_dof((off_plane**2).sum(axis=1), off_plane.shape[1], weights)


def _bounded_influence(curves: np.ndarray, grid: Grid) -> np.ndarray:
    """(n,) first variances, under which no observation turns the components, however gross."""
    middle = np.median(curves[evenly(len(curves), _MOST_COMPARED)], axis=0)
    (distance,) = by_rows(lambda some: (grid.integrate((some - middle) ** 2),), curves)
    return np.maximum(distance, np.quantile(distance, 0.9) + 1e-3 * distance.mean())


def _signal_components(components: Components, d: int) -> Components:
    """Room for materials beyond the mixtures' directions, with half of the rest left to measure."""
    return components.truncate(max(min(2 * d + 6, (components.rank + d) // 2, components.rank), 1))


def _varies_clearly(logs: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the leftover differs too much between observations to be their signature."""
    limits = np.quantile(logs, [0.02, 0.98], weights=weights, method="inverted_cdf")
    return bool(np.cov(np.clip(logs, *limits), aweights=weights) > _CLEAR_VARIATION)


def _outliers_only(components: Components, logs: np.ndarray, weights: np.ndarray) -> NoiseScale:
    """A scale of 1 for all but gross outliers, and no heavy tails.

    A leftover that is not white is partly each material's own signature. Modest differences in
    it would only take the weight from the unusual materials.
    """
    usual = np.exp(np.quantile(logs, 0.5, weights=weights, method="inverted_cdf"))
    return NoiseScale(components, 1 - _GROSS, 1 / usual, 1.0)


def _moderate(components: Components, leftover: np.ndarray, weights: np.ndarray) -> NoiseScale:
    """Shrink the scales together by empirical Bayes, as far as chance explains their spread."""
    floor = NOISE_FLOOR * components.variances.sum()
    rest = components.variances[len(components.curves) :] + floor / len(components.variances)
    dof = rest.sum() ** 2 / (rest**2).sum()
    logs = np.log(leftover + floor)
    centre = np.average(logs, weights=weights)
    excess = np.average((logs - centre) ** 2, weights=weights) - polygamma(1, dof / 2)
    slope = float(max(excess, 0) / (max(excess, 0) + 2 / dof))
    offset = (1 - slope) * np.exp(centre) + slope * floor
    variance = offset + slope * leftover
    # No handful of unusually clean observations may outweigh the rest.
    least = np.quantile(variance, 0.1, weights=weights, method="inverted_cdf")
    precision = np.average(1 / np.maximum(variance, least), weights=weights)
    return NoiseScale(components, offset * precision, slope * precision, least * precision)


def _has_mixtures(offsets: np.ndarray, grid: Grid, usual: float) -> np.ndarray:
    """(n,) whether two other `offsets` lie along each one's direction, at another distance."""
    others = offsets[evenly(len(offsets), _MOST_COMPARED)]
    own, theirs = grid.integrate(offsets**2)[:, None], grid.integrate(others**2)
    share = (offsets * grid.weights) @ others.T / own
    aligned = theirs - share**2 * own < 2.5 * usual + 0.01 * theirs
    return (aligned & (share > 0) & (np.abs(np.log(theirs / own)) > 1)).sum(axis=1) >= 2


def _clustered_outliers(
    curves: np.ndarray, grid: Grid, share: np.ndarray, d: int, closed: bool
) -> np.ndarray:
    """(n,) outliers that resemble one another, and so would pass for a rare material.

    They can be told from one where the rest fill all d directions, with only white noise
    beyond, and where nothing is a mixture of them and the rest.
    """
    some = evenly(len(curves), MANY_ROWS)  # enough to find the plane of most
    sample, own = curves[some], share[some]
    _, leftover = decompose(sample, grid, own, closed=closed).truncate(d).split(sample)
    near = leftover <= np.quantile(leftover, 0.95)
    plane = decompose(sample, grid, own * near, closed=closed).truncate(d)
    scores, leftover = plane.split(curves)
    usual = float(np.median(leftover)) + NOISE_FLOOR * plane.variances.sum()
    far = leftover > _FAR * usual
    if not 0 < far.mean() < 0.1:
        return np.zeros_like(far)
    rest = decompose(sample, grid, own * ~far[some], closed=closed)
    is_exact = rest.rank == d
    is_white = rest.count_white(d, len(sample)) > 1
    if not (is_exact or (is_white and rest.variances[d - 1] > 1.3 * rest.variances[d])):
        return np.zeros_like(far)
    far[far] = ~_has_mixtures(curves[far] - plane.expand(scores[far]), grid, usual)
    return far


def _fit_dof(off_plane: np.ndarray, dimensions: int, weights: np.ndarray) -> float:
    """The degrees of freedom of Student's t that best explain squared distances `off_plane`."""
    if dimensions < 1 or not off_plane.any():
        return np.inf

    def log_likelihood(dof: float) -> float:
        dof, variance = min(dof, 1e6), np.average(off_plane, weights=weights) / dimensions
        for _ in range(20):
            precision_scale = (dof + dimensions) / (dof + off_plane / variance)
            variance = np.average(off_plane, weights=weights * precision_scale) / dimensions
        tail = np.average(np.log1p(off_plane / variance / dof), weights=weights)
        constant = gammaln((dof + dimensions) / 2) - gammaln(dof / 2)
        return constant - 0.5 * (dimensions * np.log(dof * variance) + (dof + dimensions) * tail)

    # Finite degrees of freedom pay a penalty of 2 in log-likelihood.
    return max(_DOFS, key=lambda dof: len(weights) * log_likelihood(dof) + 2 * np.isinf(dof))
