"""Shares of signal are not shares of weight: q ∝ f · p, with a factor f for each material."""

from typing import NamedTuple

import numpy as np

from bhmix.models.reduced import OwnDesign, Reduced, least_squares_map

_LOOSE = 3.0  # the sd of the amounts' sum, which the factors leave nearly free
_PINNED = 30.0  # how much more a fixed total weighs than the vertices do


class Weights(NamedTuple):
    """What recipes teach of their own unit."""

    factors: np.ndarray  # (m,) f
    total: (
        np.ndarray
    )  # () the sum of a recipe's amounts at a brightness of 1; 0 if they were shares


def signal_shares(proportions: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """(..., m) q, for shares of weight p."""
    return proportions * factors / (proportions @ factors)[..., None]


def as_mass_fractions(reduced: Reduced, factors: np.ndarray) -> Reduced:
    """The same likelihood, of p where it was of q.

    The amounts are f · a for a along p. What held their sum near 1 becomes one more score.
    """
    (d, n), designs = reduced.shape, reduced.designs
    if reduced.sum_precision is None:
        pin = np.broadcast_to(_PINNED * (1 + np.abs(designs).max(axis=(1, 2))), n)
    else:
        pin = np.sqrt(reduced.sum_precision / reduced.gain)
    rows = np.dstack([np.broadcast_to(designs * factors, (n, *designs.shape[1:])), reduced.y.T])
    rows = np.hstack([rows, pin[:, None, None] * np.append(factors, 1)])
    upper = np.linalg.qr(rows, "r")
    design, y = upper[:, : d + 1, : d + 1], upper[:, : d + 1, -1]
    unmixer, intercept, variance = least_squares_map(design, _LOOSE)
    own = OwnDesign(
        np.moveaxis(design, 0, -1), (intercept + (unmixer @ y[..., None])[..., 0]).T, variance.T
    )
    shared = reduced.shared._replace(design=np.zeros((d + 1, d + 1)), brightness_sd=_LOOSE)
    offset = reduced.offset + np.log(_LOOSE * pin * reduced.gain**0.5)
    return reduced._replace(
        shared=shared, y=y.T, offset=offset, sum_precision=np.full(n, _LOOSE**-2), own=own
    )
