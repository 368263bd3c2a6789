"""Learning the encoder: the geometry, the noise scales and the basis."""

from typing import NamedTuple

import numpy as np

from bhmix.models import noise
from bhmix.models.encoder import fill_gaps
from bhmix.space import power_family
from bhmix.space.components import Components, decompose
from bhmix.space.grid import Grid

ALPHAS = (0.0, 0.25, 0.5, 0.75, 1.0)
_BEND_WEIGHT = 0.3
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
) -> tuple[Components, noise.NoiseScale | None]:
    """All the principal components, weighted by each observation's precision if `robust`."""
    curves = complete_curves(sample, alpha, m)
    if sample.grid.average(np.ptp(curves, axis=0)).item() < 1e-6:
        raise ValueError(
            "The data are constant: every observation has the same shape once it is scaled, so "
            "there is nothing to unmix. Check that the bands are on the last axis."
        )
    if not robust:
        return decompose(curves, sample.grid, sample.weights, n_splines), None
    scale = noise.fit_scale(curves, sample.grid, sample.weights, m)
    return decompose(curves, sample.grid, sample.weights / scale(curves) ** 2, n_splines), scale


def count_components(components: Components, m: int, n: int) -> int:
    """The m − 1 directions of the mixtures, and the following ones that look like white noise.

    Isotropic noise then describes what is kept. On real scenes, where each component is weaker
    than the last, this gives m.
    """
    extra = max(noise.count_white(components, m, n), 1)
    return min(m - 1 + extra, len(components.curves), max(_MOST_COMPONENTS, m))


def score_alpha(sample: Sample, alpha: float, m: int) -> tuple[float, float, float]:
    """How well a flat simplex in T_α describes the sample: (score, log-likelihood, bend).

    The log-likelihood is for each band, of the noise around the best plane, with the Jacobian
    that makes geometries comparable. It mostly sees where the noise is even. The bend is the
    share of that noise which is a quadratic function of the position in the plane. It sees the
    mixing itself, whatever the noise.
    """
    components, scale = learn(sample, alpha, m, True, None)
    assert scale is not None
    grid, curves, leading = (
        sample.grid,
        complete_curves(sample, alpha, m),
        components.truncate(m - 1),
    )
    scores = leading.project(curves)
    residuals = (curves - leading.expand(scores)) * np.sqrt(grid.weights)
    squares = (residuals**2).sum(axis=1) + 1e-12 * components.variances.sum()
    each = power_family.log_jacobian(curves, grid, alpha) - 0.5 * np.log(squares)
    log_likelihood = float(np.average(each, weights=sample.weights))

    first, second = np.triu_indices(min(m - 1, max(int(np.sqrt(len(scores) / 5)), 1)))
    terms = np.column_stack([np.ones(len(scores)), scores, scores[:, first] * scores[:, second]])
    root = (np.sqrt(sample.weights) / scale(curves))[:, None]
    explained = ((np.linalg.qr(terms * root)[0].T @ (residuals * root)) ** 2).sum()
    bend = float(max(explained / (squares @ root[:, 0] ** 2), 1e-4))
    return log_likelihood - _BEND_WEIGHT * np.log(bend), log_likelihood, bend
