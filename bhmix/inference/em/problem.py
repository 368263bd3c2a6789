"""What a fit maximises: the data, their weights and the penalties."""

from typing import NamedTuple

import numpy as np

from bhmix.models.params import Observations, Params


class Roughness(NamedTuple):
    """The roughness of the curve with scores h is hᵀ D h + 2 bᵀ h, up to a constant.

    The linear term comes from centring the scores.
    """

    quadratic: np.ndarray  # D (k, k)
    linear: np.ndarray  # b (k,)


class Problem(NamedTuple):
    """Maximise Σ weight_i log p(c_i) − smoothing Σ roughness(h_j) − (n spread / 2) tr Σ_p⁻¹."""

    observations: Observations
    weights: np.ndarray  # (n,) how many observations each stands for; n is their sum
    covariance: str  # the form of Σ_e: "full", "diagonal" or "isotropic"
    spread: float
    smoothing: float
    roughness: Roughness
    noise_floor: float  # the least variance, which keeps noise-free data finite
    known: np.ndarray  # (k, j) the first j vertices, which stay fixed
    widest: float  # the largest variance of Σ_p in any direction

    def take(self, rows: np.ndarray, weights: np.ndarray | None = None) -> "Problem":
        """Some rows, weighted to stand for all of them."""
        weights = self.weights[rows] if weights is None else weights
        return self._replace(
            observations=self.observations.take(rows),
            weights=weights * (self.weights.sum() / weights.sum()),
        )

    def penalty(self, params: Params) -> float:
        h = params.vertices
        rough = np.sum(h * (self.roughness.quadratic @ h + 2 * self.roughness.linear[:, None]))
        narrow = np.trace(np.linalg.inv(params.ilr_cov))
        return float(self.smoothing * rough + 0.5 * self.weights.sum() * self.spread * narrow)
