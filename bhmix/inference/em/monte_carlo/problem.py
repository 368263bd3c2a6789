"""What a fit maximises: the data, their weights and the penalties."""

from typing import NamedTuple

import numpy as np

from bhmix.models.likelihoods import Noise
from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import Prior
from bhmix.models.priors.base import PriorPenalty

# The brightness has the penalty ½ (this / τ)², as if one more observation were this far off.
# It keeps τ from sliding to 0 where noise would explain as much.
USUAL_BRIGHTNESS_SD = 0.03
UNBOUND_BRIGHTNESS_SD = 3.0  # which is held where the totals are known to be free
WIDEST_BRIGHTNESS_SD = 100.0  # as good as free


class Roughness(NamedTuple):
    """The roughness of the curve with scores h is hᵀ D h + 2 bᵀ h, up to a constant.

    The linear term comes from centring the scores.
    """

    quadratic: np.ndarray  # D (k, k)
    linear: np.ndarray  # b (k,)


class ScoreProblem(NamedTuple):
    """Maximise Σ weight_i log p(c_i) − smoothing Σ roughness(h_j) − n · the prior's penalty."""

    observations: Observations
    weights: np.ndarray  # (n,) how many observations each stands for; n is their sum
    noise: type[Noise]
    prior: type[Prior]
    spread: float
    smoothing: float
    roughness: Roughness
    noise_floor: float  # the least variance, which keeps noise-free data finite
    known: np.ndarray  # (k, j) the first j vertices, which stay fixed
    max_variance: float  # the prior's largest variance in any direction
    has_brightness: bool = False
    recipes: np.ndarray | None = None  # (n, m) the proportions that are known, and NaN elsewhere
    held_noise: Noise | None = None  # where it is known better than the scores could tell
    held_brightness_sd: float | None = None

    @property
    def has_recipe(self) -> np.ndarray:
        """(n,)"""
        if self.recipes is None:
            return np.zeros(len(self.weights), dtype=bool)
        return ~np.isnan(self.recipes[:, 0])

    @property
    def prior_penalty(self) -> PriorPenalty:
        return PriorPenalty(self.spread, self.max_variance, self.weights.sum())

    def take(self, rows: np.ndarray, weights: np.ndarray | None = None) -> "ScoreProblem":
        """Some rows, weighted to stand for all of them."""
        weights = self.weights[rows] if weights is None else weights
        return self._replace(
            observations=self.observations.take(rows),
            recipes=None if self.recipes is None else self.recipes[rows],
            weights=weights * (self.weights.sum() / weights.sum()),
        )

    def penalty(self, params: Parameters) -> float:
        h = params.vertices
        rough = np.sum(h * (self.roughness.quadratic @ h + 2 * self.roughness.linear[:, None]))
        narrow = self.weights.sum() * params.prior.penalty(self.prior_penalty)
        if params.brightness_sd is not None:
            narrow += 0.5 * (USUAL_BRIGHTNESS_SD / params.brightness_sd) ** 2
        return float(self.smoothing * rough + narrow)
