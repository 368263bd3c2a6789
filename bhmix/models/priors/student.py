"""Student's t in ilr coordinates: the prior of a narrow design. A sample may lie in its tails.

It is read from recipes, and EM never moves it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bhmix.compute.backend import Array, xp
from bhmix.models.likelihoods.base import HEAVY_DOF
from bhmix.models.priors.base import Ratios
from bhmix.models.priors.normal import IlrNormal, LocalNormal
from bhmix.space.simplex import helmert

_DEFENSIVE_SCALE = 3.0  # times the scale, for the normal law that stands in for it


class LocalStudent(NamedTuple):
    normal: LocalNormal

    def energy_and_force(self, at: Ratios) -> tuple[Array, Array]:
        (half_square, force), tail = self.normal.energy_and_force(at), HEAVY_DOF + len(at.log_q)
        energy = tail / 2 * xp.log1p(2 * half_square / HEAVY_DOF)
        return energy, force * tail / (HEAVY_DOF + 2 * half_square)

    def curvature(self, at: Ratios) -> Array:
        half_square = self.normal.energy_and_force(at)[0]
        return self.normal.precision * (HEAVY_DOF + len(at.log_q)) / (HEAVY_DOF + 2 * half_square)

    def log_normaliser(self) -> Array:
        d = len(self.normal.mean)
        excess = (
            math.lgamma(HEAVY_DOF / 2)
            - math.lgamma((HEAVY_DOF + d) / 2)
            + d / 2 * math.log(HEAVY_DOF / 2)
        )
        return self.normal.log_normaliser() + excess

    def _wider(self) -> LocalNormal:
        mean, precision, root = self.normal
        return LocalNormal(mean, precision / _DEFENSIVE_SCALE**2, root * _DEFENSIVE_SCALE)

    def draw_defensive(self, normal: Array) -> Array:
        return self._wider().draw_defensive(normal)

    def log_defensive(self, at: Ratios) -> Array:
        return self._wider().log_defensive(at)

    def statistics(self, log_p: Array, centre: Array, at: Ratios) -> Any:
        return self.normal.statistics(log_p, centre, at)


class IlrStudent(IlrNormal):
    """Its `cov` is the scale matrix."""

    __slots__ = ()

    def sample_proportions(self) -> Array:
        import numpyro
        from numpyro.distributions import MultivariateStudentT

        law = MultivariateStudentT(HEAVY_DOF, jnp.asarray(self.mean), jnp.linalg.cholesky(self.cov))
        logs = jnp.matmul(
            numpyro.sample("z", law), helmert(len(self.mean) + 1).T, precision="highest"
        )
        return numpyro.deterministic("proportions", jax.nn.softmax(logs))

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.mean + (super().draw(rng, n) - self.mean) * np.sqrt(
            HEAVY_DOF / rng.chisquare(HEAVY_DOF, (n, 1))
        )

    def log_density(self, z: np.ndarray) -> np.ndarray:
        from scipy.stats import multivariate_t  # whose import is a quarter of bhmix's

        return multivariate_t(self.mean, self.cov, HEAVY_DOF).logpdf(z)

    def localised(self) -> Any:
        return LocalStudent(super().localised())

    def distances(self, z: np.ndarray) -> np.ndarray:
        """(n,) the mean square of the standardised coordinates."""
        return np.mean(
            np.linalg.solve(np.linalg.cholesky(self.cov), (z - self.mean).T) ** 2, axis=0
        )
