"""Gaussian noise with one variance for all the scores."""

import jax
import jax.numpy as jnp
from jax import Array

from bhmix.models.noise.base import Moments, Noise, residual_variances


class Isotropic(Noise):
    @property
    def size(self) -> int:
        return 1

    @staticmethod
    @jax.jit
    def best_cov(moments: Moments, vertices: Array, floor: float) -> Array:
        variance = residual_variances(moments, vertices).mean()
        return jnp.maximum(variance, floor) * jnp.eye(len(vertices))
