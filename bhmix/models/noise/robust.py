"""How noisy each observation is, read from the observation itself.

The measure is what a generous number of principal components leave unexplained. A rare material
has a component of its own and so looks quiet, while water, shadow and outliers look noisy.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, polygamma

from bhmix.space.components import Components, decompose
from bhmix.space.grid import Grid

# The least noise variance, as a share of the data's variance. It keeps exact mixtures finite.
NOISE_FLOOR = 1e-6
_ROUNDS = 3
_LONE = 0.6  # the leverage past which an observation has a component to itself
_CLEAR_VARIATION = 1.0  # the variance of log leftover from which it stands for noise in any case
_GROSS = 25.0  # times the usual leftover
_FAR = 4.0  # times the usual squared distance from the mixtures' plane
_MOST_COMPARED = 1024
_DOFS = (np.inf, 50.0, 20.0, 10.0, 6.0, 4.0)


class NoiseScale(NamedTuple):
    """scale² = max(offset + slope · leftover, least)"""

    components: Components
    offset: float
    slope: float
    least: float

    @property
    def is_graded(self) -> bool:
        """False if only gross outliers get a scale of their own, and heavy tails are not wanted."""
        return self.offset >= 0

    def __call__(self, curves: np.ndarray) -> np.ndarray:
        leftover = self.components.split(curves)[1]
        return np.sqrt(np.maximum(self.offset + self.slope * leftover, self.least))


def count_white(components: Components, m: int, n: int) -> int:
    """How many components after the mixtures' m − 1 are as alike as those of white noise."""
    rest = components.variances[m - 1 : components.rank]
    count = np.arange(1, len(rest) + 1)
    # The largest eigenvalue of white noise, over the mean one (Marchenko and Pastur).
    edge = 1.15 * (1 + np.sqrt(count / n)) ** 2
    # A few components can be alike by chance, so white noise must hold a good part of them.
    plenty = count >= min(len(rest) / 2, 10)
    return int(count[plenty & (rest[:1] <= edge * np.cumsum(rest) / count)].max(initial=0))


def _outliers_only(components: Components, logs: np.ndarray, weights: np.ndarray) -> NoiseScale:
    usual = np.exp(np.quantile(logs, 0.5, weights=weights, method="inverted_cdf"))
    return NoiseScale(components, 1 - _GROSS, 1 / usual, 1.0)


def _moderate(components: Components, leftover: np.ndarray, weights: np.ndarray) -> NoiseScale:
    """Pull the scales together by as much as chance explains their spread (empirical Bayes)."""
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
    others = offsets[:: -(-len(offsets) // _MOST_COMPARED)]
    own, theirs = grid.integrate(offsets**2)[:, None], grid.integrate(others**2)
    share = (offsets * grid.weights) @ others.T / own
    aligned = theirs - share**2 * own < 2.5 * usual + 0.01 * theirs
    return (aligned & (share > 0) & (np.abs(np.log(theirs / own)) > 1)).sum(axis=1) >= 2


def _strays(curves: np.ndarray, grid: Grid, share: np.ndarray, m: int) -> np.ndarray:
    """(n,) outliers that resemble one another, and so would pass for a rare material.

    They can be told from one where the rest fill all m − 1 directions, with only white noise
    beyond, and where nothing is a mixture of them and the rest.
    """
    _, leftover = decompose(curves, grid, share).truncate(m - 1).split(curves)
    near = leftover <= np.quantile(leftover, 0.95)
    plane = decompose(curves, grid, share * near).truncate(m - 1)
    scores, leftover = plane.split(curves)
    usual = float(np.median(leftover)) + NOISE_FLOOR * plane.variances.sum()
    far = leftover > _FAR * usual
    if not 0 < far.mean() < 0.1:
        return np.zeros_like(far)
    rest = decompose(curves, grid, share * ~far)
    is_exact = rest.rank == m - 1
    is_white = count_white(rest, m, len(curves)) > 1
    if not (is_exact or (is_white and rest.variances[m - 2] > 1.3 * rest.variances[m - 1])):
        return np.zeros_like(far)
    far[far] = ~_has_mixtures(curves[far] - plane.expand(scores[far]), grid, usual)
    return far


def fit_scale(curves: np.ndarray, grid: Grid, weights: np.ndarray, m: int) -> NoiseScale:
    """Alternate between weighted components and the scales that they give."""
    # The first weights bound every observation's pull, however gross it is.
    middle = np.median(curves[:: max(len(curves) // 1000, 1)], axis=0)
    distance = grid.integrate((curves - middle) ** 2)
    variance = np.maximum(distance, np.quantile(distance, 0.9) + 1e-3 * distance.mean())
    lone = _strays(curves, grid, weights / variance, m)
    for _ in range(_ROUNDS):
        share = np.where(lone, 0, weights / variance)
        components = decompose(curves, grid, share)
        is_white = count_white(components, m, len(curves)) > 1
        count = max(min(2 * m + 4, (components.rank + m - 1) // 2, components.rank), 1)
        components = components.truncate(count)
        scores, leftover = components.split(curves)
        if len(curves) > 10 * count:
            spread = components.variances[:count] + NOISE_FLOOR * components.variances.sum()
            lone |= share / share.sum() * (scores**2 / spread).sum(axis=1) > _LONE
        scale = _moderate(components, leftover, weights)
        variance = np.maximum(scale.offset + scale.slope * leftover, scale.least)
    logs = np.log(leftover + NOISE_FLOOR * components.variances.sum())
    clipped = np.clip(
        logs, *np.quantile(logs, [0.02, 0.98], weights=weights, method="inverted_cdf")
    )
    if is_white or np.cov(clipped, aweights=weights) > _CLEAR_VARIATION:
        return scale
    # What is left is not white, so part of it is each material's own signature. Modest
    # differences in it would only take the weight from the unusual materials.
    return _outliers_only(components, logs, weights)


def fit_dof(off_plane: np.ndarray, dimensions: int, weights: np.ndarray) -> float:
    """The degrees of freedom of Student's t that best explain squared distances `off_plane`."""
    if dimensions < 1 or not off_plane.any():
        return np.inf

    def log_likelihood(dof: float) -> float:
        dof, variance = min(dof, 1e6), np.average(off_plane, weights=weights) / dimensions
        for _ in range(20):
            trust = (dof + dimensions) / (dof + off_plane / variance)
            variance = np.average(off_plane, weights=weights * trust) / dimensions
        tail = np.average(np.log1p(off_plane / variance / dof), weights=weights)
        constant = gammaln((dof + dimensions) / 2) - gammaln(dof / 2)
        return constant - 0.5 * (dimensions * np.log(dof * variance) + (dof + dimensions) * tail)

    # Heavy tails must earn their parameter.
    return max(_DOFS, key=lambda dof: len(weights) * log_likelihood(dof) + 2 * np.isinf(dof))
