"""All the vertices are known, so only the noise, the totals and the prior are left to learn."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from bhmix.compute.devices import MOST_IN_NUMPY
from bhmix.compute.rows import FEW_ROWS, evenly
from bhmix.inference.calibration import response_factors
from bhmix.inference.em import errors_in_variables, population, weighted
from bhmix.inference.em.scoring import Step
from bhmix.inference.em.weighted import Learned
from bhmix.inference.estimators import finishing, starting_weights, weighted_result
from bhmix.inference.estimators.base import MOST_VERTICES, FitRecord, UnmixingProblem, history_table
from bhmix.inference.fitted import Model
from bhmix.inference.fitted.weighted import ClassCounts
from bhmix.inference.posterior import weighted_reduction
from bhmix.inference.posterior.irls import Measurements
from bhmix.inference.posterior.truncated_normal_ep import GaussianMoments
from bhmix.inference.uncertainty import design_effect
from bhmix.inference.uncertainty.sandwich import ParameterDraws
from bhmix.models.likelihoods.variance_law import are_whole
from bhmix.models.priors import PRIORS, Prior
from bhmix.models.weights import Weights, by_weight
from bhmix.version import versions

_DRAWS = 100  # which leave five beyond each end of a 90% interval
_OTHER_UNIT = 3.0  # totals past this factor cannot be 1
_UNSEEN_NOISE = (
    "There are too few bands for residuals to show the noise, so it was taken as at least a tenth "
    "of the sources' spread. Give vertex_sd or uncertainty if you know it."
)


def _check_distinct(problem: UnmixingProblem, curves: np.ndarray, even: np.ndarray) -> None:
    names, white = problem.known.names, curves / np.sqrt(even)
    ignored = np.linalg.qr((problem.mixing.ignored() / np.sqrt(even)).T)[0]
    white = white - white @ ignored @ ignored.T
    same = np.argwhere(np.triu(squareform(pdist(white) < 1e-6)))
    if len(same):
        raise ValueError(
            f"No band tells {names[same[0, 0]]!r} from {names[same[0, 1]]!r}: one known vertex "
            "repeats the other. Merge them, or add a band in which they differ."
        )
    is_roomy = len(names) <= min(white.shape[1] / 2, MOST_VERTICES)
    if is_roomy and np.linalg.matrix_rank(white[1:] - white[0], rtol=1e-6) < len(names) - 1:
        raise ValueError("A known vertex repeats another, or is a mixture of others. Remove it.")


def _learn(problem: UnmixingProblem, rows: np.ndarray) -> tuple[np.ndarray, Measurements, Learned]:
    """Also the given curves, and the `rows` as they were measured."""
    mixing, values, exposure = problem.mixing, problem.known.values, problem.training.exposure
    is_counts = problem.options.noise == "counts"
    is_counted = is_counts and are_whole(values * exposure) and problem.m <= MOST_VERTICES
    # A counted source has zeros by chance, and half a count is its likeliest truth.
    smoothed = values + 0.5 / exposure if is_counted else values
    curves = mixing.whole_curves(smoothed if mixing.is_closed else values)
    spare = len(exposure) - problem.m - len(mixing.ignored())
    choices = starting_weights.variance_specification(problem, curves, spare)
    _check_distinct(problem, curves, choices.first.even)
    data = starting_weights.measured(problem, rows, choices.first)
    sources = starting_weights.with_free_totals(curves, data, choices.first)
    is_same_unit = 1 / _OTHER_UNIT < sources.total < _OTHER_UNIT or (values < 0).any()
    if spare < 1 and is_same_unit and not is_counts:  # a free total would explain anything
        sources = sources._replace(total=np.asarray(1.0), total_sd=np.asarray(0.0))
    error = None
    if is_counted:
        error = smoothed / exposure / mixing.tangent(curves, smoothed, exposure).slope ** 2
    return curves, data, weighted.learn(data, sources, choices, error, problem.tick)


def _is_for_scores(problem: UnmixingProblem, found: Learned) -> bool:
    """Whether a fit on principal components can be made, with totals near 1."""
    has_room = problem.n > problem.m and 2 * problem.m < len(problem.mixing.grid)
    is_tied = np.isfinite(found.sources.total_sd) and 0.5 < found.sources.total < 2
    is_plain = not (problem.says_more_of_values or problem.bands.are_named)
    is_plain = is_plain and problem.training.recipes is None
    return bool(has_room and is_tied and is_plain and problem.m <= MOST_VERTICES)


def _first_prior(problem: UnmixingProblem) -> Prior:
    name = problem.options.prior
    if problem.m > MOST_VERTICES and name != "sparse":
        if "prior" not in problem.options.left_open:
            raise ValueError(f"Over {MOST_VERTICES} known vertices need prior='sparse'. Set that.")
        name = "sparse"
    return population.uninformed(PRIORS[name], problem.m)


def _parameter_draws(curves: np.ndarray, error_cov: np.ndarray | None, seed: int) -> ParameterDraws:
    """The vertices stay as they were given. Only the proportions feel their error."""
    m, rng = len(curves), np.random.default_rng(seed)
    shifts = (
        np.zeros((1, m, m))
        if error_cov is None
        else errors_in_variables.draw_shifts(error_cov, _DRAWS, rng)
    )
    steps = Step(shifts, np.zeros((len(shifts), 0)), *np.zeros((2, len(shifts))))
    return ParameterDraws(np.eye(m)[None], curves, steps, error_cov is not None)


def _from_recipes(
    problem: UnmixingProblem,
    rows: np.ndarray,
    amounts: GaussianMoments,
    inflation: float,
    parameter_draws: ParameterDraws,
) -> tuple[Weights, ParameterDraws]:
    """The factors' error joins the ensemble."""
    assert problem.training.recipes is not None
    recipes, totals = problem.training.recipes[rows], problem.training.totals
    has_totals, known = (
        totals is not None and not problem.mixing.is_closed,
        ~np.isnan(recipes[:, 0]),
    )
    if totals is not None:
        recipes = recipes * totals[rows, None]
    some = GaussianMoments(amounts.mean[known], amounts.cov[known], amounts.sites)
    logs, cov, level = response_factors.estimate_response_factors(
        some, recipes[known], has_totals, inflation
    )
    errors = np.random.default_rng(problem.options.seed).multivariate_normal(
        0 * logs, cov, _DRAWS, check_valid="ignore"
    )
    shifts = parameter_draws.steps.shift * np.exp(logs - logs[:, None]) + np.expm1(errors)[
        :, None
    ] * np.eye(problem.m)
    steps = Step(shifts, np.zeros((_DRAWS, 0)), *np.zeros((2, _DRAWS)))
    return Weights(np.exp(logs), np.asarray(has_totals * np.exp(-level))), parameter_draws._replace(
        steps=steps, matters=True
    )


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord] | None:
    if not problem.all_are_known or problem.options_for_scores:
        return None
    prior, replicates = _first_prior(problem), problem.known.replicates
    rows = starting_weights.pick_rows(problem, min(FEW_ROWS, 2**22 // problem.m**2))
    curves, data, found = _learn(problem, rows)
    sources, law, fit, error_cov = found
    agreement = design_effect.estimate_design_effect(
        sources, fit, law.size, not problem.bands.are_named
    )
    if agreement.between_groups > design_effect.CLEAR and _is_for_scores(problem, found):
        return None  # a smooth misfit, which principal components describe better
    shared = max(agreement.shared, 0 if replicates is None else np.mean(1 / replicates))
    if error_cov is None and shared > 0 and problem.m <= MOST_VERTICES:
        sources = sources._replace(inflation=np.asarray(agreement.own))
        error_cov = errors_in_variables.like_the_noise(sources, fit, shared)
    else:
        sources = sources._replace(inflation=np.asarray(agreement.between_groups))
    reduced, notes = weighted_reduction.reduce_weighted(data, sources, law, fit, prior), []
    parameter_draws, weights = _parameter_draws(curves, error_cov, problem.options.seed), None
    if problem.training.recipes is not None:
        weights, parameter_draws = _from_recipes(
            problem, rows, fit.amounts, float(sources.inflation), parameter_draws
        )
        reduced = by_weight(reduced, weights.factors)
        notes += [
            finishing.note_on_factors(weights.factors, problem.known.names),
            finishing.NOT_TESTED,
        ]
    some = reduced.take(evenly(len(fit.precision_scale), MOST_IN_NUMPY))
    has_totals = bool(0 < sources.total_sd < np.inf)
    learned = population.learn(some, problem.options.seed, problem.tick, narrows=has_totals)
    if has_totals:
        sources = sources._replace(total_sd=np.asarray(sources.total * learned.brightness_sd))

    model = weighted_result.assemble(
        problem, curves, (sources, law, fit), learned.prior, parameter_draws
    )
    model, settings = replace(model, weights=weights), weighted_result.settings(problem, model)
    if problem.library is not None:
        model = replace(model, classes=ClassCounts(np.bincount(problem.library.classes)))
        settings |= {
            "library_size": len(problem.library.values),
            "library_scale": problem.library.scale,
        }
    if len(law.size) <= len(sources.columns) and law.used == ["even"]:
        notes.append(_UNSEEN_NOISE)
    method = [weighted_result.describe(model), f"all vertices known, {settings['prior']} prior"]
    record = FitRecord(
        settings, versions(), method, problem.m, True, [], notes, history_table([]), {}
    )
    missing = weighted_result.find_missing_material(data, sources, fit)
    return model, finishing.with_leftover(problem, model, record, missing)
