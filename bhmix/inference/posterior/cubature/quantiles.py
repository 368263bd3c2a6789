"""The ends of intervals from weighted points, by bisection and a Cornish–Fisher correction."""

import numpy as np

from bhmix.compute.backend import Array, fetched, loop, program, special, sum_each, xp
from bhmix.compute.small import settled

WeightedPoints = tuple[Array, Array]  # weights (point, n) and proportions (point, m, n)

_MARKS = np.array([0.25, 0.5, 0.75], "f4")[:, None, None, None]  # of a bracket, in each pass
_PASSES = 3  # which narrow a bracket 64 times before it is interpolated
_AT_A_TIME = 8  # points, which share one reading and writing of the sums


@program
def weight_below(weights: Array, p: Array, marks: Array) -> Array:
    """(mark, end, m, n)"""

    def terms(marks: Array, at: WeightedPoints) -> Array:
        return sum((one <= marks) * weight for weight, one in zip(*at, strict=True))

    grouped = (part.reshape(-1, _AT_A_TIME, *part.shape[1:]) for part in (weights, p))
    return sum_each(terms, marks, tuple(grouped))


def search(
    blocks: list[WeightedPoints], shares: np.ndarray, mean: np.ndarray, sd: np.ndarray, tail: Array
) -> tuple[np.ndarray, np.ndarray]:
    """(2, m, n) the quantiles, and their slopes in the normal score of the probability.

    `shares` (block, n) make all the weights sum to 1.
    """
    wanted = xp.stack([tail, 1 - tail])[:, None, None]
    nearly_one = 1 - max(1e-8, float(np.finfo(mean.dtype).eps))
    centre = special.logit(xp.clip(mean, 1e-20, nearly_one))

    # The search is on a scale of logits that is finest about the mean.
    def to_scale(p: np.ndarray) -> np.ndarray:
        return xp.arcsinh((special.logit(xp.clip(p, 1e-20, nearly_one)) - centre) / 2)

    def from_scale(t: np.ndarray) -> np.ndarray:
        growth = xp.exp(t)
        return 1 / (1 + xp.exp(1 / growth - growth - centre.astype(t.dtype)))

    # Cantelli's and Markov's bounds.
    low = to_scale(xp.maximum(mean - sd * xp.sqrt(1 / wanted - 1), 1 - (1 - mean) / wanted))
    high = to_scale(xp.minimum(mean + sd / xp.sqrt(1 / wanted - 1), mean / (1 - wanted)))
    low, width = low.astype("f4"), (high - low).astype("f4")
    at_low, at_high, shares = xp.zeros_like(low), xp.ones_like(low), shares.astype("f4")

    def narrow(_: int, bracket: tuple) -> tuple:
        low, width, at_low, at_high = bracket
        marks = settled(from_scale(low + _MARKS * width))
        sums = [fetched(weight_below(*block, marks)) for block in blocks]
        below = sum(share * part for share, part in zip(shares, sums, strict=True))
        is_under, width = below < wanted.astype("f4"), width / (len(_MARKS) + 1)
        return (
            low + width * is_under.sum(axis=0, dtype="f4"),
            width,
            xp.maximum(at_low, (below * is_under).max(axis=0)),
            xp.minimum(at_high, (below + is_under).min(axis=0)),
        )

    low, width, at_low, at_high = loop(0, _PASSES, narrow, (low, width, at_low, at_high))
    first, last = special.ndtri(xp.clip(xp.stack([at_low, at_high]), tail / 20, 1 - tail / 20))
    ends = from_scale(low + width * (special.ndtri(wanted) - first) / (last - first))
    return ends, (from_scale(low + width) - from_scale(low)) / (last - first)


def smoothing(
    ends: np.ndarray, slopes: np.ndarray, skew: np.ndarray, ess: np.ndarray, tail: Array
) -> np.ndarray:
    """A step toward where the moments put the `ends` of a law that is nearly normal. All is in sd.

    A lattice gives moments far more precisely than quantiles. No step exceeds three of the
    standard errors that the end would have from independent draws.
    """
    z = special.ndtri(xp.stack([tail, 1 - tail]))[:, None, None]
    limit = 3 * slopes * xp.exp(z**2 / 2) * xp.sqrt(2 * np.pi * tail * (1 - tail) / ess)
    weight = 0.85 * xp.exp(-((skew / 0.5) ** 2) - xp.square(((ends - z) / 0.9) ** 2))
    return xp.nan_to_num(xp.clip(weight * (z + skew * (z**2 - 1) / 6 - ends), -limit, limit))
