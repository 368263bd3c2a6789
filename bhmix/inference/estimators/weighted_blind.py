"""Vertices from the data themselves, where each value has a weight of its own.

The mixtures' plane comes first. Each observation is then a point in it with its own covariance, and
the blind fit places the vertices among those.
"""

from dataclasses import replace

import numpy as np

from bhmix.compute.rows import MANY_ROWS
from bhmix.inference.em import factor_analysis
from bhmix.inference.em.factor_analysis import Plane
from bhmix.inference.em.problem import Roughness, ScoreProblem
from bhmix.inference.estimators import (
    ambiguous_simplex,
    blind,
    finishing,
    projection,
    starting_weights,
    weighted_result,
)
from bhmix.inference.estimators.base import FitRecord, UnmixingProblem
from bhmix.inference.fitted import Model
from bhmix.inference.posterior import weighted_reduction
from bhmix.inference.posterior.irls import Measurements
from bhmix.inference.uncertainty import design_effect
from bhmix.models.encoder import Encoder
from bhmix.models.likelihoods import Isotropic
from bhmix.models.likelihoods.variance_law import are_whole
from bhmix.models.params import Observations
from bhmix.models.priors import PRIORS
from bhmix.space.components import Components, decompose
from bhmix.space.grid import Grid

_VAGUEST = 100.0  # an observation's variance, over that of all of them


def _find_plane(problem: UnmixingProblem, rows: np.ndarray) -> tuple[Measurements, Plane]:
    mixing, values = problem.mixing, problem.training.sample.values[rows]
    law = starting_weights.variance_specification(
        problem, np.nan_to_num(mixing.whole_curves(values)), 1
    ).first
    data = starting_weights.measured(problem, rows, law)
    if law.is_counts or not mixing.is_closed:
        mean = (
            np.nanmean(data.values, axis=0, keepdims=True)
            + law.is_counts * 0.5 / len(rows) / law.exposure
        )
        mean = mixing.whole_curves(mean)
    else:
        mean = data.curves.sum(axis=0, keepdims=True) / data.seen.sum(axis=0)
    spread = np.where(data.seen, data.curves, mean)
    choices = starting_weights.variance_specification(problem, mean if law.is_counts else spread, 1)
    start = starting_weights.with_free_totals(mean, data, choices.first)
    return data, factor_analysis.learn(data, start, problem.m, choices, problem.tick)


def _has_free_totals(problem: UnmixingProblem, found: Plane) -> bool:
    """Whether no choice of the vertices' sizes makes the totals nearly equal."""
    amounts = found.fit.amounts.mean[:, : len(found.sources.curves)]
    totals = amounts @ np.linalg.lstsq(amounts, np.ones(len(amounts)))[0]
    return bool(found.law.is_counts or totals.std() > finishing.free_totals(problem.bands.has_grid))


def _points(
    found: Plane, components: Components, is_flat: bool, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The scores (n, k) of each observation over its level, and their covariances (n, k, k).

    Where the plane `is_flat`, the last column of the design is the level, which is integrated out.
    """
    sources, fit, k = found.sources, found.fit, len(components.curves)
    ignored = sources.ignored
    if is_flat and sources.total_sd != 0:
        ignored = np.vstack([ignored, components.mean])
    frame = sources._replace(curves=components.curves, ignored=ignored, total_sd=np.asarray(1.0))
    weight = (
        fit.weight
        * (fit.precision_scale * levels**2)[:, None]
        * weighted_reduction.effective_weight(sources, found.law)
    )
    gram = weighted_reduction.bordered_gram(
        frame, fit.response / levels[:, None] - components.mean, weight
    )
    vague = np.diag(1 / (_VAGUEST * components.variances[:k]))
    cov = np.linalg.inv(gram[:, :k, :k] + vague)
    return (cov @ gram[:, :k, k:])[..., 0], cov


def _pose(
    problem: UnmixingProblem, found: Plane, rows: np.ndarray, is_flat: bool
) -> tuple[Encoder, ScoreProblem, np.ndarray]:
    """Also curves whose scatter about the plane is as large as the weighted residuals'."""
    mixing, (sources, law, fit, _), m = problem.mixing, found, problem.m
    fitted, levels = fit.amounts.mean[:, :m] @ sources.curves, np.ones(len(rows))
    known = mixing.whole_curves(
        problem.known.values
        + 0.5 * law.is_counts * mixing.is_closed * are_whole(problem.known.values)
    )
    if is_flat and not mixing.is_closed:
        usual = np.median(np.nansum(problem.training.sample.values * law.exposure, axis=1))
        size = law.exposure * mixing.residual_unit / usual
        levels = np.maximum(fitted @ size, 1e-3 * np.median(fitted @ size))
        known = known / (known @ size)[:, None]
    # Named bands have no common unit, so distances in the plane are those of the noise.
    metric = np.mean(fit.weight * levels[:, None] ** 2, axis=0)
    grid = replace(
        mixing.grid,
        weights=metric / metric.sum()
        if problem.bands.are_named and not mixing.is_closed
        else mixing.grid.weights,
    )
    points = fitted / levels[:, None]
    components = (
        decompose(points, grid, closed=False) if not is_flat else _about_the_mean(points, grid)
    )
    components = components.truncate(m - is_flat)
    scores, cov = _points(found, components, is_flat, levels)
    k, variance = scores.shape[1], np.einsum("naa->n", cov) / scores.shape[1]
    noise = float(np.median(variance))
    excess = cov / variance[:, None, None] - np.eye(k) * (1 - 1e-9)
    on_scores = ScoreProblem(
        observations=Observations(scores, np.sqrt(variance / noise), np.inf, excess),
        weights=np.full(len(rows), problem.training.sample.weights.sum() / len(rows)),
        noise=Isotropic,
        prior=PRIORS[problem.options.plain_prior],
        spread=problem.options.spread or 0.0,
        smoothing=0.0,
        roughness=Roughness(np.zeros((k, k)), np.zeros(k)),
        noise_floor=noise / 2,
        known=components.project(known).T,
        max_variance=projection.max_variance(problem),
        has_brightness=not is_flat,
        recipes=None if problem.training.recipes is None else problem.training.recipes[rows],
        held_noise=Isotropic(noise * np.eye(k)),
    )
    weight = fit.weight * levels[:, None] ** 2
    information_vector = weight / weight.mean(axis=0) * (variance * np.mean(1 / variance))[:, None]
    curves = (
        components.expand(scores) + information_vector * fit.residuals(sources) / levels[:, None]
    )
    return Encoder(problem.training.bands, mixing, components, k, None, np.inf), on_scores, curves


def _about_the_mean(points: np.ndarray, grid: Grid) -> Components:
    mean = points.mean(axis=0)
    return decompose(points - mean, grid, closed=False)._replace(mean=mean)


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord] | None:
    if not problem.says_more_of_values:
        return None
    m, mixing, rows = problem.m, problem.mixing, starting_weights.pick_rows(problem, MANY_ROWS)
    projection.check_size(problem, m)
    data, found = _find_plane(problem, rows)
    agreement = design_effect.estimate_design_effect(
        found.sources, found.fit, found.law.size, not problem.bands.are_named
    )
    found = found._replace(
        sources=found.sources._replace(inflation=np.asarray(agreement.between_groups))
    )
    is_flat = mixing.is_closed or _has_free_totals(problem, found)
    encoder, on_scores, spread = _pose(problem, found, rows, is_flat)
    posed = problem, encoder, on_scores, spread.__getitem__
    placed = ambiguous_simplex.placed_by_zeros(*posed) or blind.place_vertices(*posed)

    params, law = placed.run.params, found.law
    curves = encoder.components.expand(params.vertices.T)
    if finishing.is_nonnegative(problem):
        curves = np.maximum(curves, 0)
    sources = starting_weights.with_free_totals(curves, data, law)._replace(
        inflation=found.sources.inflation
    )
    if not is_flat:
        sources = sources._replace(total=np.asarray(1.0), total_sd=np.asarray(params.brightness_sd))
    weighed = sources, law, found.fit
    model = weighted_result.assemble(problem, curves, weighed, params.prior, placed.parameter_draws)
    record = finishing.record(
        problem, placed, model, problem.options.noise, len(problem.known.names)
    )
    notes = [] if mixing.is_closed or not is_flat else [finishing.EQUAL_SUMS]
    missing = weighted_result.find_missing_material(data, found.sources, found.fit)
    record = finishing.with_leftover(problem, model, record, missing)
    return model, record._replace(
        method=[weighted_result.describe(model), *record.method[1:]],
        notes=record.notes + notes,
        converged=record.converged and found.converged,
    )
