"""Closed-form M-steps, jitted and run in float64."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from bhmix.inference.em.estep import Expectations
from bhmix.inference.em.problem import Problem, Roughness
from bhmix.models.params import Params
from bhmix.space.simplex import helmert

Matrix = Array | np.ndarray

UPDATES = ("noise_cov", "vertices", "ilr_mean", "ilr_cov")


class Moments(NamedTuple):
    """Posterior means averaged over the observations, with τ their noise precision."""

    pp: np.ndarray  # (m, m) τ p pᵀ
    cp: np.ndarray  # (k, m) τ c pᵀ
    cc: np.ndarray  # (k, k) τ c cᵀ, or only its diagonal (k,) when Σ_e is not full
    z: np.ndarray  # (d,)
    zz: np.ndarray  # (d, d)


def gather(problem: Problem, rows: np.ndarray, expected: Expectations) -> Moments:
    """Average over chains, where chain i samples the observation `rows[i]`."""
    share = (problem.weights / np.bincount(rows) / problem.weights.sum())[rows]
    scores, p = problem.observations.scores[rows], expected.p / expected.p.sum(axis=0)
    weighted = scores.T * (share * expected.tau)
    basis = helmert(len(p))
    z = basis.T @ expected.log_p
    return Moments(
        pp=(p * (share * expected.tau)) @ p.T + expected.p_scatter @ share,
        cp=weighted @ p.T,
        cc=weighted @ scores if problem.covariance == "full" else (weighted * scores.T).sum(axis=1),
        z=z @ share,
        zz=(z * share) @ z.T + basis.T @ (expected.log_p_cov @ share) @ basis,
    )


def solve_sylvester(noise_cov: Array, penalty: Matrix, right: Matrix, target: Matrix) -> Array:
    """H with Σ_e · penalty · H + H · right = target.

    Whitening by the Cholesky factor of Σ_e makes both sides symmetric, so two `eigh` calls
    solve it. The Schur method would not lower for CUDA.
    """
    root = jnp.linalg.cholesky(noise_cov)
    left_values, left_vectors = jnp.linalg.eigh(root.T @ penalty @ root)
    right_values, right_vectors = jnp.linalg.eigh(right)
    rotated = left_vectors.T @ solve_triangular(root, target, lower=True) @ right_vectors
    solved = rotated / (jnp.maximum(left_values, 0)[:, None] + right_values)
    return root @ left_vectors @ solved @ right_vectors.T


@jax.jit
def update_vertices(
    moments: Moments, known: Array, noise_cov: Array, penalty: Roughness | None
) -> Array:
    """Σ_e (D H + b 1ᵀ) + H E[τ p pᵀ] = E[τ c pᵀ], for the columns that are not known.

    `penalty` holds D and b times 2 · smoothing / n.
    """
    j = known.shape[1]
    right, target = moments.pp[j:, j:], moments.cp[:, j:] - known @ moments.pp[:j, j:]
    if penalty is None:
        return jnp.hstack([known, jnp.linalg.solve(right, target.T).T])
    target -= (noise_cov @ penalty.linear)[:, None]
    return jnp.hstack([known, solve_sylvester(noise_cov, penalty.quadratic, right, target)])


@functools.partial(jax.jit, static_argnames="covariance")
def update_noise_cov(moments: Moments, vertices: Array, floor: float, covariance: str) -> Array:
    """Σ_e = E[τ (c − H p)(c − H p)ᵀ] in the form asked for, with no variance under the floor."""
    half = moments.cp - 0.5 * vertices @ moments.pp
    if covariance == "full":
        values, vectors = jnp.linalg.eigh(moments.cc - half @ vertices.T - vertices @ half.T)
        return (vectors * jnp.maximum(values, floor)) @ vectors.T
    variances = moments.cc - 2 * (half * vertices).sum(axis=1)
    if covariance == "isotropic":
        variances = jnp.full_like(variances, variances.mean())
    return jnp.diag(jnp.maximum(variances, floor))


@jax.jit
def update_ilr_cov(moments: Moments, ilr_mean: Array, spread: float, widest: float) -> Array:
    """Σ_p = E[(z − μ)(z − μ)ᵀ] + spread · I, with no variance over `widest`."""
    cross = jnp.outer(moments.z - 0.5 * ilr_mean, ilr_mean)
    values, vectors = jnp.linalg.eigh(moments.zz - cross - cross.T)
    return (vectors * jnp.clip(values + spread, 1e-10, widest)) @ vectors.T


def maximise(
    problem: Problem, params: Params, moments: Moments, updates: Iterable[str] = UPDATES
) -> Params:
    """Update the named parameters in turn, each given the latest values of the others."""
    factor = 2 * problem.smoothing / problem.weights.sum()
    penalty = Roughness(*(factor * part for part in problem.roughness)) if factor else None
    rules = {
        "noise_cov": lambda now: update_noise_cov(
            moments, now.vertices, problem.noise_floor, problem.covariance
        ),
        "vertices": lambda now: update_vertices(moments, problem.known, now.noise_cov, penalty),
        "ilr_mean": lambda now: moments.z,
        "ilr_cov": lambda now: update_ilr_cov(
            moments, now.ilr_mean, problem.spread, problem.widest
        ),
    }
    with jax.enable_x64(True):
        for name in updates:
            params = params._replace(**{name: np.array(rules[name](params))})
    return params
