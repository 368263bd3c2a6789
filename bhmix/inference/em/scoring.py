"""Scoring steps along the directions in which plain EM crawls.

A step has three parts, all free of units:

    H → H (I + E)      the prior's own step      Σ_e → exp(t) Σ_e

with the columns of E summing to 0. With a brightness they need not, and a fourth part takes τ² to
exp(b) τ². The observations' own scores give both the gradient and, by their covariance, the
curvature (Berndt, Hall, Hall and Hausman).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bhmix.inference.em.estep import Expectations
from bhmix.inference.em.problem import USUAL_BRIGHTNESS_SD, WIDEST_BRIGHTNESS_SD, Problem
from bhmix.models.params import Parameters
from bhmix.models.reduced import Reduced

_LONGEST_SHIFT = 0.08  # of a vertex in one step, as a share of an edge
_LONGEST_CHANGE = 0.4  # of the other coordinates


class Slope(NamedTuple):
    """Derivatives of the objective for one observation, in the step's coordinates."""

    gradient: np.ndarray
    curvature: np.ndarray


class Step(NamedTuple):
    shift: np.ndarray  # E (m, m)
    prior: np.ndarray
    noise: float  # t
    brightness: float  # b


def _free_shifts(problem: Problem, m: int) -> tuple[np.ndarray, ...]:
    """The pairs (j, l) for which vertex l may move toward vertex j, or grow if j = l."""
    allowed = ~np.eye(m, dtype=bool) | problem.has_brightness
    return np.nonzero(allowed & (np.arange(m) >= problem.known.shape[1]))


def _tail(problem: Problem) -> int:
    """How many coordinates follow the prior's: b if there is a brightness, and then t."""
    return 1 + problem.has_brightness


def unpack(vector: np.ndarray, problem: Problem, m: int) -> Step:
    toward, moved = _free_shifts(problem, m)
    shift = np.zeros((m, m))
    shift[toward, moved] = vector[: len(moved)]
    shift -= np.diag(shift.sum(axis=0) - np.diag(shift))
    brightness = vector[-2] if problem.has_brightness else 0.0
    return Step(shift, vector[len(moved) : -_tail(problem)], vector[-1], brightness)


def _chain_scores(
    problem: Problem, params: Parameters, reduced: Reduced, rows: np.ndarray, expected: Expectations
) -> np.ndarray:
    """A coordinate that is held gets no score, and so never moves."""
    k, m = params.vertices.shape
    prior = params.prior.scores(expected.prior) * ~problem.has_recipe[rows]
    parts = [expected.shift_score[_free_shifts(problem, m)], prior]
    if problem.has_brightness:
        parts.append((expected.brightness - 1) / 2 * (problem.held_brightness_sd is None))
    noise = expected.tau * reduced.off_plane[rows] + expected.misfit - k
    return np.vstack([*parts, noise / 2 * (problem.held_noise is None)])


def _size_information(params: Parameters, count: int) -> np.ndarray:
    """Roughly what one observation's brightness tells of the sizes of `count` vertices.

    Where the penalty holds τ above the data's own, the scores vary too little to show it all.
    """
    white, m = params.noise.whiten(params.vertices.T)[0], params.vertices.shape[1]
    variance = (params.brightness_sd or 0) ** 2 + (np.linalg.pinv(white).sum(axis=1) ** 2).sum()
    return (np.eye(count) / m + 1 / m**2) / 2 / variance


def _penalty_slope(problem: Problem, params: Parameters) -> tuple[np.ndarray, np.ndarray]:
    h = params.vertices
    toward, moved = _free_shifts(problem, h.shape[1])
    gradient, curvature = (
        np.pad(part, (len(moved), _tail(problem)))
        for part in params.prior.penalty_slope(problem.restraint)
    )
    if params.brightness_sd is not None and problem.held_brightness_sd is None:
        pressure = 0.5 * (USUAL_BRIGHTNESS_SD / params.brightness_sd) ** 2 / problem.weights.sum()
        gradient[-2] = curvature[-2, -2] = pressure
        grows = np.flatnonzero(toward == moved)
        curvature[np.ix_(grows, grows)] = min(2 * pressure, 1) * _size_information(
            params, len(grows)
        )
    if problem.smoothing:
        factor, part = 2 * problem.smoothing / problem.weights.sum(), slice(len(moved))
        quadratic, linear = problem.roughness
        edges = h[:, toward] - h[:, moved] * (toward != moved)
        gradient[part] = -factor * np.sum(edges * (quadratic @ h + linear[:, None])[:, moved], 0)
        curvature[part, part] += factor * (edges.T @ quadratic @ edges) * (moved[:, None] == moved)
    return gradient, curvature


def observation_scores(
    problem: Problem, params: Parameters, reduced: Reduced, rows: np.ndarray, expected: Expectations
) -> np.ndarray:
    """(parameter + 1, n), where chain i samples the observation `rows[i]`.

    The rows hold the gradient of log p(c_i), and last the squared distance of c_i from the
    simplex, in units of its noise.
    """
    scores = _chain_scores(problem, params, reduced, rows, expected)
    outside = ((reduced.y[:, rows] - reduced.shared.design @ expected.p) ** 2).sum(axis=0)
    scores = np.vstack([scores, expected.tau * outside])
    if len(rows) == len(problem.weights):
        return scores
    average = sparse.csr_array((1 / np.bincount(rows)[rows], (rows, np.arange(len(rows)))))
    return (average @ scores.T).T


def measure(problem: Problem, params: Parameters, scores: np.ndarray) -> Slope:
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
    problem: Problem, params: Parameters, gradient: np.ndarray
) -> Iterator[np.ndarray]:
    """Unit directions in which the gradient presses on a bound: the rest must not count on them."""
    if gradient[-1] < 0 and np.diag(params.noise.cov).min() <= 1.001 * problem.noise_floor:
        yield np.eye(len(gradient))[-1]
    if (params.brightness_sd or 0) > 0.99 * WIDEST_BRIGHTNESS_SD and gradient[-2] > 0:
        yield np.eye(len(gradient))[-2]
    tail = _tail(problem)
    first = len(gradient) - tail - params.prior.size
    for direction in params.prior.blocked(gradient[first:-tail], problem.restraint):
        yield np.pad(direction, (first, tail))


def regularise(curvature: np.ndarray, n: int) -> np.ndarray:
    """A covariance of few scores has directions of too little curvature: lift them."""
    size = len(curvature)
    lift = min(0.02 * size / n + (size / n) ** 2, 1.0)
    return curvature + np.diag(lift * np.diag(curvature) + 0.1 / n)


def newton_step(
    gradient: np.ndarray, curvature: np.ndarray, problem: Problem, m: int
) -> np.ndarray:
    """The Newton step, damped until it stays where the quadratic model can be believed."""
    limits = np.full(len(gradient), _LONGEST_CHANGE)
    limits[: len(_free_shifts(problem, m)[0])] = _LONGEST_SHIFT
    values, vectors = np.linalg.eigh(curvature * limits * limits[:, None])
    rotated = vectors.T @ (gradient * limits)
    damping = 0.0
    while np.abs(scaled := vectors @ (rotated / (values + damping))).max() > 1:
        damping = max(2 * damping, 0.5 * values[0], 1e-12)
    return scaled * limits


def apply_step(params: Parameters, step: Step, widest: float = np.inf) -> Parameters:
    sd = params.brightness_sd
    return Parameters(
        params.vertices + params.vertices @ step.shift,
        params.noise.scaled(np.exp(step.noise)),
        params.prior.stepped(step.prior, widest),
        sd and min(float(sd * np.exp(step.brightness / 2)), WIDEST_BRIGHTNESS_SD),
    )


def keep_fast_part(params: Parameters, maximised: Parameters) -> Parameters:
    """What EM does well: the tilt of the vertices' plane, and the shape of Σ_e."""
    h, k = params.vertices, len(params.vertices)
    edges, change = h if params.has_brightness else h[:, 1:] - h[:, :1], maximised.vertices - h
    white, log_det = params.noise.whiten(np.hstack([edges, change]).T)
    d = edges.shape[1]
    within = np.linalg.lstsq(white[:d].T, white[d:].T, rcond=None)[0]
    growth = np.exp((maximised.noise.whiten(white[:1])[1] - log_det) / k)
    return params._replace(
        vertices=maximised.vertices - edges @ within, noise=maximised.noise.scaled(1 / growth)
    )
