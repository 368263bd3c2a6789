"""The default estimator: the restarts, and a last run on many observations."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bhmix.inference.em import mcem, recipes, start
from bhmix.inference.em.mcem import Run
from bhmix.inference.em.problem import Problem
from bhmix.inference.posterior.chunks import seed_words
from bhmix.inference.posterior.likelihood import quick_log_likelihood
from bhmix.inference.samplers.base import Sampler
from bhmix.models.params import Parameters
from bhmix.models.reduced import log_likelihood, reduce
from bhmix.space.matching import relative_distance

SEARCH_ROWS = 2048
FINAL_ROWS = 8192
_SEARCH_ITERATIONS = 50
_SEARCH_TOLERANCE = 0.4
_SAME = 0.08  # vertex error under which a restart has joined an earlier one


class Search(NamedTuple):
    """How to look for the optimum."""

    m: int
    sampler: Sampler
    seed: int
    max_iterations: int
    restarts: int
    rows: int  # of the last run
    tick: Callable[[], object] = lambda: None  # called after each iteration

    def run(
        self,
        problem: Problem,
        params: Parameters,
        stream: int,
        iterations: int | None = None,
        tolerance: float = mcem.TOLERANCE,
        visited: tuple[Parameters, ...] = (),
    ) -> Run:
        def watch(current: Parameters) -> bool:
            self.tick()
            return any(distance(other, current) < _SAME for other in visited)

        limit = min(iterations or self.max_iterations, self.max_iterations)
        seed = seed_words(self.seed, stream)
        return mcem.run(problem, params, self.sampler, seed, limit, watch, tolerance)

    def explore(
        self, problem: Problem, params: Parameters, stream: int, *visited: Parameters
    ) -> Run:
        """A short run to a loose tolerance, which ends if it reaches an optimum `visited`."""
        return self.run(problem, params, stream, _SEARCH_ITERATIONS, _SEARCH_TOLERANCE, visited)

    def subsample(self, problem: Problem, size: int = SEARCH_ROWS) -> Problem:
        rng = np.random.default_rng([self.seed, size])
        return problem.take(*start.pick_rows(problem, min(size, self.rows), self.m, rng))

    def start(self, problem: Problem, attempt: int = 0) -> Parameters:
        rng = np.random.default_rng([self.seed, attempt])
        return begin(problem, start.geometric_vertices(problem, self.m, rng, attempt))


class Rival(NamedTuple):
    """Where a restart ended, relative to the best one."""

    distance: float  # as a vertex error
    deficit: float  # of the objective
    standard_error: float  # of the deficit

    def is_within(self, standard_errors: float) -> bool:
        return self.deficit < 2 + standard_errors * self.standard_error


def begin(problem: Problem, corners: np.ndarray) -> Parameters:
    return start.complete(problem, recipes.anchor(problem, corners))


def distance(first: Parameters, second: Parameters) -> float:
    return relative_distance(first.vertices.T, second.vertices.T)


def _objectives(problem: Problem, params: Parameters, seed: int) -> np.ndarray:
    """(n,) each observation's part of the objective."""
    values = quick_log_likelihood(params, problem.observations, seed)
    if problem.recipes is not None:
        exact = log_likelihood(reduce(params, problem.observations), problem.recipes)
        values = np.where(problem.has_recipe, exact, values)
    return values - problem.penalty(params) / problem.weights.sum()


def _rank(problem: Problem, runs: list[Run], seed: int) -> tuple[list[Run], list[Rival]]:
    """The runs, best first, and how each of the others compares with that one."""
    if len(runs) == 1:
        return runs, []
    parts = np.array([_objectives(problem, run.params, seed) for run in runs])
    order = np.argsort(-parts @ problem.weights)
    runs, gaps = [runs[i] for i in order], (parts[order[0]] - parts[order]) * problem.weights
    return runs, [
        Rival(distance(runs[0].params, run.params), gap.sum(), gap.std() * len(gap) ** 0.5)
        for run, gap in zip(runs[1:], gaps[1:], strict=True)
    ]


def _is_new(run: Run, earlier: list[Run]) -> bool:
    return all(distance(other.params, run.params) >= _SAME for other in earlier)


def _restart(problem: Problem, search: Search, probe: Parameters | None) -> list[Run]:
    """Short runs from several starts, less those that joined an earlier one."""
    runs = [search.explore(problem, probe or search.start(problem), 1)]
    # The probe came from attempt 0 under another spread, so that attempt is worth repeating.
    attempts = [1, *([0] if probe else []), *range(2, search.restarts)][: search.restarts - 1]
    starts = [search.start(problem, attempt) for attempt in attempts]
    rng = np.random.default_rng(search.seed)
    if problem.has_brightness:
        corners = start.geometric_vertices(problem, search.m, rng, 0, shaded=False)
        starts.append(begin(problem, corners))
    elif start.has_dark_observations(problem, search.m) and not problem.known.size:
        corners = start.unscaled_vertices(problem, search.m, rng)
        starts.append(begin(problem, corners))
    for stream, params in enumerate(starts, 2):
        run = search.explore(problem, params, stream, *(other.params for other in runs))
        if _is_new(run, runs):
            runs.append(run)
    return runs


def estimate(
    problem: Problem,
    search: Search,
    given: Parameters | None = None,
    probe: Parameters | None = None,
) -> tuple[Run, list[Rival]]:
    """The best run, and how a close rival ended. If `given`, that is the only start."""
    small, large = search.subsample(problem), search.subsample(problem, search.rows)
    streams = itertools.count(search.restarts + 3)
    if given or search.restarts == 1 or problem.known.shape[1] == search.m:
        return search.run(large, given or probe or search.start(small), next(streams)), []

    def finish(run: Run) -> Run:
        return search.run(large, run.params, next(streams)).after(run)

    runs, rivals = _rank(large, _restart(small, search, probe), search.seed)
    leader = finish(runs[0])
    # A close rival may still be on its way to a better optimum, or to the leader's own.
    for run in (run for run, rival in zip(runs[1:], rivals, strict=True) if rival.is_within(2)):
        further = search.explore(large, run.params, next(streams), leader.params).after(run)
        if _is_new(further, [leader]):
            (best, _), rivals = _rank(large, [leader, further], search.seed)
            return leader if best is leader else finish(best), rivals
    return leader, []
