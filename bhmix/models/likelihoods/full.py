"""The paper's noise: Gaussian, with any covariance."""

import numpy as np

from bhmix.compute.backend import Array, program, xp
from bhmix.models.likelihoods.base import Moments, Noise


class Full(Noise):
    @property
    def size(self) -> int:
        return len(self.cov) * (len(self.cov) + 1) // 2

    @staticmethod
    @program
    def best_cov(moments: Moments, vertices: Array, floor: float) -> Array:
        half = moments.cp - 0.5 * vertices @ moments.pp
        values, vectors = xp.linalg.eigh(moments.cc - half @ vertices.T - vertices @ half.T)
        return (vectors * xp.maximum(values, floor)) @ vectors.T

    @staticmethod
    def squares(weighted: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return weighted @ scores

    @staticmethod
    def most_scores(n: int, m: int) -> float:
        return max(n // 10, m)  # each row of the covariance needs many observations
