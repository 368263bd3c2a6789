"""Curve registration: the shifts' law and their templates, by Procrustes iterations.

The observations are moved back before any estimator sees them (Ramsay and Li, 1998).
"""

from dataclasses import replace

import numpy as np

from bhmix.compute.rows import FEW_ROWS, evenly
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.models.alignment import Alignment, bridged, moved_back
from bhmix.models.encoder import stated_moved_back

_ROUNDS = 4  # with all the templates
_REACH = 0.08  # of the grid, within these limits in bands:
_LEAST_REACH, _MOST_REACH = 3, 60
_GUESS = 4  # vertices, if their number is still open


def _independent_bands(residuals: np.ndarray) -> float:
    """Fewer than there are, where a residual runs on from band to band."""
    lag = np.clip(
        np.sum(residuals[:, 1:] * residuals[:, :-1]) / (np.sum(residuals**2) + 1e-300), 0, 0.99
    )
    return float(max(residuals.shape[1] * (1 - lag) / (1 + lag), 10))


def _templates(fixed: np.ndarray, curves: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `fixed` ones and `count` principal components; and what they leave of the `curves`."""
    frame = np.linalg.qr(fixed.T)[0]
    rest = curves - curves @ frame @ frame.T
    leading = np.linalg.svd(rest, full_matrices=False)[2][:count] if count else fixed[:0]
    return np.vstack([fixed, leading]), rest - rest @ leading.T @ leading


def estimate_alignment(problem: UnmixingProblem) -> Alignment:
    """Alternate between the templates, by principal components, and each row's shift."""
    mixing, grid, values = problem.mixing, problem.mixing.grid, problem.training.sample.values
    curves = mixing.whole_curves(bridged(values[evenly(len(values), FEW_ROWS)], grid))
    known = mixing.whole_curves(problem.known.values) if problem.known.names else curves[:0]
    fixed = np.vstack([known, mixing.ignored(), np.ones((int(mixing.is_closed), len(grid)))])
    free = (problem.options.n_vertices or _GUESS + len(known)) - len(known)
    step = np.median(np.diff(np.unique(grid.axis)))
    reach = int(np.clip(_REACH * len(grid), _LEAST_REACH, _MOST_REACH))
    candidates = step * np.arange(-2 * reach, 2 * reach + 1) / 2
    mean, sd, aligned = np.asarray(0.0), np.asarray(step * reach / 3), curves
    # Components of rows that are not yet aligned would describe the shifts, so they come one by
    # one.
    for count in [*range(min(free, 1), free + 1), *[free] * (_ROUNDS if free else 1)]:
        problem.tick()
        templates, residuals = _templates(fixed, aligned, min(count, len(curves) - 1))
        found = Alignment(
            templates, candidates, mean, sd, np.asarray(_independent_bands(residuals))
        )
        shifts = found.likeliest(found.misfits(curves, grid))
        if not len(known):  # the vertices lie where the observations do on average
            shifts -= shifts.mean()
        mean = shifts.sum() / (len(shifts) + 1)
        sd = np.sqrt((((shifts - mean) ** 2).sum() + step**2) / len(shifts))
        aligned = moved_back(curves, shifts, grid)
    return found._replace(
        templates=_templates(fixed, aligned, min(free, len(curves) - 1))[0], mean=mean, sd=sd
    )


def aligned(problem: UnmixingProblem) -> tuple[UnmixingProblem, Alignment, list[str]]:
    """The problem with its observations moved back, their alignment, and any warning."""
    alignment, training, mixing = estimate_alignment(problem), problem.training, problem.mixing
    values, grid = training.sample.values, mixing.grid
    shifts = alignment.likeliest(
        alignment.misfits(mixing.whole_curves(bridged(values, grid)), grid)
    )
    training = training._replace(
        sample=training.sample._replace(values=moved_back(values, shifts, grid)),
        stated=stated_moved_back(training.stated, shifts, mixing),
        stream=None,
    )
    warnings, furthest = [], alignment.candidates[-2]
    if count := np.count_nonzero(np.abs(shifts) >= furthest):
        warnings.append(
            f"{count:,} observations seem to be shifted by over {furthest:.3g}, which is as far as "
            "the search goes. Align them roughly first."
        )
    return replace(problem, training=training), alignment, warnings
