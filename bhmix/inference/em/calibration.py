"""Vertices and correlated noise from observations with known recipes.

Blind, noise inside the vertices' plane looks like a change of proportions. Recipes show it, and
show what goes with it off the plane, so it can be predicted and taken out:

    Σ_e ∝ S + shrinkage · I

where S, the covariance of the recipes' residuals, is a few factors. The shrinkage and the number of
scores are chosen by leaving out one recipe at a time, with all its replicates. Fewer scores lean
more on the observations without a recipe, which found the basis. Last, the part of Σ_e inside the
plane is set to the errors of that trial, so it holds the vertices' own error too. The best of many
settings flatters a few recipes, so each recipe is scored with the setting that the others choose.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bhmix.compute.least_squares import nonnegative_least_squares
from bhmix.compute.rows import evenly
from bhmix.inference.em.problem import ScoreProblem
from bhmix.space.simplex import helmert

SHRINKAGES = 10.0 ** np.arange(2, -6.1, -0.5)  # over the largest variance of the residuals
_MOST_FOLDS = 20
_MOST_SCORED = 50  # observations of a fold
_FEWEST_FOLDS = 3
_LEAST_SPAN = 0.02  # the recipes' smallest singular value
_STEADY = 3e-4  # the sd of a brightness that does not vary
_RIGID = 1e-6  # the brightness sd of shapes


class Calibration(NamedTuple):
    vertices: np.ndarray  # (k, m)
    noise_cov: np.ndarray
    brightness_sd: float
    errors: np.ndarray  # for each of `SHRINKAGES`, the RMSE of the recipes that were left out
    rmse: float  # of those recipes, when each has no say in the setting
    n_recipes: int


class _Standards(NamedTuple):
    """The observations with a recipe."""

    scores: np.ndarray  # (n, k)
    scale: np.ndarray  # (n,)
    p: np.ndarray  # (n, m)
    known: np.ndarray  # (j, k) vertices that stay

    def take(self, rows: np.ndarray | slice, k: int | None = None) -> "_Standards":
        return _Standards(self.scores[rows, :k], self.scale[rows], self.p[rows], self.known[:, :k])


class _Regression(NamedTuple):
    vertices: np.ndarray  # (m, k)
    variances: np.ndarray  # of the residuals' factors
    factors: np.ndarray  # (r, k) orthonormal
    brightness_sd: float

    def spectrum(self, ridge: float) -> tuple[np.ndarray, float]:
        """The variances along the factors and across them, with the residuals' own total."""
        total, k = self.variances.sum(), self.factors.shape[1]
        factor = (total + 1e-3 * k * ridge) / (total + k * ridge)
        return factor * (self.variances + ridge), factor * ridge

    def lift(self, rows: np.ndarray, ridge: float) -> np.ndarray:
        """Whitened, with a last column that holds the brightness near 1."""
        along, across = self.spectrum(ridge)
        white = (
            rows / across**0.5 + rows @ self.factors.T * (along**-0.5 - across**-0.5) @ self.factors
        )
        return np.column_stack([white, np.full(len(rows), 1 / self.brightness_sd)])


def group(recipes: np.ndarray) -> np.ndarray:
    """(n,) one number for each set of replicates."""
    return np.unique(recipes.round(6), axis=0, return_inverse=True)[1].ravel()


def _spans(recipes: np.ndarray, j: int) -> bool:
    free = np.unique(recipes, axis=0)[:, j:]
    return len(free) > 0 and np.linalg.matrix_rank(free, tol=_LEAST_SPAN) == free.shape[1]


def _folds(standards: _Standards) -> list[np.ndarray]:
    """Masks of the observations to leave out, where the other recipes still place each vertex."""
    number = group(standards.p) % _MOST_FOLDS
    folds = (number == each for each in np.unique(number))
    return [out for out in folds if _spans(standards.p[~out], len(standards.known))]


def _regress(standards: _Standards, shaded: bool, rigid_sd: float) -> _Regression:
    """Least squares, alternating with each observation's brightness if `shaded`."""
    scores, scale, p, known = standards
    brightness, sd, j = np.ones(len(p)), rigid_sd, len(known)
    for round_left in range(30 if shaded else 0, -1, -1):
        design = p * (brightness / scale)[:, None]
        free = np.linalg.pinv(design[:, j:]) @ (scores / scale[:, None] - design[:, :j] @ known)
        vertices = np.vstack([known, free])
        if round_left:
            mixtures = p @ vertices
            brightness = np.vecdot(mixtures, scores) / np.vecdot(mixtures, mixtures)
            # The vertices' own sizes take what the recipes explain, which leaves a mean of 1.
            if not j:
                brightness += 1 - p @ np.linalg.lstsq(p, brightness)[0]
            squares = ((brightness - 1) ** 2).sum()
            sd = max(float(np.sqrt(squares / max(len(p) - p.shape[1], 1))), rigid_sd)
    residuals = scores / scale[:, None] - design @ vertices
    _, values, factors = np.linalg.svd(residuals, full_matrices=False)
    return _Regression(vertices, values**2 / max(len(p) - len(free), 1), factors, sd)


def _predict(fit: _Regression, scores: np.ndarray, ridge: float, bounded: bool) -> np.ndarray:
    vertices, rows = fit.lift(fit.vertices, ridge), fit.lift(scores, ridge)
    # The sum's column may dwarf the others, and would cost the normal equations their precision.
    most = 1e3 * np.linalg.norm(vertices[:, :-1], axis=1).max()
    vertices[:, -1] = rows[:, -1] = min(vertices[0, -1], most)
    if bounded:
        amounts = nonnegative_least_squares(vertices, rows) + 1e-12
        return amounts / amounts.sum(axis=1, keepdims=True)
    amounts = rows @ np.linalg.pinv(vertices)
    return amounts / np.maximum(amounts.sum(axis=1, keepdims=True), 0.05)


def _errors(
    standards: _Standards,
    out: np.ndarray,
    shaded: bool,
    rigid_sd: float,
    ridges: np.ndarray,
    bounded: bool,
) -> np.ndarray:
    """(ridge, observation, m) of the proportions of the observations that are left `out`."""
    fit, rows = _regress(standards.take(~out), shaded, rigid_sd), np.flatnonzero(out)
    held = standards.take(rows[evenly(len(rows), _MOST_SCORED)])
    return np.array([_predict(fit, held.scores, ridge, bounded) for ridge in ridges]) - held.p


def _error_cov(standards: _Standards, errors: list[np.ndarray]) -> np.ndarray:
    """(m − 1, m − 1) of a new observation's proportions, at a noise scale of 1."""
    m, j = standards.p.shape[1], len(standards.known)

    def leverage(of: np.ndarray, among: np.ndarray) -> float:
        inverse = np.linalg.pinv(np.unique(among, axis=0)[:, j:])
        return float(((of[:, j:] @ inverse) ** 2).sum(axis=1).mean())

    # A recipe that was left out is often an extrapolation from the others. New observations are
    # taken to lie anywhere, halfway between the centre and a corner on average.
    usual = leverage((np.eye(m) + 1 / m) / 2, standards.p)
    parts = []
    for out, (error,) in zip(_folds(standards), errors, strict=True):
        z = error @ helmert(m) / np.sqrt(np.mean(standards.scale[out] ** 2))
        ratio = (1 + usual) / (1 + leverage(standards.p[out], standards.p[~out]))
        parts.append(ratio * z.T @ z / len(z))
    cov, count = np.mean(parts, axis=0), len(parts)
    even = (np.trace(cov) / (m - 1) + 1e-12) * np.eye(m - 1)
    # So few recipes show the covariance's shape poorly.
    return (count * cov + (m - 1) * even) / (count + m - 1)


def _matched(
    standards: _Standards, shaded: bool, rigid_sd: float, ridge: float, found: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """H, Σ_e and the brightness sd under which the proportions err by the covariance `found`."""
    k = standards.scores.shape[1]
    fit, basis = _regress(standards, shaded, rigid_sd), helmert(standards.p.shape[1])
    along, across = fit.spectrum(ridge)
    cov = (fit.factors.T * (along - across)) @ fit.factors + across * np.eye(k)
    edges, centre = fit.vertices.T @ basis, fit.brightness_sd * fit.vertices.mean(axis=0)
    claimed = np.linalg.inv(edges.T @ np.linalg.solve(cov + np.outer(centre, centre), edges))
    # Neither a common factor nor noise along the edges changes how the scores are weighed.
    factor = min(eigh(found, claimed, eigvals_only=True)[0], 1.0)
    cov = factor * cov + edges @ (found - factor * claimed) @ edges.T
    return fit.vertices.T, cov, fit.brightness_sd * factor**0.5


def _standards(problem: ScoreProblem) -> _Standards:
    assert problem.recipes is not None
    scores, scale, *_ = problem.observations.take(problem.has_recipe)
    return _Standards(scores, scale, problem.recipes[problem.has_recipe], problem.known.T)


def is_possible(problem: ScoreProblem) -> bool:
    """Whether there are recipes enough to leave some out."""
    return problem.recipes is not None and len(_folds(_standards(problem))) >= _FEWEST_FOLDS


def calibrate(problem: ScoreProblem, counts: list[int]) -> Calibration:
    """With the best of these `counts` of leading scores."""
    everything = _standards(problem)
    rigid_sd = _STEADY if problem.has_brightness else _RIGID
    unit = max(_regress(everything, False, rigid_sd).variances[0], problem.noise_floor)
    folds, ridges = _folds(everything), unit * SHRINKAGES
    forms = list(itertools.product(counts, sorted({False, problem.has_brightness})))

    def errors(out: np.ndarray, form: int, some: np.ndarray, bounded: bool) -> np.ndarray:
        k, shaded = forms[form]
        return _errors(everything.take(slice(None), k), out, shaded, rigid_sd, some, bounded)

    squares = np.array(  # (fold, form, ridge)
        [
            [(errors(out, form, ridges, True) ** 2).mean(axis=(1, 2)) for form in range(len(forms))]
            for out in folds
        ]
    )

    def best(among: np.ndarray) -> tuple[int, int]:
        return divmod(int(among.sum(axis=0).argmin()), len(ridges))

    fair = [best(np.delete(squares, fold, axis=0)) for fold in range(len(folds))]
    rmse = float(
        np.sqrt(np.mean([each[chosen] for each, chosen in zip(squares, fair, strict=True)]))
    )
    free = [
        errors(out, form, ridges[[j]], False) for out, (form, j) in zip(folds, fair, strict=True)
    ]
    form, j = best(squares)
    k, shaded = forms[form]
    vertices, cov, sd = _matched(
        everything.take(slice(None), k), shaded, rigid_sd, ridges[j], _error_cov(everything, free)
    )
    n_recipes = int(group(everything.p).max()) + 1
    return Calibration(vertices, cov, sd, np.sqrt(squares[:, form].mean(axis=0)), rmse, n_recipes)
