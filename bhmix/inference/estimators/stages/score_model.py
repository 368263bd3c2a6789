"""From a fit on scores to the model that unmixes new rows, and to its record."""

from dataclasses import replace

import numpy as np

from bhmix.compute.rows import SOME_ROWS, evenly
from bhmix.inference.diagnostics import identifiability
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.record import FitRecord, describe_scores, record_of
from bhmix.inference.estimators.stages.equal_sums import EQUAL_SUMS
from bhmix.inference.estimators.stages.score_fit import ScoreFit
from bhmix.inference.fitted import Model, VertexModel
from bhmix.inference.uncertainty import interference
from bhmix.inference.uncertainty.interference import Tolerance
from bhmix.models.encoder import EncodedRows
from bhmix.models.likelihoods.variance_law import Stated
from bhmix.models.mixing.base import fit_seen
from bhmix.models.reduced import free_proportions


def _baselines(problem: UnmixingProblem, found: ScoreFit) -> np.ndarray:
    """(m, band) what regression gives each vertex of the baselines that the scores leave out.

    Without those, it is what lifts a blind vertex of non-negative data to zero.
    """
    mixing, params, known = problem.mixing, found.run.params, problem.known.values
    if not len(mixing.ignored()):
        lift = np.maximum(-found.encoder.components.expand(params.vertices.T), 0)
        lift[: len(known)] = 0
        return lift * (problem.training.recipes is None and problem.is_nonnegative)
    values = problem.training.sample.values
    proportions = free_proportions(params, found.on_scores.observations.scores)
    rest = mixing.whole_curves(values) - found.encoder.curves(values)
    baselines = np.linalg.lstsq(proportions, fit_seen(rest, mixing.ignored(), mixing.grid))[0]
    baselines[: len(known)] = mixing.whole_curves(known) - found.encoder.curves(known)
    return baselines


def _tolerance(problem: UnmixingProblem, model: VertexModel, is_calibrated: bool) -> Tolerance:
    """The limits of an ordinary misfit. Rows with a recipe are within, as are 99% of a scene."""
    values, recipes = problem.training.sample.values, problem.training.recipes
    picked = np.arange(len(values))[evenly(len(values), SOME_ROWS)]
    has_recipe = np.zeros(len(values), bool) if recipes is None else ~np.isnan(recipes[:, 0])
    picked = np.union1d(picked, np.flatnonzero(has_recipe))
    observations, leftover = model.encoder.observe(values[picked])
    rows = EncodedRows(
        np.ones(len(picked), bool), values[picked], observations, leftover, Stated(), 0 * leftover
    )
    misfits = model.off_plane(rows)
    trusted = np.append(
        misfits[has_recipe[picked]],
        np.sort(misfits)[: -len(misfits) // 100 - 1] if len(misfits) > 500 else [],
    )
    size = observations.scores.var(axis=0).sum()
    off_plane, vertices = (
        interference.ordinary_misfit(misfits, trusted, size),
        model.params.vertices,
    )
    # Noise, and half of the way from the centre to a vertex.
    outside = off_plane + 16 * np.trace(model.params.noise.cov) + vertices.var(axis=1).sum() / 4
    return Tolerance._make(map(np.asarray, (off_plane, outside, is_calibrated)))


def record_on_scores(problem: UnmixingProblem, found: ScoreFit, model: Model) -> FitRecord:
    on_scores = found.on_scores
    record = record_of(
        problem, model, found.run, spread=on_scores.spread, smoothing=on_scores.smoothing
    )
    return record._replace(warnings=found.warnings, notes=found.notes, selection=found.tables)


def identifiability_warnings(problem: UnmixingProblem, found: ScoreFit) -> list[str]:
    params = found.run.params
    warnings = identifiability.coinciding(params, problem.vertex_names) + found.warnings
    if problem.totals == "free" or EQUAL_SUMS in found.notes:
        return warnings
    return warnings + identifiability.wrong_units(params)


def build_model(
    problem: UnmixingProblem, found: ScoreFit, is_calibrated: bool = False
) -> tuple[Model, FitRecord]:
    """The model with its baselines and its limits for outliers, and the record of the fit."""
    model = VertexModel(
        encoder=found.encoder,
        params=found.run.params,
        parameter_draws=found.parameter_draws,
        names=problem.vertex_names,
        bands=problem.bands,
        baselines=_baselines(problem, found),
    )
    model = replace(model, tolerance=_tolerance(problem, model, is_calibrated))
    record = record_on_scores(problem, found, model)
    noise = "calibrated" if is_calibrated else problem.options.noise
    return model, record._replace(method=describe_scores(model, record, noise))
