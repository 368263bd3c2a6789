"""Gaussian noise with a variance for each score."""

from bhmix.compute.backend import Array, program, xp
from bhmix.models.likelihoods.base import Moments, Noise, residual_variances


class Diagonal(Noise):
    @property
    def size(self) -> int:
        return len(self.cov)

    @staticmethod
    @program
    def best_cov(moments: Moments, vertices: Array, floor: float) -> Array:
        return xp.diag(xp.maximum(residual_variances(moments, vertices), floor))
