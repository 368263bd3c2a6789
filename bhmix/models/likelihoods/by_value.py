"""The density of an observation's values, where each has a variance of its own.

The variances are those of the law at the observation's fitted mixture. Letting them follow each
draw would read the proportions from the size of the noise, which no law is good enough for.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, special, xp
from bhmix.models.likelihoods.base import draw_tails, log_student
from bhmix.models.mixing import MixingLaw

_LEAST_EXCESS = 1e-3  # of a count's variance over Poisson's, where there is any


class SharedErrors(NamedTuple):
    """Directions in which all the bands err together, orthonormal under the `weight`.

    Along each, the noise is so many times as large as independent noise would be: without bound for
    what is ignored, and by the root of the design effect within the sources' plane.
    """

    directions: np.ndarray  # (n, r, band)
    weight: np.ndarray  # (n, band)
    stretch: np.ndarray  # (r,)
    log_unit: np.ndarray  # (n,) what they add to the log density, at a scale of 1

    @classmethod
    def along(
        cls, ignored: np.ndarray, plane: np.ndarray, design_effect: float, weight: np.ndarray
    ) -> "SharedErrors":
        """For `ignored` curves (j, band), whose amounts have a flat law, and a `plane`."""
        j, columns = len(ignored), np.vstack([ignored, plane[: len(plane) * (design_effect > 1)]])
        gram = (weight[:, None] * columns) @ columns.T
        root = np.linalg.cholesky(
            gram * (1 + 1e-9 * np.eye(len(columns))) + 1e-300 * np.eye(len(columns))
        )
        stretch = np.append(np.full(j, np.inf), np.full(len(columns) - j, design_effect**0.5))
        rank = np.clip((weight > 0).sum(axis=1) - j, 0, len(columns) - j)
        flat = np.log(np.diagonal(root, 0, 1, 2)[:, :j] / math.sqrt(2 * math.pi)).sum(axis=1)
        log_unit = -flat - rank * math.log(design_effect) / 2
        return cls(np.linalg.solve(root, columns[None]), weight, stretch, log_unit)

    def rescaled(self, residuals: Array, factors: np.ndarray) -> Array:
        """`residuals` (..., n, band), with their part along each direction times its factor."""
        if not len(factors):
            return residuals
        parts = xp.einsum("nrb,...nb->...nr", self.directions, self.weight * residuals)
        return residuals + xp.einsum("nrb,...nr->...nb", self.directions, (factors - 1) * parts)


class MeasuredValues(NamedTuple):
    """Normal or Student's t about the mixture. One below a limit counts by the normal's chance."""

    mixing: MixingLaw
    values: np.ndarray  # (n, band) the observed ones: the limit if below one, and filled in gaps
    seen: np.ndarray
    below: np.ndarray
    sd: np.ndarray  # (n, band) in the space of the curves
    dof: float
    baselines: np.ndarray  # (n, band) the fitted amounts of what is ignored
    shared: SharedErrors

    def curves(self, coordinates: Array) -> Array:
        return coordinates

    def log_prob(self, values: Array, mixture: Array, scale: Array) -> Array:
        """(..., n) for `mixture` (..., n, band), with the noise's sd times `scale` (..., n, 1)."""
        shared, log_scale = self.shared, xp.log(scale)
        residuals = self.mixing.link(values) - self.baselines - mixture
        standard = shared.rescaled(residuals, 1 / shared.stretch) / (self.sd * scale)
        logs = log_student(standard**2, 1, self.dof) - log_scale
        logs += self.mixing.log_slopes(values) - np.log(self.sd)
        if self.below.any():
            logs = xp.where(self.below, special.log_ndtr(standard), logs)
        flat = np.isinf(shared.stretch).sum() * log_scale[..., 0]
        return xp.where(self.seen, logs, 0).sum(axis=-1) + shared.log_unit + flat

    def draw(self, key: Array, mixture: Array, scale: Array) -> Array:
        """(..., n, band) new values, on each observation's own baseline. None is censored."""
        first, second = jax.random.split(key)
        noise = jax.random.normal(first, mixture.shape) * draw_tails(
            second, self.dof, mixture.shape
        )
        stretch = np.nan_to_num(self.shared.stretch, posinf=0)
        noise = self.shared.rescaled(self.sd * scale * noise, stretch)
        return self.mixing.inverse_link(mixture + self.baselines + noise)


class CountedValues(NamedTuple):
    """Poisson about the mixture, or negative binomial. A shape's counts are given their total."""

    mixing: MixingLaw
    values: np.ndarray  # (n, band) counts, and 0 in gaps
    seen: np.ndarray
    exposure: np.ndarray  # (band,)
    fitted: np.ndarray  # (n, band) the expected counts at the fit
    excess: np.ndarray  # (n, band) their variance over Poisson's, less 1
    design_effect: float

    @property
    def is_poisson(self) -> bool:
        return self.design_effect * (1 + self.excess.max()) < 1 + _LEAST_EXCESS

    def curves(self, coordinates: Array) -> Array:
        return coordinates

    def _mean(self, mixture: Array) -> Array:
        counts = self.mixing.inverse_link(mixture) * self.exposure
        if self.mixing.is_closed:
            totals = self.values.sum(axis=1, keepdims=True)
            counts *= totals / (counts * self.seen).sum(axis=-1, keepdims=True)
        return xp.maximum(counts, 1e-6 * self.fitted)

    def _concentration(self, scale: Array) -> Array:
        excess = self.design_effect * (1 + self.excess * scale**2) - 1
        return self.fitted / xp.maximum(excess, _LEAST_EXCESS)

    def log_prob(self, values: Array, mixture: Array, scale: Array) -> Array:
        """(..., n) for `mixture` (..., n, band), with the excess's sd times `scale`."""
        mean = self._mean(mixture)
        logs = values * xp.log(mean) - special.gammaln(values + 1.0)
        if self.is_poisson:
            logs -= mean
        else:
            size = self._concentration(scale)
            logs += special.gammaln(values + size) - special.gammaln(size) - values * xp.log(size)
            logs -= (values + size) * xp.log1p(mean / size)
        found = xp.where(self.seen, logs, 0).sum(axis=-1)
        if not self.mixing.is_closed:
            return found
        totals = self.values.sum(axis=1)  # whose own chance under Poisson's law is taken out
        return found - (special.xlogy(totals, totals) - totals - special.gammaln(totals + 1))

    def draw(self, key: Array, mixture: Array, scale: Array) -> Array:
        """(..., n, band) new counts."""
        (first, second), mean = jax.random.split(key), self._mean(mixture)
        if not self.is_poisson:
            size = self._concentration(scale)
            mean *= jax.random.gamma(first, size, mean.shape) / size
        return jax.random.poisson(second, mean).astype(mean.dtype)
