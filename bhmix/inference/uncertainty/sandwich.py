"""Draws from the sampling distribution of EM's estimate.

Within the vertices' plane they come from the sandwich covariance (White, 1982) of the scoring
step's parameters. Across it, the vertices are a regression, which a wild bootstrap resamples (Wu,
1986).
"""

import numpy as np

from bhmix.inference.em.monte_carlo import endpoint, estep, recipes, scoring
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.em.monte_carlo.scoring import Step
from bhmix.inference.samplers.base import Sampler
from bhmix.inference.uncertainty.parameter_draws import CURVE_DRAWS, ParameterDraws, pack
from bhmix.models.params import Parameters
from bhmix.models.reduced import reduce
from bhmix.space.components import Components

_NEGLIGIBLE = 0.02  # of the posterior's variance: 1% of its width, which is not worth the time
_TURN = 2.0  # the sd of that turn at a corner, in gaps


def _draw_steps(
    problem: ScoreProblem, params: Parameters, scores: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Newton steps for gradients that are resampled with random signs, in opposite pairs."""
    n, share = len(problem.weights), problem.weights / problem.weights.sum()
    curvature = scoring.regularise(
        scoring.gradient_and_curvature(problem, params, scores).curvature, n
    )
    terms = (scores[:-1] - (scores[:-1] @ share)[:, None]) * share
    gradients = terms @ rng.choice([-1.0, 1.0], (n, CURVE_DRAWS // 2))
    half = np.clip(np.linalg.solve(curvature, gradients).T, -2, 2)
    return np.stack([half, -half], axis=1).reshape(CURVE_DRAWS, -1)


def _endpoint_shifts(
    problem: ScoreProblem,
    params: Parameters,
    expected: estep.Expectations,
    rng: np.random.Generator,
) -> np.ndarray:
    """(draw, m, m) shifts to where the faces may lie beyond quiet data."""
    m = params.vertices.shape[1]
    gaps = endpoint.gaps(params, expected, len(problem.weights))[:, None] * (1 - np.eye(m))
    # A face can also turn about its outermost observation, and then one of its corners moves in.
    turns = rng.standard_normal((CURVE_DRAWS, m, m)) * (1 - np.eye(m))
    turns -= turns.sum(axis=2, keepdims=True) / (m - 1)
    gaps = gaps * (rng.exponential(size=(CURVE_DRAWS, m, m)) + _TURN * turns)
    gaps[..., : problem.known.shape[1]] = 0
    if problem.recipes is not None:  # a vertex with a pure sample is where that is
        gaps *= np.nanmax(problem.recipes, axis=0, initial=0) < 1
    return gaps.sum(axis=1, keepdims=True) * np.eye(m) - gaps


def _is_noticeable(shifts: np.ndarray, expected: estep.Expectations) -> bool:
    """As vertices move by `shifts` (draw, m, m), proportions move by as much the other way."""
    square = expected.p @ expected.p.T / len(expected.tau)
    moved = np.einsum("dab,bc,dac->", shifts, square, shifts) / len(shifts)
    centred = np.eye(len(square)) - 1 / len(square)  # a common brightness is no error
    posterior = np.einsum("ab,abn->n", centred, expected.p_scatter) / expected.tau
    return bool(moved > _NEGLIGIBLE * posterior.mean())


def draw_sandwich(
    problem: ScoreProblem,
    params: Parameters,
    components: Components,
    curves: np.ndarray,
    sampler: Sampler,
    seed: np.ndarray,
) -> ParameterDraws:
    """Draws about `params`. `curves` (n, band) are the observations, with nothing truncated."""
    n, m, j = len(problem.weights), params.vertices.shape[1], problem.known.shape[1]
    reduced, rng = reduce(params, problem.observations), np.random.default_rng(seed)
    chains, scores = estep.start(reduced, sampler, seed), []
    # Monte Carlo noise in the scores would pass for information, so each gets 100 draws or more.
    for _ in range(np.clip(round(20 * n / chains.rows.size), 2, 6)):
        chains, expected = estep.step(reduced, sampler, chains)
        expected = recipes.substitute(problem, reduced, chains.rows.ravel(), expected)
        scores.append(
            scoring.observation_gradients(problem, params, reduced, chains.rows.ravel(), expected)
        )
    vectors = _draw_steps(problem, params, np.mean(scores, axis=0), rng)
    steps = Step._make(
        map(np.array, zip(*(scoring.unpack(v, problem, m) for v in vectors), strict=True))
    )
    steps = steps._replace(shift=steps.shift + _endpoint_shifts(problem, params, expected, rng))
    vertices = components.expand(params.vertices.T)

    root = np.sqrt(components.grid.weights)
    edges = vertices if params.has_brightness else vertices[1:] - vertices[0]
    plane = np.linalg.qr((edges * root).T)[0]
    residuals = curves - vertices[0]
    residuals -= residuals @ (plane * root[:, None]) @ (plane.T / root)
    p = expected.p[j:, :n]
    weighted = p * problem.weights * expected.tau[:n]
    influence = np.linalg.pinv(weighted @ p.T, hermitian=True) @ weighted
    signs = rng.choice([-1.0, 1.0], (CURVE_DRAWS, n)) * np.sqrt(n / max(n - m, 1))
    within = np.eye(m) + steps.shift.swapaxes(1, 2)
    weights = np.empty((CURVE_DRAWS, m, m + n), "f4")  # as the draws are kept
    weights[..., :m] = within
    np.multiply(signs[:, None], np.pad(influence, ((j, 0), (0, 0))), out=weights[..., m:])
    return pack(
        weights,
        np.vstack([vertices, residuals], dtype="f4"),
        steps,
        _is_noticeable(steps.shift, expected),
    )
