"""All the vertices are known, so only the noise, the totals and the prior are left to estimate."""

from dataclasses import replace
from typing import cast

import numpy as np

from bhmix.compute.devices import MOST_IN_NUMPY, MOST_VERTICES
from bhmix.compute.rows import FEW_ROWS, evenly
from bhmix.inference.calibration import response_factors
from bhmix.inference.diagnostics import outliers, shared_misfit
from bhmix.inference.em import population
from bhmix.inference.em.loop import Run
from bhmix.inference.em.weighted import WeightedState
from bhmix.inference.estimators import blind
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.record import (
    NOT_TESTED,
    FitRecord,
    describe_run,
    note_on_factors,
    record_of,
    with_leftover,
)
from bhmix.inference.estimators.stages import known_noise, starting_weights, weighted_result
from bhmix.inference.fitted import Model, WeightedModel
from bhmix.inference.fitted.weighted import ClassCounts
from bhmix.inference.posterior import savage_dickey, weighted_reduction
from bhmix.inference.uncertainty import design_effect, identification, source_error
from bhmix.inference.uncertainty.design_effect import DesignEffect
from bhmix.inference.uncertainty.identification import Identification
from bhmix.inference.uncertainty.parameter_draws import ParameterDraws, of_vertices
from bhmix.models.priors import PRIORS, Dirichlet, Sparse
from bhmix.models.reduced import Reduced, Shared
from bhmix.models.weights import Weights, as_mass_fractions

_SMOOTH = 0.3  # the correlation of neighbouring bands' residuals
_CLEARLY_PRESENT = 0.75  # as a probability; with no evidence it is a half
_UNSEEN_NOISE = (
    "There are too few bands for residuals to show the noise, so it was taken as at least a tenth "
    "of the sources' spread. Give vertex_sd or uncertainty if you know it."
)
_EXACT_MEANS = (
    "The sources' means were taken as exact, since the numbers of samples behind them are not "
    "known. Give n in bhmix.Sources, or as a column of the sources' file, to allow for their error."
)
_OTHER_UNIT = (
    "No mixture with a total of 1 comes near most of the samples, so their totals were taken as "
    "free: they are about {:.2g}. The samples may be in another unit than the sources, or a source "
    "may be missing. No band is left to check that. Set totals to 'free' or 'fixed' if you know."
)


def _suits_scores(problem: UnmixingProblem, state: WeightedState, effect: DesignEffect) -> bool:
    """Whether the misfit is smooth along a grid, which principal components describe better."""
    sources, law, fit, *_ = state
    standard = fit.residuals(sources) * np.sqrt(fit.weight)
    is_rough = np.sum(standard[:, 1:] * standard[:, :-1]) < _SMOOTH * np.sum(standard**2)
    if is_rough and "reference" in law.used:  # as a reference's error is from gene to gene
        return False
    has_room = problem.n > problem.m and 2 * problem.m < len(problem.mixing.grid)
    is_tied = np.isfinite(sources.total_sd) and 0.5 < sources.total < 2
    is_plain = not (problem.has_noise_by_value or problem.bands.are_named)
    is_plain = is_plain and problem.stated_prior is None
    is_plain = is_plain and problem.training.recipes is None and problem.m <= MOST_VERTICES
    return bool(effect.between_groups > design_effect.CLEAR and has_room and is_tied and is_plain)


def _with_default_prior(problem: UnmixingProblem, reduced: Reduced) -> Reduced:
    """Very many sources get the sparse prior, unless a usual one is clearly present."""
    if problem.m <= MOST_VERTICES or "prior" in problem.options.given:
        return reduced
    if np.median(savage_dickey.presence(reduced, 0.0)) > _CLEARLY_PRESENT:
        return reduced
    return reduced._replace(shared=reduced.shared._replace(prior=Sparse.default(problem.m)))


def _with_shared_error(
    problem: UnmixingProblem, state: WeightedState, effect: DesignEffect
) -> WeightedState:
    """The design effect, split into each observation's own noise and the sources' error.

    That error is the stated one, or what the residuals show if that is more.
    """
    sources = state.sources._replace(inflation=np.asarray(effect.between_groups))
    if state.error_cov is not None or problem.m > MOST_VERTICES:
        return state._replace(sources=sources)
    if effect.shared:
        seen = source_error.like_the_noise(sources, state.fit, effect.shared)
        error_sd = seen if sources.error_sd is None else np.maximum(seen, sources.error_sd)
        sources = sources._replace(inflation=np.asarray(effect.own), error_sd=error_sd)
    return state._replace(sources=sources, error_cov=source_error.covariances(sources, state.fit))


def _identify(problem: UnmixingProblem, state: WeightedState) -> Identification:
    (sources, law, fit, *_), stated = state, problem.stated_prior
    amounts = np.maximum(fit.amounts.mean[:, : problem.m], 1e-300)
    totals = amounts.sum(axis=1, keepdims=True)
    weight = np.median(totals**2 / fit.variance, axis=0)
    return identification.identify(
        sources,
        weight * weighted_reduction.effective_weight(sources, law),
        (amounts / totals).mean(axis=0),
        stated.concentration if isinstance(stated, Dirichlet) else np.ones(problem.m),
    )


def _from_recipes(
    problem: UnmixingProblem, rows: np.ndarray, state: WeightedState, draws: ParameterDraws
) -> tuple[Weights, ParameterDraws]:
    """The response factors that recipes give, and the `draws` with the factors' error."""
    recipes, totals = cast(np.ndarray, problem.training.recipes)[rows], problem.training.totals
    has_totals, known = (
        totals is not None and not problem.mixing.is_closed,
        ~np.isnan(recipes[:, 0]),
    )
    if totals is not None:
        recipes = recipes * totals[rows, None]
    logs, cov, level = response_factors.estimate_response_factors(
        state.fit.take(known).amounts, recipes[known], has_totals, float(state.sources.inflation)
    )
    rng = np.random.default_rng(problem.options.seed)
    errors = rng.multivariate_normal(0 * logs, cov, source_error.DRAWS, check_valid="ignore")
    shifts = draws.steps.shift * np.exp(logs - logs[:, None])
    shifts = shifts + np.expm1(errors)[:, None] * np.eye(problem.m)
    weights = Weights(np.exp(logs), np.asarray(has_totals * np.exp(-level)))
    return weights, draws._replace(steps=of_vertices(shifts), widens_intervals=True)


def _with_prior(
    problem: UnmixingProblem, state: WeightedState, reduced: Reduced, identified: Identification
) -> tuple[Run[Shared], WeightedState]:
    """EM for the prior, and the totals' sd under it. Over their mean, that is the brightness sd.

    Only a Dirichlet law can be learned in some directions and left alone in others.
    """
    sources = state.sources
    has_brightness = bool(0 < sources.total_sd < np.inf) and problem.training.recipes is None
    some = _with_default_prior(problem, reduced.take(evenly(reduced.shape[1], MOST_IN_NUMPY)))
    is_too_few = problem.m - 1 > len(state.law.size)
    is_blind = {Dirichlet: False, Sparse: is_too_few}.get(
        type(some.shared.prior), identified.is_partial
    )
    if problem.stated_prior is not None or is_blind:
        return Run(some.shared, []), state
    ties = identified.ties if identified.ties.any() else None
    run = population.estimate_prior(some, problem.search(problem.m), has_brightness, ties)
    if not has_brightness:
        return run, state
    total_sd = np.asarray(sources.total * run.params.brightness_sd)
    return run, state._replace(sources=sources._replace(total_sd=total_sd))


def _notes(problem: UnmixingProblem, model: WeightedModel) -> list[str]:
    notes = problem.note_unused("all the vertices are known", "restarts", "batch_fraction")
    if problem.stated_prior is not None:
        notes += problem.note_unused("the prior is stated", "sampler")
    elif problem.n == 1:
        notes += problem.note_unused("one observation says nothing of the prior", "sampler")
    elif isinstance(model.params.prior, Sparse):
        notes += problem.note_unused("the sparse prior has a Gibbs sampler", "sampler")
    if problem.options.noise in ("diagonal", "full"):
        notes.append(
            f"There are too few observations for noise={problem.options.noise!r}, so the noise "
            "was taken to be isotropic."
        )
    if model.weights is not None:
        notes += [note_on_factors(model.weights.factors, problem.known.names), NOT_TESTED]
    if len(model.law.size) <= len(model.sources.columns) and model.law.used == ["even"]:
        notes.append(_UNSEEN_NOISE)
    if problem.known.sd is not None and problem.known.error_sd is None:
        notes.append(_EXACT_MEANS)
    if model.identification is not None:
        notes += model.identification.note(model.names)
    return notes


def _warnings(problem: UnmixingProblem, state: WeightedState) -> list[str]:
    sources, law, fit, *_ = state
    found = shared_misfit.warnings(sources, fit)
    is_untested = len(law.size) <= len(sources.columns) and np.isinf(sources.total_sd)
    if is_untested and problem.totals == "auto":
        total = np.median(fit.amounts.mean[:, : problem.m].sum(axis=1))
        found.append(_OTHER_UNIT.format(total))
    return found


def _assemble(
    problem: UnmixingProblem, model: WeightedModel, state: WeightedState, identified: Identification
) -> WeightedModel:
    """With the parts that only some fits have."""
    if problem.library is not None:
        model = replace(model, classes=ClassCounts(np.bincount(problem.library.classes)))
    if problem.has_tracers:
        model = replace(model, value_limit=outliers.value_limit(*state[:3]))
    is_needed = identified.ties.any() or isinstance(problem.stated_prior, Dirichlet)
    if isinstance(model.params.prior, Sparse):  # whose zeros tell what the bands hardly do
        is_needed = problem.m - 1 > len(state.law.size)
    if is_needed and model.weights is None:
        model = replace(model, identification=identified)
    return model


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    """Estimate the noise and the totals by IRLS, the errors that bands share, and the prior.

    A misfit that is smooth variation, and not noise, goes to the fit on scores instead.
    """
    prior = problem.stated_prior or population.default_prior(
        PRIORS[problem.options.prior], problem.m
    )
    rows = starting_weights.pick_rows(problem, min(FEW_ROWS, 2**22 // problem.m**2))
    curves, data, noise_run, sound = known_noise.estimate_noise(problem, rows)
    rows, data = rows[sound], data.take(sound)
    state = noise_run.params._replace(fit=noise_run.params.fit.take(sound))
    effect = design_effect.estimate_design_effect(
        state.sources, state.fit, state.law.size, not problem.bands.are_named
    )
    if _suits_scores(problem, state, effect):
        return blind.estimate(problem)
    state = _with_shared_error(problem, state, effect)
    (sources, law, fit, *_), identified = state, _identify(problem, state)
    draws, weights = source_error.draw_sources(curves, state.error_cov, problem.options.seed), None
    # Where the bands tell nothing, the sources' error adds nothing to the prior's width.
    shifts = draws.steps.shift - identified.unseen @ draws.steps.shift
    draws = draws._replace(steps=of_vertices(shifts))
    reduced = weighted_reduction.reduce_weighted(data, sources, law, fit, prior)
    if problem.training.recipes is not None:
        weights, draws = _from_recipes(problem, rows, state, draws)
        reduced = as_mass_fractions(reduced, weights.factors)
    run, state = _with_prior(problem, state, reduced, identified)
    model = weighted_result.assemble(problem, curves, state, run.params.prior, draws)
    model = _assemble(problem, replace(model, weights=weights), state, identified)
    is_stated = problem.stated_prior is not None
    record = record_of(problem, model, run.given(noise_run), prior_is_stated=is_stated)
    method = [f"{weighted_result.describe(model)}, all vertices known", *describe_run(record)]
    record = record._replace(
        method=method, notes=_notes(problem, model), warnings=_warnings(problem, state)
    )
    missing = weighted_result.find_missing_material(data, state.sources, fit)
    return model, with_leftover(problem, model, record, missing)
