"""A mixture of ilr-normals, with the label summed out so that HMC still applies.

Each cluster bears an equal part of the ilr-normal's penalty, and its weight a count of one. A
scoring step is each cluster's own, followed by one in the logarithms of the weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bhmix.compute.backend import Array, block_diag, special, xp
from bhmix.compute.small import total
from bhmix.models.priors import normal
from bhmix.models.priors.base import PriorPenalty, Ratios
from bhmix.models.priors.normal import IlrNormal, LocalNormal
from bhmix.space.simplex import helmert

_DESCRIBED_DRAWS = 40  # which give a probability to 0.08 or better


class ClusterStatistics(NamedTuple):
    chance: Any  # (K, n) of each cluster
    weighted: normal.NormalStatistics  # (..., K, n), times that chance

    def of(self, cluster: int) -> normal.NormalStatistics:
        chance = self.chance[cluster] + 1e-300
        return normal.NormalStatistics._make(
            part[..., cluster, :] / chance for part in self.weighted
        )


class LocalClusters(NamedTuple):
    each: LocalNormal  # with the clusters on the axis before the last
    log_unit: Array  # (K, n) of each one's density, with its weight
    whole: LocalNormal  # with the moments of the mixture

    def _weigh(self, log_q: Array) -> tuple[Array, Array, Array]:
        """The energy, each cluster's chance (K, n) and its force (d, K, n)."""
        energies, forces = self.each.energy_and_force(Ratios(log_q[:, None], log_q, log_q))
        logs = self.log_unit - energies
        top = logs.max(axis=0)
        odds = xp.exp(logs - top)
        return -top - xp.log(total(odds)), odds / total(odds), forces

    def energy_and_force(self, at: Ratios) -> tuple[Array, Array]:
        energy, chances, forces = self._weigh(at.log_q)
        return energy, total(xp.moveaxis(chances * forces, 1, 0))

    def curvature(self, at: Ratios) -> Array:
        return total(xp.moveaxis(self._weigh(at.log_q)[1] * self.each.precision, 2, 0))

    def log_normaliser(self) -> Array:
        return xp.zeros_like(self.log_unit[0])

    def draw_defensive(self, normal: Array) -> Array:
        return self.whole.draw_defensive(normal)

    def log_defensive(self, at: Ratios) -> Array:
        return self.whole.log_defensive(at)

    def statistics(self, log_p: Array, centre: Array, at: Ratios) -> ClusterStatistics:
        chances, own = self._weigh(at.log_q)[1], self.whole.statistics(log_p, centre, at)
        return ClusterStatistics(
            chances, jax.tree.map(lambda part: part[..., None, :] * chances, own)
        )


class Clusters(NamedTuple):
    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    covs: np.ndarray  # (K, d, d)

    @classmethod
    def of(cls, weights: np.ndarray, each: list[IlrNormal]) -> "Clusters":
        return cls(weights, *map(xp.stack, zip(*each, strict=True)))

    @property
    def each(self) -> list[IlrNormal]:
        return list(map(IlrNormal, self.means, self.covs))

    @classmethod
    def guessed(cls, z: np.ndarray, weights: np.ndarray, spread: float) -> "Clusters":
        return cls.of(np.ones(1), [IlrNormal.guessed(z, weights, spread)])

    @property
    def blocks(self) -> tuple[str, ...]:
        return self._fields

    @property
    def size(self) -> int:
        return len(self.weights) * (self.each[0].size + 1)

    @property
    def reaches_faces(self) -> bool:
        return False

    @property
    def fields(self) -> dict[str, bool]:
        return {"cluster": False, "cluster_probability": False}

    def describe(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        some = draws[..., :: max(draws.shape[-1] // _DESCRIBED_DRAWS, 1)]
        z = np.log(np.maximum(some, 1e-37)).T @ helmert(len(draws))
        return self.labels(special.softmax(self.log_joint(z), axis=0).mean(axis=1))

    def labels(self, chances: np.ndarray) -> dict[str, np.ndarray]:
        """The `fields`, from each cluster's posterior probability (K, n)."""
        return {"cluster": chances.argmax(axis=0), "cluster_probability": chances.max(axis=0)}

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mean = self.weights @ self.means
        between = ((self.means - mean).T * self.weights) @ (self.means - mean)
        return mean, xp.tensordot(self.weights, self.covs, 1) + between

    @property
    def variance(self) -> float:
        return float(np.diag(self.moments()[1]).mean())

    def sample_proportions(self) -> Array:
        import numpyro
        import numpyro.distributions as dist

        each = dist.MultivariateNormal(jnp.asarray(self.means), jnp.asarray(self.covs))
        law = dist.MixtureSameFamily(dist.Categorical(jnp.asarray(self.weights)), each)
        basis = helmert(self.means.shape[1] + 1).T
        logs = jnp.matmul(numpyro.sample("z", law), basis, precision="highest")
        return numpyro.deterministic("proportions", jax.nn.softmax(logs))

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        counts = rng.multinomial(n, self.weights)
        z = [one.draw(rng, count) for one, count in zip(self.each, counts, strict=True)]
        return rng.permutation(np.vstack(z))

    def log_joint(self, z: np.ndarray) -> np.ndarray:
        """(K, ...) of each cluster and z (..., d)."""
        pairs = zip(np.log(self.weights), self.each, strict=True)
        return np.array([log_weight + one.log_density(z) for log_weight, one in pairs])

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return special.logsumexp(self.log_joint(z), axis=0)

    def localised(self) -> LocalClusters:
        local = [one.localised() for one in self.each]
        roots = xp.stack([xp.diagonal(one.root) for one in local])
        log_unit = xp.log(self.weights)[:, None] - xp.log(roots * np.sqrt(2 * np.pi)).sum(axis=-1)
        each = jax.tree.map(lambda *parts: xp.stack(parts, axis=-2), *local)
        return LocalClusters(each, log_unit, IlrNormal(*self.moments()).localised())

    def reordered(self, order: np.ndarray) -> "Clusters":
        return self.of(self.weights, [one.reordered(order) for one in self.each])

    def heaviest_first(self) -> "Clusters":
        return Clusters(*(part[np.argsort(-self.weights)] for part in self))

    def _part(self, prior_penalty: PriorPenalty, share: float = 1.0) -> PriorPenalty:
        return prior_penalty._replace(spread=prior_penalty.spread / len(self.weights) / share)

    def pooled_statistics(self, z: np.ndarray, weights: np.ndarray) -> ClusterStatistics:
        return self.statistics_of_members(z, special.softmax(self.log_joint(z), axis=0) * weights)

    def statistics_of_members(self, z: np.ndarray, weights: np.ndarray) -> ClusterStatistics:
        """Where `weights` (K, draw) say how much each draw belongs to each cluster."""
        chances = weights.sum(axis=1, keepdims=True) + 1e-12
        pairs = zip(self.each, weights / chances, strict=True)
        each = [one.pooled_statistics(z, own) for one, own in pairs]
        stacked = jax.tree.map(lambda *parts: np.stack(parts, axis=-2) * chances, *each)
        return ClusterStatistics(chances, stacked)

    def penalty(self, prior_penalty: PriorPenalty) -> float:
        narrow = sum(one.penalty(self._part(prior_penalty)) for one in self.each)
        return narrow - float(np.log(self.weights).sum()) / prior_penalty.n

    def updated(
        self,
        block: str,
        statistics: ClusterStatistics,
        share: np.ndarray,
        prior_penalty: PriorPenalty,
    ) -> "Clusters":
        totals = statistics.chance @ share + 1e-300
        if block == "weights":
            return self._replace(weights=special.softmax(np.log(prior_penalty.n * totals + 1)))
        each = [
            one.updated(
                block.removesuffix("s"),
                statistics.of(k),
                statistics.chance[k] * share / totals[k],
                self._part(prior_penalty, totals[k]),
            )
            for k, one in enumerate(self.each)
        ]
        return self.of(self.weights, each)

    def _split(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.weights)
        return step[:-count].reshape(count, -1), step[-count:]

    def stepped(self, step: np.ndarray, max_variance: float = np.inf) -> "Clusters":
        own, weights = self._split(step)
        each = [one.stepped(part, max_variance) for one, part in zip(self.each, own, strict=True)]
        return self.of(special.softmax(xp.log(self.weights) + weights), each)

    def scores(self, statistics: ClusterStatistics) -> np.ndarray:
        own = [
            statistics.chance[k] * one.scores(statistics.of(k)) for k, one in enumerate(self.each)
        ]
        return xp.vstack([*own, statistics.chance - self.weights[:, None]])

    def penalty_slope(self, prior_penalty: PriorPenalty) -> tuple[np.ndarray, np.ndarray]:
        slopes = [one.penalty_slope(self._part(prior_penalty)) for one in self.each]
        counted = len(self.weights) * self.weights / prior_penalty.n
        slopes.append((1 / prior_penalty.n - counted, xp.diag(counted)))
        gradients, curvatures = zip(*slopes, strict=True)
        return xp.concatenate(gradients), block_diag(*curvatures)

    def blocked(self, gradient: np.ndarray, prior_penalty: PriorPenalty) -> np.ndarray:
        pairs = zip(self.each, self._split(gradient)[0], strict=True)
        each = [one.blocked(own, prior_penalty) for one, own in pairs]
        return block_diag(*each, np.zeros((1, len(self.weights))))
