"""Scoring steps along the directions in which plain EM crawls.

A step has three parts, all free of units:

    H → H (I + E)      the prior's own step      Σ_e → exp(t) Σ_e

with the columns of E summing to 0. With a brightness they need not, and a fourth part takes τ² to
exp(b) τ². The observations' own gradients give both the slope and, by their covariance, the
curvature (Berndt, Hall, Hall and Hausman).
"""

from typing import NamedTuple

import numpy as np

from bhmix.compute.backend import block_diag, loop_while, put, xp
from bhmix.inference.em.monte_carlo.estep import Expectations
from bhmix.inference.em.monte_carlo.problem import (
    USUAL_BRIGHTNESS_SD,
    WIDEST_BRIGHTNESS_SD,
    ScoreProblem,
)
from bhmix.models.params import Parameters
from bhmix.models.reduced import Reduced

_LONGEST_SHIFT = 0.08  # of a vertex in one step, as a share of an edge
_LONGEST_CHANGE = 0.4  # of the other coordinates


class Derivatives(NamedTuple):
    """Derivatives of the objective for one observation, in the step's coordinates."""

    gradient: np.ndarray
    curvature: np.ndarray


class Step(NamedTuple):
    """A move of all the parameters, in the coordinates above."""

    shift: np.ndarray  # E (m, m)
    prior: np.ndarray
    noise: float  # t
    brightness: float  # b


def _free_shifts(problem: ScoreProblem, m: int) -> tuple[np.ndarray, ...]:
    """The pairs (j, l) for which vertex l may move toward vertex j, or grow if j = l."""
    allowed = ~np.eye(m, dtype=bool) | problem.has_brightness
    return np.nonzero(allowed & (np.arange(m) >= problem.known.shape[1]))


def _count_scales(problem: ScoreProblem) -> int:
    """How many coordinates follow the prior's: b if there is a brightness, and then t."""
    return 1 + problem.has_brightness


def size(problem: ScoreProblem, params: Parameters) -> int:
    """The length of a step."""
    shifts = len(_free_shifts(problem, params.vertices.shape[1])[0])
    return shifts + params.prior.size + _count_scales(problem)


def unpack(vector: np.ndarray, problem: ScoreProblem, m: int) -> Step:
    toward, moved = _free_shifts(problem, m)
    shift = put(np.zeros((m, m)), (toward, moved), vector[: len(moved)])
    shift -= xp.diag(shift.sum(axis=0) - xp.diag(shift))
    brightness = vector[-2] if problem.has_brightness else 0.0
    return Step(shift, vector[len(moved) : -_count_scales(problem)], vector[-1], brightness)


def _chain_scores(
    problem: ScoreProblem,
    params: Parameters,
    reduced: Reduced,
    rows: np.ndarray,
    expected: Expectations,
) -> np.ndarray:
    """A coordinate that is held gets no score, and so never moves."""
    k, m = params.vertices.shape
    prior = params.prior.scores(expected.prior) * ~problem.has_recipe[rows]
    parts = [expected.shift_score[_free_shifts(problem, m)], prior]
    if problem.has_brightness:
        parts.append((expected.brightness - 1) / 2 * (problem.held_brightness_sd is None))
    noise = expected.tau * reduced.off_plane[rows] + expected.misfit - k
    return xp.vstack([*parts, noise / 2 * (problem.held_noise is None)])


def _size_information(params: Parameters, brightness_sd: float, count: int) -> np.ndarray:
    """Roughly what one observation's brightness tells of the sizes of `count` vertices.

    Where the penalty holds τ above the data's own, the scores vary too little to show it all.
    """
    white, m = params.noise.whiten(params.vertices.T)[0], params.vertices.shape[1]
    variance = brightness_sd**2 + (xp.linalg.pinv(white).sum(axis=1) ** 2).sum()
    return (np.eye(count) / m + 1 / m**2) / 2 / variance


def _penalty_slope(problem: ScoreProblem, params: Parameters) -> tuple[np.ndarray, np.ndarray]:
    h = params.vertices
    toward, moved = _free_shifts(problem, h.shape[1])
    on_shifts, sum_precision = np.zeros(len(moved)), np.zeros((len(moved),) * 2)
    on_scales = np.zeros(_count_scales(problem))
    if params.brightness_sd is not None and problem.held_brightness_sd is None:
        own = 0.5 * (USUAL_BRIGHTNESS_SD / params.brightness_sd) ** 2 / problem.weights.sum()
        on_scales, grows = put(on_scales, 0, own), np.flatnonzero(toward == moved)
        sizes = _size_information(params, params.brightness_sd, len(grows))
        sum_precision = put(sum_precision, np.ix_(grows, grows), xp.minimum(2 * own, 1) * sizes)
    if problem.smoothing:
        factor = 2 * problem.smoothing / problem.weights.sum()
        quadratic, linear = problem.roughness
        edges = h[:, toward] - h[:, moved] * (toward != moved)
        on_shifts = -factor * (edges * (quadratic @ h + linear[:, None])[:, moved]).sum(axis=0)
        sum_precision = sum_precision + factor * (edges.T @ quadratic @ edges) * (
            moved[:, None] == moved
        )
    gradient, curvature = params.prior.penalty_slope(problem.prior_penalty)
    return (
        xp.concatenate([on_shifts, gradient, on_scales]),
        block_diag(sum_precision, curvature, xp.diag(on_scales)),
    )


def observation_gradients(
    problem: ScoreProblem,
    params: Parameters,
    reduced: Reduced,
    rows: np.ndarray,
    expected: Expectations,
) -> np.ndarray:
    """(parameter + 1, n), where the chains' `rows` go round the observations in turn.

    The rows hold the gradient of log p(c_i), and last the squared distance of c_i from the
    simplex, in units of its noise.
    """
    scores = _chain_scores(problem, params, reduced, rows, expected)
    own = reduced.take(rows)
    outside = ((own.y - own.mixed(expected.p.T).T) ** 2).sum(axis=0)
    scores = xp.vstack([scores, expected.tau * outside])
    n = len(problem.weights)
    if len(rows) == n:
        return scores
    rounds = xp.hstack([scores, np.zeros((len(scores), -len(rows) % n))]).reshape(
        len(scores), -1, n
    )
    return rounds.sum(axis=1) / np.bincount(rows)


def gradient_and_curvature(
    problem: ScoreProblem, params: Parameters, scores: np.ndarray
) -> Derivatives:
    """The objective's gradient, and its BHHH curvature, within the active bounds."""
    share = problem.weights / problem.weights.sum()
    scores, outside = scores[:-1], scores[-1]
    # Far outside the simplex a squared score overstates the curvature by the squared distance.
    curvature_weights = share / xp.maximum(outside / 2, 1)
    gradient, curvature = _penalty_slope(problem, params)
    gradient = gradient + scores @ share
    centred = (scores - (scores @ curvature_weights / curvature_weights.sum())[:, None]) * xp.sqrt(
        curvature_weights
    )
    blocked = _active_bounds(problem, params, gradient)
    keep = np.eye(len(gradient)) - blocked
    return Derivatives(keep @ gradient, keep @ (curvature + centred @ centred.T) @ keep + blocked)


def _active_bounds(problem: ScoreProblem, params: Parameters, gradient: np.ndarray) -> np.ndarray:
    """Projects on the steps in which the gradient presses on a bound, for the rest to ignore."""
    scales = _count_scales(problem)
    first = len(gradient) - scales - params.prior.size
    own = params.prior.blocked(gradient[first:-scales], problem.prior_penalty)
    last = [(gradient[-1] < 0) & (xp.diag(params.noise.cov).min() <= 1.001 * problem.noise_floor)]
    if params.brightness_sd is not None:
        last.insert(0, (gradient[-2] > 0) & (params.brightness_sd > 0.99 * WIDEST_BRIGHTNESS_SD))
    return block_diag(np.zeros((first, first)), own.T @ own, xp.diag(1.0 * xp.stack(last)))


def regularise(curvature: np.ndarray, n: int) -> np.ndarray:
    """A covariance of few scores has directions of too little curvature: lift them."""
    ratio = len(curvature) / n
    lift = min(0.02 * ratio + ratio**2, 1.0)
    return curvature + xp.diag(lift * xp.diag(curvature) + 0.1 / n)


def newton_step(
    gradient: np.ndarray, curvature: np.ndarray, reach: np.ndarray, problem: ScoreProblem, m: int
) -> np.ndarray:
    """The Levenberg–Marquardt step that keeps each coordinate within its limit."""
    limits = np.full(len(gradient), _LONGEST_CHANGE)
    limits[: len(_free_shifts(problem, m)[0])] = _LONGEST_SHIFT
    limits = limits * reach
    values, vectors = xp.linalg.eigh(curvature * limits * limits[:, None])
    rotated = vectors.T @ (gradient * limits)

    def scaled(damping: float) -> np.ndarray:
        return vectors @ (rotated / (values + damping))

    damping = loop_while(
        lambda at: xp.abs(scaled(at)).max() > 1,
        lambda at: xp.maximum(2 * at, xp.maximum(0.5 * values[0], 1e-12)),
        0 * values[0],
    )
    return scaled(damping) * limits


def apply_step(params: Parameters, step: Step, max_variance: float = np.inf) -> Parameters:
    sd = params.brightness_sd
    return Parameters(
        params.vertices + params.vertices @ step.shift,
        params.noise.scaled(xp.exp(step.noise)),
        params.prior.stepped(step.prior, max_variance),
        None if sd is None else xp.minimum(sd * xp.exp(step.brightness / 2), WIDEST_BRIGHTNESS_SD),
    )


def keep_fast_part(params: Parameters, maximised: Parameters) -> Parameters:
    """What EM does well: the tilt of the vertices' plane, and the shape of Σ_e."""
    h, k = params.vertices, len(params.vertices)
    edges, change = h if params.has_brightness else h[:, 1:] - h[:, :1], maximised.vertices - h
    white, log_det = params.noise.whiten(xp.hstack([edges, change]).T)
    d = edges.shape[1]
    within = xp.linalg.lstsq(white[:d].T, white[d:].T, rcond=None)[0]
    growth = xp.exp((maximised.noise.whiten(white[:1])[1] - log_det) / k)
    return params._replace(
        vertices=maximised.vertices - edges @ within, noise=maximised.noise.scaled(1 / growth)
    )
