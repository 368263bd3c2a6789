"""The one fitting loop: it counts iterations, keeps the history and decides on convergence.

Each kind of EM supplies an endless stream of updates, with a measure of how far each still is from
the optimum.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from bhmix.compute.threads import stop_if_abandoned
from bhmix.models.params import Parameters

T = TypeVar("T")

# In standard errors: of the parameters for Monte Carlo EM, and of the proportions otherwise.
TOLERANCE = 0.15


class Iteration(NamedTuple):
    """A row of `Fit.history`."""

    change: float  # ‖ΔH‖ / ‖H‖
    criterion: float  # what is compared with the tolerance; NaN while it is too early to tell
    noise_variance: float
    ilr_variance: float


@dataclass(frozen=True)
class Run(Generic[T]):
    """Where a fit stands, and how it got there."""

    params: T
    history: list[Iteration]  # empty for an estimate in closed form
    tolerance: float = TOLERANCE

    @property
    def converged(self) -> bool:
        return not self.history or bool(self.history[-1].criterion <= self.tolerance)

    def at(self, params: Any) -> "Run":
        return replace(self, params=params)

    def after(self, start: "Run") -> "Run[T]":
        """With the history of a run that only gave this one its start."""
        return replace(self, history=start.history + self.history)

    def given(self, stage: "Run") -> "Run[T]":
        """With the history of an earlier stage, whose estimates this run held fixed.

        It is no nearer to the optimum than that stage was, and its criterion says so.
        """
        if stage.converged:
            return self.after(stage)
        left = stage.history[-1].criterion
        own = [row._replace(criterion=np.maximum(row.criterion, left)) for row in self.history]
        return replace(self, history=stage.history + own)


def relative_change(old: np.ndarray, new: np.ndarray) -> float:
    return float(np.linalg.norm(new - old) / (np.linalg.norm(old) + 1e-8))


def record(old: Parameters, new: Parameters, criterion: float) -> Iteration:
    change = relative_change(old.vertices, new.vertices)
    return Iteration(change, float(criterion), new.noise.variance, new.prior.variance)


class Loop(NamedTuple):
    """The limits of a run."""

    max_iterations: int
    tick: Callable[[], object] = lambda: None  # called after each iteration
    tolerance: float = TOLERANCE

    def progress(self, updates: Iterator[tuple[T, Iteration]]) -> Iterator[Run[T]]:
        """The run after each update, until it has converged or used up its iterations."""
        history: list[Iteration] = []
        for params, row in itertools.islice(updates, self.max_iterations):
            stop_if_abandoned()
            self.tick()
            history = [*history, row]
            run = Run(params, history, self.tolerance)
            yield run
            if run.converged:
                return

    def run(self, updates: Iterator[tuple[T, Iteration]]) -> Run[T]:
        return deque(self.progress(updates), maxlen=1).pop()
