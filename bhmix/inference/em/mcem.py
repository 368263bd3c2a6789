"""The default driver: Monte Carlo EM with persistent chains and scoring steps."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bhmix.inference.em import estep, faces, mstep, recipes, scoring
from bhmix.inference.em.problem import Problem
from bhmix.inference.samplers.base import Sampler
from bhmix.models.params import Parameters, average
from bhmix.models.reduced import reduce
from bhmix.space.matching import relative_distance

_PLAIN_STEPS = 2
_WINDOWS = (8, 16, 32)  # the noisier the gradient, the longer the window that it takes
# The root mean square distance from the optimum, in the estimate's own standard errors.
TOLERANCE = 0.15


class Record(NamedTuple):
    """One iteration."""

    change: float  # ‖ΔH‖ / ‖H‖
    criterion: float  # what the stopping rule compares with its tolerance
    noise_variance: float
    ilr_variance: float


class Run(NamedTuple):
    params: Parameters
    converged: bool
    history: list[Record]

    def after(self, earlier: "Run") -> "Run":
        return self._replace(history=earlier.history + self.history)


def record(old: Parameters, new: Parameters, criterion: float | None = None) -> Record:
    change = np.linalg.norm(new.vertices - old.vertices) / (np.linalg.norm(old.vertices) + 1e-8)
    return Record(
        float(change),
        float(change if criterion is None else criterion),
        new.noise.variance,
        new.prior.variance,
    )


def _distance(gradients: list[np.ndarray], curvature: np.ndarray, n: int) -> tuple[float, int]:
    """The shortest Newton step of any window's mean gradient, in standard errors; that window."""
    windows = [window for window in _WINDOWS if window <= len(gradients)]
    if not windows:
        return np.nan, 0
    means = np.column_stack([np.mean(gradients[-window:], axis=0) for window in windows])
    distances = np.sqrt(n * np.mean(means * np.linalg.solve(curvature, means), axis=0))
    return float(distances.min()), windows[distances.argmin()]


def _has_settled(
    iterates: list[Parameters], expected: estep.Expectations, n: int, tolerance: float
) -> bool:
    """Whether the vertices have stopped drifting, beside the gap between the data and the faces.

    On quiet data the faces rattle against the outermost observations, and the gradient never
    vanishes. That gap is then the estimate's real error.
    """
    if len(iterates) < _WINDOWS[-1]:
        return False
    gaps = faces.gaps(iterates[-1], expected, n)
    halves = np.split(np.array([each.vertices.T for each in iterates]), 2)
    return relative_distance(*(half.mean(axis=0) for half in halves)) < tolerance * gaps.mean()


def _adapt(rate: float, slope: np.ndarray, curvature: np.ndarray, previous: np.ndarray) -> float:
    """Steps that keep their direction were too short, and steps that reverse were too long."""
    sizes = (slope @ np.linalg.solve(curvature, slope)) * (previous @ curvature @ previous)
    cosine = slope @ previous / np.sqrt(sizes + 1e-300)
    return float(np.clip(rate * np.exp(0.5 * (cosine + 0.2)), 0.05, 2.0))


def _accelerate(
    problem: Problem, params: Parameters, maximised: Parameters, step: np.ndarray
) -> Parameters:
    unpacked = scoring.unpack(step, problem, params.vertices.shape[1])
    moved = scoring.apply_step(scoring.keep_fast_part(params, maximised), unpacked, problem.widest)
    lift = max(problem.noise_floor / np.diag(moved.noise.cov).min(), 1)
    return moved._replace(noise=moved.noise.scaled(lift))


def run(
    problem: Problem,
    params: Parameters,
    sampler: Sampler,
    seed: np.ndarray,
    max_iterations: int,
    watch: Callable[[Parameters], bool] = lambda _: False,
    tolerance: float = TOLERANCE,
) -> Run:
    """Iterate until the gradient, averaged over a window to cancel Monte Carlo error, vanishes.

    The result is the average over that window. `watch` sees each iterate, and ends the run by
    returning True.
    """
    m, n = params.vertices.shape[1], len(problem.weights)
    chains = estep.start(reduce(params, problem.observations), sampler, seed)
    rows = chains.rows.ravel()
    iterates: deque[Parameters] = deque(maxlen=_WINDOWS[-1])
    gradients: list[np.ndarray] = []
    history: list[Record] = []
    rate, step, curvature, distance = 0.7, None, None, np.nan

    for iteration in range(max_iterations):
        reduced = reduce(params, problem.observations)
        chains, expected = estep.step(reduced, sampler, chains)
        expected = recipes.substitute(problem, reduced, rows, expected)
        updated = mstep.maximise(problem, params, rows, expected)
        if iteration >= _PLAIN_STEPS:
            scores = scoring.observation_scores(problem, params, reduced, rows, expected)
            slope = scoring.measure(problem, params, scores)
            latest = scoring.regularise(slope.curvature, n)
            curvature = latest if curvature is None else (curvature + latest) / 2
            if step is not None:
                rate = _adapt(rate, slope.gradient, curvature, step)
            step = scoring.newton_step(rate * slope.gradient, curvature, problem, m)
            updated = _accelerate(problem, params, updated, step)
            iterates.append(params)
            gradients.append(slope.gradient)
            distance, window = _distance(gradients, curvature, n)
        history.append(record(params, updated, distance))
        params = updated
        if watch(params):
            break
        if _has_settled(list(iterates), expected, n, tolerance):
            distance, window = 0.0, len(iterates)
        if distance < tolerance:
            return Run(average(list(iterates)[-window:]), True, history)
    return Run(params, False, history)
