"""The default driver: Monte Carlo EM with persistent chains and scoring steps."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bhmix.inference import estep, mstep, scoring
from bhmix.inference.problem import Problem
from bhmix.inference.samplers.base import Sampler
from bhmix.models.params import Params
from bhmix.models.reduced import reduce

_PLAIN_STEPS = 3
_WINDOW = 10
# The root mean square distance from the optimum, in the estimate's own standard errors.
TOLERANCE = 0.15


class Record(NamedTuple):
    """One iteration."""

    change: float  # ‖ΔH‖ / ‖H‖
    criterion: float  # what the stopping rule compares with its tolerance
    noise_variance: float
    ilr_variance: float


class Run(NamedTuple):
    params: Params
    converged: bool
    history: list[Record]
    slope: scoring.Slope | None = None


def record(old: Params, new: Params, criterion: float | None = None) -> Record:
    change = np.linalg.norm(new.vertices - old.vertices) / (np.linalg.norm(old.vertices) + 1e-8)
    return Record(
        float(change),
        float(change if criterion is None else criterion),
        float(np.diag(new.noise_cov).mean()),
        float(np.diag(new.ilr_cov).mean()),
    )


def _average(values: deque) -> tuple:
    return type(values[0])(*(sum(part) / len(values) for part in zip(*values, strict=True)))


def _distance(slope: scoring.Slope, n: int) -> float:
    """How far the Newton step would go, in standard errors for each parameter."""
    step = np.linalg.solve(scoring.regularise(slope.curvature, n), slope.gradient)
    return float(np.sqrt(n * (slope.gradient @ step) / len(step)))


def run(
    problem: Problem,
    params: Params,
    sampler: Sampler,
    seed: np.ndarray,
    max_iterations: int,
    watch: Callable[[Params], bool] = lambda _: False,
    tolerance: float = TOLERANCE,
) -> Run:
    """Iterate until the gradient, averaged over a window to cancel Monte Carlo error, vanishes.

    The result is the average over that window. `watch` sees each iterate, and ends the run by
    returning True.
    """
    m, n_known, n = params.vertices.shape[1], problem.known.shape[1], len(problem.weights)
    chains = estep.start(reduce(params, problem.observations), sampler, seed)
    rows = chains.rows.ravel()
    iterates: deque[Params] = deque(maxlen=_WINDOW)
    slopes: deque[scoring.Slope] = deque(maxlen=_WINDOW)
    history: list[Record] = []
    rate, previous, distance = 0.7, None, np.nan

    for iteration in range(max_iterations):
        reduced = reduce(params, problem.observations)
        chains, expected = estep.step(reduced, sampler, chains)
        updated = mstep.maximise(problem, params, mstep.gather(problem, rows, expected))
        slope = scoring.measure(problem, params, reduced, rows, expected)
        iterates.append(params)
        slopes.append(slope)
        if iteration >= _PLAIN_STEPS:
            recent = 0.5 * (slope.curvature + slopes[-2].curvature)
            curvature = scoring.regularise(recent, n)
            if previous is not None:
                # Steps that keep their direction were too short, and steps that reverse too long.
                turn = slope.gradient @ previous
                size = slope.gradient @ np.linalg.solve(curvature, slope.gradient)
                cosine = turn / np.sqrt(size * (previous @ curvature @ previous) + 1e-300)
                rate = float(np.clip(rate * np.exp(0.5 * (cosine + 0.2)), 0.05, 2.0))
            previous = scoring.newton_step(rate * slope.gradient, curvature, m, n_known)
            step = scoring.unpack(previous, m, n_known)
            updated = scoring.apply_step(scoring.keep_fast_part(params, updated), step)
            lowest = np.diag(updated.noise_cov).min()
            updated.noise_cov[...] *= max(problem.noise_floor / lowest, 1)
        if iteration >= _PLAIN_STEPS + _WINDOW - 1:
            distance = _distance(scoring.Slope(*_average(slopes)), n)
        history.append(record(params, updated, distance))
        params = updated
        if watch(params) or distance < tolerance:
            break
    converged = distance < tolerance
    result = Params(*_average(iterates)) if converged else params
    return Run(result, converged, history, scoring.Slope(*_average(slopes)))
