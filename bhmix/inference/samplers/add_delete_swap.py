"""Gibbs sampling of a few positive amounts among many, under a Gaussian likelihood.

The add, delete and swap moves are those of Bayesian variable selection (Brown, Vannucci and Fearn,
1998). A move takes one part out, or none, and lets the others make up for it as well as they can.
Then each absent part is weighed for that place, with its amount integrated out, and so is leaving
it empty. So look-alikes trade places in one move. After the moves, a sweep draws the present
amounts afresh.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, log_ndtr, ndtri_exp

from bhmix.compute.threads import stop_if_abandoned
from bhmix.inference.samplers.random_streams import Streams, draw_uniform

_MOVES = 12  # for each draw
_WARM_UP = 16  # draws


class SparseTarget(NamedTuple):
    """(1 + Q / tail)^−(shape) with Q = aᵀ G a − 2 bᵀ a + c, times the prior on each face."""

    gram: np.ndarray  # (n, m, m) G
    information_vector: np.ndarray  # (n, m) b
    constant: np.ndarray  # (n,) c
    tail: float
    shape: float
    by_size: np.ndarray  # (m + 1,) the prior's log density for 0, ..., m parts
    log_odds: np.ndarray  # (m,)


def _log_mass(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the standard normal between the two: that, the log of the near tail, and a sign."""
    sign = np.where(low + high > 0, -1.0, 1.0)
    near = log_ndtr(np.where(sign < 0, -low, high))
    far = log_ndtr(np.where(sign < 0, -high, low))
    return near + np.log1p(-np.exp(np.minimum(far - near, 0))), near, sign


def _face(target: SparseTarget, present: np.ndarray) -> tuple[np.ndarray, ...]:
    """The `present` parts (n, slot), which slots they fill, and G's rows and block for them."""
    slots = np.argsort(~present, axis=1, stable=True)[:, : max(present.sum(axis=1).max(), 1)]
    is_used = np.take_along_axis(present, slots, 1)
    rows = target.gram[np.arange(len(slots))[:, None], slots] * is_used[..., None]
    inner = np.take_along_axis(rows, slots[:, None], 2) * is_used[:, None]
    inner += np.eye(slots.shape[1]) * (~is_used[:, None] + 1e-10 * inner)
    return slots, is_used, rows, inner


def _sweep(
    target: SparseTarget, amounts: np.ndarray, precision_scale: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """A truncated normal draw along each of the face's conjugate directions, in turn."""
    slots, is_used, rows, inner = _face(target, amounts > 0)
    own, root = np.take_along_axis(amounts, slots, 1), np.sqrt(precision_scale)[:, None]
    lines = np.linalg.inv(np.linalg.cholesky(inner)) * is_used[:, None]
    left = np.take_along_axis(target.information_vector, slots, 1) - np.vecdot(
        rows, amounts[:, None]
    )
    centres, size = root * np.vecdot(lines, left[:, None]), is_used.sum(axis=1)
    for line, centre, numbers in zip(
        (lines / root[..., None]).swapaxes(0, 1), centres.T, uniform, strict=False
    ):
        ends = -own / line
        lowest = np.where(line > 0, ends, -np.inf).max(axis=1)
        highest = np.where(line < 0, ends, np.inf).min(axis=1)
        log_mass, near, sign = _log_mass(lowest - centre, highest - centre)
        offset = ndtri_exp(near + np.log1p(-numbers[0] * np.exp(log_mass - near)))
        moved = own + (centre + sign * offset)[:, None] * line
        widening = (size - 1) * np.log(moved.sum(axis=1) / own.sum(axis=1))  # as in `_move`
        accept = (np.log(numbers[1]) < -widening) & ((moved > 0) == is_used).all(axis=1)
        own = np.where(accept[:, None], moved, own)
    swept = np.zeros_like(amounts)
    np.put_along_axis(swept, slots, own, 1)
    return swept


def _move(
    target: SparseTarget, amounts: np.ndarray, precision_scale: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    n, m = amounts.shape
    each, present = np.arange(n), amounts > 0
    size = present.sum(axis=1)
    picked = np.floor(uniform[0] * (size + 1))  # the last choice is the empty place
    kept = present & (np.cumsum(present, axis=1) - 1 != picked[:, None])
    count = kept.sum(axis=1)
    slots, is_used, rows, inner = _face(target, kept)
    making_up = np.linalg.inv(inner) @ rows  # (n, slot, m)
    base = np.take_along_axis(amounts, slots, 1) * is_used
    base += (making_up @ (amounts * ~kept)[..., None])[..., 0]

    left = target.information_vector - (base[:, None] @ rows)[:, 0]
    slope = left - (np.take_along_axis(left, slots, 1)[:, None] @ making_up)[:, 0]
    diagonal = np.einsum("naa->na", target.gram)
    precision = np.maximum(diagonal - np.einsum("nsa,nsa->na", rows, making_up), 1e-10 * diagonal)
    root, ends = np.sqrt(precision * precision_scale[:, None]), base[..., None] / making_up
    lowest = np.where(making_up < 0, ends, 0).max(axis=1, initial=0)
    highest = np.where(making_up > 0, ends, np.inf).min(axis=1)
    centre = slope / precision * root
    log_mass, near, sign = _log_mass(lowest * root - centre, highest * root - centre)
    logs = log_mass + centre**2 / 2 - np.log(root / np.sqrt(2 * np.pi)) + target.log_odds
    # Each outcome also counts by its chance of picking this place again.
    logs += (target.by_size[np.minimum(count + 1, m)] - np.log(count + 2))[:, None]
    logs = np.where(~kept & (lowest < highest) & np.isfinite(logs), logs, -np.inf)
    empty = np.where((base >= 0).all(axis=1), target.by_size[count] - np.log(count + 1), -np.inf)
    logs = np.column_stack([logs, empty])
    chances = np.cumsum(np.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
    chosen = (chances < uniform[1, :, None] * chances[:, -1:]).sum(axis=1)

    at = each, np.minimum(chosen, m - 1)
    offset = ndtri_exp(near[at] + np.log1p(-uniform[2] * np.exp(log_mass[at] - near[at])))
    amount = np.where(chosen < m, (centre[at] + sign[at] * offset) / root[at], 0)
    moved = np.zeros((n, m))
    np.put_along_axis(moved, slots, base - amount[:, None] * making_up[each, :, at[1]], 1)
    moved[at] += amount
    # A face of s parts is wider by total^(s − 1), which thins the prior's density.
    before, after = (((a > 0).sum(axis=1) - 1) * np.log(a.sum(axis=1)) for a in (amounts, moved))
    accept = (np.log(uniform[3]) < before - after) & (moved >= 0).all(axis=1) & moved.any(axis=1)
    return np.where(accept[:, None], moved, amounts)


@np.errstate(all="ignore")  # an impossible place gets NaN, and is never chosen
def run(target: SparseTarget, streams: Streams, draws: int, thin: int) -> np.ndarray:
    """(draw, m, n) proportions. Each chain starts at a vertex of its own."""
    n, m = target.information_vector.shape
    streams, (first,) = draw_uniform(streams, (1,))
    amounts, precision_scale, kept = np.eye(m)[(first * m).astype(int)], np.ones(n), []
    for count in range((_WARM_UP + draws) * thin):
        stop_if_abandoned()
        streams, uniform = draw_uniform(streams, (_MOVES + 1, 4))
        for numbers in uniform[1:].astype(float):
            amounts = _move(target, amounts, precision_scale, numbers)
        streams, numbers = draw_uniform(streams, (m, 2))
        amounts = _sweep(target, amounts, precision_scale, numbers.astype(float))
        if target.shape < 1e9:
            information_vector = (
                2 * target.information_vector - (target.gram @ amounts[..., None])[..., 0]
            )
            misfit = np.maximum(target.constant - np.vecdot(amounts, information_vector), 0)
            precision_scale = 2 * gammaincinv(target.shape, uniform[0, 0]) / (target.tail + misfit)
        if count % thin == 0:
            kept.append(amounts.T / amounts.sum(axis=1))
    return np.array(kept[_WARM_UP:], "f4")
