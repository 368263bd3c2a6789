"""Starting values from the geometry of the scores, by N-FINDR (Winter, 1999)."""

import numpy as np
from scipy.spatial import cKDTree

from bhmix.compute.least_squares import barycentric, nonnegative_least_squares
from bhmix.inference.em.monte_carlo.problem import WIDEST_BRIGHTNESS_SD, ScoreProblem
from bhmix.models.params import Observations, Parameters
from bhmix.space.simplex import ilr

NEAR = 0.75  # the proportion from which an observation counts as near a vertex


def nfindr(
    points: np.ndarray, m: int, rng: np.random.Generator, fixed: np.ndarray | None = None
) -> np.ndarray:
    """Rows of `points` (n, m − 1) that span a simplex of locally largest volume (Winter, 1999).

    `fixed` (j, m − 1) are corners that stay; the m − j others are chosen.
    """
    fixed = points[:0] if fixed is None else fixed
    size = np.abs(points).max()
    lifted = np.column_stack([np.vstack([fixed, points]) / size, np.ones(len(fixed) + len(points))])
    chosen = list(range(len(fixed))) or [int(rng.integers(len(points)))]
    while len(chosen) < m:
        span = np.linalg.qr(lifted[chosen].T)[0]
        height = ((lifted - lifted @ span @ span.T) ** 2).sum(axis=1)
        chosen.append(int(np.argmax(height * rng.uniform(0.5, 1, len(height)))))
    for _ in range(20 * m):
        # Swapping a corner for a point multiplies the volume by that barycentric coordinate.
        ratio = np.abs(lifted[len(fixed) :] @ np.linalg.pinv(lifted[chosen])[:, len(fixed) :])
        if ratio.size == 0 or ratio.max() < 1 + 1e-9:
            break
        row, corner = np.unravel_index(ratio.argmax(), ratio.shape)
        chosen[len(fixed) + corner] = len(fixed) + int(row)
    return np.array(chosen[len(fixed) :], dtype=int) - len(fixed)


def _affine_vertices(
    problem: ScoreProblem, m: int, rng: np.random.Generator, attempt: int
) -> np.ndarray:
    """(k, m) the corners of the largest simplex among the leading scores, by N-FINDR.

    Odd attempts look one component further for one corner too many, and drop the least useful. That
    finds a material whose direction is weaker than a nuisance. Later attempts see fewer
    observations, and so are less drawn to the most extreme ones.
    """
    scores, scale, *_ = problem.observations
    rows = np.arange(len(scores))
    if attempt > 1:
        size = min(max(len(rows) // attempt, 20 * m), max(3 * len(rows) // 4, m + 2))
        rows = rng.choice(rows, min(size, len(rows)), replace=False)
    d = m - 1 + (attempt % 2 == 1 and scores.shape[1] >= m and len(rows) > m + 1)
    points, known = scores[rows, :d], problem.known.T[:, :d]
    corners = points[nfindr(points, d + 1, rng, known)]
    if d == m:
        share = problem.weights / scale**2
        choices = [np.delete(corners, j, axis=0) for j in range(len(corners))]
        corners = min(choices, key=lambda c: share @ _misses(np.vstack([known, c]), scores[:, :d]))
    return np.hstack([problem.known, np.pad(corners.T, ((0, scores.shape[1] - d), (0, 0)))])


def geometric_vertices(
    problem: ScoreProblem, m: int, rng: np.random.Generator, attempt: int, shaded: bool = True
) -> np.ndarray:
    """(k, m) a start. A brightness is first divided out if `shaded`, or else taken for noise."""
    if not problem.has_brightness:
        return _affine_vertices(problem, m, rng, attempt)
    (scores, scale, dof, _), known = problem.observations, problem.known.T
    level, known_level = np.ones(len(scores)), np.ones(len(known))
    if shaded and is_cone(problem):
        along = scores[:, 0] / np.median(scores[:, 0])
        level, known_level = np.maximum(along, 0.01), known[:, 0] / np.median(scores[:, 0])
    points, scale = scores / level[:, None], scale / level
    share = problem.weights / scale**2
    centre = np.average(points, axis=0, weights=share)
    axes = np.linalg.eigh(((points - centre).T * share) @ (points - centre))[1][:, ::-1]
    flat = problem._replace(
        observations=Observations((points - centre) @ axes, scale, dof),
        known=((known / known_level[:, None] - centre) @ axes).T,
    )
    vertices = axes @ _affine_vertices(flat, m, rng, attempt) + centre[:, None]
    if np.ptp(level):  # each takes the brightness of the observations that are most like it
        amounts = nonnegative_least_squares(vertices.T, scores) + 1e-12
        shares = amounts / amounts.sum(axis=1, keepdims=True)
        near = (shares / shares.max(axis=0)) ** 8 * problem.weights[:, None]
        vertices *= amounts.sum(axis=1) @ near / near.sum(axis=0)
    return np.hstack([problem.known, vertices[:, len(known) :]])


def is_cone(problem: ScoreProblem) -> bool:
    """Whether all but a few observations lie to one side of the origin, as positive data do."""
    first = np.append(problem.observations.scores[:, 0], problem.known[0])
    return bool(np.mean(first * np.median(first) > 0) > 0.98)


def _misses(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(n,) squared distances to the simplex, with a heavy extra band for the sum of 1."""
    lift = 10 * np.abs(points).max()
    corners, points = (np.column_stack([x, np.full(len(x), lift)]) for x in (corners, points))
    return ((points - nonnegative_least_squares(corners, points) @ corners) ** 2).sum(axis=1)


def parameters_from_vertices(problem: ScoreProblem, vertices: np.ndarray) -> Parameters:
    """The other parameters, from least-squares proportions for these vertices."""
    scores, scale, *_ = problem.observations
    k, m = vertices.shape
    free = amounts = barycentric(vertices, scores)
    d, brightness_sd = m - 1, None
    if problem.has_brightness:
        d, amounts = m, scores @ np.linalg.pinv(vertices).T
        brightness = amounts.sum(axis=1)
        free = amounts / np.maximum(brightness, 0.05)[:, None]
        square = np.average((brightness - 1) ** 2, weights=problem.weights)
        brightness_sd = float(np.clip(np.sqrt(square), 0.01, WIDEST_BRIGHTNESS_SD))
    squares = ((scores - amounts @ vertices.T) ** 2).sum(axis=1) / scale**2
    variance = np.average(squares, weights=problem.weights) / max(k - d, 1)
    if k <= d:  # nothing is left over to measure the noise by
        variance = 0.01 * scores.var(axis=0).min()
    prior = problem.prior.guessed(ilr(np.maximum(free, 0.01)), problem.weights, problem.spread)
    noise = problem.held_noise or problem.noise(max(variance, problem.noise_floor) * np.eye(k))
    return Parameters(vertices, noise, prior, problem.held_brightness_sd or brightness_sd)


def importance_sample_rows(
    problem: ScoreProblem, size: int, m: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """About `size` rows and their weights. Far rows are favoured, so rare materials stay."""
    scores = problem.observations.scores
    if len(scores) <= size:
        return np.arange(len(scores)), problem.weights
    leading = scores[:, :m] - np.average(scores[:, :m], axis=0, weights=problem.weights)
    variances = np.average(leading**2, axis=0, weights=problem.weights) + problem.noise_floor
    distance = (leading**2 / variances).sum(axis=1)
    need = problem.weights * (np.average(distance, weights=problem.weights) + distance)
    known = problem.has_recipe
    if known.any():  # recipes tell the most, so they get up to half of the places
        need[known] *= max(need[~known].sum() / need[known].sum(), 1)
    chance = np.minimum(need * size / need.sum(), 1)
    for _ in range(20):
        chance = np.minimum(chance * size / chance.sum(), 1)
    # Systematic sampling along a space-filling order covers the cloud evenly.
    order = cKDTree(leading[:, : m - 1], leafsize=len(scores) // size).indices
    marks = np.floor(np.cumsum(chance[order]) + rng.uniform())
    rows = np.sort(order[np.diff(marks, prepend=0) > 0])[:size]
    return rows, problem.weights[rows] / chance[rows]
