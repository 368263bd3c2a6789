"""Vertices from the data themselves, where each value has a weight of its own.

Factor analysis finds the mixtures' plane. Each observation is then a point in it with its own
covariance, and Monte Carlo EM places the vertices among those points.
"""

from typing import NamedTuple, cast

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
from bhmix.inference.estimators.stages.equal_sums import EQUAL_SUMS, note_on_totals
from bhmix.inference.estimators.stages.plane import PlanePoints
from bhmix.inference.estimators.stages.score_fit import ScoreFit
from bhmix.inference.fitted import Model
from bhmix.inference.uncertainty import design_effect
from bhmix.models.reduced import free_proportions


def _place(problem: UnmixingProblem, points: PlanePoints) -> ScoreFit:
    """By the zeros of the vertices where those decide, and otherwise by Monte Carlo EM."""
    arguments = problem, points.encoder, points.on_scores, points.curves.__getitem__
    return ambiguity.placed_by_zeros(*arguments) or blind.place_vertices(*arguments, False)


class _PlacedVertices(NamedTuple):
    found: ScoreFit
    sizes: np.ndarray  # (m,) by which its vertices are multiplied
    total_sd: float  # 0 for fixed totals, and infinite for free ones


def _partly_free(
    problem: UnmixingProblem, found: ScoreFit, amounts: np.ndarray, freedom: float, sd: float
) -> _PlacedVertices:
    """From equal sums, part of the way to the sizes that make the totals most nearly equal."""
    sizes, draws = 1 / totals.constant_total_sizes(amounts), found.parameter_draws
    rng = np.random.default_rng(problem.options.seed)
    residuals = rng.normal(0, sd, (len(draws.steps.shift), len(amounts)))
    errors = residuals @ np.linalg.pinv(amounts).T * sizes
    draws = draws.rescaled(sizes, sizes * np.exp(errors), 1 - freedom)
    found = found._replace(parameter_draws=draws, notes=found.notes + note_on_totals(freedom, sd))
    sizes **= 1 - freedom
    own_sd = np.sqrt(np.mean((amounts @ (1 / sizes) - 1) ** 2))
    return _PlacedVertices(found, sizes, max(own_sd, freedom * totals.FREE_SD))


def _place_with_totals(
    problem: UnmixingProblem, state: WeightedState, rows: np.ndarray
) -> _PlacedVertices:
    """Totals that may be free are divided out first, since the amounts then tell if they are."""
    sd, ones = totals.least_sd(state.fit.amounts.mean[:, : problem.m]), np.ones(problem.m)
    is_settled = problem.mixing.is_closed or problem.totals != "auto"
    if is_settled or (problem.is_nonnegative and sd > totals.STEADY[0]):
        points = plane.project_on_plane(problem, state, rows, is_flat=True)
        found = _place(problem, points)
        if problem.mixing.is_closed or problem.totals == "fixed":
            return _PlacedVertices(found, ones, 0.0)
        shares = free_proportions(found.run.params, points.on_scores.observations.scores)
        amounts = points.levels[:, None] * shares
        freedom = totals.freedom(problem.totals, sd, amounts)
        if freedom == 1 or (freedom and problem.is_anchored):
            return _PlacedVertices(found._replace(notes=[*found.notes, EQUAL_SUMS]), ones, np.inf)
        if freedom:
            return _partly_free(problem, found, amounts, freedom, sd)
    found = _place(problem, plane.project_on_plane(problem, state, rows, is_flat=False))
    return _PlacedVertices(found, ones, cast(float, found.run.params.brightness_sd))


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    """Find the plane, place the vertices in it, and return them to the data's own bands."""
    rows = starting_weights.pick_rows(problem, MANY_ROWS)
    projection.check_size(problem, problem.m)
    data, plane_run = plane.find_plane(problem, rows)
    sources, law, fit, *_ = plane_run.params
    effect = design_effect.estimate_design_effect(
        sources, fit, law.size, not problem.bands.are_named
    )
    inflation = np.asarray(effect.between_groups)
    state = plane_run.params._replace(sources=sources._replace(inflation=inflation))
    placed, sizes, total_sd = _place_with_totals(problem, state, rows)
    placed, params = placed._replace(run=placed.run.given(plane_run)), placed.run.params

    curves = sizes[:, None] * placed.encoder.components.expand(params.vertices.T)
    draws = placed.parameter_draws
    if len(problem.mixing.ignored()):
        # The data cannot see a vertex's baseline, so an unknown one gets their usual one.
        usual = data.curves.sum(axis=0) / np.maximum(data.seen.sum(axis=0), 1)
        excess = problem.mixing.baseline_of(curves - usual)
        excess[: len(problem.known.names)] = 0
        curves, draws = curves - excess, draws.less(excess)
    if problem.is_nonnegative:
        curves = np.maximum(curves, 0)
    vertices = starting_weights.with_free_totals(curves, data, law)._replace(inflation=inflation)
    if np.isfinite(total_sd):
        vertices = totals.fixed(vertices)._replace(total_sd=np.asarray(total_sd))
    state = state._replace(sources=vertices)
    model = weighted_result.assemble(problem, curves, state, params.prior, draws)
    record = score_model.record_on_scores(problem, placed, model)
    record = record._replace(
        method=[weighted_result.describe(model), *describe_run(record)],
        warnings=score_model.identifiability_warnings(problem, placed),
    )
    missing = weighted_result.find_missing_material(data, sources, fit)
    return model, with_leftover(problem, model, record, missing)
