"""The model in NumPyro: the definition that every faster density is tested against.

    p_i ~ prior      link(y_i) = s_i Hᵀ p_i + e_i

The mixing law gives the link, and the likelihood the law of e_i. This file imports NumPyro.
"""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from bhmix.compute.backend import Array
from bhmix.models import hyperpriors
from bhmix.models.specification import NO_UNKNOWNS, Likelihood, Specification, Unknowns, total_law


class Observed(dist.Distribution):
    """The law of the values (n, band), about their `mixture` and with the noise times `scale`."""

    support = dist.constraints.real_vector
    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]

    def __init__(self, likelihood: Likelihood, mixture: Array, scale: Array) -> None:
        self.likelihood, self.mixture, self.scale = likelihood, mixture, scale
        super().__init__(mixture.shape[:-1], likelihood.values.shape[1:])

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return jnp.asarray(self.likelihood.log_prob(value, self.mixture, self.scale))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        mixture = jnp.broadcast_to(self.mixture, sample_shape + self.mixture.shape)
        return self.likelihood.draw(key, mixture, self.scale)


def _sample_total(mean: float, sd: float) -> Array:
    """(n, 1) s, or a number if it is fixed."""
    if sd == 0:
        return mean
    return numpyro.sample("total", dist.LogNormal(*total_law(mean, sd)))[..., None]


def _sample_row_scale(dof: float) -> Array:
    if math.isinf(dof):
        return 1.0
    return numpyro.sample("precision", dist.Gamma(dof / 2, dof / 2))[..., None] ** -0.5


def unmixing_model(fitted: Specification, unknowns: Unknowns = NO_UNKNOWNS) -> None:
    """The sites are "proportions" and "observed", with those of any `unknowns`."""
    likelihood, vertices, prior, scale = (
        fitted.likelihood,
        fitted.vertices,
        fitted.prior,
        jnp.ones(1),
    )
    if unknowns.vertices is not None:
        vertices = hyperpriors.sample_vertices(fitted, unknowns.vertices)
    if unknowns.noise_factors:
        scale = hyperpriors.sample_noise_factors(unknowns.noise_factors)
    if unknowns.population is not None:
        prior = hyperpriors.sample_population(len(vertices), unknowns.population)

    with numpyro.plate("observation", len(likelihood.values)):
        if fitted.library is None:
            proportions = prior.sample_proportions()
            signal = proportions * fitted.signal_factors
            amounts = _sample_total(*fitted.total) * signal / signal.sum(axis=-1, keepdims=True)
            with jax.default_matmul_precision("highest"):
                mixture = fitted.mix(jnp.asarray(amounts), vertices)
            scale = scale * _sample_row_scale(fitted.row_dof)
        else:
            bundles, params = fitted.library
            mixture, scale = bundles.sample_mixture(params)
        numpyro.sample("observed", Observed(likelihood, mixture, scale), obs=likelihood.values)

    if fitted.neighbours is not None:
        neighbours, shape = fitted.neighbours
        neighbours.couple(proportions.reshape(*shape, -1))
