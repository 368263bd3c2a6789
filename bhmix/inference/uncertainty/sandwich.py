"""Draws from the sampling distribution of the estimate.

Within the vertices' plane they come from the sandwich covariance of the scoring step's
parameters. Across it, the vertices are a regression, and a multiplier bootstrap resamples that.
"""

from typing import NamedTuple

import numpy as np

from bhmix.inference.calibration.cross_validation import group
from bhmix.inference.em import endpoint, estep, recipes, scoring
from bhmix.inference.em.problem import ScoreProblem
from bhmix.inference.em.scoring import Step
from bhmix.inference.samplers.base import Sampler
from bhmix.models.params import Parameters
from bhmix.models.reduced import reduce
from bhmix.space.components import Components
from bhmix.space.simplex import helmert

_DRAWS = 200  # which leave ten beyond each end of a 90% band
_VARIANTS = 32  # of them for the maps, which give an sd to an eighth
_MOST_VALUES = 2**22  # of the draws, for them to be kept as curves
_TELLING = 0.2  # of the posterior's variance
_TURN = 2.0  # the sd of that turn at a corner, in gaps


class ParameterDraws(NamedTuple):
    # The vertices' curves are `weights` · `spanning`, which is small for a short, wide table.
    weights: np.ndarray  # (draw, m, r)
    spanning: np.ndarray  # (r, band), or empty if the weights are the curves themselves
    steps: Step  # each field stacked over some of the draws
    matters: bool  # whether the estimate's error is a telling part of the proportions' error

    def curves(self, vertex: int, draws: slice) -> np.ndarray:
        """(draw, band)"""
        weights = self.weights[draws, vertex].astype(float)
        return weights @ self.spanning if self.spanning.size else weights

    def less(self, baselines: np.ndarray) -> "ParameterDraws":
        """With `baselines` (m, band) taken from each draw's curves."""
        if not self.spanning.size:
            return self._replace(weights=(self.weights - baselines).astype("f4"))
        own = np.broadcast_to(
            -np.eye(len(baselines), dtype="f4"), (len(self.weights), *[len(baselines)] * 2)
        )
        weights, spanning = np.dstack([self.weights, own]), np.vstack([self.spanning, baselines])
        return self._replace(weights=weights, spanning=spanning)

    @property
    def moves_vertices_only(self) -> bool:
        """Whether its steps say how the vertices move, and nothing of the other parameters."""
        return self.steps.prior.shape[1] == 0

    def _of_shifts(self, weights: np.ndarray, shifts: np.ndarray) -> "ParameterDraws":
        steps = Step(shifts, np.zeros((len(shifts), 0)), *np.zeros((2, len(shifts))))
        return ParameterDraws(weights.astype("f4"), self.spanning, steps, True)

    def among(
        self, simplices: np.ndarray, centre: np.ndarray, keeps_own: np.ndarray
    ) -> "ParameterDraws":
        """About a new `centre`, at `simplices` (draw, m, m) whose rows combine the vertices.

        Where `keeps_own` (draw,) is true, a draw keeps its own error within the plane too.
        """
        each, eye = np.arange(len(simplices)) % len(self.steps.shift), np.eye(len(centre))
        own = eye + self.steps.shift[each].mT
        simplices = np.where(keeps_own[:, None, None], simplices @ own, simplices)
        weights = simplices @ np.linalg.pinv(own) @ self.weights[each]
        return self._of_shifts(weights, (simplices @ np.linalg.inv(centre)).mT - eye)

    def rescaled(self, sizes: np.ndarray, sums: np.ndarray) -> "ParameterDraws":
        """For vertices multiplied by the diagonal `sizes`. Each draw keeps their `sums`."""
        moved = np.eye(len(sums)) + self.steps.shift
        moved *= (sums / (sums @ moved))[:, None]
        return self._of_shifts(
            sizes @ self.weights, np.linalg.inv(sizes) @ moved @ sizes - np.eye(len(sums))
        )

    def variants(self, params: Parameters) -> list[Parameters]:
        steps = zip(*map(np.asarray, self.steps), strict=True)
        return [scoring.apply_step(params, Step(*step)) for step in steps]


def _draw_steps(
    problem: ScoreProblem, params: Parameters, scores: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Newton steps for gradients that are resampled with random signs, in opposite pairs."""
    n, share = len(problem.weights), problem.weights / problem.weights.sum()
    curvature = scoring.regularise(
        scoring.gradient_and_curvature(problem, params, scores).curvature, n
    )
    terms = (scores[:-1] - (scores[:-1] @ share)[:, None]) * share
    gradients = terms @ rng.choice([-1.0, 1.0], (n, _DRAWS // 2))
    half = np.clip(np.linalg.solve(curvature, gradients).T, -2, 2)
    return np.stack([half, -half], axis=1).reshape(_DRAWS, -1)


def _pack(weights: np.ndarray, spanning: np.ndarray, steps: Step, matters: bool) -> ParameterDraws:
    if (
        len(spanning) > weights[..., 0].size
        or weights[..., 0].size * spanning.shape[1] < _MOST_VALUES
    ):
        curves = weights.reshape(-1, len(spanning)) @ spanning
        weights, spanning = curves.reshape(*weights.shape[:2], -1), spanning[:0]
    steps = Step._make(np.asarray(field)[:_VARIANTS] for field in steps)
    return ParameterDraws(weights.astype("f4"), spanning.astype("f4"), steps, matters)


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
    turns = rng.standard_normal((_DRAWS, m, m)) * (1 - np.eye(m))
    turns -= turns.sum(axis=2, keepdims=True) / (m - 1)
    gaps = gaps * (rng.exponential(size=(_DRAWS, m, m)) + _TURN * turns)
    gaps[..., : problem.known.shape[1]] = 0
    if problem.recipes is not None:  # a vertex with a pure sample is where that is
        gaps *= np.nanmax(problem.recipes, axis=0, initial=0) < 1
    return gaps.sum(axis=1, keepdims=True) * np.eye(m) - gaps


def _matters(shifts: np.ndarray, expected: estep.Expectations) -> bool:
    """As vertices move by `shifts` (draw, m, m), proportions move by as much the other way."""
    square = expected.p @ expected.p.T / len(expected.tau)
    moved = np.einsum("dab,bc,dac->", shifts, square, shifts) / len(shifts)
    centred = np.eye(len(square)) - 1 / len(square)  # a common brightness is no error
    posterior = np.einsum("ab,abn->n", centred, expected.p_scatter) / expected.tau
    return bool(moved > _TELLING * posterior.mean())


def draw_calibrated(
    amounts: np.ndarray,
    vertices: np.ndarray,
    n_known: int,
    residuals: np.ndarray,
    error_cov: np.ndarray,
    rng: np.random.Generator,
) -> ParameterDraws:
    """For `vertices` (m, band) that recipes of these `amounts` placed, with those `residuals`.

    Replicates err together, so they share their signs. The noise already holds the vertices' error
    among the recipes, so the shifts, of recipes that err by `error_cov`, matter only beyond them.
    """
    m, numbers = len(vertices), group(amounts)
    count, first = numbers.max() + 1, np.unique(numbers, return_index=True)[1]

    def influence(design: np.ndarray) -> np.ndarray:
        return np.pad(np.linalg.pinv(design[:, n_known:], rtol=1e-4), ((n_known, 0), (0, 0)))

    signs = rng.choice([-1.0, 1.0], (_DRAWS, 1, count))[..., numbers]
    weights = signs * influence(amounts) * np.sqrt(count / max(count - m + n_known, 1))
    weights = np.concatenate([np.broadcast_to(np.eye(m), (_DRAWS, m, m)), weights], axis=2)
    errors = (
        rng.multivariate_normal(np.zeros(m - 1), error_cov, (_VARIANTS // 2, count)) @ helmert(m).T
    )
    shifts = (influence(amounts[first]) @ errors).mT
    steps = Step(np.vstack([shifts, -shifts]), np.zeros((_VARIANTS, 0)), *np.zeros((2, _VARIANTS)))
    return _pack(weights, np.vstack([vertices, residuals]), steps, False)


def draw(
    problem: ScoreProblem,
    params: Parameters,
    components: Components,
    curves: np.ndarray,
    sampler: Sampler,
    seed: np.ndarray,
) -> ParameterDraws:
    """`curves` (n, band) are the observations of `problem`, with nothing truncated."""
    n, m, j = len(problem.weights), params.vertices.shape[1], problem.known.shape[1]
    reduced, rng = reduce(params, problem.observations), np.random.default_rng(seed)
    chains, scores = estep.start(reduced, sampler, seed), []
    # Monte Carlo noise in the scores would pass for information, so each gets 100 draws or more.
    for _ in range(np.clip(round(20 * n / chains.rows.size), 2, 6)):
        chains, expected = estep.step(reduced, sampler, chains)
        expected = recipes.substitute(problem, reduced, chains.rows.ravel(), expected)
        scores.append(
            scoring.observation_scores(problem, params, reduced, chains.rows.ravel(), expected)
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
    residuals = (curves - vertices[0]) * root
    residuals = (residuals - residuals @ plane @ plane.T) / root
    p = expected.p[j:, :n]
    weighted = p * problem.weights * expected.tau[:n]
    influence = np.linalg.pinv(weighted @ p.T, hermitian=True) @ weighted
    signs = rng.choice([-1.0, 1.0], (_DRAWS, n)) * np.sqrt(n / max(n - m, 1))
    within = np.eye(m) + steps.shift.swapaxes(1, 2)
    across = signs[:, None] * np.pad(influence, ((j, 0), (0, 0)))
    weights = np.concatenate([within, across], axis=2)
    return _pack(weights, np.vstack([vertices, residuals]), steps, _matters(steps.shift, expected))
