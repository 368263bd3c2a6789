"""Mixtures that are seen band by band, with noise from a `VarianceLaw`.

    curve_i = Σ_j a_ij v_j + (what the mixing law ignores)      a_i = s_i p_i

The total s_i is 1, or normal, or free. The values scatter about the curve as Student's t, all of an
observation's with one Gamma factor on their precision. Counts are negative binomial.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bhmix.compute.backend import Array
from bhmix.models.likelihoods.variance_law import Stated, VarianceLaw
from bhmix.models.mixing import MixingLaw
from bhmix.models.priors import Prior


class Sources(NamedTuple):
    curves: np.ndarray  # (m, band) as the data show them
    ignored: np.ndarray  # (j, band) of which any amount may be added
    total: np.ndarray  # () the mean of s
    total_sd: np.ndarray  # () 0 if s is fixed, and infinite if it is free
    inflation: np.ndarray  # () of the amounts' variance, by noise that bands have in common

    @property
    def columns(self) -> np.ndarray:
        return np.vstack([self.curves, self.ignored])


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
                numpyro.sample("trust", dist.Gamma(law.row_dof / 2, law.row_dof / 2))[:, None]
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
