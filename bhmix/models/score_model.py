"""The paper's model of principal component scores, in NumPyro. `joint` models the data's bands."""

import math

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bhmix.models.params import Parameters, Params
from bhmix.models.priors import Prior


def mixture_model(
    params: Params,
    scores: ArrayLike | None = None,
    n_observations: int | None = None,
    scale: ArrayLike = 1.0,
    dof: float = math.inf,
    brightness_sd: float | None = None,
    prior: Prior | None = None,
) -> None:
    """The Bayes Hilbert mixture, for NumPyro's `MCMC` and `Predictive`.

    Give `scores` (n, k) to condition on them, or `n_observations` to simulate. The sites are
    "z" (n, m − 1), "proportions" (n, m) and "scores" (n, k). The noise of observation i is
    Student's t with `dof` degrees of freedom and the scale matrix scale_i² Σ_e; the defaults
    make it Gaussian.

    With `mixing="linear"`, give the `brightness_sd` of the fit's `settings`. Each mixture is then
    multiplied by a brightness with a mean of 1, which shares the noise's tails and is integrated
    out. `prior=fit.prior` takes the place of the ilr-normal in `params`.

    It describes blind fits on scores, with no covariates, neighbours, recipes, gaps or noise by
    value. For any other fit it is another model than the fit's: use `Fit.model`.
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
    whole = Parameters.from_public(params)._replace(brightness_sd=brightness_sd)
    if prior is not None:
        whole = whole._replace(prior=prior)
    model_of_scores(whole, scores, n_observations, scale, dof)


def model_of_scores(
    params: Parameters,
    scores: ArrayLike | None,
    n: int,
    scale: ArrayLike,
    dof: float,
    excess: np.ndarray | None = None,
    factors: np.ndarray | None = None,
) -> None:
    """`mixture_model` for any prior and noise, `Observations.excess` and `Weights.factors`."""
    import numpyro

    vertices = jnp.asarray(params.vertices)
    with numpyro.plate("observation", n):
        shares = params.prior.sample_proportions()
        if factors is not None:
            shares = shares * factors / (shares * factors).sum(axis=-1, keepdims=True)
        mean = jnp.matmul(shares, vertices.T, precision="highest")
        shading = None if params.brightness_sd is None else params.brightness_sd * mean
        noise = params.noise.distribution(mean, scale, dof, shading, excess)
        numpyro.sample("scores", noise, obs=scores)
