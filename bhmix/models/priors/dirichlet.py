"""A Dirichlet law, whose density does not vanish on the faces of the simplex.

A concentration of 1 is uniform. Below that, the density grows without bound toward the faces and
corners, where pure samples and two-part mixtures lie. With c the geometric mean of the
concentrations a, the penalty is

    4 (c − log c) + Σ_j (log a_j − log c)² + n · spread · c

While vertices are sought the law is symmetric, since a mean would let a cluster of similar samples
pass for a pure one. A scoring step is then in log c.

Known sources that the bands confuse are tied to one concentration of at most 1. The law along a
line of equal mixtures is then even, and at least as wide as the uniform law's.
"""

import math
from typing import NamedTuple

import jax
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
_LEAST_SLACK = 1e-3  # of a tie, which keeps its stiffness finite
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


class _Concentrations(NamedTuple):
    concentration: np.ndarray  # (m,)


class Dirichlet(_Concentrations):
    names: list[str] | None = (
        None  # of the parts in `Fit.prior`, so that another fit can match them
    )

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

        from bhmix.models.priors.log_gamma import ShortenedLogGamma, lengthened

        a = self.concentration
        if self.has_spikes:
            log_p = jax.nn.log_softmax(
                lengthened(numpyro.sample("log_gamma", ShortenedLogGamma(a)))
            )
            p = numpyro.deterministic("proportions", jnp.exp(log_p))
        else:
            log_p = jnp.log(p := numpyro.sample("proportions", dist.Dirichlet(jnp.asarray(a))))
        numpyro.deterministic("z", jnp.matmul(log_p, helmert(len(a)), precision="highest"))
        return p

    @property
    def has_spikes(self) -> bool:
        """Whether some stated concentration is too small for NUTS on the simplex itself."""
        a = self.concentration
        return isinstance(a, np.ndarray) and bool(a.min() < 0.99 * _RANGE[0])

    def sites_at(self, p: np.ndarray) -> dict[str, np.ndarray]:
        """The values of the sites that give these proportions."""
        if not self.has_spikes:
            return {"proportions": p}
        logs = np.log(p * self.concentration.sum())
        return {"log_gamma": np.where(logs > 0, logs, -np.log1p(np.abs(logs)))}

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
        m, mean_log_p, ties = (
            len(self.concentration),
            np.asarray(statistics @ share),
            prior_penalty.ties,
        )
        design = np.ones((m, 1)) if prior_penalty.is_symmetric else np.eye(m)
        start = np.log(self.concentration[: design.shape[1]])
        bounds, stiffness = [np.log(_RANGE)] * len(start), np.zeros((len(start), len(start)))
        if ties is not None:  # the last parameter is the logarithm of the common concentration
            design, start = np.eye(m, m + 1), np.append(start, min(start.mean(), 0))
            gaps = np.column_stack([np.eye(m), -np.ones(m)])
            stiffness = gaps.T * (ties / (1 + _LEAST_SLACK - ties)) @ gaps
            bounds.append(np.log([_RANGE[0], 1]))

        def cost(free: np.ndarray) -> tuple[float, np.ndarray]:
            a, pull = np.exp(design @ free), stiffness @ free
            penalty, gradient = _penalty_and_gradient(design @ free, prior_penalty)
            value = special.gammaln(a.sum()) - special.gammaln(a).sum() + a @ mean_log_p
            score = a * (special.digamma(a.sum()) - special.digamma(a) + mean_log_p)
            return penalty - value + free @ pull / 2, (gradient - score) @ design + pull

        found = minimize(cost, start, jac=True, bounds=bounds, tol=1e-12)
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
