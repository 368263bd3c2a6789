"""From the simplex that EM found to all those that non-negative data allow."""

import numpy as np

from bhmix.compute.rows import evenly
from bhmix.inference.bandwise import population
from bhmix.inference.checks import ambiguity
from bhmix.inference.checks.ambiguity import Constraints
from bhmix.inference.em.problem import ScoreProblem
from bhmix.inference.estimators import finishing
from bhmix.inference.estimators.base import UnmixingProblem
from bhmix.inference.estimators.finishing import ScoreFit
from bhmix.models.params import Parameters
from bhmix.models.priors import Dirichlet
from bhmix.models.reduced import free_proportions, least_squares_map, reduce

_ROWS, _BANDS = 400, 300
_SLIGHT = 0.02  # negative values that are noise, over the positive ones
_CLEARLY = 1.5  # as log odds
_INSIDE = 1.4  # the concentration from which the data thin out before a face
_AGREEING = 0.04  # the sd of the vertices, as proportions
_MORE_ZEROS = 0.1  # of the bands
_AMBIGUOUS = (
    "No samples pin the vertices down, and most of the uncertainty is the range of simplices that "
    "fit equally well. Pure samples, known_vertices or known_proportions would remove it."
)
OPT = {}


def is_nonnegative(problem: UnmixingProblem) -> bool:
    """Whether the data are, so that the vertices must be. A baseline would hide that."""
    mixing, values = problem.mixing, problem.training.sample.thinned(_ROWS).values
    if mixing.is_closed or len(mixing.ignored()):
        return False
    curves = np.nan_to_num(mixing.whole_curves(values))
    return bool(-np.minimum(curves, 0).sum() < _SLIGHT * np.maximum(curves, 0).sum())


def _constraints(found: ScoreFit, some: ScoreProblem, curves: np.ndarray) -> Constraints:
    params, reduced = found.run.params, reduce(found.run.params, some.observations)
    p, m = free_proportions(params, some.observations.scores), params.vertices.shape[1]
    unmixer = least_squares_map(reduced.designs, params.brightness_sd)[0]
    centred = np.eye(m) - p.mean(axis=0)[:, None]  # a common brightness is no error
    covs = centred @ unmixer @ unmixer.mT @ centred.T / reduced.gain[:, None, None]
    variance = np.einsum("naa->n", covs)
    root = (variance / np.median(variance)).clip(0.1)[:, None] ** -0.5
    vertices, scores = found.encoder.components.expand(params.vertices.T), some.observations.scores
    fitted = np.linalg.lstsq(
        np.column_stack([p, scores[:, : m * params.has_brightness]]) * root, curves * root
    )[0]
    misses = root * (curves - np.column_stack([p, scores[:, : m * params.has_brightness]]) @ fitted)
    noise = np.sqrt((misses**2).sum(axis=0) / max(len(p) - m, 1))
    # Evenly spread bands, and those in which one vertex is smallest beside another.
    ratios = (vertices + noise) / (np.abs(vertices).max(axis=0) + noise + 1e-300)
    bands = np.union1d(
        np.arange(len(noise))[evenly(len(noise), _BANDS)], ratios.argsort(axis=1)[:, :10]
    )
    rows = np.union1d(np.arange(len(p))[evenly(len(p), _ROWS)], p.argsort(axis=0)[:20])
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
    if n > population.MOST_ROWS:
        rows = rng.choice(
            n, population.MOST_ROWS, replace=False, p=some.weights / some.weights.sum()
        )
    reduced = reduce(params._replace(prior=Dirichlet(np.ones(m))), some.observations.take(rows))
    return params._replace(prior=population.learn(reduced, problem.options.seed, problem.tick))


def _thinning(bounds: Constraints) -> tuple[np.ndarray, np.ndarray]:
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
    """(m,) the faces on which samples pile up. Clear piles on some speak for faint ones on others."""
    piling = odds * (powers < 1)
    return (piling > _CLEARLY) | ((powers < 1) & (piling.sum() > 2 * _CLEARLY))


def opened(problem: UnmixingProblem, found: ScoreFit) -> ScoreFit:
    """Where samples pile up on the faces, they pin those down, and nothing changes."""
    params, m, j = found.run.params, problem.m, len(problem.known.names)
    if j == m or problem.training.recipes is not None or not is_nonnegative(problem):
        return found
    some, curves = finishing.some_rows(problem, found.on_scores, found.curves_of)
    bounds, fitted = _constraints(found, some, curves), np.eye(m)
    powers, odds = _thinning(bounds)
    lowest = bounds.vertices + 4 * bounds.noise * np.sqrt(np.diag(bounds.vertex_cov))[:, None]
    is_negative = (lowest[j:].min(axis=1) < -_SLIGHT * bounds.vertices[j:].max(axis=1)).any()
    is_open = ~_are_pinned(powers, odds)
    OPT["log"] = powers.round(2), odds.round(1), is_negative
    moves = np.argwhere(is_open & (fitted == 0) & (np.arange(m) >= j)[:, None])
    if not len(moves):
        return found
    simplices, selective = ambiguity.walk(
        bounds, moves, np.random.default_rng(problem.options.seed), problem.tick
    )
    gained = (
        ambiguity.zero_share(bounds, selective).mean()
        - ambiguity.zero_share(bounds, simplices).mean()
    )
    # Zeros place the vertices only if they point to one simplex. A peak's tails would not.
    is_selective = gained > _MORE_ZEROS and selective.std(axis=0).mean() < _AGREEING
    is_inside = np.mean(np.log(powers / _INSIDE)[is_open]) > 0
    has_room = gained > _MORE_ZEROS
    OPT["log"] += round(gained, 2), selective.std(0).mean().round(3), simplices.mean(0).round(2)
    is_fitted = np.zeros(len(simplices), bool)
    if is_selective or is_negative or is_inside or has_room:
        simplices = selective if is_selective else simplices
        centre = simplices.mean(axis=0)
        params = _with_prior(params._replace(vertices=params.vertices @ centre.T), some, problem)
    else:  # data that end at a sharp edge are as likely as not to end at the face
        is_fitted[::2] = True
        centre, simplices[is_fitted] = fitted, fitted
    draws = found.ensemble.among(simplices, centre, is_fitted)
    p = np.maximum(bounds.proportions.T @ np.linalg.inv(centre), 0)
    moved = np.mean((p @ (centre @ np.linalg.inv(simplices) - fitted)) ** 2)
    is_most = moved > np.mean(bounds.scale**2) * np.trace(bounds.cov) / m + np.mean(
        found.ensemble.steps.shift**2
    )
    notes = [*found.notes, _AMBIGUOUS] if is_most else found.notes
    return found._replace(run=found.run._replace(params=params), ensemble=draws, notes=notes)


def with_equal_sums(problem: UnmixingProblem, found: ScoreFit) -> ScoreFit:
    """If the totals vary so much that the vertices' sizes cannot be told."""
    params, encoder = found.run.params, found.encoder
    is_anchored = problem.known.names or problem.training.recipes is not None
    if (
        is_anchored
        or (params.brightness_sd or 0) < finishing.free_totals(not problem.bands.are_named)
        or not is_nonnegative(problem)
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
        ensemble=found.ensemble.rescaled(sizes, sums),
        notes=[*found.notes, finishing.EQUAL_SUMS],
    )
