"""The design effect (Kish, 1965) of errors that bands, or observations, have in common.

Neither kind averages away. Only what lies outside the sources' plane can be seen, so the effect is
measured in the directions most like the plane's: those in which groups of bands disagree about the
amounts.
"""

from typing import NamedTuple

import numpy as np

from bhmix.compute.rows import FEW_ROWS
from bhmix.inference.em.variance_components import MOST_INDEPENDENT, systematic_share
from bhmix.inference.posterior.irls import WeightedFit, weighted_gram
from bhmix.models.sources import SourceCurves

_GROUPS = 3  # of bands: the fewest whose disagreement has more than one pair
_RIDGE = 1e-8  # the root of float64's precision, for groups that miss a source
_MOST_SHARED = 0.9  # of the groups' disagreement: the observations keep some noise of their own
CLEAR = 2.0  # the inflation from which bands clearly err together


class DesignEffect(NamedTuple):
    """Each in units of the variance that independent bands would leave."""

    between_groups: float
    own: float  # of an observation's own noise
    shared: float  # of what follows the amounts, as the sources' error does


def _projected(
    columns: np.ndarray, weight: np.ndarray, residuals: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The part of the `residuals` that the `columns` can fit, and its degrees of freedom (n,)."""
    gram = weighted_gram(columns, weight)
    inverse = np.linalg.inv(gram + ridge)
    fitted = (inverse @ ((weight * residuals) @ columns.T)[..., None])[..., 0] @ columns
    return fitted, np.einsum("nab,nab->n", inverse, gram)


def estimate_design_effect(
    sources: SourceCurves, fit: WeightedFit, sizes: np.ndarray, is_ordered: bool
) -> DesignEffect:
    """From groups of bands of like `sizes`, and of neighbours on the grid if there is one."""
    columns, weight, residuals = (
        fit.usual(sources).columns,
        fit.weight * fit.precision_scale[:, None],
        fit.residuals(sources),
    )
    amounts = np.abs(fit.amounts.mean[:, : len(sources.curves)]) + 1e-300
    ridge = np.eye(len(columns)) * (_RIDGE * (weight @ columns.T**2)[:, None] + 1e-300)
    common, spent = _projected(columns, weight, residuals, ridge)
    if np.mean((weight > 0).sum(axis=1) - spent) < 0.5:
        return DesignEffect(1.0, 1.0, 0.0)
    # Each group tells as much of the amounts as the others.
    leverage = (np.linalg.qr((columns * weight.mean(axis=0) ** 0.5).T)[0] ** 2).sum(axis=1)
    left = (residuals - common) * np.sqrt(weight)
    norms, follows = np.linalg.norm(left, axis=1), systematic_share(left, amounts)
    orders, inflation, part = [np.argsort(sizes, stable=True)], 1.0, min(follows, _MOST_SHARED)
    if is_ordered:
        orders.append(np.arange(len(sizes)))
    for order in orders:
        apart, dof, places = -common, -spent, np.cumsum(leverage[order]) / leverage.sum()
        for bands in np.split(order, np.searchsorted(places, np.arange(1, _GROUPS) / _GROUPS)):
            fitted, taken = _projected(
                columns[:, bands], weight[:, bands], residuals[:, bands], ridge
            )
            apart[:, bands] += fitted
            dof = dof + taken
        standard = apart * np.sqrt(weight)
        if dof.mean() > 0.5 and (found := float((standard**2).sum() / dof.sum())) > inflation:
            inflation, part = found, min(systematic_share(standard, amounts), _MOST_SHARED)

    if len(weight) == 1:  # what it has beyond its noise may as well be the sources' error
        part = 1 - 1 / inflation
    whole = float(np.mean(norms**2))
    own, shared = inflation * (1 - part), inflation * part
    shared = max(shared, follows * max(whole / MOST_INDEPENDENT, 1))
    if is_ordered and inflation > CLEAR:  # a smooth misfit is as large in the plane as anywhere
        unit = left / (norms[:, None] + 1e-300)
        largest = whole * float(np.linalg.norm(unit[:FEW_ROWS], 2)) ** 2 / len(unit[:FEW_ROWS])
        shared = max(shared, largest - own)
    return DesignEffect(inflation, own, shared)
