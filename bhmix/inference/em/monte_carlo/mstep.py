"""Closed-form M-steps, in float64."""

from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np

from bhmix.compute.backend import Array, is_jax, program, specialised, xp
from bhmix.inference.em.monte_carlo.estep import Expectations
from bhmix.inference.em.monte_carlo.problem import (
    USUAL_BRIGHTNESS_SD,
    WIDEST_BRIGHTNESS_SD,
    Roughness,
    ScoreProblem,
)
from bhmix.inference.samplers.base import Sampler
from bhmix.models.likelihoods import Noise
from bhmix.models.likelihoods.base import Moments
from bhmix.models.params import Parameters


def shares(problem: ScoreProblem, rows: np.ndarray) -> np.ndarray:
    """Each chain's part in an average, where chain i samples the observation `rows[i]`."""
    return (problem.weights / np.bincount(rows) / problem.weights.sum())[rows]


def _moments(
    noise: type[Noise], is_closed: bool, scores: Array, share: Array, expected: Expectations
) -> Moments:
    p = (
        expected.p / expected.p.sum(axis=0) if is_closed else expected.p
    )  # float32 leaves it a little off
    weighted = scores.T * (share * expected.tau)
    return Moments(
        pp=(p * (share * expected.tau)) @ p.T + expected.p_scatter @ share,
        cp=weighted @ p.T,
        cc=noise.squares(weighted, scores),
    )


def gather(problem: ScoreProblem, rows: np.ndarray, expected: Expectations) -> Moments:
    """The sufficient statistics of H and Σ_e, averaged over the chains."""
    moments = specialised(_moments, problem.noise, not problem.has_brightness)
    return moments(problem.observations.scores[rows], shares(problem, rows), expected)


def solve_sylvester(noise_cov: Array, penalty: Array, right: Array, target: Array) -> Array:
    """H with Σ_e · penalty · H + H · right = target.

    Whitening by the Cholesky factor of Σ_e makes both sides symmetric, so two `eigh` calls
    solve it. The Schur method would not lower for CUDA.
    """
    root = xp.linalg.cholesky(noise_cov)
    left_values, left_vectors = xp.linalg.eigh(root.T @ penalty @ root)
    right_values, right_vectors = xp.linalg.eigh(right)
    rotated = left_vectors.T @ xp.linalg.solve(root, target) @ right_vectors
    solved = rotated / (xp.maximum(left_values, 0)[:, None] + right_values)
    return root @ left_vectors @ solved @ right_vectors.T


@program
def update_vertices(
    moments: Moments, known: Array, noise_cov: Array, penalty: Roughness | None
) -> Array:
    """Σ_e (D H + b 1ᵀ) + H E[τ p pᵀ] = E[τ c pᵀ], for the columns that are not known.

    `penalty` holds D and b times 2 · smoothing / n.
    """
    j = known.shape[1]
    right, target = moments.pp[j:, j:], moments.cp[:, j:] - known @ moments.pp[:j, j:]
    if penalty is None:
        return xp.hstack([known, xp.linalg.solve(right, target.T).T])
    target -= (noise_cov @ penalty.linear)[:, None]
    return xp.hstack([known, solve_sylvester(noise_cov, penalty.quadratic, right, target)])


def blocks(problem: ScoreProblem, params: Parameters) -> list[str]:
    """What is updated, in the paper's order."""
    noise = ["noise"] if problem.held_noise is None else []
    brightness = ["brightness"] if problem.has_brightness and not problem.held_brightness_sd else []
    return [*noise, "vertices", *params.prior.blocks, *brightness]


def maximise(
    problem: ScoreProblem,
    params: Parameters,
    rows: np.ndarray,
    expected: Expectations,
    updates: Iterable[str] | None = None,
) -> Parameters:
    """Update the named blocks, or all, in turn, each given the latest values of the others."""
    moments, share = gather(problem, rows, expected), shares(problem, rows)
    factor = 2 * problem.smoothing / problem.weights.sum()
    penalty = (
        Roughness(*(factor * part for part in problem.roughness)) if problem.smoothing else None
    )
    vertices, noise, prior, brightness_sd = params
    for block in updates or blocks(problem, params):
        if block == "noise":
            noise = replace(noise, cov=noise.best_cov(moments, vertices, problem.noise_floor))
        elif block == "vertices":
            vertices = update_vertices(moments, problem.known, noise.cov, penalty)
        elif block == "brightness" and brightness_sd is not None:
            square = brightness_sd**2 * expected.brightness @ share
            square += USUAL_BRIGHTNESS_SD**2 / problem.weights.sum()
            brightness_sd = min(float(np.sqrt(square)), WIDEST_BRIGHTNESS_SD)
        elif (drawn := share * ~problem.has_recipe[rows]).any():
            prior = prior.updated(block, expected.prior, drawn / drawn.sum(), problem.prior_penalty)
    return Parameters(vertices, noise, prior, brightness_sd)


def maximise_for(
    sampler: Sampler,
    problem: ScoreProblem,
    params: Parameters,
    rows: np.ndarray,
    expected: Expectations,
    updates: Iterable[str] | None = None,
) -> Parameters:
    """`maximise`, by compiled programs if the `sampler` is NumPyro's own."""
    if sampler.runs_in_numpy or is_jax(expected):
        return maximise(problem, params, rows, expected, updates)
    with jax.enable_x64(True):
        found = maximise(problem, params, rows, jax.device_put(expected), updates)
        return jax.tree.map(lambda leaf: np.array(leaf) if is_jax(leaf) else leaf, found)
