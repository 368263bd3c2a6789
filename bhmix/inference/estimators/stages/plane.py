"""The plane of a weighted blind fit, and each observation as a point in it with a covariance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bhmix.inference.em import factor_analysis, totals
from bhmix.inference.em.loop import Run
from bhmix.inference.em.monte_carlo.problem import Roughness, ScoreProblem
from bhmix.inference.em.weighted import WeightedState
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.stages import projection, starting_weights
from bhmix.inference.posterior import weighted_reduction
from bhmix.models.encoder import Encoder
from bhmix.models.likelihoods import Isotropic
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.counts import are_whole
from bhmix.models.params import Observations
from bhmix.models.priors import PRIORS
from bhmix.space.components import Components, decompose
from bhmix.space.grid import Grid

_VAGUEST = 100.0  # an observation's variance, over that of all of them


class PlanePoints(NamedTuple):
    encoder: Encoder
    on_scores: ScoreProblem
    curves: np.ndarray  # (n, band) which scatter about the plane as the weighted residuals do
    levels: np.ndarray  # (n,) the totals that were divided out, or 1


def find_plane(
    problem: UnmixingProblem, rows: np.ndarray
) -> tuple[Measurements, Run[WeightedState]]:
    """The `rows` as measurements, and the run of their weighted factor analysis."""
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
    specification = starting_weights.variance_specification(
        problem, mean if law.is_counts else spread, 1
    )
    start = starting_weights.with_free_totals(mean, data, specification.first)
    if problem.totals == "fixed":
        start = totals.fixed(start)
    loop = problem.search(problem.m).loop
    return data, factor_analysis.find_plane(data, start, problem.m, specification, loop)


def _points(
    found: WeightedState, components: Components, is_flat: bool, levels: np.ndarray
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
    response = fit.response / levels[:, None] - components.mean
    gram = weighted_reduction.bordered_gram(frame, fit._replace(response=response, weight=weight))
    vague = np.diag(1 / (_VAGUEST * components.variances[:k]))
    cov = np.linalg.inv(gram[:, :k, :k] + vague)
    return (cov @ gram[:, :k, k:])[..., 0], cov


def _about_the_mean(points: np.ndarray, grid: Grid) -> Components:
    mean = points.mean(axis=0)
    return decompose(points - mean, grid, closed=False)._replace(mean=mean)


def project_on_plane(
    problem: UnmixingProblem, found: WeightedState, rows: np.ndarray, is_flat: bool
) -> PlanePoints:
    """If `is_flat`, the mixtures have no brightness: totals are fixed, or are divided out."""
    mixing, (sources, law, fit, *_), m = problem.mixing, found, problem.m
    fitted, levels = fit.amounts.mean[:, :m] @ sources.curves, np.ones(len(rows))
    known = mixing.whole_curves(
        problem.known.values
        + 0.5 * law.is_counts * mixing.is_closed * are_whole(problem.known.values)
    )
    if is_flat and sources.total_sd != 0:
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
    influence = weight / weight.mean(axis=0) * (variance * np.mean(1 / variance))[:, None]
    curves = components.expand(scores) + influence * fit.residuals(sources) / levels[:, None]
    encoder = Encoder(problem.training.bands, mixing, components, k, None, np.inf)
    return PlanePoints(encoder, on_scores, curves, levels)
