"""Classes with many spectra each.

An observation holds a few classes, with one member of each. It is their mixture, up to a
brightness, a gain for each member and a Student's t for all that the library lacks:

    c = b Σ_j g_j p_j e_j + t_ν(0, s² Σ_e)      log b ~ N(log b₀, τ²)      log g_j ~ N(0, γ²)

The proportions are uniform on their face. s² is the `floor` plus the members' mean squared width,
times the mean of Σ p_j² on that face.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from bhmix.compute.backend import Array, xp
from bhmix.models.encoder import Encoder
from bhmix.models.likelihoods import Full
from bhmix.models.likelihoods.base import HEAVY_DOF
from bhmix.models.params import Parameters
from bhmix.models.priors import Sparse
from bhmix.space.components import Components

_NEARLY_NORMAL = 200.0  # degrees of freedom


class Bundles(NamedTuple):
    members: np.ndarray  # (member, k) scores
    classes: np.ndarray  # (member,)
    widths: np.ndarray  # (member,)
    floor: np.ndarray  # ()
    gain_sd: np.ndarray  # () γ
    brightness: np.ndarray  # () b₀
    combinations: np.ndarray  # (combination, slot) of members, by rising size and padded with −1
    chances: np.ndarray  # (combination,) over the prior's chance of its size
    tolerance: np.ndarray  # (2,) a large miss in the library, over its size; the data's noise
    shade: np.ndarray | None = None  # () the class that has no members, and takes the light's lack
    is_dark: np.ndarray | None = None  # (member,) whether its class could pass for shade

    @property
    def sizes(self) -> np.ndarray:
        return (self.combinations >= 0).sum(axis=1)

    @property
    def variances(self) -> np.ndarray:
        """(combination,) s². A dark member does not lower it, since shade does not either."""
        counted = self.combinations >= 0
        if self.is_dark is not None:
            lit = counted & ~self.is_dark[self.combinations]
            counted = np.where(lit.any(axis=1, keepdims=True), lit, counted)
        squares, sizes = counted * self.widths[self.combinations] ** 2, counted.sum(axis=1)
        return self.floor + 2 * squares.sum(axis=1) / (sizes * (sizes + 1))

    def prior_chances(self, params: Parameters) -> np.ndarray:
        return self.chances * cast(Sparse, params.prior).sizes[self.sizes - 1]

    def shaded(self, proportions: Array, brightness: Array) -> Array:
        """(..., m) the shares of the ground, if there is a class of shade. That gets 1 − b."""
        if self.shade is None:
            return proportions
        lit = xp.minimum(brightness, 1)[..., None]
        return lit * proportions + (1 - lit) * (np.arange(proportions.shape[-1]) == self.shade)

    def unexplained(self, misfit: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Whether a squared `misfit` is well past what a curve of that squared `size` may have."""
        return misfit > 4 * (self.tolerance[0] ** 2 * size + self.tolerance[1] ** 2)

    def sample_mixture(self, params: Parameters) -> tuple[Array, Array]:
        """The mixtures' scores and s, as NumPyro sites. `params` holds τ and the sizes' law."""
        import numpyro
        import numpyro.distributions as dist

        slots = jnp.ones(self.combinations.shape[1])
        which = numpyro.sample("combination", dist.Categorical(self.prior_chances(params)))
        picked = jnp.asarray(self.combinations)[which]
        parts = numpyro.sample("amounts", dist.Exponential(slots).to_event(1)) * (picked >= 0)
        parts /= parts.sum(axis=-1, keepdims=True)
        homes = jnp.eye(params.vertices.shape[1])[self.classes][picked]
        light = dist.LogNormal(np.log(self.brightness), params.brightness_sd)
        gains = numpyro.sample("gains", dist.LogNormal(0, self.gain_sd * slots).to_event(1))
        brightness = numpyro.sample("brightness", light)
        numpyro.deterministic(
            "proportions", self.shaded((parts[..., None] * homes).sum(axis=-2), brightness)
        )
        amounts = brightness[..., None] * gains * parts
        mixture = (amounts[..., None] * jnp.asarray(self.members)[picked]).sum(axis=-2)
        return mixture, jnp.sqrt(jnp.asarray(self.variances))[which][..., None]

    def draw(self, params: Parameters, n: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """The combinations (n,), and the amounts (n, slot) of their members."""
        which = rng.choice(len(self.chances), n, p=self.prior_chances(params))
        parts = rng.exponential(size=(n, self.combinations.shape[1])) * (
            self.combinations[which] >= 0
        )
        shade = rng.lognormal(np.log(self.brightness), params.brightness_sd or 0, (n, 1))
        gains = rng.lognormal(0, self.gain_sd, parts.shape)
        return which, shade * gains * parts / parts.sum(axis=1, keepdims=True)

    def mixtures(self, which: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """(..., k) scores."""
        return np.einsum("...s,...sk->...k", amounts, self.members[self.combinations[which]])

    def with_noise(
        self, params: Parameters, which: np.ndarray, amounts: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        noise = params.noise.draw(rng, np.sqrt(self.variances[which]), HEAVY_DOF, None)
        return self.mixtures(which, amounts) + noise


def stated_variances(encoder: Encoder, values: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """(n, band) of the curves, for a stated `sd` of the `values`. A gap takes its row's mean."""
    mixing = encoder.mixing
    slope = mixing.tangent(encoder.curves(values), values, mixing.grid.weights).slope
    variances = np.where(np.isnan(values), np.nan, sd / slope) ** 2
    return np.where(np.isnan(variances), np.nanmean(variances, axis=1, keepdims=True), variances)


def with_stated_noise(
    bundles: Bundles, params: Parameters, components: Components, variances: np.ndarray
) -> tuple[Parameters, float]:
    """With a Σ_e that adds the stated `variances` (band,) to a usual mixture's noise; and its ν.

    The learned Σ_e already holds the white noise that residuals show, so only the rest is added.
    That part is normal, which raises ν (Satterthwaite, 1946): small residuals cannot talk it down.
    """
    weights, learned = components.grid.weights, params.noise.cov
    further = np.maximum(variances - bundles.tolerance[1] ** 2 / weights.sum(), 0)
    projection, usual = (
        components.curves * weights,
        bundles.prior_chances(params) @ bundles.variances,
    )
    cov = learned + (projection * further) @ projection.T / usual
    share = np.trace(np.linalg.solve(cov, learned)) / len(cov)
    return params._replace(noise=Full(cov)), min(HEAVY_DOF / share**2, _NEARLY_NORMAL)
