"""Scoring steps along the directions in which plain EM crawls.

A step has four parts, all free of units:

    H → H (I + E)      μ → μ + L a      Σ_p → L exp(S) Lᵀ      Σ_e → exp(t) Σ_e

with L Lᵀ = Σ_p and the columns of E summing to 0. The observations' own scores give both the
gradient and, by their covariance, the curvature (Berndt, Hall, Hall and Hausman).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bhmix.inference.em.estep import Expectations
from bhmix.inference.em.problem import Problem
from bhmix.models.params import Params
from bhmix.models.reduced import Reduced, whiten
from bhmix.space.simplex import helmert

_LONGEST_SHIFT = 0.08  # of a vertex in one step, as a share of an edge
_LONGEST_CHANGE = 0.4  # of a, S and t


class Slope(NamedTuple):
    """Derivatives of the objective for one observation, in the step's coordinates."""

    gradient: np.ndarray
    curvature: np.ndarray


class Step(NamedTuple):
    shift: np.ndarray  # E (m, m)
    mean: np.ndarray  # a (d,)
    cov: np.ndarray  # S (d, d)
    noise: float  # t


def _free_shifts(m: int, n_known: int) -> tuple[np.ndarray, ...]:
    """The pairs (j, l) for which vertex l may move toward vertex j."""
    return np.nonzero(~np.eye(m, dtype=bool) & (np.arange(m) >= n_known))


def _symmetric_basis(d: int) -> np.ndarray:
    rows, columns = np.triu_indices(d)
    basis = np.zeros((len(rows), d, d))
    index = np.arange(len(rows))
    basis[index, rows, columns] = basis[index, columns, rows] = np.where(
        rows == columns, 1, 0.5**0.5
    )
    return basis


def unpack(vector: np.ndarray, m: int, n_known: int) -> Step:
    toward, moved = _free_shifts(m, n_known)
    shifts, mean, cov = np.split(vector[:-1], [len(moved), len(moved) + m - 1])
    shift = np.zeros((m, m))
    shift[toward, moved] = shifts
    shift -= np.diag(shift.sum(axis=0))
    return Step(shift, mean, np.tensordot(cov, _symmetric_basis(m - 1), 1), vector[-1])


def _chain_scores(
    params: Params, n_known: int, off_plane: np.ndarray, expected: Expectations
) -> np.ndarray:
    k, m = params.vertices.shape
    inverse_root = np.linalg.inv(np.linalg.cholesky(params.ilr_cov))
    standardise = inverse_root @ helmert(m).T
    w = standardise @ expected.log_p - (inverse_root @ params.ilr_mean)[:, None]
    basis = _symmetric_basis(m - 1)
    cov = (
        (standardise.T @ basis @ standardise).reshape(-1, m * m)
        @ expected.log_p_cov.reshape(m * m, -1)
        + basis.reshape(len(basis), -1) @ (w[:, None] * w).reshape((m - 1) ** 2, -1)
        - np.einsum("bii->b", basis)[:, None]
    )
    noise = expected.tau * off_plane + expected.misfit - k
    return np.vstack([expected.shift_score[_free_shifts(m, n_known)], w, cov / 2, noise / 2])


def _penalty_slope(problem: Problem, params: Params) -> tuple[np.ndarray, np.ndarray]:
    h, m = params.vertices, params.vertices.shape[1]
    toward, moved = _free_shifts(m, problem.known.shape[1])
    basis = _symmetric_basis(m - 1)
    size = len(moved) + m + len(basis)
    gradient, curvature = np.zeros(size), np.zeros((size, size))

    if problem.smoothing:
        factor, part = 2 * problem.smoothing / problem.weights.sum(), slice(len(moved))
        quadratic, linear = problem.roughness
        edges = h[:, toward] - h[:, moved]
        gradient[part] = -factor * np.sum(edges * (quadratic @ h + linear[:, None])[:, moved], 0)
        curvature[part, part] = factor * (edges.T @ quadratic @ edges) * (moved[:, None] == moved)

    inverse_root, part = (
        np.linalg.inv(np.linalg.cholesky(params.ilr_cov)),
        slice(-1 - len(basis), -1),
    )
    pressed = 0.5 * problem.spread * basis @ (inverse_root @ inverse_root.T)
    gradient[part] = np.einsum("bii->b", pressed)
    curvature[part, part] = pressed.reshape(len(basis), -1) @ basis.reshape(len(basis), -1).T
    return gradient, curvature


def observation_scores(
    problem: Problem, params: Params, reduced: Reduced, rows: np.ndarray, expected: Expectations
) -> np.ndarray:
    """(parameter + 1, n), where chain i samples the observation `rows[i]`.

    The rows hold the gradient of log p(c_i), and last the squared distance of c_i from the
    simplex, in units of its noise.
    """
    scores = _chain_scores(params, problem.known.shape[1], reduced.off_plane[rows], expected)
    outside = ((reduced.y[:, rows] - reduced.shared.design @ expected.p) ** 2).sum(axis=0)
    scores = np.vstack([scores, expected.tau * outside])
    if len(rows) == len(problem.weights):
        return scores
    average = sparse.csr_array((1 / np.bincount(rows)[rows], (rows, np.arange(len(rows)))))
    return (average @ scores.T).T


def measure(problem: Problem, params: Params, scores: np.ndarray) -> Slope:
    share = problem.weights / problem.weights.sum()
    scores, outside = scores[:-1], scores[-1]
    # Far outside the simplex a squared score overstates the curvature by the squared distance.
    credit = share / np.maximum(outside / 2, 1)
    gradient, curvature = _penalty_slope(problem, params)
    gradient += scores @ share
    centred = (scores - (scores @ credit / credit.sum())[:, None]) * np.sqrt(credit)
    curvature += centred @ centred.T
    for blocked in _blocked_directions(problem, params, gradient):
        keep = np.eye(len(gradient)) - np.outer(blocked, blocked)
        gradient, curvature = keep @ gradient, keep @ curvature @ keep + np.outer(blocked, blocked)
    return Slope(gradient, curvature)


def _blocked_directions(
    problem: Problem, params: Params, gradient: np.ndarray
) -> Iterator[np.ndarray]:
    """Unit directions in which the gradient presses on a bound: the rest must not count on them."""
    if gradient[-1] < 0 and np.diag(params.noise_cov).min() <= 1.001 * problem.noise_floor:
        yield np.eye(len(gradient))[-1]
    values, vectors = np.linalg.eigh(params.ilr_cov)
    bound = vectors[:, values > 0.97 * problem.widest]
    basis, part = (
        _symmetric_basis(len(values)),
        slice(-1 - len(values) * (len(values) + 1) // 2, -1),
    )
    white = np.linalg.qr(np.linalg.solve(np.linalg.cholesky(params.ilr_cov), bound))[0]
    pressures, axes = np.linalg.eigh(white.T @ np.tensordot(gradient[part], basis, 1) @ white)
    pressed = white @ axes[:, pressures > 0]
    for small in _symmetric_basis(pressed.shape[1]):
        direction = np.zeros(len(gradient))
        direction[part] = np.tensordot(basis, pressed @ small @ pressed.T, 2)
        yield direction


def regularise(curvature: np.ndarray, n: int) -> np.ndarray:
    """A covariance of few scores has directions of too little curvature: lift them."""
    size = len(curvature)
    lift = min(0.02 * size / n + (size / n) ** 2, 1.0)
    return curvature + np.diag(lift * np.diag(curvature) + 0.1 / n)


def newton_step(gradient: np.ndarray, curvature: np.ndarray, m: int, n_known: int) -> np.ndarray:
    """The Newton step, damped until it stays where the quadratic model can be believed."""
    limits = np.full(len(gradient), _LONGEST_CHANGE)
    limits[: (m - 1) * (m - n_known)] = _LONGEST_SHIFT
    values, vectors = np.linalg.eigh(curvature * limits * limits[:, None])
    rotated = vectors.T @ (gradient * limits)
    damping = 0.0
    while np.abs(scaled := vectors @ (rotated / (values + damping))).max() > 1:
        damping = max(2 * damping, 0.5 * values[0], 1e-12)
    return scaled * limits


def apply_step(params: Params, step: Step) -> Params:
    root = np.linalg.cholesky(params.ilr_cov)
    values, vectors = np.linalg.eigh(step.cov)
    new_root = root @ vectors * np.exp(values / 2)
    return Params(
        params.vertices + params.vertices @ step.shift,
        params.noise_cov * np.exp(step.noise),
        params.ilr_mean + root @ step.mean,
        new_root @ new_root.T,
    )


def keep_fast_part(params: Params, maximised: Params) -> Params:
    """What EM does well: the tilt of the vertices' plane, and the shape of Σ_e."""
    h, k = params.vertices, len(params.vertices)
    edges, change = h[:, 1:] - h[:, :1], maximised.vertices - h
    white, log_det = whiten(np.hstack([edges, change]).T, params.noise_cov)
    d = edges.shape[1]
    within = np.linalg.lstsq(white[:d].T, white[d:].T, rcond=None)[0]
    growth = np.exp((whiten(white[:1], maximised.noise_cov)[1] - log_det) / k)
    return params._replace(
        vertices=maximised.vertices - edges @ within, noise_cov=maximised.noise_cov / growth
    )
