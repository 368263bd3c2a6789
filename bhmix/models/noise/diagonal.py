"""Gaussian noise with a variance for each score."""

import jax
import jax.numpy as jnp
from jax import Array

from bhmix.models.noise.base import Moments, Noise, residual_variances


class Diagonal(Noise):
    @property
    def size(self) -> int:
        return len(self.cov)

    @staticmethod
    @jax.jit
    def best_cov(moments: Moments, vertices: Array, floor: float) -> Array:
        return jnp.diag(jnp.maximum(residual_variances(moments, vertices), floor))
