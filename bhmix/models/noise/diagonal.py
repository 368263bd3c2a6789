"""Gaussian noise with a variance for each score."""

from bhmix.models.noise.base import Moments, Noise, residual_variances
from bhmix.space.backend import Array, program, xp


class Diagonal(Noise):
    @property
    def size(self) -> int:
        return len(self.cov)

    @staticmethod
    @program
    def best_cov(moments: Moments, vertices: Array, floor: float) -> Array:
        return xp.diag(xp.maximum(residual_variances(moments, vertices), floor))
