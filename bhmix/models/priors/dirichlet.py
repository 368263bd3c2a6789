"""A Dirichlet law, whose density does not vanish on the faces of the simplex.

A concentration of 1 is uniform. Below that, the density grows without bound toward the faces and
corners, where pure samples and two-part mixtures lie. With c the geometric mean of the
concentrations a, the penalty is

    4 (c − log c) + Σ_j (log a_j − log c)² + n · spread · c

While vertices are sought the law is symmetric, since a mean would let a cluster of similar samples
pass for a pure one. A scoring step is then in log c.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, polygamma

from bhmix.compute.backend import Array, special, xp
from bhmix.compute.small import identity, total
from bhmix.models.priors.base import PriorPenalty, Ratios
from bhmix.space.simplex import helmert

# Below this range the posterior's tails grow too long for the sampler, and nothing else changes.
_RANGE = (0.1, 1000.0)
_PSEUDO_COUNT = 4.0  # toward the uniform law, worth about this many observations


class LocalDirichlet(NamedTuple):
    others: Array  # (d, n) the concentrations of all but the reference
    whole: Array  # (n,) the sum of all
    scale: Array  # (n,) of the logistic law that stands in for it
    log_beta: Array  # (n,)

    def energy_and_force(self, at: Ratios) -> tuple[Array, Array]:
        energy = -total(self.others * at.log_q) - self.whole * at.log_reference
        return energy, self.whole * at.parts - self.others

    def curvature(self, at: Ratios) -> Array:
        return self.whole * (identity(len(at.parts)) - at.parts[:, None]) * at.parts

    def log_normaliser(self) -> Array:
        return self.log_beta

    def draw_defensive(self, normal: Array) -> Array:
        return self.scale * (special.log_ndtr(normal) - special.log_ndtr(-normal))

    def log_defensive(self, at: Ratios) -> Array:
        x = xp.abs(at.log_q) / self.scale
        return -total(x + 2 * xp.log1p(xp.exp(-x)) + xp.log(self.scale))

    def statistics(self, log_p: Array, centre: Array, at: Ratios) -> Array:
        return log_p


def _penalty_and_gradient(
    log_a: np.ndarray, prior_penalty: PriorPenalty
) -> tuple[float, np.ndarray]:
    """For each observation, in the logarithms of the concentrations."""
    c, deviations = math.exp(log_a.mean()), log_a - log_a.mean()
    n, spread = prior_penalty.n, prior_penalty.spread
    value = (_PSEUDO_COUNT * (c - math.log(c)) + deviations @ deviations) / n + spread * c
    common = (_PSEUDO_COUNT * (c - 1) / n + spread * c) / len(log_a)
    return float(value), common + 2 * deviations / n


class Dirichlet(NamedTuple):
    concentration: np.ndarray  # (m,)

    @classmethod
    def guessed(cls, z: np.ndarray, weights: np.ndarray, spread: float) -> "Dirichlet":
        return cls(np.full(z.shape[1] + 1, 0.5))

    @property
    def blocks(self) -> tuple[str, ...]:
        return self._fields

    @property
    def size(self) -> int:
        return 1

    @property
    def reaches_faces(self) -> bool:
        return True

    @property
    def fields(self) -> dict[str, bool]:
        return {}

    def describe(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        a, basis = self.concentration, helmert(len(self.concentration))
        return (special.digamma(a) - special.digamma(a[0])) @ basis, (
            basis.T * polygamma(1, a)
        ) @ basis

    @property
    def variance(self) -> float:
        return float(polygamma(1, self.concentration).mean())

    def sample_proportions(self) -> Array:
        import numpyro
        import numpyro.distributions as dist

        p = numpyro.sample("proportions", dist.Dirichlet(jnp.asarray(self.concentration)))
        basis = helmert(len(self.concentration))
        numpyro.deterministic("z", jnp.matmul(jnp.log(p), basis, precision="highest"))
        return p

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        # A Gamma(a) number is a Gamma(a + 1) one times U^(1/a), and its logarithm cannot underflow.
        a, shape = self.concentration, (n, len(self.concentration))
        return (np.log(rng.gamma(a + 1, size=shape)) - rng.exponential(size=shape) / a) @ helmert(
            len(a)
        )

    def log_density(self, z: np.ndarray) -> np.ndarray:
        a = self.concentration
        log_p = log_softmax(z @ helmert(len(a)).T, axis=-1)
        return log_p @ a - self.localised().log_beta[0] + 0.5 * math.log(len(a))

    def localised(self) -> LocalDirichlet:
        a, m = self.concentration, len(self.concentration)
        others = np.arange(m - 1)[:, None] + (np.arange(m - 1)[:, None] >= np.arange(m))
        log_beta = special.gammaln(a).sum() - special.gammaln(a.sum())
        alike = a.sum(), xp.maximum(1 / a.min(), a.min() ** -0.5), log_beta
        return LocalDirichlet._make([a[others], *(np.ones(m) * each for each in alike)])

    def reordered(self, order: np.ndarray) -> "Dirichlet":
        return Dirichlet(self.concentration[order])

    def pooled_statistics(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        log_p = log_softmax(z @ helmert(len(self.concentration)).T, axis=1)
        return (weights @ log_p)[:, None]

    def penalty(self, prior_penalty: PriorPenalty) -> float:
        return _penalty_and_gradient(np.log(self.concentration), prior_penalty)[0]

    def updated(
        self, block: str, statistics: np.ndarray, share: np.ndarray, prior_penalty: PriorPenalty
    ) -> "Dirichlet":
        """Penalised maximum likelihood, from the mean of log p."""
        m, mean_log_p = len(self.concentration), statistics @ share
        design = np.ones((m, 1)) if prior_penalty.is_symmetric else np.eye(m)

        def cost(free: np.ndarray) -> tuple[float, np.ndarray]:
            a = np.exp(design @ free)
            penalty, gradient = _penalty_and_gradient(design @ free, prior_penalty)
            value = special.gammaln(a.sum()) - special.gammaln(a).sum() + a @ mean_log_p
            score = a * (special.digamma(a.sum()) - special.digamma(a) + mean_log_p)
            return penalty - value, (gradient - score) @ design

        start = np.log(self.concentration[: design.shape[1]])
        found = minimize(cost, start, jac=True, bounds=[np.log(_RANGE)] * len(start), tol=1e-12)
        return Dirichlet(np.exp(design @ found.x))

    def stepped(self, step: np.ndarray, max_variance: float = np.inf) -> "Dirichlet":
        return Dirichlet(xp.clip(self.concentration * xp.exp(step[0]), *_RANGE))

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        a, m = self.concentration[0], len(self.concentration)
        normaliser = m * (special.digamma(m * a) - special.digamma(a))
        return a * (normaliser + statistics.sum(axis=0, keepdims=True))

    def penalty_slope(self, prior_penalty: PriorPenalty) -> tuple[np.ndarray, np.ndarray]:
        a, weight = self.concentration[:1], _PSEUDO_COUNT / prior_penalty.n
        return weight * (1 - a) - prior_penalty.spread * a, xp.diag(
            (weight + prior_penalty.spread) * a
        )

    def blocked(self, gradient: np.ndarray, prior_penalty: PriorPenalty) -> np.ndarray:
        bound = xp.where(gradient[0] > 0, _RANGE[1], _RANGE[0])
        return np.ones((1, 1)) * (xp.abs(self.concentration[0] / bound - 1) < 1e-3)
