"""The default driver: Monte Carlo EM with persistent chains and scoring steps."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bhmix.compute.backend import is_jax
from bhmix.inference.em import compiled_loop, iteration
from bhmix.inference.em.problem import ScoreProblem
from bhmix.inference.samplers.base import Sampler
from bhmix.models.params import Parameters, average
from bhmix.space.matching import relative_distance

_PLAIN_STEPS = 2  # which bring the noise to its size before any Newton step
_WINDOWS = (8, 16, 32)  # the noisier the gradient, the longer the window that it takes
# The root mean square distance from the optimum, in the estimate's own standard errors.
TOLERANCE = 0.15


class Iteration(NamedTuple):
    """One iteration."""

    change: float  # ‖ΔH‖ / ‖H‖
    criterion: float  # what the stopping rule compares with its tolerance
    noise_variance: float
    ilr_variance: float


class Run(NamedTuple):
    params: Parameters
    converged: bool
    history: list[Iteration]

    def after(self, earlier: "Run") -> "Run":
        return self._replace(history=earlier.history + self.history)


def record(old: Parameters, new: Parameters, criterion: float | None = None) -> Iteration:
    change = np.linalg.norm(new.vertices - old.vertices) / (np.linalg.norm(old.vertices) + 1e-8)
    return Iteration(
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


def _has_settled(iterates: list[Parameters], gap: float, tolerance: float) -> bool:
    """Whether the vertices have stopped drifting, beside the gap between the data and the faces.

    On quiet data the faces rattle against the outermost observations, and the gradient never
    vanishes. That gap is then the estimate's real error.
    """
    if len(iterates) < _WINDOWS[-1] or not gap:
        return False
    halves = np.split(np.array([each.vertices.T for each in iterates]), 2)
    return relative_distance(*(half.mean(axis=0) for half in halves)) < tolerance * gap


def _outcomes(
    problem: ScoreProblem, params: Parameters, sampler: Sampler, seed: np.ndarray
) -> Iterator[iteration.Outcome]:
    """Without end."""
    carry = iteration.begin(problem, params, sampler, seed)
    for _ in range(_PLAIN_STEPS):
        carry, outcome = iteration.plain(problem, sampler, carry)
        yield outcome
    shares_a_design = problem.observations.excess is None  # own designs are made in NumPy
    if compiled_loop.is_needed() and is_jax(carry.chains.states) and shares_a_design:
        yield from compiled_loop.outcomes(problem, sampler, carry)
    while True:
        carry, outcome = iteration.accelerated(problem, sampler, carry)
        yield outcome


def progress(
    problem: ScoreProblem, params: Parameters, sampler: Sampler, seed: np.ndarray, tolerance: float
) -> Iterator[Run]:
    """The run after each iteration, until the gradient vanishes.

    That is averaged over a window, to cancel Monte Carlo error, and the last run's parameters are
    the average over that window.
    """
    iterates: deque[Parameters] = deque(maxlen=_WINDOWS[-1])
    gradients: list[np.ndarray] = []
    history: list[Iteration] = []
    distance = np.nan
    for updated, gradient, curvature, gap in _outcomes(problem, params, sampler, seed):
        if gradient is not None:
            iterates.append(params)
            gradients.append(gradient)
            distance, window = _distance(gradients, curvature, len(problem.weights))
        history = [*history, record(params, updated, distance)]
        params = updated
        if _has_settled(list(iterates), gap, tolerance):
            distance, window = 0.0, len(iterates)
        if distance < tolerance:
            yield Run(average(list(iterates)[-window:]), True, history)
            return
        yield Run(params, False, history)
