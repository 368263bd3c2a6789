"""The basis of the scores: principal components, weighted by each observation's precision."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from bhmix.compute.rows import MANY_ROWS, evenly
from bhmix.compute.threads import by_rows
from bhmix.models.encoder import Encoder
from bhmix.models.likelihoods.base import NOISE_FLOOR, Noise, NoiseScale
from bhmix.models.mixing.base import MixingLaw, is_usable
from bhmix.space.components import Components, decompose, from_moments

AnyLaw = TypeVar("AnyLaw", bound=MixingLaw)

_MOST_COMPONENTS = 256  # which bounds the memory
_MOST_STREAMED_BANDS = 4096  # past this, a covariance of the bands is larger than the sample


class Sample(NamedTuple):
    """Observations to learn from."""

    values: np.ndarray  # (n, band) usable rows, on the bands in use
    weights: np.ndarray  # (n,) how many observations each stands for

    def thinned(self, size: int = MANY_ROWS) -> "Sample":
        if len(self.weights) <= size:
            return self
        rows = np.random.default_rng(0).choice(len(self.weights), size, replace=False)
        return Sample(self.values[rows], self.weights[rows])


def narrowed(sample: Sample, mixing: AnyLaw, most: int) -> tuple[Sample, AnyLaw]:
    """Both on at most `most` evenly spaced bands. Averaging bands would change the geometry."""
    bands = evenly(len(mixing.grid), most)
    narrow = mixing.on(bands)
    usable = is_usable(sample.values[:, bands], narrow)
    if 2 * usable.sum() < len(usable):  # so sparse a table needs all its bands
        return sample, mixing
    return Sample(sample.values[usable][:, bands], sample.weights[usable]), narrow


class Basis(NamedTuple):
    components: Components  # all of them
    scale: NoiseScale | None
    curves: np.ndarray  # (n, band) of the sample


def _complete_curves(sample: Sample, mixing: MixingLaw, d: int) -> np.ndarray:
    """The sample's curves, with missing bands filled in by alternating least squares."""
    gappy = np.isnan(sample.values).any(axis=1)
    if not gappy.any():
        return by_rows(lambda some: (mixing.curves(some, None),), sample.values)[0]
    curves = mixing.curves(sample.values, None)
    # Complete rows need no guess, so they lead wherever there are enough of them.
    weights = sample.weights * np.where(gappy, 0.01, 1)
    for _ in range(6):
        leading = decompose(curves, mixing.grid, weights, closed=mixing.is_closed).truncate(d)
        curves = mixing.curves(sample.values, leading)
    return curves


def weighted_pca(
    sample: Sample, mixing: MixingLaw, d: int, noise: type[Noise], n_splines: int | None = None
) -> Basis:
    """Principal components, weighted by each observation's precision. Mixtures span d of them."""
    curves, grid = _complete_curves(sample, mixing, d), mixing.grid
    if grid.average(np.ptp(curves, axis=0)).item() < 1e-6:
        raise ValueError(
            "The data are constant: every observation has the same shape, so "
            "there is nothing to unmix. Check that the bands are on the last axis."
        )
    scale = noise.estimate_scale(curves, grid, sample.weights, d, mixing.is_closed)
    weights = sample.weights if scale is None else sample.weights / scale(curves) ** 2
    return Basis(decompose(curves, grid, weights, n_splines, mixing.is_closed), scale, curves)


def refit_on_all_rows(
    encoder: Encoder, blocks: Iterable[np.ndarray], n_splines: int | None
) -> Encoder:
    """With the components of all the observations, from moments summed over usable `blocks`."""
    centre, grid = encoder.components.mean, encoder.components.grid
    if len(grid) > _MOST_STREAMED_BANDS:
        return encoder
    total, first, second = 0.0, np.zeros(len(grid)), np.zeros((len(grid), len(grid)))
    for rows in blocks:
        curves = encoder.curves(rows)
        root = (
            np.ones(len(curves)) if encoder.noise_scale is None else 1 / encoder.noise_scale(curves)
        )
        curves -= centre
        curves *= root[:, None]
        total += float(root @ root)
        first += root @ curves
        second += curves.T @ curves
    closed = encoder.mixing.is_closed
    shift = first / total if closed else np.zeros(len(grid))
    covariance = second / total - np.outer(shift, shift)
    return encoder._replace(
        components=from_moments(centre + shift, covariance, grid, n_splines, closed)
    )


def count_components(components: Components, d: int, n: int) -> int:
    """The d directions of the mixtures, and the following ones that look like white noise.

    Isotropic noise then describes what is kept. On real scenes, where each component is weaker
    than the last, this gives d + 1.
    """
    extra = max(components.count_white(d, n), 1)
    return min(d + extra, len(components.curves), max(_MOST_COMPONENTS, d + 1))


def noise_floor(components: Components, closed: bool) -> float:
    """The least noise variance. About the origin, the first component is mostly the mean."""
    variances = components.variances
    return NOISE_FLOOR * float(
        variances.sum() if closed else variances[1:].sum() + 1e-3 * variances[0]
    )


def white_variance(components: Components, d: int, n: int) -> float | None:
    """The noise's variance in one direction, if it is white and a short table would overstate it.

    With fewer observations than the noise has directions, each further component gathers the
    noise of many. How alike those components are tells how many (Bai and Saranadasa, 1996).
    """
    rest, bands = components.variances[d : components.rank], len(components.grid)
    if len(rest) < 4 or 2 * components.count_white(d, n) < len(rest):
        return None
    directions = rest.sum() ** 2 / max(len(rest) * rest.var(ddof=1), rest.sum() ** 2 / (bands - d))
    return float(rest.sum() * n / len(rest) / directions) if directions > 2 * n else None
