"""A law with mass on every face of the simplex, so that a part can be exactly zero.

An observation holds s parts, with the probability `sizes[s − 1]`. Which they are has a probability
in proportion to the product of their `odds`. On that face the proportions are uniform.

The penalty is that of three more observations, whose sizes follow a geometric law, and of a gamma
prior on the odds, under which look-alikes share their odds. A scoring step is in the logarithms of
the sizes and of the odds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln, softmax

from bhmix.compute.backend import Array, block_diag, special, xp
from bhmix.models.priors.base import PriorPenalty
from bhmix.space.simplex import helmert, ilr, ilr_inverse

_PSEUDO_COUNT = 3.0  # observations
_FEWER = 0.7  # how much less likely one more part is, before any observation is seen
_ODDS_SHAPE = 0.25  # of the gamma prior, whose mean is 1
_ABSENT = 1e-20  # stands for zero in z, which has no such value
_TRACE = 1e-3  # likewise for its moments


class SparseStatistics(NamedTuple):
    size: np.ndarray  # (m, n) the probability of each number of parts
    present: np.ndarray  # (m, n)


def statistics(present: np.ndarray) -> SparseStatistics:
    """Of draws (draw, m, n)."""
    sizes = present.sum(axis=1, keepdims=True) == np.arange(present.shape[1])[:, None] + 1
    return SparseStatistics(sizes.mean(axis=0), present.mean(axis=0))


def _subset_sums(odds: np.ndarray) -> np.ndarray:
    """(m + 1, m + 1, ...) at [j, s], the products of all s parts from j on, summed."""
    last = np.zeros((len(odds) + 1, *odds.shape[1:]))
    last[0] = 1
    rows = [last]
    for own in odds[::-1]:
        rows.append(rows[-1] + own * xp.roll(rows[-1], 1, axis=0))
    return xp.stack(rows[::-1])


def _inclusion(odds: np.ndarray) -> np.ndarray:
    """(part, size) the probability that a part is among so many."""
    without = _subset_sums(odds[:, None] * (1 - np.eye(len(odds))))[0, :-1].T
    return odds[:, None] * without / _subset_sums(odds)[0, 1:]


def _are_present(z: np.ndarray) -> np.ndarray:
    """(..., m) the parts that lie well above what stands for zero."""
    return ilr_inverse(z) > 1e5 * _ABSENT


def _pseudo_counts(m: int) -> np.ndarray:
    """(m,) of each size."""
    return _PSEUDO_COUNT * softmax(np.arange(m) * np.log(_FEWER))


class Sparse(NamedTuple):
    sizes: np.ndarray  # (m,)
    odds: np.ndarray  # (m,)

    @classmethod
    def default(cls, m: int) -> "Sparse":
        return cls(_pseudo_counts(m) / _PSEUDO_COUNT, np.ones(m))

    @classmethod
    def guessed(cls, z: np.ndarray, weights: np.ndarray, spread: float) -> "Sparse":
        m = z.shape[1] + 1
        sizes = (ilr_inverse(z) > 0.1 / m + 0.02).sum(axis=1)
        counts = np.bincount(np.maximum(sizes - 1, 0), weights / weights.sum(), m)
        return cls(0.8 * counts + 0.2 / m, np.ones(m))

    @property
    def blocks(self) -> tuple[str, ...]:
        return self._fields

    @property
    def size(self) -> int:
        return 2 * len(self.odds)

    @property
    def reaches_faces(self) -> bool:
        return True

    @property
    def fields(self) -> dict[str, bool]:
        return {"presence": True}

    def describe(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return {"presence": (draws > 0).mean(axis=-1).T}

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        z = ilr(np.maximum(ilr_inverse(self.draw(np.random.default_rng(0), 2000)), _TRACE))
        return z.mean(axis=0), np.atleast_2d(np.cov(z.T))

    @property
    def variance(self) -> float:
        return float(np.diag(self.moments()[1]).mean())

    def log_by_size(self) -> np.ndarray:
        """(m,) the log density on a face of 1, ..., m parts, less the logs of their odds."""
        return xp.log(self.sizes / _subset_sums(self.odds)[0, 1:]) + gammaln(
            np.arange(len(self.odds)) + 1
        )

    def _chances(self) -> np.ndarray:
        """(m, m + 1) at [j, s], that part j is present if s of the parts from j on are."""
        sums = _subset_sums(self.odds)
        chances = self.odds[:, None] * sums[1:, :-1] / np.maximum(sums[:-1, 1:], 1e-300)
        return np.pad(np.minimum(chances, 1), ((0, 0), (1, 0)))

    def _chances_in_turn(self) -> np.ndarray:
        """(m, m + 1) at [j, c], that part j is present if c of the parts before it are."""
        m, sums = len(self.odds), _subset_sums(self.odds)
        by_size = np.concatenate([[0], self.sizes / sums[0, 1:], np.zeros(m + 1)])
        onward = sums @ by_size[np.arange(m + 1)[:, None] + np.arange(m + 2)]
        return np.minimum(self.odds[:, None] * onward[1:, 1:] / (onward[:-1, :-1] + 1e-300), 1)

    def sample_proportions(self) -> Array:
        """The sites are "present_j" for each part, "size", "amounts" and "proportions".

        Any one part can come or go while the others stay, as a Gibbs sampler needs.
        """
        import numpyro
        import numpyro.distributions as dist

        size, present = jnp.zeros((), int), []
        for j, chances in enumerate(jnp.asarray(self._chances_in_turn())):
            present.append(numpyro.sample(f"present_{j}", dist.Bernoulli(chances[size])))
            size += present[-1]
        numpyro.deterministic("size", size - 1)
        amounts = numpyro.sample("amounts", dist.Exponential(jnp.ones(len(present))).to_event(1))
        amounts *= (
            jnp.stack(jnp.broadcast_arrays(*present), axis=-1) + _ABSENT * (size == 0)[..., None]
        )
        return numpyro.deterministic("proportions", amounts / amounts.sum(-1, keepdims=True))

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        m = len(self.odds)
        left, amounts = 1 + rng.choice(m, n, p=self.sizes), rng.exponential(size=(n, m))
        for j, chances in enumerate(self._chances()):
            present = rng.random(n) < chances[left]
            amounts[~present, j], left = _ABSENT, left - present
        return np.log(amounts) @ helmert(m)

    def reordered(self, order: np.ndarray) -> "Sparse":
        return self._replace(odds=self.odds[order])

    def log_density(self, z: np.ndarray) -> np.ndarray:
        present = _are_present(z)
        return self.log_by_size()[present.sum(axis=-1) - 1] + present @ np.log(self.odds)

    def pooled_statistics(self, z: np.ndarray, weights: np.ndarray) -> SparseStatistics:
        present = _are_present(z)
        sizes = np.bincount(present.sum(axis=1) - 1, weights, len(self.odds))
        return SparseStatistics(sizes[:, None], (weights @ present)[:, None])

    def penalty(self, prior_penalty: PriorPenalty) -> float:
        on_odds = _ODDS_SHAPE * (self.odds - 1 - np.log(self.odds)).sum()
        on_sizes = -_pseudo_counts(len(self.odds)) @ np.log(self.sizes)
        return float(on_odds + on_sizes) / prior_penalty.n

    def updated(
        self,
        block: str,
        statistics: SparseStatistics,
        share: np.ndarray,
        prior_penalty: PriorPenalty,
    ) -> "Sparse":
        sizes, present = (prior_penalty.n * part @ share for part in statistics)
        if block == "sizes":
            counts = sizes + _pseudo_counts(len(sizes))
            return self._replace(sizes=counts / counts.sum())

        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            odds = np.exp(logs)
            value = sizes @ np.log(_subset_sums(odds)[0, 1:]) - present @ logs
            slope = _inclusion(odds) @ sizes - present
            return value + _ODDS_SHAPE * (odds - logs).sum(), slope + _ODDS_SHAPE * (odds - 1)

        limits = [(-10, 10)] * len(sizes)
        return self._replace(
            odds=np.exp(minimize(cost, np.log(self.odds), jac=True, bounds=limits).x)
        )

    def stepped(self, step: np.ndarray, max_variance: float = np.inf) -> "Sparse":
        sizes, odds = xp.split(step, 2)
        return Sparse(special.softmax(xp.log(self.sizes) + sizes), self.odds * xp.exp(odds))

    def scores(self, statistics: SparseStatistics) -> np.ndarray:
        size, present = statistics
        return xp.vstack([size - self.sizes[:, None], present - _inclusion(self.odds) @ size])

    def penalty_slope(self, prior_penalty: PriorPenalty) -> tuple[np.ndarray, np.ndarray]:
        counts, expected = _pseudo_counts(len(self.odds)), _PSEUDO_COUNT * self.sizes
        gradient = xp.append(counts - expected, _ODDS_SHAPE * (1 - self.odds))
        # A rare size has a count that the scores' variance understates.
        curvature = block_diag(xp.diag(counts + expected), _ODDS_SHAPE * xp.diag(1 + self.odds) / 2)
        return gradient / prior_penalty.n, curvature / prior_penalty.n

    def blocked(self, gradient: np.ndarray, prior_penalty: PriorPenalty) -> np.ndarray:
        return np.zeros((0, self.size))
