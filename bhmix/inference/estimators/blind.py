"""Vertices from the data themselves, by Monte Carlo EM on principal component scores.

Some vertices, or all, may be known, and are then frozen. So may a few recipes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bhmix.compute.threads import side_by_side
from bhmix.inference.diagnostics import identifiability, misspecification
from bhmix.inference.diagnostics.missing_material import Leftover
from bhmix.inference.em.loop import Run
from bhmix.inference.em.monte_carlo import paper, start
from bhmix.inference.em.monte_carlo.multistart import RunnerUp, best_of_restarts
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.record import NOT_TESTED, FitRecord, with_leftover
from bhmix.inference.estimators.stages import ambiguity, projection, score_fit, score_model
from bhmix.inference.estimators.stages.equal_sums import with_equal_sums
from bhmix.inference.estimators.stages.score_fit import CurvesOf, ScoreFit
from bhmix.inference.fitted import Model
from bhmix.inference.selection import held_out, spread
from bhmix.models.encoder import Encoder
from bhmix.models.params import Parameters, Params, checked_start
from bhmix.models.priors import IlrNormal

_BALANCED = (
    "One material fills most observations, so it was weighted to count as one of the others."
)


def _given_start(
    given: Any, encoder: Encoder, on_scores: ScoreProblem, m: int
) -> Parameters | None:
    """The user's starting values as parameters, with the known vertices in their places."""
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


def _run_default(
    problem: UnmixingProblem, on_scores: ScoreProblem, given: Parameters | None
) -> tuple[ScoreProblem, Run[Parameters], list[RunnerUp], dict[str, xr.Dataset]]:
    """Settles the spread and the smoothing, and runs EM. Also the table behind the smoothing."""
    options, search, probe = problem.options, problem.search(problem.m), None
    if options.spread is None and on_scores.prior is IlrNormal:
        chosen, probe = spread.choose_spread(on_scores, search, given)
        on_scores = on_scores._replace(spread=chosen)
    probed = on_scores  # under a smoothing that is chosen later, any probe would look poor
    on_scores, tables = _with_smoothing(problem, on_scores, probe)
    run, runners_up = best_of_restarts(on_scores, search, given, probe)
    if probe and spread.is_superseded(probed, search, probe, run.params):
        chosen, probe = spread.choose_spread(probed, search, run.params)
        if chosen != on_scores.spread:
            on_scores = on_scores._replace(spread=chosen)
            run, runners_up = best_of_restarts(on_scores, search, given, probe)
    return on_scores, run, runners_up, tables


def _with_smoothing(
    problem: UnmixingProblem, on_scores: ScoreProblem, probe: Parameters | None
) -> tuple[ScoreProblem, dict[str, xr.Dataset]]:
    if problem.options.smoothing is not None:
        return on_scores, {}
    search = problem.search(problem.m)
    errors = held_out.choose_smoothing(on_scores, search, probe or search.start(on_scores))
    table = held_out.smoothing_table(errors)
    return on_scores._replace(smoothing=table.attrs["choice"]), {"smoothing": table}


def _notes(problem: UnmixingProblem) -> list[str]:
    notes = [] if problem.training.recipes is None else [NOT_TESTED]
    if problem.options.method == "paper" or problem.start is not None or problem.all_are_known:
        notes += problem.note_unused("there is only one start", "restarts")
    return notes


def place_vertices(
    problem: UnmixingProblem,
    encoder: Encoder,
    on_scores: ScoreProblem,
    curves_of: CurvesOf,
    totals_may_be_free: bool = True,
) -> ScoreFit:
    """EM, the estimate's error, the prior that was asked for, the totals and the ambiguity."""
    given = _given_start(problem.start, encoder, on_scores, problem.m)
    if problem.options.method == "paper":
        on_scores, tables = _with_smoothing(problem, on_scores, None)
        run, runners_up = (
            _run_paper(problem, encoder, on_scores, problem.m, given),
            list[RunnerUp](),
        )
    else:
        on_scores, run, runners_up, tables = _run_default(problem, on_scores, given)
    if problem.training.recipes is None:
        run = run.at(score_fit.in_order(run.params, encoder, len(problem.known.names)))
    draws = score_fit.draw_parameters(problem, encoder, on_scores, run.params, curves_of)
    warnings = identifiability.disagreeing(runners_up)
    found = ScoreFit(encoder, on_scores, run, draws, tables, _notes(problem), warnings, curves_of)
    found = score_fit.with_prior(problem, found, problem.m)
    found = with_equal_sums(problem, found, totals_may_be_free)
    return ambiguity.with_rotational_ambiguity(problem, found)


def _on_components(problem: UnmixingProblem, encoder: Encoder) -> ScoreFit:
    encoder, on_scores = projection.project_blind(problem, encoder, problem.m)
    return place_vertices(problem, encoder, on_scores, score_fit.sample_curves(problem, encoder))


def _checked(problem: UnmixingProblem) -> tuple[ScoreFit, Leftover | None]:
    """The fit, and the checks of the model, which need only the data and so run beside EM."""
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
    """Find the basis, place the vertices in it by EM, and check the model."""
    projection.check_size(problem, problem.m)
    found, missing = score_fit.while_compiling(problem, lambda: _checked(problem))
    model, record = score_model.build_model(problem, found)
    record = record._replace(warnings=score_model.identifiability_warnings(problem, found))
    is_minor = missing is not None and missing.may_be_variability and not problem.all_are_known
    is_minor = is_minor and identifiability.is_well_placed(found.on_scores, found.run.params)
    return model, with_leftover(problem, model, record, missing, not is_minor)
