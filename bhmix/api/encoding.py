"""A block of rows as scores, on all cores and in slices that stay in the cache."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from bhmix.api import tally
from bhmix.api.tally import Tally
from bhmix.models.encoders.encoder import Encoder
from bhmix.models.params import Observations, Parameters
from bhmix.models.reduced import Reduced, reduce
from bhmix.space.threads import by_slices


class Encoded(NamedTuple):
    usable: np.ndarray  # (n,)
    observations: Observations  # of the usable rows
    leftover: np.ndarray  # their squared norms outside the basis
    counts: Tally


def encode(encoder: Encoder, values: np.ndarray, own: np.ndarray | slice = slice(None)) -> Encoded:
    """Only the rows `own` are counted."""
    n = len(values)
    usable, is_own = np.zeros((2, n), dtype=bool)
    is_own[own] = True
    scores, (scale, leftover) = np.empty((n, len(encoder.components.curves))), np.empty((2, n))

    def work(part: slice) -> Tally:
        usable[part], rows = encoder.usable_rows(values[part])
        kept, counted = usable[part], is_own[part]
        if len(rows):
            (scores[part][kept], scale[part][kept], _), leftover[part][kept] = encoder.encode(rows)
        rows = rows if counted.all() else rows[counted[kept]]
        return tally.count(kept[counted], rows, encoder.transform)

    counts = functools.reduce(Tally.plus, by_slices(work, *values.shape))
    some = slice(None) if usable.all() else usable
    observations = Observations(scores, scale, encoder.dof).take(some)
    return Encoded(usable, observations, leftover[some], counts)


def reduce_all(params: Parameters, observations: Observations) -> Reduced:
    parts = by_slices(
        lambda part: reduce(params, observations.take(part)), *observations.scores.shape
    )
    own = jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *(part[1:] for part in parts))
    return Reduced(parts[0].shared, *own)


def misfit(scores: np.ndarray, vertices: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """(n,) squared distances of `scores` from the mixtures with these `amounts` (n, m)."""

    def work(part: slice) -> np.ndarray:
        residuals = scores[part] - amounts[part] @ vertices.T
        return np.vecdot(residuals, residuals)

    return np.concatenate(by_slices(work, *scores.shape))
