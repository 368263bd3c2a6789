"""From the simplex that EM found to all those that non-negative data allow."""

import numpy as np

from bhmix.compute.devices import MOST_IN_NUMPY
from bhmix.compute.least_squares import nonnegative_factors
from bhmix.compute.rows import evenly
from bhmix.inference.em import population
from bhmix.inference.em.loop import Run
from bhmix.inference.em.monte_carlo import start
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.em.monte_carlo.start import NEAR
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.stages import score_fit
from bhmix.inference.estimators.stages.score_fit import CurvesOf, ScoreFit
from bhmix.inference.uncertainty import feasible_region
from bhmix.inference.uncertainty.parameter_draws import of_vertices
from bhmix.models.encoder import Encoder
from bhmix.models.params import Parameters
from bhmix.models.priors import Dirichlet
from bhmix.models.reduced import free_proportions, reduce

_AMBIGUOUS = (
    "No samples pin the vertices down, and most of the uncertainty is the range of simplices that "
    "fit equally well. Pure samples, known_vertices or known_proportions would remove it."
)


def _is_ambiguous(problem: UnmixingProblem) -> bool:
    is_blind = len(problem.known.names) < problem.m and problem.training.recipes is None
    return is_blind and problem.is_nonnegative


def _with_own_concentrations(
    problem: UnmixingProblem, params: Parameters, some: ScoreProblem
) -> Run[Parameters]:
    """Once the vertices are placed, the Dirichlet prior need not be symmetric."""
    n, m = len(some.weights), problem.m
    rng = np.random.default_rng(problem.options.seed)
    rows = np.arange(n)
    if n > MOST_IN_NUMPY:
        rows = rng.choice(n, MOST_IN_NUMPY, replace=False, p=some.weights / some.weights.sum())
    reduced = reduce(params._replace(prior=Dirichlet(np.ones(m))), some.observations.take(rows))
    run = population.estimate_prior(reduced, problem.search(m))
    return run.at(params._replace(prior=run.params.prior))


def _factorised(problem: UnmixingProblem, encoder: Encoder, some: ScoreProblem) -> Parameters:
    """A simplex that meets both constraints, for the walk to begin at."""
    components, scores = encoder.components, some.observations.scores
    values = components.expand(scores[evenly(len(scores), feasible_region.ROWS)])
    bands = np.argsort(-values.std(axis=0) * components.grid.weights**0.5)[: feasible_region.BANDS]
    size = np.abs(values[:, bands]).mean(axis=0) + 1e-300
    curves = nonnegative_factors(
        values[:, bands] / size, problem.m, np.random.default_rng(problem.options.seed)
    )
    spanning = np.vstack([components.mean, components.curves])[:, bands] / size
    found = np.linalg.lstsq(spanning.T, curves.T)[0]
    return score_fit.in_order(
        start.parameters_from_vertices(some, found[1:] / found[0]), encoder, 0
    )


def placed_by_zeros(
    problem: UnmixingProblem, encoder: Encoder, on_scores: ScoreProblem, curves_of: CurvesOf
) -> ScoreFit | None:
    """Non-negative matrix factorisation, where the zeros of its factors make it unique.

    EM's symmetric prior cannot follow sources of which some are always scarce.
    """
    is_flat_and_blind = not on_scores.has_brightness and not problem.known.names
    if not (is_flat_and_blind and problem.options.prior == "dirichlet" and _is_ambiguous(problem)):
        return None
    some, curves = score_fit.some_rows(problem, on_scores, curves_of)
    params, m = _factorised(problem, encoder, some), problem.m
    if (free_proportions(params, some.observations.scores).max(axis=0) > NEAR).all():
        return None
    bounds = feasible_region.constraints(encoder, params, some, curves)
    rng = np.random.default_rng(problem.options.seed)
    found = feasible_region.sample_simplices(bounds, np.ones((m, m)), rng, problem.tick)
    if found.certainty < 0.5:
        return None
    centre = found.draws.mean(axis=0)
    run = _with_own_concentrations(
        problem, params._replace(vertices=params.vertices @ centre.T), some
    )
    draws = score_fit.draw_parameters(problem, encoder, on_scores, run.params, curves_of)
    draws = draws.among(found.draws @ np.linalg.inv(centre), np.eye(m), np.zeros(len(found.draws)))
    draws = draws._replace(steps=of_vertices(draws.steps.shift))
    notes = problem.note_unused(
        "the zeros place the vertices", "restarts", "spread", "batch_fraction"
    )
    return ScoreFit(encoder, on_scores, run, draws, {}, notes, [], curves_of)


def with_rotational_ambiguity(problem: UnmixingProblem, found: ScoreFit) -> ScoreFit:
    """With intervals that hold the simplices which fit alike, and at their mean if EM's is worse.

    Where samples pile up on the faces, they hold those in place, and nothing changes.
    """
    run, m, j = found.run, problem.m, len(problem.known.names)
    if not (isinstance(run.params.prior, Dirichlet) and _is_ambiguous(problem)):
        return found
    some, curves = score_fit.some_rows(problem, found.on_scores, found.curves_of)
    bounds, fitted = feasible_region.constraints(found.encoder, run.params, some, curves), np.eye(m)
    may_move = (np.arange(m) >= j)[:, None] * (1 - fitted)
    openness = may_move * feasible_region.face_openness(bounds)
    if not (most_open := openness.max()):
        return found
    negativity = feasible_region.negativity(bounds, j)
    openness = np.maximum(openness, may_move * negativity * most_open)
    rng = np.random.default_rng(problem.options.seed)
    simplices = feasible_region.sample_simplices(bounds, openness, rng, problem.tick)

    # EM's simplex counts as much as all the others, or an eighth if those have more zeros.
    displaced = max(simplices.more_zeros, negativity)
    is_fitted = np.zeros(len(simplices.draws))
    is_fitted[::2] = 1 - displaced
    is_fitted[::8] = 1 - displaced * max(negativity, simplices.certainty)
    draws = simplices.draws + is_fitted[:, None, None] * (fitted - simplices.draws)
    centre = fitted + displaced * (draws.mean(axis=0) - fitted)
    if displaced:
        moved = run.params._replace(vertices=run.params.vertices @ centre.T)
        run = _with_own_concentrations(problem, moved, some).given(run)
    errors = found.parameter_draws.among(draws, centre, np.maximum(is_fitted, 1 - most_open))
    if most_open > 0.5:  # which marks intervals that need no warning of unreached vertices
        errors = errors._replace(steps=of_vertices(errors.steps.shift))

    p = bounds.proportions.T @ np.linalg.inv(centre)
    ambiguity = np.mean((p @ (centre @ np.linalg.inv(draws) - fitted)) ** 2)
    noise = np.mean(bounds.scale**2) * np.trace(bounds.cov) / m
    notes = [*found.notes, _AMBIGUOUS] if ambiguity > noise else found.notes
    return found._replace(run=run, parameter_draws=errors, notes=notes)
