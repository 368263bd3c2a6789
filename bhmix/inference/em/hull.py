"""How far observations lie from all that the sources can make, as the least χ²."""

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtri, fdtri

from bhmix.inference.posterior.irls import WeightedFit
from bhmix.models.sources import SourceCurves

CHANCE = 1e-4  # that an ordinary observation is taken for an outlier
MOST_DOF = 30.0  # no noise is taken to have lighter tails
_REST = 0.02  # of a row's χ², which is too little to name a further band for
_BULK = 0.85  # the share of the rows that must be sound, for the others to stand out


def least_misfit(
    curves: np.ndarray, ignored: np.ndarray, response: np.ndarray, weight: np.ndarray, fixed: bool
) -> float:
    """Of one row, from the convex hull of the `curves` if its total is `fixed`, or their cone."""
    root = np.sqrt(weight)
    design, target = ((curves - fixed * response) * root).T, (not fixed) * response * root
    frame = np.linalg.qr((ignored * root).T)[0]
    design, target = (each - frame @ (frame.T @ each) for each in (design, target))
    if fixed:
        stiff = 1e4 * (1 + np.abs(design).max())  # holds the sum at 1
        design, target = np.vstack([design, np.full(len(curves), stiff)]), np.append(target, stiff)
    return float(nnls(design, target, maxiter=100 * len(curves))[1] ** 2)


def misfits(sources: SourceCurves, fit: WeightedFit, fixed: bool) -> np.ndarray:
    """(n,) under the weights of the `fit`."""
    each = [sources.curves] * len(fit.weight) if fit.own_curves is None else fit.own_curves
    rows = zip(each, fit.response, fit.weight, strict=True)
    return np.array([least_misfit(own, sources.ignored, y, w, fixed) for own, y, w in rows])


def largest_by_chance(dof: float) -> float:
    """The χ² of so many degrees of freedom that an ordinary observation hardly ever passes."""
    return float(dof * fdtri(dof, MOST_DOF, 1 - CHANCE))


def are_sound(squares: np.ndarray, spare_bands: int) -> np.ndarray:
    """(n,) False for gross outliers, by a scale that they cannot inflate.

    With no band to spare, only a row outside the hull has a misfit, which is worth less than one
    degree of freedom.
    """
    usual = chdtri(max(spare_bands, 1 / 3), 1 - _BULK)
    scale = max(np.quantile(squares, _BULK, method="lower") / usual, 1)
    return squares <= scale * largest_by_chance(max(spare_bands, 0) + 1)


def bands_at_fault(
    curves: np.ndarray, ignored: np.ndarray, response: np.ndarray, weight: np.ndarray, fixed: bool
) -> list[int]:
    """Those of one row without which the rest fit, by deleting the worst in turn (Baarda, 1968)."""
    found, whole = list[int](), least_misfit(curves, ignored, response, weight, fixed)
    while (left := np.flatnonzero(weight)).size:
        trials = [weight * (np.arange(len(weight)) != band) for band in left]
        squares = [least_misfit(curves, ignored, response, each, fixed) for each in trials]
        best = int(np.argmin(squares))
        found, weight = [*found, int(left[best])], trials[best]
        if squares[best] < max(
            largest_by_chance(max(len(left) - len(curves), 1)) / 2, _REST * whole
        ):
            break
    return found
