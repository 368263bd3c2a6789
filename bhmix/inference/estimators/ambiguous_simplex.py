"""From the simplex that EM found to all those that non-negative data allow."""

import numpy as np

from bhmix.compute.devices import MOST_IN_NUMPY
from bhmix.compute.least_squares import nonnegative_factors
from bhmix.compute.rows import evenly
from bhmix.inference.diagnostics import identifiability
from bhmix.inference.em import population, start
from bhmix.inference.em.monte_carlo import Run
from bhmix.inference.em.problem import ScoreProblem
from bhmix.inference.estimators import finishing
from bhmix.inference.estimators.base import UnmixingProblem
from bhmix.inference.estimators.finishing import CurvesOf, ScoreFit
from bhmix.inference.uncertainty import rotational_ambiguity
from bhmix.inference.uncertainty.rotational_ambiguity import Constraints
from bhmix.models.encoder import Encoder
from bhmix.models.params import Parameters
from bhmix.models.priors import Dirichlet
from bhmix.models.reduced import free_proportions, least_squares_map, reduce

_ROWS, _BANDS = 400, 300
_SLIGHT = 0.02  # a negative value, over its vertex's peak
_CLEARLY = 1.5  # as log odds
_AGREEING = 0.04  # the sd of the vertices, as proportions
_MORE_ZEROS = 0.1  # of the bands
_RUNS = 2.0  # of zeros, which the two tails of a single peak would give
_APART = 0.8  # of the most zeros that vertices can have; peaks on a floor reached 0.64
_AMBIGUOUS = (
    "No samples pin the vertices down, and most of the uncertainty is the range of simplices that "
    "fit equally well. Pure samples, known_vertices or known_proportions would remove it."
)


def _constraints(
    encoder: Encoder, params: Parameters, some: ScoreProblem, curves: np.ndarray
) -> Constraints:
    reduced = reduce(params, some.observations)
    p, m = free_proportions(params, some.observations.scores), params.vertices.shape[1]
    unmixer = least_squares_map(reduced.designs, params.brightness_sd)[0]
    centred = np.eye(m) - p.mean(axis=0)[:, None]  # a common brightness is no error
    covs = centred @ unmixer @ unmixer.mT @ centred.T / reduced.gain[:, None, None]
    variance = np.einsum("naa->n", covs)
    root = (variance / np.median(variance)).clip(0.1)[:, None] ** -0.5
    vertices = encoder.components.expand(params.vertices.T)
    design = root * (some.observations.scores[:, :m] if params.has_brightness else p)
    misses = root * curves - design @ np.linalg.lstsq(design, root * curves)[0]
    noise = np.sqrt((misses**2).sum(axis=0) / max(len(p) - m, 1))
    # Evenly spread bands, and those in which one vertex is smallest beside another.
    ratios = (vertices + noise) / (np.abs(vertices).max(axis=0) + noise + 1e-300)
    bands = np.union1d(
        np.arange(len(noise))[evenly(len(noise), _BANDS)], ratios.argsort(axis=1)[:, :10]
    )
    rows = np.union1d(
        np.arange(len(p))[evenly(len(p), _ROWS)],
        p.argsort(axis=0)[np.r_[: min(20, len(p)), -min(5, len(p)) : 0]],
    )
    return Constraints(
        proportions=p[rows].T,
        cov=np.mean(covs / variance[:, None, None], axis=0),
        scale=variance[rows] ** 0.5,
        vertices=vertices[:, bands],
        vertex_cov=np.linalg.pinv((p * root).T @ (p * root)),
        noise=noise[bands],
    )


def _with_prior(params: Parameters, some: ScoreProblem, problem: UnmixingProblem) -> Parameters:
    """With a concentration for each vertex."""
    n, m = len(some.weights), params.vertices.shape[1]
    rng = np.random.default_rng(problem.options.seed)
    rows = np.arange(n)
    if n > MOST_IN_NUMPY:
        rows = rng.choice(n, MOST_IN_NUMPY, replace=False, p=some.weights / some.weights.sum())
    reduced = reduce(params._replace(prior=Dirichlet(np.ones(m))), some.observations.take(rows))
    return params._replace(
        prior=population.learn(reduced, problem.options.seed, problem.tick).prior
    )


def _tail_indices(bounds: Constraints) -> tuple[np.ndarray, np.ndarray]:
    """(m,) how the data thin out toward each face, as a Dirichlet's power, and the log odds for it.

    This is Hill's estimator on the nearest third, with nothing nearer than the noise can tell.
    """
    m, count = len(bounds.cov), max(len(bounds.scale) // 3, 2)
    error = np.median(bounds.scale) * np.sqrt(np.diag(bounds.cov))[:, None]
    # Uniform proportions give uniform numbers.
    near, error = (1 - (1 - np.minimum(x, 1)) ** (m - 1) for x in (bounds.proportions, error))
    edge = np.maximum(np.sort(near, axis=1)[:, count, None], 1e-9)
    floor = np.minimum(error, edge / 2)
    logs = np.log(edge / np.clip(near, floor, edge)).sum(axis=1) + 0.5
    seen = ((near > floor) & (near < edge)).sum(axis=1) + 0.5
    powers = seen / logs
    return powers, seen * np.log(powers) - (powers - 1) * logs


def _are_pinned(powers: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """(m,) the faces on which samples pile up. Clear piles speak for faint ones."""
    piling = odds * (powers < 1)
    return (piling > _CLEARLY) | ((powers < 1) & (piling.sum() > 2 * _CLEARLY))


def _have_pure_samples(bounds: Constraints) -> np.ndarray:
    """(m,) the vertices on which several samples lie, with fewer just beside them."""
    m = len(bounds.cov)
    noise = bounds.scale * np.sqrt(np.trace(bounds.cov))
    distances = np.linalg.norm(bounds.proportions - np.eye(m)[..., None], axis=1) / noise
    on, near = ((distances < reach).sum(axis=1) for reach in (2, 4))
    return (on >= 3) & (2 * on > near)


def _walk(
    problem: UnmixingProblem, bounds: Constraints, is_open: np.ndarray
) -> tuple[np.ndarray, bool, bool]:
    """The simplices; whether zeros of the vertices were within reach, and whether they decide.

    Vertex j may move along its edge to k where `is_open` (j, k).
    """
    m = problem.m
    moves = np.argwhere(is_open & ~np.eye(m, dtype=bool))
    rng = np.random.default_rng(problem.options.seed)
    simplices, selective = rotational_ambiguity.metropolis_walk(bounds, moves, rng, problem.tick)
    shares = [
        rotational_ambiguity.zero_share(bounds, each).mean() for each in (np.eye(m), selective)
    ]
    has_zeros = shares[1] > shares[0] + _MORE_ZEROS
    # They can decide only if they point to one simplex.
    spread = (selective @ np.linalg.inv(selective.mean(axis=0))).std(axis=0).mean()
    if shares[1] <= rotational_ambiguity.BY_CHANCE + _MORE_ZEROS or spread >= _AGREEING:
        return simplices, has_zeros, False
    are_apart = shares[1] > _APART * (m - 1) / m
    if are_apart or rotational_ambiguity.zero_runs(bounds, selective.mean(axis=0)) > _RUNS:
        return selective, has_zeros, True
    # A peak's tail on a floor can be pushed to zero too, so those are only likelier than the rest.
    simplices[1::2] = selective[1::2]
    return simplices, has_zeros, False


def _is_free(problem: UnmixingProblem) -> bool:
    is_blind = len(problem.known.names) < problem.m and problem.training.recipes is None
    return is_blind and problem.options.prior == "dirichlet" and finishing.is_nonnegative(problem)


def _factorised(problem: UnmixingProblem, encoder: Encoder, some: ScoreProblem) -> Parameters:
    """A simplex that meets both constraints, for the walk to begin at."""
    components, scores = encoder.components, some.observations.scores
    values = components.expand(scores[evenly(len(scores), _ROWS)])
    bands = np.argsort(-values.std(axis=0) * components.grid.weights**0.5)[:_BANDS]
    size = np.abs(values[:, bands]).mean(axis=0) + 1e-300
    curves = nonnegative_factors(
        values[:, bands] / size, problem.m, np.random.default_rng(problem.options.seed)
    )
    spanning = np.vstack([components.mean, components.curves])[:, bands] / size
    found = np.linalg.lstsq(spanning.T, curves.T)[0]
    return finishing.in_order(
        start.parameters_from_vertices(some, found[1:] / found[0]), encoder, 0
    )


def placed_by_zeros(
    problem: UnmixingProblem, encoder: Encoder, on_scores: ScoreProblem, curves_of: CurvesOf
) -> ScoreFit | None:
    """Without EM, whose symmetric prior cannot follow sources of which some are always scarce."""
    if not _is_free(problem) or on_scores.has_brightness or problem.known.names:
        return None
    some, curves = finishing.some_rows(problem, on_scores, curves_of)
    params = _factorised(problem, encoder, some)
    if (
        free_proportions(params, some.observations.scores).max(axis=0) > identifiability.NEAR
    ).all():
        return None
    bounds = _constraints(encoder, params, some, curves)
    simplices, _, decide = _walk(problem, bounds, np.ones((problem.m, problem.m), bool))
    if not decide:
        return None
    centre = simplices.mean(axis=0)
    params = _with_prior(params._replace(vertices=params.vertices @ centre.T), some, problem)
    draws = finishing.draw_parameters(problem, encoder, on_scores, params, curves_of)
    draws = draws.among(
        simplices @ np.linalg.inv(centre), np.eye(problem.m), np.zeros(len(simplices), bool)
    )
    return ScoreFit(encoder, on_scores, Run(params, True, []), draws, {}, [], [], curves_of)


def with_rotational_ambiguity(problem: UnmixingProblem, found: ScoreFit) -> ScoreFit:
    """Where samples pile up on the faces, they pin those down, and nothing changes."""
    if not _is_free(problem):
        return found
    params, m, j = found.run.params, problem.m, len(problem.known.names)
    some, curves = finishing.some_rows(problem, found.on_scores, found.curves_of)
    bounds, fitted = _constraints(found.encoder, params, some, curves), np.eye(m)
    powers, odds = _tail_indices(bounds)
    is_open = ~_are_pinned(powers, odds)
    may_move = ((np.arange(m) >= j) & ~_have_pure_samples(bounds))[:, None]
    if not (may_move & is_open & (fitted == 0)).any():
        return found
    lowest = bounds.vertices + 4 * bounds.noise * np.sqrt(np.diag(bounds.vertex_cov))[:, None]
    is_negative = (lowest[j:].min(axis=1) < -_SLIGHT * bounds.vertices[j:].max(axis=1)).any()
    simplices, has_zeros, decide = _walk(problem, bounds, may_move & (is_open | is_negative))
    is_fitted = np.zeros(len(simplices), bool)
    if has_zeros or is_negative:
        is_fitted[::8] = not (is_negative or decide)
        simplices[is_fitted] = fitted
        centre = simplices.mean(axis=0)
        params = _with_prior(params._replace(vertices=params.vertices @ centre.T), some, problem)
    else:  # what EM found is as likely as all the others
        is_fitted[::2] = True
        centre, simplices[is_fitted] = fitted, fitted
    draws = found.parameter_draws.among(simplices, centre, is_fitted)
    p = bounds.proportions.T @ np.linalg.inv(centre)
    moved = np.mean((p @ (centre @ np.linalg.inv(simplices) - fitted)) ** 2)
    noise = np.mean(bounds.scale**2) * np.trace(bounds.cov) / m
    notes = [*found.notes, _AMBIGUOUS] if moved > noise else found.notes
    return found._replace(run=found.run._replace(params=params), parameter_draws=draws, notes=notes)


def with_equal_sums(problem: UnmixingProblem, found: ScoreFit) -> ScoreFit:
    """If the totals vary so much that the vertices' sizes cannot be told."""
    params, encoder = found.run.params, found.encoder
    is_anchored = problem.known.names or problem.training.recipes is not None
    if (
        is_anchored
        or (params.brightness_sd or 0) < finishing.free_totals(not problem.bands.are_named)
        or not finishing.is_nonnegative(problem)
    ):
        return found
    sums = encoder.decode(params.vertices.T) @ problem.training.exposure
    usual = np.mean(np.nansum(problem.training.sample.values * problem.training.exposure, axis=1))
    if (sums <= 0).any() or problem.mixing.takes_angles:
        return found
    sizes = np.diag(usual / sums)
    params = params._replace(vertices=params.vertices @ sizes)
    return found._replace(
        run=found.run._replace(params=params),
        parameter_draws=found.parameter_draws.rescaled(sizes, sums),
        notes=[*found.notes, finishing.EQUAL_SUMS],
    )
