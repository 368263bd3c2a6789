"""Observations with known proportions. They need no sampling, and tell nothing of the prior."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bhmix.compute.backend import put, xp
from bhmix.compute.least_squares import barycentric
from bhmix.inference.em.monte_carlo.estep import Expectations
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.models.reduced import Reduced, likeliest_brightness

_GUESS_WEIGHT = 0.01  # of a geometric vertex, beside an observation with a recipe


def substitute(
    problem: ScoreProblem, reduced: Reduced, rows: np.ndarray, expected: Expectations
) -> Expectations:
    """`expected`, with exact values for the chains whose observation `rows[i]` has a recipe."""
    chains = np.flatnonzero(problem.has_recipe[rows])
    if problem.recipes is None or not len(chains):
        return expected
    own, p = reduced.take(rows[chains]), problem.recipes[rows[chains]]
    tail, gain = own.shared.tail, own.gain
    brightness, mixture = likeliest_brightness(own, p), own.mixed(p).T
    residual, amounts = own.y - brightness * mixture, brightness * p.T
    square, length = gain * (residual**2).sum(axis=0), gain * (mixture**2).sum(axis=0)
    sum_precision = 0 if own.sum_precision is None else own.sum_precision
    variance = 0 if own.sum_precision is None else 1 / (length + sum_precision)  # of the brightness
    surprise = sum_precision * (brightness - 1) ** 2
    precision_scale = 1 / (1 + (square + surprise) / tail)
    score = own.adjoint((gain * (precision_scale * brightness * residual - variance * mixture)).T).T
    exact = {
        "tau": gain * precision_scale,
        "p": amounts,
        "p_scatter": gain * variance * p.T[:, None] * p.T,
        "misfit": precision_scale * square + length * variance,
        "shift_score": (score[:, None] - (1 - np.eye(len(score)))[..., None] * score) * p.T,
    }
    if own.sum_precision is not None:
        exact["brightness"] = precision_scale * surprise + sum_precision * variance
    merged = {name: xp.array(getattr(expected, name)) for name in exact}
    return expected._replace(**{n: put(merged[n], (..., chains), exact[n]) for n in exact})


def anchor(problem: ScoreProblem, vertices: np.ndarray) -> np.ndarray:
    """Starting `vertices` (k, m) in the recipes' order, and moved to agree with them."""
    if problem.recipes is None or not problem.has_recipe.any():
        return vertices
    known, j = problem.has_recipe, problem.known.shape[1]
    scores, p = problem.observations.scores[known], problem.recipes[known]
    costs = cdist(p.T[j:], barycentric(vertices, scores).T[j:], "sqeuclidean")
    guess = vertices[:, j + linear_sum_assignment(costs)[1]]
    misses = scores - p @ np.hstack([problem.known, guess]).T
    gram = p[:, j:].T @ p[:, j:] + _GUESS_WEIGHT * np.eye(guess.shape[1])
    return np.hstack([problem.known, guess + np.linalg.solve(gram, p[:, j:].T @ misses).T])
