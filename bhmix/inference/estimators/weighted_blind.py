"""Vertices from the data themselves, where each value has a weight of its own.

Factor analysis finds the mixtures' plane. Each observation is then a point in it with its own
covariance, and Monte Carlo EM places the vertices among those points.
"""

import numpy as np

from bhmix.compute.rows import MANY_ROWS
from bhmix.inference.em import totals
from bhmix.inference.em.weighted import WeightedState
from bhmix.inference.estimators import blind
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.record import FitRecord, describe_run, with_leftover
from bhmix.inference.estimators.stages import (
    ambiguity,
    plane,
    projection,
    score_model,
    starting_weights,
    weighted_result,
)
from bhmix.inference.estimators.stages.equal_sums import EQUAL_SUMS
from bhmix.inference.estimators.stages.plane import PlanePoints
from bhmix.inference.estimators.stages.score_fit import ScoreFit
from bhmix.inference.fitted import Model
from bhmix.inference.uncertainty import design_effect
from bhmix.models.reduced import free_proportions


def _place(problem: UnmixingProblem, points: PlanePoints, freedom: float) -> ScoreFit:
    arguments = problem, points.encoder, points.on_scores, points.curves.__getitem__
    return ambiguity.placed_by_zeros(*arguments) or blind.place_vertices(*arguments, freedom)


def _place_with_totals(
    problem: UnmixingProblem, state: WeightedState, rows: np.ndarray
) -> ScoreFit:
    """Totals that may be free are divided out first, since the amounts then tell if they are."""
    sd, freedom = totals.least_sd(state.fit.amounts.mean[:, : problem.m]), 0.0
    is_settled = problem.mixing.is_closed or problem.totals != "auto"
    if is_settled or (problem.is_nonnegative and sd > totals.STEADY[0]):
        points = plane.project_on_plane(problem, state, rows, is_flat=True)
        placed = _place(problem, points, 0.0)
        if is_settled:
            return placed
        shares = free_proportions(placed.run.params, points.on_scores.observations.scores)
        freedom = totals.freedom(problem.totals, sd, points.levels[:, None] * shares)
        if freedom == 1 or (freedom and problem.is_anchored):
            return placed
    return _place(problem, plane.project_on_plane(problem, state, rows, is_flat=False), freedom)


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    rows = starting_weights.pick_rows(problem, MANY_ROWS)
    projection.check_size(problem, problem.m)
    data, plane_run = plane.find_plane(problem, rows)
    sources, law, fit, *_ = plane_run.params
    effect = design_effect.estimate_design_effect(
        sources, fit, law.size, not problem.bands.are_named
    )
    inflation = np.asarray(effect.between_groups)
    state = plane_run.params._replace(sources=sources._replace(inflation=inflation))
    placed = _place_with_totals(problem, state, rows)
    placed, params = placed._replace(run=placed.run.given(plane_run)), placed.run.params

    curves = placed.encoder.components.expand(params.vertices.T)
    if problem.is_nonnegative:
        curves = np.maximum(curves, 0)
    vertices = starting_weights.with_free_totals(curves, data, law)._replace(inflation=inflation)
    if problem.totals == "fixed":
        vertices = totals.fixed(vertices)
    elif params.has_brightness:
        vertices = totals.fixed(vertices)._replace(total_sd=np.asarray(params.brightness_sd))
    elif not problem.mixing.is_closed:
        placed = placed._replace(notes=[*placed.notes, EQUAL_SUMS])
    state = state._replace(sources=vertices)
    model = weighted_result.assemble(problem, curves, state, params.prior, placed.parameter_draws)
    record = score_model.record_on_scores(problem, placed, model)
    record = record._replace(
        method=[weighted_result.describe(model), *describe_run(record)],
        warnings=score_model.identifiability_warnings(problem, placed),
    )
    missing = weighted_result.find_missing_material(data, sources, fit)
    return model, with_leftover(problem, model, record, missing)
