"""Carrying the vertices' error into the proportions.

If the true vertices are H (I + E), the same mixture has the proportions (I + E)⁻¹ p. The spread of
those over draws of E is independent of the posterior's own, and the two are added in squares.
"""

import numpy as np

from bhmix.compute.threads import by_slices
from bhmix.inference.posterior.summaries import Summary


def under_shifts(proportions: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """(draw, n, m) those of the same mixtures, if the vertices are H (I + E) for `shifts` E."""
    moved = np.maximum(proportions @ np.linalg.pinv(np.eye(shifts.shape[1]) + shifts).mT, 1e-12)
    return moved / moved.sum(axis=-1, keepdims=True)


def shift_each_draw(draws: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`draws` (chain, draw, n, m), each under one of the `shifts` for all the observations."""
    moved = np.empty_like(draws)
    for count, place in enumerate(np.ndindex(draws.shape[:2])):
        found = under_shifts(draws[place], shifts[[count % len(shifts)]])[0] * (draws[place] > 0)
        moved[place] = found / found.sum(axis=1, keepdims=True)
    return moved


def widen_by_shifts(summary: Summary, shifts: np.ndarray, level: float) -> Summary:
    """With the error that `shifts` of the vertices give each posterior's mean."""

    def work(some: np.ndarray) -> tuple[np.ndarray, ...]:
        moves = np.sort(under_shifts(some, shifts) - some, axis=0)
        tail = round((1 - level) / 2 * (len(moves) + 1) - 0.5)
        return np.minimum(moves[tail], 0), np.maximum(moves[-1 - tail], 0), (moves**2).mean(axis=0)

    mean = summary.proportion
    parts = by_slices(lambda part: work(mean[part]), len(mean), shifts[..., 0].size)
    down, up, variance = map(np.concatenate, zip(*parts, strict=True))
    return widen_by(summary, down, up, variance)


def widen_by(summary: Summary, down: np.ndarray, up: np.ndarray, variance: np.ndarray) -> Summary:
    """With a further error that reaches so far `down` and `up`, added in squares."""
    below, above = (np.abs(summary.proportion - end) for end in (summary.lower, summary.upper))
    return summary._replace(
        sd=np.sqrt(summary.sd**2 + variance),
        lower=np.maximum(summary.lower - (np.hypot(below, down) - below), 0),
        upper=np.minimum(summary.upper + (np.hypot(above, up) - above), 1),
    )
