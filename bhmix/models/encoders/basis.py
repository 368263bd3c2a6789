"""Learning the basis, and the noise scales that weigh it. This is the one place that does."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bhmix.models.encoders.base import Transform
from bhmix.models.encoders.encoder import Encoder
from bhmix.models.noise.base import Noise, NoiseScale
from bhmix.space.components import Components, decompose, from_moments

_MOST_COMPONENTS = 256
_MOST_STREAMED_BANDS = 4096  # past this, a covariance of the bands is larger than the sample
_ROWS_FOR_CHOICES = 4096


class Sample(NamedTuple):
    """Observations to learn from."""

    values: np.ndarray  # (n, band) usable rows, on the bands in use
    weights: np.ndarray  # (n,) how many observations each stands for

    def thinned(self, size: int = _ROWS_FOR_CHOICES) -> "Sample":
        if len(self.weights) <= size:
            return self
        rows = np.random.default_rng(0).choice(len(self.weights), size, replace=False)
        return Sample(self.values[rows], self.weights[rows])


class Basis(NamedTuple):
    components: Components  # all of them
    scale: NoiseScale | None
    curves: np.ndarray  # (n, band) of the sample


def _complete_curves(sample: Sample, transform: Transform, d: int) -> np.ndarray:
    """The sample's curves, with missing bands filled in by alternating least squares."""
    curves, gappy = transform.curves(sample.values, None)[0], np.isnan(sample.values).any(axis=1)
    # Complete rows need no guess, so they lead wherever there are enough of them.
    weights = sample.weights * np.where(gappy, 0.01, 1)
    for _ in range(6 if gappy.any() else 0):
        leading = decompose(curves, transform.grid, weights).truncate(d)
        curves, _ = transform.curves(sample.values, leading)
    return curves


def learn(
    sample: Sample, transform: Transform, d: int, noise: type[Noise], n_splines: int | None = None
) -> Basis:
    """Principal components, weighted by each observation's precision. Mixtures span d of them."""
    curves, grid = _complete_curves(sample, transform, d), transform.grid
    if grid.average(np.ptp(curves, axis=0)).item() < 1e-6:
        raise ValueError(
            "The data are constant: every observation has the same shape once it is scaled, so "
            "there is nothing to unmix. Check that the bands are on the last axis."
        )
    scale = noise.learn_scale(curves, grid, sample.weights, d)
    weights = sample.weights if scale is None else sample.weights / scale(curves) ** 2
    return Basis(decompose(curves, grid, weights, n_splines), scale, curves)


def refine(encoder: Encoder, blocks: Iterable[np.ndarray], n_splines: int | None) -> Encoder:
    """With the components of all the observations, from moments summed over usable `blocks`."""
    centre, grid = encoder.components.mean, encoder.components.grid
    if len(grid) > _MOST_STREAMED_BANDS:
        return encoder
    total, first, second = 0.0, np.zeros(len(grid)), np.zeros((len(grid), len(grid)))
    for rows in blocks:
        curves, _ = encoder.curves(rows)
        root = (
            np.ones(len(curves)) if encoder.noise_scale is None else 1 / encoder.noise_scale(curves)
        )
        curves -= centre
        curves *= root[:, None]
        total += float(root @ root)
        first += root @ curves
        second += curves.T @ curves
    shift = first / total
    covariance = second / total - np.outer(shift, shift)
    return encoder._replace(components=from_moments(centre + shift, covariance, grid, n_splines))


def count_components(components: Components, d: int, n: int) -> int:
    """The d directions of the mixtures, and the following ones that look like white noise.

    Isotropic noise then describes what is kept. On real scenes, where each component is weaker
    than the last, this gives d + 1.
    """
    extra = max(components.count_white(d, n), 1)
    return min(d + extra, len(components.curves), max(_MOST_COMPONENTS, d + 1))
