"""Draws from the sampling distribution of the estimate.

Within the vertices' plane they come from the sandwich covariance of the scoring step's
parameters. Across it, the vertices are a regression, and a multiplier bootstrap resamples that.
"""

from typing import NamedTuple

import numpy as np

from bhmix.inference.em import estep, scoring
from bhmix.inference.em.problem import Problem
from bhmix.inference.em.scoring import Step
from bhmix.inference.samplers.base import Sampler
from bhmix.models.params import Parameters
from bhmix.models.reduced import reduce
from bhmix.space.components import Components

_DRAWS = 200
_VARIANTS = 32
_E_STEPS = 6  # Monte Carlo noise in the scores would pass for information


class Ensemble(NamedTuple):
    curves: np.ndarray  # (draw, m, band) the vertices, before the transform is undone
    steps: Step  # each field stacked over some of the draws

    def variants(self, params: Parameters) -> list[Parameters]:
        steps = zip(*map(np.asarray, self.steps), strict=True)
        return [scoring.apply_step(params, Step(*step)) for step in steps]


def _draw_steps(
    problem: Problem, params: Parameters, scores: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Newton steps for gradients that are resampled with random signs, in opposite pairs."""
    n, share = len(problem.weights), problem.weights / problem.weights.sum()
    curvature = scoring.regularise(scoring.measure(problem, params, scores).curvature, n)
    terms = (scores[:-1] - (scores[:-1] @ share)[:, None]) * share
    gradients = terms @ rng.choice([-1.0, 1.0], (n, _DRAWS // 2))
    half = np.clip(np.linalg.solve(curvature, gradients).T, -2, 2)
    return np.stack([half, -half], axis=1).reshape(_DRAWS, -1)


def draw(
    problem: Problem,
    params: Parameters,
    components: Components,
    curves: np.ndarray,
    sampler: Sampler,
    seed: np.ndarray,
) -> Ensemble:
    """`curves` (n, band) are the observations of `problem`, with nothing truncated."""
    n, m, j = len(problem.weights), params.vertices.shape[1], problem.known.shape[1]
    reduced, rng = reduce(params, problem.observations), np.random.default_rng(seed)
    chains, scores = estep.start(reduced, sampler, seed), []
    for _ in range(_E_STEPS):
        chains, expected = estep.step(reduced, sampler, chains)
        scores.append(
            scoring.observation_scores(problem, params, reduced, chains.rows.ravel(), expected)
        )
    vectors = _draw_steps(problem, params, np.mean(scores, axis=0), rng)
    steps = Step._make(map(np.array, zip(*(scoring.unpack(v, m, j) for v in vectors), strict=True)))
    vertices = components.expand(params.vertices.T)
    draws = vertices + steps.shift.swapaxes(1, 2) @ vertices

    root = np.sqrt(components.grid.weights)
    plane = np.linalg.qr(((vertices[1:] - vertices[0]) * root).T)[0]
    residuals = (curves - vertices[0]) * root
    residuals = (residuals - residuals @ plane @ plane.T) / root
    p = expected.p[j:, :n]
    weighted = p * problem.weights * expected.tau[:n]
    influence = np.linalg.pinv(weighted @ p.T, hermitian=True) @ weighted
    signs = rng.choice([-1.0, 1.0], (_DRAWS, n)) * np.sqrt(n / max(n - m, 1))
    for vertex, row in enumerate(influence, j):
        draws[:, vertex] += (signs * row) @ residuals
    return Ensemble(
        draws.astype("f4"), Step._make(np.asarray(field)[:_VARIANTS] for field in steps)
    )
