"""Learning the encoder: the noise scales and the basis."""

from typing import NamedTuple

import numpy as np

from bhmix.models.encoders.encoder import fill_gaps
from bhmix.models.noise import robust
from bhmix.space import power_family
from bhmix.space.components import Components, decompose
from bhmix.space.grid import Grid

_MOST_COMPONENTS = 256
_ROWS_FOR_CHOICES = 4096


class Sample(NamedTuple):
    """Observations to learn from."""

    relatives: np.ndarray  # (n, band) positive, with a mean of about 1
    weights: np.ndarray  # (n,) how many observations each stands for
    grid: Grid

    def thinned(self, size: int = _ROWS_FOR_CHOICES) -> "Sample":
        if len(self.weights) <= size:
            return self
        rows = np.random.default_rng(0).choice(len(self.weights), size, replace=False)
        return Sample(self.relatives[rows], self.weights[rows], self.grid)


def complete_curves(sample: Sample, alpha: float, m: int) -> np.ndarray:
    """T_α of the sample, with missing bands filled in by alternating least squares."""
    filled, missing = sample.relatives, np.isnan(sample.relatives)
    if missing.any():
        filled = np.where(missing, np.nanmedian(filled, axis=0), filled)
        # Complete rows need no guess, so they lead wherever there are enough of them.
        weights = sample.weights * np.where(missing.any(axis=1), 0.01, 1)
        for _ in range(6):
            curves = power_family.transform(filled, sample.grid, alpha)
            leading = decompose(curves, sample.grid, weights).truncate(m - 1)
            filled, _ = fill_gaps(sample.relatives, leading, alpha)
    return power_family.transform(filled, sample.grid, alpha)


def learn(
    sample: Sample, alpha: float, m: int, robust: bool, n_splines: int | None
) -> tuple[Components, robust.NoiseScale | None]:
    """All the principal components, weighted by each observation's precision if `robust`."""
    curves = complete_curves(sample, alpha, m)
    if sample.grid.average(np.ptp(curves, axis=0)).item() < 1e-6:
        raise ValueError(
            "The data are constant: every observation has the same shape once it is scaled, so "
            "there is nothing to unmix. Check that the bands are on the last axis."
        )
    if not robust:
        return decompose(curves, sample.grid, sample.weights, n_splines), None
    scale = robust.fit_scale(curves, sample.grid, sample.weights, m)
    return decompose(curves, sample.grid, sample.weights / scale(curves) ** 2, n_splines), scale


def count_components(components: Components, m: int, n: int) -> int:
    """The m − 1 directions of the mixtures, and the following ones that look like white noise.

    Isotropic noise then describes what is kept. On real scenes, where each component is weaker
    than the last, this gives m.
    """
    extra = max(robust.count_white(components, m, n), 1)
    return min(m - 1 + extra, len(components.curves), max(_MOST_COMPONENTS, m))
