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
from jax.typing import ArrayLike

from bhmix.models.likelihoods.base import HEAVY_DOF
from bhmix.models.params import Parameters
from bhmix.models.priors import Sparse


class Bundles(NamedTuple):
    members: np.ndarray  # (member, k) scores
    classes: np.ndarray  # (member,)
    widths: np.ndarray  # (member,)
    floor: np.ndarray  # ()
    gain_sd: np.ndarray  # () γ
    brightness: np.ndarray  # () b₀
    combinations: np.ndarray  # (combination, slot) of members, by rising size and padded with −1
    chances: np.ndarray  # (combination,) among those of its size
    tolerance: np.ndarray  # (2,) a large miss in the library, over its size; the data's noise

    @property
    def sizes(self) -> np.ndarray:
        return (self.combinations >= 0).sum(axis=1)

    @property
    def variances(self) -> np.ndarray:
        """(combination,) s²"""
        squares = np.where(self.combinations >= 0, self.widths[self.combinations] ** 2, 0)
        return self.floor + 2 * squares.sum(axis=1) / (self.sizes * (self.sizes + 1))

    def prior_chances(self, params: Parameters) -> np.ndarray:
        return self.chances * cast(Sparse, params.prior).sizes[self.sizes - 1]

    def unexplained(self, misfit: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Whether a squared `misfit` is well past what a curve of that squared `size` may have."""
        return misfit > 4 * (self.tolerance[0] ** 2 * size + self.tolerance[1] ** 2)

    def model(self, params: Parameters, scores: ArrayLike | None, n: int) -> None:
        """The definition in NumPyro. `params` holds Σ_e, τ and the law of the sizes."""
        import numpyro
        import numpyro.distributions as dist

        slots = jnp.ones(self.combinations.shape[1])
        with numpyro.plate("observation", n):
            which = numpyro.sample("combination", dist.Categorical(self.prior_chances(params)))
            picked = jnp.asarray(self.combinations)[which]
            parts = numpyro.sample("amounts", dist.Exponential(slots).to_event(1)) * (picked >= 0)
            parts /= parts.sum(axis=-1, keepdims=True)
            homes = jnp.eye(params.vertices.shape[1])[self.classes][picked]
            numpyro.deterministic("proportions", (parts[..., None] * homes).sum(axis=-2))
            shade = dist.LogNormal(np.log(self.brightness), params.brightness_sd)
            gains = numpyro.sample("gains", dist.LogNormal(0, self.gain_sd * slots).to_event(1))
            amounts = numpyro.sample("brightness", shade)[..., None] * gains * parts
            mean = (amounts[..., None] * jnp.asarray(self.members)[picked]).sum(axis=-2)
            scale = jnp.sqrt(jnp.asarray(self.variances))[which]
            numpyro.sample(
                "scores", params.noise.distribution(mean, scale, HEAVY_DOF, None), obs=scores
            )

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
