"""Vertices and noise by regression on known recipes, where there are enough to cross-validate."""

import itertools
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from bhmix.inference.calibration import bootstrap, cross_validation, error_model
from bhmix.inference.calibration.regression import Regression, RegressionForm, Standards, closed
from bhmix.inference.diagnostics import identifiability
from bhmix.inference.em.loop import Run
from bhmix.inference.em.monte_carlo import start
from bhmix.inference.em.monte_carlo.problem import UNBOUND_BRIGHTNESS_SD, ScoreProblem
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.record import FitRecord, note_on_factors
from bhmix.inference.estimators.stages import projection, score_fit, score_model
from bhmix.inference.estimators.stages.score_fit import ScoreFit
from bhmix.inference.fitted import Model
from bhmix.models.encoder import Encoder
from bhmix.models.likelihoods import Full, Robust
from bhmix.models.params import Parameters
from bhmix.models.priors import Dirichlet, IlrNormal, IlrStudent, Prior
from bhmix.models.weights import Weights
from bhmix.space.simplex import ilr

_BASIS = 64  # scores beyond the mixtures' own
_FEWER = (0, 2, 4, 8, 16, 32)
_BASELINES = (None, 0, 1, 2)
# The brightness sd of shapes, and of values whose brightness does not vary.
_RIGID, _STEADY = 1e-6, 3e-4
_NARROW = 2.0  # the gain in log density for each coordinate of a recipe, over the uniform law
_LEAST_SD = 0.02  # of a log-ratio that the recipes hold fixed


class _TreatedData(NamedTuple):
    """The observations under one treatment of their scatter."""

    problem: UnmixingProblem
    encoder: Encoder  # with all the components
    standards: Standards
    noise_floor: float


def _totals(problem: UnmixingProblem, has_recipe: np.ndarray) -> np.ndarray:
    """The totals of the recipes if they are amounts, and otherwise ones."""
    totals = problem.training.totals
    return (
        np.ones(has_recipe.sum())
        if totals is None or problem.mixing.is_closed
        else totals[has_recipe]
    )


def _treat(problem: UnmixingProblem, has_recipe: np.ndarray) -> _TreatedData:
    """The scores of the observations with a recipe, under the problem's own treatment."""
    encoder = projection.build_encoder(problem, problem.m)
    d, components = encoder.n_leading, encoder.components
    if problem.options.n_basis:
        projection.count_components(problem, encoder, problem.m)  # for its checks
    most = problem.options.n_basis or max(min(components.rank, d + _BASIS), d)
    on_scores = projection.project(problem, encoder, min(most, len(components.curves)))[1]
    assert on_scores.recipes is not None
    (scores, scale, *_), totals = (
        on_scores.observations.take(has_recipe),
        _totals(problem, has_recipe),
    )
    standards = Standards(
        scores, scale, on_scores.recipes[has_recipe], totals / totals.mean(), on_scores.known.T
    )
    return _TreatedData(problem, encoder, standards, on_scores.noise_floor)


def _treatments(problem: UnmixingProblem) -> list[UnmixingProblem]:
    """The problem as it is, and with each baseline if the user has left that open."""
    mixing, options = problem.mixing, problem.options
    is_open = not (mixing.is_closed or problem.bands.are_named or options.baseline is not None)
    if not is_open or len(mixing.grid) < 4 * (problem.m + len(_BASELINES)):
        return [problem]
    found = []
    for degree in _BASELINES:
        each = problem.with_options(baseline=degree)
        law = type(mixing).learned(
            problem.training.sample.values, mixing.grid, each.options.for_mixing
        )
        stream = problem.training.stream if degree is None else None
        found.append(replace(each, training=problem.training._replace(mixing=law, stream=stream)))
    return found


def _forms(problem: UnmixingProblem, totals: np.ndarray) -> list[RegressionForm]:
    """The regressions to try, the plainest first. Amounts may stand on a background."""
    if problem.mixing.is_closed:
        return [RegressionForm(_RIGID, False, has_factors, False) for has_factors in (False, True)]
    pairs = list(itertools.product((False, True), repeat=2))
    if totals.std() < 0.01:
        return [
            RegressionForm(_STEADY, is_shaded, has_factors, False)
            for is_shaded, has_factors in pairs
        ]
    return [
        RegressionForm(UNBOUND_BRIGHTNESS_SD, False, bool(problem.known.names), has)
        for has in (False, True)
    ]


def _narrow_prior(p: np.ndarray) -> Prior | None:
    """The recipes' own law, if it suits them far better than the whole simplex does."""
    p = np.unique(p, axis=0)
    (n, m), smallest = p.shape, np.where(p > 0, p, 1).min(axis=0)
    z = ilr(closed(np.where(p > 0, p, smallest / 4)))
    cov = np.atleast_2d(np.cov(z.T))
    # Few recipes show the directions in which they vary least as narrower than they are.
    cov = (
        (
            cov
            + m / n * np.diag(np.linalg.eigvalsh(cov)[[0] * (m - 1)])
            + _LEAST_SD**2 * np.eye(m - 1)
        )
        * (n + m)
        / max(n - m, 1)
    )
    prior = IlrStudent(z.mean(axis=0), cov)
    gain = np.mean(prior.log_density(z) - Dirichlet(np.ones(m)).log_density(z))
    return cast(Prior, prior) if gain > _NARROW and n > m else None


def _with_learned_prior(problem: UnmixingProblem, found: ScoreFit) -> ScoreFit:
    on_scores, search = found.on_scores, problem.search(problem.m)
    if problem.options.spread is None and on_scores.prior is IlrNormal:
        on_scores = on_scores._replace(
            spread=1.0
        )  # the vertices are placed, so a wide prior is safe
    run = search.run(
        search.subsample(on_scores), start.parameters_from_vertices(on_scores, on_scores.known), 0
    )
    return score_fit.with_prior(problem, found._replace(on_scores=on_scores, run=run), problem.m)


def _with_held_parameters(
    treated: _TreatedData, found: error_model.Calibration
) -> tuple[Encoder, ScoreProblem]:
    """The problem on scores with the vertices and the noise held, which leaves only the prior."""
    fit, problem = found.fit, treated.problem
    encoder, on_scores = projection.project(
        problem, treated.encoder, len(fit.background) - _count_known_scores(treated)
    )
    components = encoder.components._replace(mean=encoder.components.expand(fit.background))
    scores = on_scores.observations.scores - fit.background
    assert on_scores.recipes is not None
    return encoder._replace(components=components, dof=np.inf), on_scores._replace(
        observations=on_scores.observations._replace(scores=scores, dof=np.inf),
        known=fit.vertices.T,
        noise=Full,
        recipes=closed(on_scores.recipes * fit.factors),
        held_noise=Full(found.noise_cov),
        held_brightness_sd=fit.brightness_sd if on_scores.has_brightness else None,
    )


def _count_known_scores(treated: _TreatedData) -> int:
    """How many scores at the end are the known vertices' own."""
    if not treated.problem.known.names:
        return 0
    d, components = treated.encoder.n_leading, treated.encoder.components
    most = treated.problem.options.n_basis or max(min(components.rank, d + _BASIS), d)
    return treated.standards.scores.shape[1] - min(most, len(components.curves))


def _notes(
    problem: UnmixingProblem, treated: _TreatedData, form: RegressionForm, fit: Regression
) -> list[str]:
    notes, degree = [], treated.problem.options.baseline
    if degree != problem.options.baseline:
        notes.append(f"The recipes that were left out chose baseline={degree}.")
    if form.has_factors:
        notes.append(note_on_factors(fit.factors, problem.vertex_names))
    if form.has_background:
        notes.append(
            "The amounts stand on a background, such as a solvent's, which each vertex holds."
        )
    return notes


def _known_recipes(problem: UnmixingProblem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which observations have a recipe, those recipes, and their totals."""
    recipes = cast(np.ndarray, problem.training.recipes)
    has_recipe = ~np.isnan(recipes[:, 0])
    return has_recipe, recipes[has_recipe], _totals(problem, has_recipe)


def applies(problem: UnmixingProblem) -> bool:
    """Whether there are recipes to leave out, and no option that says what the noise is."""
    is_open = problem.noise is Robust and not problem.has_noise_by_value
    if problem.training.recipes is None or not is_open or problem.options.smoothing != 0:
        return False
    _, p, totals = _known_recipes(problem)
    return problem.n > problem.m and bool(
        cross_validation.folds(p, totals, len(problem.known.names))
    )


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    """Cross-validate the regression, match the noise to its errors, and estimate the prior."""
    (has_recipe, p, totals), m, j = _known_recipes(problem), problem.m, len(problem.known.names)
    projection.check_size(problem, m)
    treatments = [_treat(each, has_recipe) for each in _treatments(problem)]
    # Known vertices have scores of their own at the end, which must not be cut off.
    counts = (
        []
        if problem.options.n_basis or j
        else [treatments[0].encoder.n_leading + k for k in _FEWER]
    )
    forms, standards = (
        _forms(problem, totals / totals.mean()),
        [treated.standards for treated in treatments],
    )
    tried = cross_validation.leave_one_recipe_out(
        standards, forms, counts, treatments[0].noise_floor, problem.tick
    )

    treated, is_open = treatments[tried.choice.view], "prior" not in problem.options.given
    prior = _narrow_prior(p[totals > 0]) if is_open and problem.options.spread is None else None
    found = error_model.match_noise_to_errors(treated.standards, tried, prior is not None)
    (encoder, on_scores), fit = _with_held_parameters(treated, found), found.fit
    params = Parameters(
        on_scores.known,
        Full(found.noise_cov),
        prior or Dirichlet(np.ones(m)),
        on_scores.held_brightness_sd,
    )
    curves_of, vertices = (
        score_fit.sample_curves(treated.problem, encoder),
        encoder.components.expand(fit.vertices),
    )
    amounts = closed(p * fit.factors) * treated.standards.totals[:, None]
    residuals = curves_of(np.flatnonzero(has_recipe)) - encoder.components.expand(
        amounts @ fit.vertices
    )
    if tried.choice.form.is_shaded:
        mixtures = amounts @ vertices
        residuals -= (np.vecdot(residuals, mixtures) / np.vecdot(mixtures, mixtures))[
            :, None
        ] * mixtures
    rng, count = (
        np.random.default_rng(problem.options.seed),
        int(cross_validation.group(amounts).max()) + 1,
    )
    draws = bootstrap.draw_calibrated(amounts, vertices, j, residuals, found.error_cov, rng)
    note = (
        f"Leaving out one of the {count} known recipes at a time, the proportions are off by "
        f"{tried.rmse:.2g} (RMSE)."
    )
    placed = ScoreFit(
        encoder=encoder,
        on_scores=on_scores,
        run=Run(params, []),
        parameter_draws=draws._replace(widens_intervals=prior is not None),
        tables=cross_validation.recipes_tables(tried, p, count, problem.vertex_names),
        notes=[note, *_notes(problem, treated, tried.choice.form, fit)],
        warnings=identifiability.unpredictable(tried.rmse, float(np.sqrt(p.var(axis=0).mean()))),
        curves_of=curves_of,
    )
    if prior is None:
        placed = score_fit.while_compiling(
            problem, lambda: _with_learned_prior(treated.problem, placed)
        )
    model, record = score_model.build_model(treated.problem, placed, is_calibrated=True)
    has_amounts = problem.training.totals is not None and not problem.mixing.is_closed
    if has_amounts or tried.choice.form.has_factors:
        model = replace(
            model, weights=Weights(fit.factors, np.asarray(totals.mean() * has_amounts))
        )
    unused = ["restarts", "start"]
    if prior is not None:
        unused += ["sampler", "max_iterations", "batch_fraction"]
    notes = record.notes + problem.note_unused("the recipes place the vertices", *unused)
    return model, record._replace(n_placed=m, notes=notes)
