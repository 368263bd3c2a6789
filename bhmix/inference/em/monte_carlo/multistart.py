"""Monte Carlo EM from several starts: rough runs on a few rows, and the best one on many."""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bhmix.compute.devices import FEW_VERTICES, is_accelerated, repays_compiling, seed_words
from bhmix.compute.rows import SOME_ROWS
from bhmix.compute.threads import side_by_side
from bhmix.inference.em.loop import TOLERANCE, Loop, Run
from bhmix.inference.em.monte_carlo import driver, recipes, start
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.posterior.marginal_likelihood import on_a_lattice
from bhmix.inference.samplers.base import Sampler
from bhmix.models.params import Parameters
from bhmix.models.reduced import log_likelihood, reduce
from bhmix.space.matching import relative_distance

FINAL_ROWS = 8192  # the estimate's error is then about 1% of a proportion's spread
_SEARCH_ITERATIONS = 50  # a cap on a restart; the best one goes on
_SEARCH_TOLERANCE, _SUBSAMPLE_TOLERANCE = 0.4, 0.25
_CLEAR = 10.0  # a difference of log-likelihoods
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

    @property
    def loop(self) -> Loop:
        return Loop(self.max_iterations, self.tick)

    def progress(
        self, problem: ScoreProblem, params: Parameters, stream: int, tolerance: float
    ) -> Iterator[Run[Parameters]]:
        """The run after each iteration. One to a loose `tolerance` is kept short."""
        is_rough, limit, sampler = tolerance > TOLERANCE, self.max_iterations, self.sampler
        if is_rough:
            limit = min(_SEARCH_ITERATIONS, limit)
        # Many rows pay more for a draw than for an iteration, and the window can grow instead.
        if is_rough or len(problem.weights) > 2 * SOME_ROWS:
            sampler = sampler.with_short_blocks()
        seed = seed_words(self.seed, stream)
        updates = driver.updates(problem, params, sampler, seed, tolerance)
        return Loop(limit, self.tick, tolerance).progress(updates)

    def run(self, problem: ScoreProblem, params: Parameters, stream: int) -> Run:
        return deque(self.progress(problem, params, stream, TOLERANCE), maxlen=1).pop()

    def explore(
        self, problem: ScoreProblem, params: Parameters, stream: int, *visited: Parameters
    ) -> Run:
        """A rough run, which ends if it reaches an optimum `visited`."""
        for run in self.progress(problem, params, stream, _SEARCH_TOLERANCE):
            if any(distance(other, run.params) < _SAME for other in visited):
                break
        return run

    def subsample(self, problem: ScoreProblem, size: int = SOME_ROWS) -> ScoreProblem:
        rng = np.random.default_rng([self.seed, size])
        return problem.take(
            *start.importance_sample_rows(problem, min(size, self.rows), self.m, rng)
        )

    def restart_rows(self, problem: ScoreProblem) -> ScoreProblem:
        """The rows of the restarts: fewer where there are few parameters to find."""
        return self.subsample(problem, SOME_ROWS // 2 if self.m <= FEW_VERTICES else SOME_ROWS)

    def start(self, problem: ScoreProblem, attempt: int = 0) -> Parameters:
        rng = np.random.default_rng([self.seed, attempt])
        return start_at(problem, start.geometric_vertices(problem, self.m, rng, attempt))


class RunnerUp(NamedTuple):
    """Where a restart ended, relative to the best one."""

    distance: float  # as a vertex error
    deficit: float  # of the objective
    standard_error: float  # of the deficit

    def is_within(self, standard_errors: float) -> bool:
        return self.deficit < 2 + standard_errors * self.standard_error

    @property
    def is_tied(self) -> bool:
        """A deficit that other data might reverse can still be clear in these."""
        return self.is_within(1) and self.deficit < _CLEAR


def start_at(problem: ScoreProblem, corners: np.ndarray) -> Parameters:
    """Whole parameters for these `corners`, moved to agree with any recipes."""
    return start.parameters_from_vertices(problem, recipes.anchor(problem, corners))


def distance(first: Parameters, second: Parameters) -> float:
    return relative_distance(first.vertices.T, second.vertices.T)


def objectives(problem: ScoreProblem, params: Parameters) -> np.ndarray:
    """(n,) each observation's part of the penalised marginal log-likelihood."""
    reduced = reduce(params, problem.observations)
    # With no seed, or else the user's would choose among close optima.
    values = on_a_lattice(reduced)
    if problem.recipes is not None:
        exact = log_likelihood(reduced, problem.recipes)
        values = np.where(problem.has_recipe, exact, values)
    return values - problem.penalty(params) / problem.weights.sum()


def _rank(problem: ScoreProblem, runs: list[Run]) -> tuple[list[Run], list[RunnerUp]]:
    """The runs, best first, and how each of the others compares with that one."""
    if len(runs) == 1:
        return runs, []
    parts = np.array([objectives(problem, run.params) for run in runs])
    order = np.argsort(-parts @ problem.weights)
    runs, gaps = [runs[i] for i in order], (parts[order[0]] - parts[order]) * problem.weights
    return runs, [
        RunnerUp(distance(runs[0].params, run.params), gap.sum(), gap.std() * len(gap) ** 0.5)
        for run, gap in zip(runs[1:], gaps[1:], strict=True)
    ]


def _is_new(run: Run, earlier: list[Run]) -> bool:
    return all(distance(other.params, run.params) >= _SAME for other in earlier)


def _run_in_lockstep(problem: ScoreProblem, search: Search, starts: list[Parameters]) -> list[Run]:
    """Rough runs in lockstep. One that joins an earlier one is dropped."""
    # What is left of the way is cheaper on these rows than on the many that they stand for.
    is_sample = problem.weights.sum() > 2 * len(problem.weights)
    tolerance = _SUBSAMPLE_TOLERANCE if is_sample else _SEARCH_TOLERANCE
    going = {j: search.progress(problem, at, j + 1, tolerance) for j, at in enumerate(starts)}
    runs: dict[int, Run] = {}
    # One's arithmetic on the host overlaps the others' chains. NumPy alone would only queue, and
    # loops that span several devices must start in one order on all of them.
    overlap = repays_compiling(len(problem.weights)) and not is_accelerated()
    while going and (is_sample or len(runs) != 1):  # the last run can finish a lone one as cheaply
        tasks = [functools.partial(next, each, None) for each in going.values()]
        found = side_by_side(tasks) if overlap else [task() for task in tasks]
        for j, run in zip(list(going), found, strict=True):
            if run is None:
                del going[j]
            else:
                runs[j] = run
        for j in sorted(runs):
            if not _is_new(runs[j], [runs[i] for i in runs if i < j]):
                del runs[j]
                going.pop(j, None)
    return list(runs.values())


def _starts(problem: ScoreProblem, search: Search, probe: Parameters | None) -> list[Parameters]:
    """N-FINDR's simplices under several views of the data."""
    # The probe came from attempt 0 under another spread, so that attempt is worth repeating.
    attempts = [1, *([0] if probe else []), *range(2, search.restarts)][: search.restarts - 1]
    starts = [probe or search.start(problem), *(search.start(problem, j) for j in attempts)]
    if problem.has_brightness:
        rng = np.random.default_rng(search.seed)
        corners = start.geometric_vertices(problem, search.m, rng, 0, shaded=False)
        starts.append(start_at(problem, corners))
    return starts


def best_of_restarts(
    problem: ScoreProblem,
    search: Search,
    given: Parameters | None = None,
    probe: Parameters | None = None,
) -> tuple[Run[Parameters], list[RunnerUp]]:
    """The best run, and how a close runner-up ended. If `given`, that is the only start."""
    small, large = search.restart_rows(problem), search.subsample(problem, search.rows)
    streams = itertools.count(search.restarts + 3)
    if given or search.restarts == 1 or problem.known.shape[1] == search.m:
        return search.run(large, given or probe or search.start(small), next(streams)), []

    def finish(run: Run) -> Run:
        return search.run(large, run.params, next(streams)).after(run)

    runs, runners_up = _rank(large, _run_in_lockstep(small, search, _starts(small, search, probe)))
    leader = finish(runs[0])
    # A close runner-up may still be on its way to a better optimum, or to the leader's own.
    for run, runner_up in zip(runs[1:], runners_up, strict=True):
        if not runner_up.is_within(2):
            continue
        further = search.explore(large, run.params, next(streams), leader.params).after(run)
        if _is_new(further, [leader]):
            # On all the rows, since a sample of them would let the seed decide.
            (best, _), close = _rank(problem, [leader, further])
            return leader if best is leader else finish(best), close
    return leader, []
