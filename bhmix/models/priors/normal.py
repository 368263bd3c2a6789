"""The paper's prior: z = ilr(p) ~ N(μ, Σ_p), with the penalty (spread / 2) tr Σ_p⁻¹.

A scoring step (a, S) takes μ to μ + L a and Σ_p to L exp(S) Lᵀ, where L Lᵀ = Σ_p.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bhmix.compute.backend import Array, block_diag, is_jax, program, xp
from bhmix.compute.small import matvec, total
from bhmix.models.priors.base import PriorPenalty, Ratios
from bhmix.space.simplex import helmert

UNIFORM_VARIANCE = 1.64  # of an ilr coordinate under the uniform law: π² / 6


class NormalStatistics(NamedTuple):
    centre: Any  # (m, n)
    offset: Any  # (m, n) log p − centre
    square: Any  # (m, m, n) of the offset

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of log p."""
        return self.centre + self.offset, self.square - self.offset[:, None] * self.offset


class LocalNormal(NamedTuple):
    mean: Array  # (d, n)
    precision: Array  # (d, d, n)
    root: Array  # (d, d, n) triangular, of the covariance

    def energy_and_force(self, at: Ratios) -> tuple[Array, Array]:
        deviation = at.log_q - self.mean
        force = matvec(self.precision, deviation)
        return 0.5 * total(deviation * force), force

    def curvature(self, at: Ratios) -> Array:
        return self.precision

    def log_normaliser(self) -> Array:
        log_det = xp.log(xp.diagonal(self.root)).sum(axis=-1)
        return log_det + 0.5 * len(self.mean) * math.log(2 * math.pi)

    def draw_defensive(self, normal: Array) -> Array:
        return self.mean + matvec(self.root, normal)

    def log_defensive(self, at: Ratios) -> Array:
        return -self.energy_and_force(at)[0] - self.log_normaliser()

    def statistics(self, log_p: Array, centre: Array, at: Ratios) -> NormalStatistics:
        offset = log_p - centre
        return NormalStatistics(centre, offset, offset[:, None] * offset)


@functools.cache
def symmetric_basis(d: int) -> np.ndarray:
    """(d (d + 1) / 2, d, d) orthonormal symmetric matrices."""
    rows, columns = np.triu_indices(d)
    basis, index = np.zeros((len(rows), d, d)), np.arange(len(rows))
    basis[index, rows, columns] = basis[index, columns, rows] = np.where(
        rows == columns, 1, 0.5**0.5
    )
    return basis


@functools.cache
def _to_ratios(m: int) -> np.ndarray:
    """(reference, d, d) from z to the other parts' log-ratios."""
    basis = helmert(m)
    return np.array([np.delete(basis - row, r, axis=0) for r, row in enumerate(basis)])


@program
def update_cov(z: Array, zz: Array, mean: Array, prior_penalty: PriorPenalty) -> Array:
    """Σ_p = E[(z − μ)(z − μ)ᵀ] + spread · I, with no variance over the widest."""
    cross = xp.outer(z - 0.5 * mean, mean)
    values, vectors = xp.linalg.eigh(zz - cross - cross.T)
    return (
        vectors * xp.clip(values + prior_penalty.spread, 1e-10, prior_penalty.max_variance)
    ) @ vectors.T


class IlrNormal(NamedTuple):
    mean: np.ndarray  # μ (d,)
    cov: np.ndarray  # Σ_p (d, d)

    @classmethod
    def standard(cls, m: int) -> "IlrNormal":
        return cls(np.zeros(m - 1), np.eye(m - 1))

    @classmethod
    def guessed(cls, z: np.ndarray, weights: np.ndarray, spread: float) -> "IlrNormal":
        cov = np.atleast_2d(np.cov(z.T, aweights=weights)) + max(spread, 0.05) * np.eye(z.shape[1])
        return cls(np.average(z, axis=0, weights=weights), cov)

    @property
    def blocks(self) -> tuple[str, ...]:
        return self._fields

    @property
    def size(self) -> int:
        return len(self.mean) * (len(self.mean) + 3) // 2

    @property
    def reaches_faces(self) -> bool:
        return False

    @property
    def fields(self) -> dict[str, bool]:
        return {}

    def describe(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.cov

    @property
    def variance(self) -> float:
        return float(np.diag(self.cov).mean())

    def sample_proportions(self) -> Array:
        import numpyro
        from numpyro.distributions import MultivariateNormal

        z = numpyro.sample("z", MultivariateNormal(jnp.asarray(self.mean), jnp.asarray(self.cov)))
        logs = jnp.matmul(z, helmert(len(self.cov) + 1).T, precision="highest")
        return numpyro.deterministic("proportions", jax.nn.softmax(logs))

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return rng.multivariate_normal(self.mean, self.cov, n, method="cholesky")

    def log_density(self, z: np.ndarray) -> np.ndarray:
        inverse_root = np.linalg.inv(np.linalg.cholesky(self.cov))
        white = (z - self.mean) @ inverse_root.T
        unit = np.log(np.diag(inverse_root) / math.sqrt(2 * math.pi)).sum()
        return unit - 0.5 * np.einsum("...a,...a->...", white, white)

    def localised(self) -> LocalNormal:
        ratios = _to_ratios(len(self.mean) + 1)
        cov = ratios @ self.cov @ ratios.swapaxes(1, 2)
        tables = ratios @ self.mean, xp.linalg.inv(cov), xp.linalg.cholesky(cov)
        return LocalNormal._make(xp.moveaxis(table, 0, -1) for table in tables)

    def reordered(self, order: np.ndarray) -> "IlrNormal":
        basis = helmert(len(order))
        rotation = basis.T @ basis[order]
        return IlrNormal(rotation @ self.mean, rotation @ self.cov @ rotation.T)

    def pooled_statistics(self, z: np.ndarray, weights: np.ndarray) -> NormalStatistics:
        basis, mean = helmert(len(self.mean) + 1), weights @ z
        cov = basis @ (((z - mean).T * weights) @ (z - mean)) @ basis.T
        centre = (basis @ mean)[:, None]
        return NormalStatistics(centre, np.zeros_like(centre), cov[..., None])

    def penalty(self, prior_penalty: PriorPenalty) -> float:
        return 0.5 * prior_penalty.spread * float(np.trace(np.linalg.inv(self.cov)))

    def updated(
        self,
        block: str,
        statistics: NormalStatistics,
        share: np.ndarray,
        prior_penalty: PriorPenalty,
    ) -> "IlrNormal":
        (log_p, log_p_cov), basis = statistics.moments(), helmert(len(self.mean) + 1)
        z = basis.T @ log_p
        if block == "mean":
            return self._replace(mean=z @ share)
        zz = (z * share) @ z.T + basis.T @ (log_p_cov @ share) @ basis
        return self._replace(cov=update_cov(z @ share, zz, self.mean, prior_penalty))

    def stepped(self, step: np.ndarray, max_variance: float = np.inf) -> "IlrNormal":
        d, root = len(self.mean), xp.linalg.cholesky(self.cov)
        values, vectors = xp.linalg.eigh(xp.tensordot(step[d:], symmetric_basis(d), 1))
        moved = root @ vectors * xp.exp(values / 2)
        values, vectors = xp.linalg.eigh(moved @ moved.T)
        cov = (vectors * xp.minimum(values, max_variance)) @ vectors.T
        return IlrNormal(self.mean + root @ step[:d], cov)

    def scores(self, statistics: NormalStatistics) -> np.ndarray:
        (log_p, log_p_cov), d = statistics.moments(), len(self.mean)
        inverse_root, basis = xp.linalg.inv(xp.linalg.cholesky(self.cov)), symmetric_basis(d)
        standardise = inverse_root @ helmert(d + 1).T
        w = standardise @ log_p - (inverse_root @ self.mean)[:, None]
        cov = (
            (standardise.T @ basis @ standardise).reshape(len(basis), -1)
            @ log_p_cov.reshape((d + 1) ** 2, -1)
            + basis.reshape(len(basis), -1) @ (w[:, None] * w).reshape(d**2, -1)
            - xp.einsum("bii->b", basis)[:, None]
        )
        return xp.vstack([w, cov / 2])

    def penalty_slope(self, prior_penalty: PriorPenalty) -> tuple[np.ndarray, np.ndarray]:
        d, inverse_root = len(self.mean), xp.linalg.inv(xp.linalg.cholesky(self.cov))
        basis = symmetric_basis(d)
        pressed = 0.5 * prior_penalty.spread * basis @ (inverse_root @ inverse_root.T)
        curvature = pressed.reshape(len(basis), -1) @ basis.reshape(len(basis), -1).T
        gradient = xp.concatenate([np.zeros(d), xp.einsum("bii->b", pressed)])
        return gradient, block_diag(np.zeros((d, d)), curvature)

    def blocked(self, gradient: np.ndarray, prior_penalty: PriorPenalty) -> np.ndarray:
        d, (values, vectors) = len(self.mean), xp.linalg.eigh(self.cov)
        is_bound, basis = values > 0.97 * prior_penalty.max_variance, symmetric_basis(d)
        if not is_jax(is_bound) and not is_bound.any():
            return np.zeros((0, self.size))
        white = xp.linalg.solve(xp.linalg.cholesky(self.cov), vectors * xp.sqrt(values) * is_bound)
        pressures, axes = xp.linalg.eigh(white.T @ xp.tensordot(gradient[d:], basis, 1) @ white)
        pressed = white @ axes * (pressures > 0)
        steps = (pressed @ basis @ pressed.T).reshape(len(basis), -1) @ basis.reshape(
            len(basis), -1
        ).T
        return xp.hstack([np.zeros((len(basis), d)), steps])
