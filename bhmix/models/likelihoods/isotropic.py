"""Gaussian noise with one variance for all the scores."""

import numpy as np

from bhmix.compute.backend import Array, program, xp
from bhmix.models.likelihoods.base import Moments, Noise, residual_variances


class Isotropic(Noise):
    @property
    def size(self) -> int:
        return 1

    @staticmethod
    @program
    def best_cov(moments: Moments, vertices: Array, floor: float) -> Array:
        variance = residual_variances(moments, vertices).mean()
        return xp.maximum(variance, floor) * np.eye(len(vertices))
