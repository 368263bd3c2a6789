"""The NumPyro model: the definition that every faster density is tested against."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from bhmix.models.params import Parameters, Params
from bhmix.space.simplex import helmert


def mixture_model(
    params: Params,
    scores: ArrayLike | None = None,
    n_observations: int | None = None,
    scale: ArrayLike = 1.0,
    dof: float = math.inf,
) -> None:
    """The Bayes Hilbert mixture, for NumPyro's `MCMC` and `Predictive`.

    Give `scores` (n, k) to condition on them, or `n_observations` to simulate. The sites are
    "z" (n, m − 1), "proportions" (n, m) and "scores" (n, k). The noise of observation i is
    Student's t with `dof` degrees of freedom and the scale matrix scale_i² Σ_e; the defaults
    make it Gaussian.
    """
    if scores is not None:
        scores = jnp.asarray(scores)
        if scores.shape[1:] != params.vertices.shape[:1]:
            raise ValueError(
                f"The scores must have the shape (n, {len(params.vertices)}), not {scores.shape}."
            )
        n_observations = len(scores)
    if n_observations is None:
        raise ValueError("Give scores to condition on, or n_observations to simulate.")
    joint_model(Parameters.from_public(params), scores, n_observations, scale, dof)


def joint_model(
    params: Parameters, scores: ArrayLike | None, n: int, scale: ArrayLike, dof: float
) -> None:
    """`mixture_model` for any choice of prior and noise."""
    import numpyro

    vertices = jnp.asarray(params.vertices)
    with numpyro.plate("observation", n):
        z = numpyro.sample("z", params.prior.distribution())
        proportions = jax.nn.softmax(
            jnp.matmul(z, helmert(vertices.shape[1]).T, precision="highest")
        )
        numpyro.deterministic("proportions", proportions)
        mean = jnp.matmul(proportions, vertices.T, precision="highest")
        numpyro.sample("scores", params.noise.distribution(mean, scale, dof), obs=scores)
