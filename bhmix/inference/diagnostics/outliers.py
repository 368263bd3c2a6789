"""Observations that no mixture of the vertices comes near."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from bhmix.models.reduced import Reduced, likeliest_brightness

_CHANCE = 1e-4  # that an ordinary observation is flagged
_MOST_DOF = 30.0  # no noise is taken to have lighter tails
# Misfits that are too small to matter, over the vertices' squared distance from their centre.
_BESIDE, _BEYOND = 1 / 400, 1 / 16
_SPREADS = 4.5  # of the log misfit, past its median


class Tolerance(NamedTuple):
    """For a fit on scores, whose residuals are judged beside those that it was made on."""

    off_plane: (
        np.ndarray
    )  # () the largest squared distance from the vertices' plane that is ordinary
    outside: np.ndarray  # () likewise in that plane, from the fitted mixture
    is_calibrated: np.ndarray  # () whether the noise holds for the recipes' kind of sample alone


def tolerance(misfits: np.ndarray, trusted: np.ndarray, size: float) -> float:
    """Beyond the `misfits` of the fitted rows by their own spread, and well beyond `trusted` ones.

    `size` is the mean squared distance of the mixtures from their centre.
    """
    logs = np.log(misfits + 1e-300)
    middle = np.median(logs)
    spread = max(1.4826 * np.median(np.abs(logs - middle)), np.log(9) / _SPREADS)
    return float(
        max(np.exp(middle + _SPREADS * spread), 4 * trusted.max(initial=0), _BESIDE * size)
    )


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
    return is_beyond | (is_beside & (reduced.off_plane > _BESIDE * scale * size))
