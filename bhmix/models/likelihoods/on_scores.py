"""The density of an observation's values, where the model is of its principal component scores.

As in probabilistic PCA (Tipping and Bishop, 1999), what the components leave is isotropic noise.
Its law is Student's t, so that it adapts to each observation. The mixing law's Jacobian leads
from curves to values. A baseline that is ignored has a flat law.
"""

from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, xp
from bhmix.models.likelihoods.base import HEAVY_DOF, NOISE_FLOOR, draw_tails, log_student
from bhmix.models.mixing import MixingLaw
from bhmix.space.components import Components


class OnScores(NamedTuple):
    mixing: MixingLaw
    components: Components
    values: np.ndarray  # (n, band) the observed ones, with their gaps filled
    root: np.ndarray  # (n, k, k) or (1, k, k) Cholesky's, of the scores' noise
    row_scale: np.ndarray  # (n, 1)
    dof: float | np.ndarray  # or (n,)
    brightness_sd: float  # integrated out; 0 if there is no brightness

    @property
    def _spanned(self) -> np.ndarray:
        """(j, band) the orthonormal curves in which the remainder has no part."""
        return np.vstack([self.components.curves, self.mixing.unseen()])

    @property
    def _remainder_law(self) -> tuple[int, float]:
        """Its dimension, and its variance in each direction."""
        variances, count = self.components.variances, len(self.components.grid) - len(self._spanned)
        left = max(variances[len(self.components.curves) :].sum(), NOISE_FLOOR * variances.sum())
        return count, left / max(count, 1)

    def _outside(self, curves: Array) -> Array:
        spanned = self._spanned
        return curves - curves @ (spanned * self.components.grid.weights).T @ spanned

    def curves(self, coordinates: Array) -> Array:
        return self.components.expand(coordinates)

    def log_prob_beyond_scores(self, values: Array) -> Array:
        """(..., n) what the density of the values has over that of their scores."""
        grid, (count, variance) = self.components.grid, self._remainder_law
        jacobian = (self.mixing.log_slopes(values) + np.log(grid.weights) / 2).sum(axis=-1)
        if count < 1:
            return jacobian
        square = self._outside(self.mixing.link(values) - self.components.mean) ** 2 @ grid.weights
        return (
            jacobian
            + log_student(square / variance, count, HEAVY_DOF)
            - count * np.log(variance) / 2
        )

    def log_prob(self, values: Array, mixture: Array, scale: Array) -> Array:
        """(..., n) for `mixture` (..., n, k) in scores, with the noise's sd times `scale`."""
        sd = xp.broadcast_to(scale * self.row_scale, mixture.shape)
        inverse = np.linalg.inv(self.root)

        def whitened(scores: Array) -> Array:
            if len(inverse) == 1:
                return scores / sd @ inverse[0].T
            return (inverse * (scores / sd)[..., None, :]).sum(axis=-1)

        residuals = whitened(self.components.project(self.mixing.link(values)) - mixture)
        square = (residuals**2).sum(axis=-1)
        log_root = xp.log(sd).sum(axis=-1) + np.log(np.diagonal(self.root, 0, 1, 2)).sum(axis=1)
        if self.brightness_sd:  # one more direction of noise, by Sherman and Morrison
            shading = whitened(self.brightness_sd * mixture)
            size = 1 + (shading**2).sum(axis=-1, keepdims=True)
            along = (residuals * shading).sum(axis=-1, keepdims=True) / size
            square = ((residuals - along * shading) ** 2).sum(axis=-1) + along[..., 0] ** 2
            log_root += xp.log(size[..., 0]) / 2
        own = log_student(square, mixture.shape[-1], self.dof) - log_root
        return own + self.log_prob_beyond_scores(values)

    def draw(self, key: Array, mixture: Array, scale: Array) -> Array:
        """(..., n, band) new values, on each observation's own baseline."""
        keys, rows, grid = jax.random.split(key, 5), (*mixture.shape[:-1], 1), self.components.grid
        white = jax.random.normal(keys[0], mixture.shape)
        noise = scale * self.row_scale * (self.root * white[..., None, :]).sum(axis=-1)
        noise += self.brightness_sd * mixture * jax.random.normal(keys[1], rows)
        curves = self.curves(
            mixture + noise * draw_tails(keys[2], np.reshape(self.dof, (-1, 1)), rows)
        )
        rest = self._outside(jax.random.normal(keys[3], curves.shape) / np.sqrt(grid.weights))
        curves += rest * self._remainder_law[1] ** 0.5 * draw_tails(keys[4], HEAVY_DOF, rows)
        baselines = self.mixing.baseline_of(self.mixing.link(self.values))
        return self.mixing.inverse_link(curves + baselines)
