"""Vertices from the data themselves, by Monte Carlo EM. Some may be known, as may a few recipes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bhmix.compute.threads import side_by_side
from bhmix.inference.diagnostics import identifiability, misspecification
from bhmix.inference.diagnostics.missing_material import Leftover
from bhmix.inference.em import paper, start
from bhmix.inference.em.monte_carlo import Run
from bhmix.inference.em.multistart import RunnerUp, best_of_restarts
from bhmix.inference.em.problem import ScoreProblem
from bhmix.inference.estimators import ambiguous_simplex, finishing, projection
from bhmix.inference.estimators.base import FitRecord, UnmixingProblem
from bhmix.inference.estimators.finishing import CurvesOf, ScoreFit
from bhmix.inference.fitted import Model
from bhmix.inference.selection import held_out
from bhmix.inference.selection.spread import choose_spread
from bhmix.models.encoder import Encoder
from bhmix.models.params import Parameters, Params, checked_start
from bhmix.models.priors import IlrNormal

_BALANCED = (
    "One material fills most observations, so it was weighted to count as one of the others."
)


def _given_start(
    given: Any, encoder: Encoder, on_scores: ScoreProblem, m: int
) -> Parameters | None:
    if given is None:
        return None
    k, j = on_scores.known.shape
    if isinstance(given, Params):
        params = Parameters.from_public(checked_start(given, k, m), on_scores.noise)
        params.vertices[:, :j] = on_scores.known
        return (
            params
            if on_scores.prior is IlrNormal
            else start.parameters_from_vertices(on_scores, params.vertices)
        )
    if len(given) != m:
        raise ValueError(f"start must hold {m} curves, one for each vertex, not {len(given)}.")
    vertices = encoder.components.project(encoder.curves(given)).T
    return start.parameters_from_vertices(on_scores, np.hstack([on_scores.known, vertices[:, j:]]))


def _run_paper(
    problem: UnmixingProblem,
    encoder: Encoder,
    on_scores: ScoreProblem,
    m: int,
    given: Parameters | None,
) -> Run:
    options, components = problem.options, encoder.components
    origin = components.project(np.zeros(len(components.grid)))
    params = given or paper.start(m, origin, on_scores.noise)
    params.vertices[:, : on_scores.known.shape[1]] = on_scores.known
    return paper.run(
        on_scores, params, problem.search(m), origin, options.batch_fraction or 1, options.batch_per
    )


def place_vertices(
    problem: UnmixingProblem, encoder: Encoder, on_scores: ScoreProblem, curves_of: CurvesOf
) -> ScoreFit:
    m = problem.m
    options, search, tables, probe = problem.options, problem.search(m), {}, None
    given = _given_start(problem.start, encoder, on_scores, m)
    if options.spread is None and on_scores.prior is IlrNormal:
        spread, probe = choose_spread(on_scores, search, given)
        on_scores = on_scores._replace(spread=spread)
    if options.smoothing is None:
        errors = held_out.choose_smoothing(on_scores, search, probe or search.start(on_scores))
        tables["smoothing"] = held_out.smoothing_table(errors)
        on_scores = on_scores._replace(smoothing=tables["smoothing"].attrs["choice"])
    runners_up: list[RunnerUp] = []
    if options.method == "paper":
        run = _run_paper(problem, encoder, on_scores, m, given)
    else:
        run, runners_up = best_of_restarts(on_scores, search, given, probe)
    if problem.training.recipes is None:
        run = run._replace(params=finishing.in_order(run.params, encoder, len(problem.known.names)))
    draws = finishing.draw_parameters(problem, encoder, on_scores, run.params, curves_of)
    notes = [] if problem.training.recipes is None else [finishing.NOT_TESTED]
    found = ScoreFit(
        encoder,
        on_scores,
        run,
        draws,
        tables,
        notes,
        identifiability.disagreeing(runners_up),
        curves_of,
    )
    found = ambiguous_simplex.with_equal_sums(problem, finishing.with_prior(problem, found, m))
    return ambiguous_simplex.with_rotational_ambiguity(problem, found)


def _on_components(problem: UnmixingProblem, encoder: Encoder) -> ScoreFit:
    encoder, on_scores = projection.project_blind(problem, encoder, problem.m)
    return place_vertices(problem, encoder, on_scores, finishing.sample_curves(problem, encoder))


def _checked(problem: UnmixingProblem) -> tuple[ScoreFit, Leftover | None]:
    """With the checks of the model, which need only the data and so run beside EM."""
    m, sample = problem.m, problem.training.sample
    weighted, encoder = projection.balanced(problem, m)
    tasks: list[Callable[[], Any]] = [
        lambda: _on_components(weighted, encoder),
        lambda: misspecification.check_model(
            sample, problem.mixing, m, "alpha" in problem.selection, problem.bands.are_named
        ),
    ]
    found, (warnings, further, missing) = side_by_side(tasks)
    if not identifiability.is_well_placed(found.on_scores, found.run.params):
        warnings += further
    notes = found.notes if weighted is problem else [_BALANCED, *found.notes]
    return found._replace(warnings=[*found.warnings, *warnings], notes=notes), missing


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    projection.check_size(problem, problem.m)
    found, missing = finishing.while_compiling(problem, lambda: _checked(problem))
    model, record = finishing.finish(
        problem, found, problem.options.noise, len(problem.known.names)
    )
    is_minor = missing is not None and missing.may_be_variability and not problem.all_are_known
    is_minor = is_minor and identifiability.is_well_placed(found.on_scores, found.run.params)
    return model, finishing.with_leftover(problem, model, record, missing, not is_minor)
