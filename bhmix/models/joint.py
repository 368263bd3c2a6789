"""The NumPyro model: the definition that every faster density is tested against."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from bhmix.compute.backend import Array
from bhmix.models.likelihoods.variance_law import Stated, VarianceLaw
from bhmix.models.mixing import MixingLaw
from bhmix.models.params import Parameters, Params
from bhmix.models.priors import Prior
from bhmix.models.sources import Sources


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
    joint_model(whole, scores, n_observations, scale, dof)


def joint_model(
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


def _expected(mixing: MixingLaw, curves: Array, values: np.ndarray, law: VarianceLaw) -> Array:
    """The counts that `curves` give."""
    if mixing.geometry is None:
        return curves * mixing.residual_unit * law.exposure
    alpha = mixing.geometry
    logs = jnp.log(jnp.maximum(1 + alpha * curves, 1e-9)) / alpha if alpha else curves
    return jax.nn.softmax(logs + np.log(law.exposure)) * (values @ law.exposure)[:, None]


def band_model(
    mixing: MixingLaw,
    sources: Sources,
    law: VarianceLaw,
    prior: Prior,
    values: np.ndarray,
    stated: Stated,
    variance: np.ndarray,
) -> None:
    """The definition in NumPyro, for complete rows.

    The `variance` of values that are not counts is the law's at the fit. Letting it follow each
    draw would read the proportions from the size of the noise, which no law is good enough for.
    """
    import numpyro
    import numpyro.distributions as dist

    free = dist.ImproperUniform(dist.constraints.real, (), (len(sources.ignored),))
    with numpyro.plate("observation", len(values)):
        amounts = prior.sample_proportions()
        if np.isinf(sources.total_sd):
            spread = dist.LogNormal(np.log(sources.total), 5.0)
            amounts *= numpyro.sample("total", spread)[:, None]
        elif sources.total_sd > 0:
            amounts *= numpyro.sample("total", dist.Normal(sources.total, sources.total_sd))[
                :, None
            ]
        curves = amounts @ sources.curves
        if law.is_counts:
            mean = _expected(mixing, curves, values, law)
            excess = law.weight("mean") - 1 + law.weight("square") * mean
            is_plain = law.used == ["mean"] and law.weight("mean") == 1
            counts = dist.Poisson(mean) if is_plain else dist.NegativeBinomial2(mean, mean / excess)
            numpyro.sample("values", counts.to_event(1), obs=(values * law.exposure).round())
            return
        if len(sources.ignored):
            curves += numpyro.sample("ignored", free) @ sources.ignored
        sd = np.sqrt(variance * sources.inflation)
        if np.isfinite(law.row_dof):
            sd /= (
                numpyro.sample("precision_scale", dist.Gamma(law.row_dof / 2, law.row_dof / 2))[
                    :, None
                ]
                ** 0.5
            )
        noise = dist.Normal(curves, sd)
        if np.isfinite(law.value_dof):
            noise = dist.StudentT(law.value_dof, curves, sd)
        logs = noise.log_prob(mixing.whole_curves(values))
        if stated.limit is not None:
            below = ~np.isnan(stated.limit)
            limits = mixing.whole_curves(np.where(below, stated.limit, values))
            logs = jnp.where(below, jax.scipy.special.log_ndtr((limits - curves) / sd), logs)
        numpyro.factor("values", logs.sum(axis=1))
