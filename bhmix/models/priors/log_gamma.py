"""A Dirichlet law's Gamma numbers, on a scale where NUTS can follow concentrations near 0.01.

The logarithm of such a number has a left tail a hundred times as long as its right one. That tail
is shortened by a second logarithm. This file imports NumPyro.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import gammaln

from bhmix.compute.backend import Array


def lengthened(u: Array) -> Array:
    """The logarithms of the Gamma numbers."""
    return jnp.where(u > 0, u, -jnp.expm1(-jnp.minimum(u, 0)))


class ShortenedLogGamma(dist.Distribution):
    support = dist.constraints.real_vector

    def __init__(self, concentration: np.ndarray) -> None:
        self.concentration = concentration
        super().__init__((), concentration.shape)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        a, x = self.concentration, lengthened(value)
        return (a * x - jnp.exp(x) - gammaln(a) - jnp.minimum(value, 0)).sum(axis=-1)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        x = jax.random.loggamma(key, self.concentration, sample_shape + self.event_shape)
        return jnp.where(x > 0, x, -jnp.log1p(jnp.abs(x)))
