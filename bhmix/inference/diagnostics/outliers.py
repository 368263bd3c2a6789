"""Observations that no mixture of the vertices comes near, by F tests of their residuals."""

import numpy as np
from scipy.special import fdtri

from bhmix.inference.uncertainty.interference import NEGLIGIBLE
from bhmix.models.reduced import Reduced, likeliest_brightness

_CHANCE = 1e-4  # that an ordinary observation is flagged
_MOST_DOF = 30.0  # no noise is taken to have lighter tails
_BEYOND = 1 / 16  # a misfit outside the simplex that matters, over the vertices' squared spread


def unexplained(reduced: Reduced, proportions: np.ndarray, spare: float, dof: float) -> np.ndarray:
    """(n,) those off the vertices' plane, in its `spare` dimensions, or in it and far outside."""
    designs, brightness = reduced.designs, likeliest_brightness(reduced, proportions)
    r, dof = designs.shape[1], min(dof, _MOST_DOF)
    size = ((designs - designs.mean(axis=2, keepdims=True)) ** 2).sum(axis=1).mean(axis=1)
    gap = ((reduced.y.T - brightness[:, None] * reduced.mixed(proportions)) ** 2).sum(axis=1)
    if reduced.sum_precision is not None:
        gap += reduced.sum_precision / reduced.gain * (brightness - 1) ** 2
    # The gain discounts a row by its misfit off the plane. Without that, it tells the row's scale.
    tail = float(reduced.shared.tail)
    scale = reduced.gain * (dof + reduced.off_plane) / tail if tail < 1e9 else reduced.gain
    noise = (1 + reduced.off_plane) / (1 + spare)
    is_beyond = (scale * gap > noise * r * fdtri(r, dof, 1 - _CHANCE)) & (gap > _BEYOND * size)
    if spare < 1:
        return is_beyond
    is_beside = reduced.off_plane > spare * fdtri(spare, dof, 1 - _CHANCE)
    return is_beyond | (is_beside & (reduced.off_plane > NEGLIGIBLE * scale * size))
