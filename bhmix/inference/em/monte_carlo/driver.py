"""Monte Carlo EM on the scores (Wei and Tanner, 1990), with persistent chains and scoring steps.

Known vertices are frozen columns of H.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from bhmix.compute.backend import is_jax
from bhmix.compute.devices import is_accelerated
from bhmix.inference.em.loop import Iteration, record
from bhmix.inference.em.monte_carlo import compiled_loop, iteration
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.samplers.base import Sampler
from bhmix.models.params import Parameters, average
from bhmix.space.matching import relative_distance

_PLAIN_STEPS = 2  # which bring the noise to its size before any Newton step
_WINDOWS = (8, 16, 32)  # the noisier the gradient, the longer the window that it takes


def _distance(gradients: list[np.ndarray], curvature: np.ndarray, n: int) -> tuple[float, int]:
    """The shortest Newton step of any window's mean gradient, in standard errors; that window."""
    windows = [window for window in _WINDOWS if window <= len(gradients)]
    if not windows:
        return np.nan, 0
    means = np.column_stack([np.mean(gradients[-window:], axis=0) for window in windows])
    distances = np.sqrt(n * np.mean(means * np.linalg.solve(curvature, means), axis=0))
    return float(distances.min()), windows[distances.argmin()]


def _drift(iterates: list[Parameters], gap: float) -> float:
    """How far the vertices still drift, in units of the gap between the data and the faces.

    On quiet data the faces rattle against the outermost observations, and the gradient never
    vanishes. That gap is then the estimate's standard error.
    """
    if len(iterates) < _WINDOWS[-1] or not gap:
        return np.inf
    halves = np.split(np.array([each.vertices.T for each in iterates]), 2)
    return relative_distance(*(half.mean(axis=0) for half in halves)) / gap


def _outcomes(
    problem: ScoreProblem, params: Parameters, sampler: Sampler, seed: np.ndarray
) -> Iterator[iteration.Outcome]:
    """Two plain iterations and then accelerated ones, without end."""
    carry = iteration.begin(problem, params, sampler, seed)
    for _ in range(_PLAIN_STEPS):
        carry, outcome = iteration.plain(problem, sampler, carry)
        yield outcome
    shares_a_design = problem.observations.excess is None  # own designs are made in NumPy
    if is_accelerated() and is_jax(carry.chains.states) and shares_a_design:
        yield from compiled_loop.outcomes(problem, sampler, carry)
    while True:
        carry, outcome = iteration.accelerated(problem, sampler, carry)
        yield outcome


def updates(
    problem: ScoreProblem, params: Parameters, sampler: Sampler, seed: np.ndarray, tolerance: float
) -> Iterator[tuple[Parameters, Iteration]]:
    """The parameters after each iteration, and their distance from the optimum.

    The gradient is averaged over a window, to cancel Monte Carlo error. Within the `tolerance`,
    so are the parameters (Polyak and Juditsky, 1992).
    """
    iterates: deque[Parameters] = deque(maxlen=_WINDOWS[-1])
    gradients: list[np.ndarray] = []
    distance, window = np.nan, 0
    for updated, gradient, curvature, gap in _outcomes(problem, params, sampler, seed):
        if gradient is not None:
            iterates.append(params)
            gradients.append(gradient)
            distance, window = _distance(gradients, curvature, len(problem.weights))
        if (drift := _drift(list(iterates), gap)) < distance:
            distance, window = drift, len(iterates)
        row = record(params, updated, distance)
        params = updated
        yield average(list(iterates)[-window:]) if distance <= tolerance else params, row
