"""Nested leave-one-recipe-out cross-validation (Stone, 1974), which chooses a calibration's form.

Replicates are left out together. The best of many settings flatters a few recipes, so each recipe
is scored with the setting that the others choose.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from bhmix.compute.rows import evenly
from bhmix.inference.calibration.regression import RegressionForm, Standards, predict, regress

SHRINKAGES = 10.0 ** np.arange(2, -6.1, -0.5)  # over the largest variance of the residuals
_MOST_FOLDS = 20  # each fold then keeps 95% of the recipes
_MOST_SCORED = 50  # observations of a fold
_FEWEST_FOLDS = 3  # so that two are left to choose the setting of a third
_VARIES = 1e-3  # a singular value of the recipes, over the largest
_STILL_SPANS = 0.1  # that value without a fold, over what it is with it
# What a baseline, factors or the least shrinkage must gain, as a log-likelihood of the folds.
_COMPLEXITY_PENALTY = 2.0


class Treatment(NamedTuple):
    view: int  # which treatment of the observations
    form: RegressionForm
    k: int  # leading scores


class CrossValidation(NamedTuple):
    choice: Treatment
    shrinkage: float
    ridge: float
    errors: np.ndarray  # for each of `SHRINKAGES`, the RMSE of the recipes that were left out
    rmse: float  # of those recipes, when each has no say in the setting
    held: list[np.ndarray]  # the rows that each fold scored
    found: list[np.ndarray]  # their proportions
    unbounded: list[np.ndarray]  # likewise, where those may be negative


def group(recipes: np.ndarray) -> np.ndarray:
    """(n,) one number for each set of replicates."""
    return np.unique(recipes.round(6), axis=0, return_inverse=True)[1].ravel()


def folds(p: np.ndarray, totals: np.ndarray, j: int) -> list[np.ndarray]:
    """Masks of the rows to leave out, or none if the recipes cannot be tested.

    The first j vertices are known. Without a fold, the recipes must span what they span with it.
    """
    amounts = p * totals[:, None]

    def spans(rows: np.ndarray) -> np.ndarray:
        free = np.unique(amounts[rows], axis=0)[:, j:]
        return np.linalg.svd(np.vstack([free, np.zeros((free.shape[1],) * 2)]), compute_uv=False)

    whole, numbers = spans(np.ones(len(p), bool)), group(amounts)
    varies = whole > _VARIES * whole.max(initial=0)
    # A material that hardly varies has no vertex of its own to find. One that is never there has.
    if not varies.all() and (
        numbers.max() < p.shape[1] + 2 or not amounts[:, j:].any(axis=0).all()
    ):
        return []
    each = (numbers % _MOST_FOLDS == number for number in np.unique(numbers % _MOST_FOLDS))
    kept = [
        out
        for out in each
        if (spans(~out) >= _STILL_SPANS * whole)[varies].all() and totals[out].any()
    ]
    return kept if len(kept) >= _FEWEST_FOLDS else []


def leave_one_recipe_out(
    views: list[Standards],
    forms: list[RegressionForm],
    counts: list[int],
    least_variance: float,
    tick: Callable[[], object],
) -> CrossValidation:
    """The errors of every treatment, form, number of scores in `counts`, and shrinkage."""
    p, totals = views[0].p, views[0].totals
    masks = folds(p, totals, len(views[0].known))
    held = [np.flatnonzero(out & (totals > 0)) for out in masks]
    held = [rows[evenly(len(rows), _MOST_SCORED)] for rows in held]
    candidates, ridges, squares = [], [], []
    for view, standards in enumerate(views):
        most = standards.scores.shape[1]
        largest = np.linalg.norm(regress(standards, forms[0]).residuals, 2) ** 2
        ridges.append(max(largest, least_variance) * SHRINKAGES)
        for form in forms:
            tick()
            fits = [regress(standards.take(~out), form) for out in masks]
            for k in [k for k in counts if k < most] + [most]:
                candidates.append(Treatment(view, form, k))
                each = (
                    predict(fit.leading(k), standards.scores[rows, :k], ridges[-1], True) - p[rows]
                    for fit, rows in zip(fits, held, strict=True)
                )
                squares.append([np.mean(error**2, axis=(1, 2)) for error in each])
    table = np.swapaxes(squares, 0, 1)  # (fold, candidate, ridge)
    extras = np.array([(view > 0) + form.has_factors for view, form, _ in candidates])
    prices = _COMPLEXITY_PENALTY * (extras[:, None] + np.linspace(0, 1, len(SHRINKAGES)))

    def best(among: np.ndarray) -> tuple[int, int]:
        costs = len(among) / 2 * np.log(among.mean(axis=0) + 1e-300) + prices
        return divmod(int(costs.argmin()), len(SHRINKAGES))

    found, unbounded = [], []
    for fold, (out, rows) in enumerate(zip(masks, held, strict=True)):
        place, at = best(np.delete(table, fold, axis=0))
        view, form, k = candidates[place]
        fit, scores = regress(views[view].take(~out), form).leading(k), views[view].scores[rows, :k]
        found.append(predict(fit, scores, ridges[view][[at]], True)[0])
        unbounded.append(predict(fit, scores, ridges[view][[at]], False)[0])
    squared = [np.mean((x - p[rows]) ** 2) for x, rows in zip(found, held, strict=True)]
    # What a new error's square is expected to be, given so few: more than their mean.
    rmse = np.sqrt(np.sum(squared) / max(len(squared) - 2, len(squared) / 2))
    place, at = best(table)
    choice, errors = candidates[place], np.sqrt(table[:, place].mean(axis=0))
    return CrossValidation(
        choice, SHRINKAGES[at], ridges[choice.view][at], errors, float(rmse), held, found, unbounded
    )


def recipes_tables(
    trial: CrossValidation, recipes: np.ndarray, count: int, names: list[str]
) -> dict[str, xr.Dataset]:
    """What `Fit.selection` shows of the cross-validation."""
    attrs = {
        "choice": float(trial.shrinkage),
        "rmse": trial.rmse,
        "n_recipes": count,
    }
    dims = "observation", "vertex"
    pairs = {
        "known": (dims, recipes[np.concatenate(trial.held)]),
        "found": (dims, np.vstack(trial.found)),
    }
    return {
        "known_proportions": xr.Dataset(
            {"rmse": ("shrinkage", trial.errors)}, {"shrinkage": SHRINKAGES}, attrs
        ),
        "left_out": xr.Dataset(pairs, {"vertex": names}, attrs),
    }
