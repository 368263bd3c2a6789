"""Hit-and-run sampling (Smith, 1984) of a Dirichlet law times a likelihood that is Student's t.

The likelihood may be a ridge as thin as it likes, and the concentrations far under 1. Each line
lies in a random face of the simplex, along a direction in which the likelihood is wide. One move on
it proposes from the likelihood, and a second from the Beta law of the two parts at its ends. The
t law is a normal one whose precision has a Gamma factor, which is drawn before each move.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bhmix.space.simplex import helmert

_TINY = 1e-300
_FLATTEST = 1e-6  # precision along a line
_SHORTEST = 1e-9  # line, in the likelihood's sd, on which its quantiles can be computed


class SimplexTarget(NamedTuple):
    """Several problems at once, each with p ~ Dirichlet(a) and y ~ t(A p, I)."""

    design: np.ndarray  # (problem, r, m) A
    y: np.ndarray  # (problem, chain or 1, r)
    dof: np.ndarray  # (problem, 1)
    concentration: np.ndarray  # (m,) a


def _directions(design: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(problem, m) unit vectors that sum to 0, from the likelihood's own normal law on a face."""
    count, _, m = design.shape
    size = m if rng.random() < 1 / 3 else rng.integers(2, m + 1)
    face, contrasts = rng.choice(m, size, replace=False), helmert(size)
    slopes = design[..., face] @ contrasts
    root = np.linalg.cholesky(slopes.mT @ slopes + np.eye(size - 1))
    steps = np.linalg.solve(root.mT, rng.standard_normal((count, size - 1, 1)))[..., 0]
    found = np.zeros((count, m))
    found[:, face] = steps @ contrasts.T
    return found / np.linalg.norm(found, axis=1, keepdims=True)


def _truncated_normal(low: np.ndarray, high: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    side = np.where(low + high > 0, -1, 1)  # the lower tail is the accurate one
    near, far = log_ndtr(np.maximum(side * low, side * high)), np.minimum(side * low, side * high)
    return side * ndtri_exp(near + np.log1p(uniform * np.expm1(log_ndtr(far) - near)))


class _Line(NamedTuple):
    """The points p + t v, for t from `low` to `high`. Each is (problem, chain)."""

    low: np.ndarray
    high: np.ndarray
    ends: tuple[np.ndarray, np.ndarray]  # the parts that reach zero there
    precision: np.ndarray  # of the likelihood in t
    centre: np.ndarray


def _line(target: SimplexTarget, p: np.ndarray, v: np.ndarray, rng: np.random.Generator) -> _Line:
    reach = p / np.maximum(np.abs(v), _TINY)
    back, forth = (np.where(side * v > 0, reach, np.inf) for side in (1, -1))
    slope, residual = v @ target.design.mT, target.y - p @ target.design.mT
    squares = target.dof + np.vecdot(residual, residual)
    gain = rng.chisquare(target.dof + residual.shape[-1], squares.shape) / squares
    precision = gain * np.vecdot(slope, slope) + _FLATTEST
    centre = gain * np.vecdot(slope, residual) / precision
    ends = back.argmin(axis=-1), forth.argmin(axis=-1)
    return _Line(-back.min(axis=-1), forth.min(axis=-1), ends, precision, centre)


def _accepted(
    p: np.ndarray, new: np.ndarray, gain: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    return np.where((-rng.standard_exponential(gain.shape) < gain)[..., None], new, p)


def _by_likelihood(
    target: SimplexTarget, p: np.ndarray, v: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    low, high, _, precision, centre = _line(target, p, v, rng)
    root = np.sqrt(precision)
    drawn = _truncated_normal((low - centre) * root, (high - centre) * root, rng.random(low.shape))
    new = np.maximum(p + np.clip(centre + drawn / root, low, high)[..., None] * v, _TINY)
    gain = np.log(new / p) @ (target.concentration - 1)
    return _accepted(p, new, np.where((high - low) * root > _SHORTEST, gain, -np.inf), rng)


def _by_prior(
    target: SimplexTarget, p: np.ndarray, v: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    low, high, ends, precision, centre = _line(target, p, v, rng)
    gammas = [rng.gamma(target.concentration[end]) + _TINY for end in ends]
    lengths = [(high - low) * each / sum(gammas) for each in gammas]
    step, parts = low + lengths[0], np.arange(p.shape[-1])
    new, is_end = p + step[..., None] * v, np.zeros(p.shape, bool)
    for end, length in zip(ends, lengths, strict=True):  # a sum would round these to zero
        new = np.where(here := end[..., None] == parts, length[..., None] * np.abs(v), new)
        is_end |= here
    new = np.maximum(new, _TINY)
    gain = (np.log(new / p) * ~is_end) @ (target.concentration - 1)
    return _accepted(p, new, gain + precision * step * (centre - step / 2), rng)


def advance(
    target: SimplexTarget, p: np.ndarray, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """The states `p` (problem, chain, m), after so many lines."""
    is_uniform = (target.concentration == 1).all()  # then the first move is always accepted
    for _ in range(steps):
        v = _directions(target.design, rng)[:, None]
        p = _by_likelihood(target, p, v, rng)
        if not is_uniform:
            p = _by_prior(target, p, v, rng)
    return p / p.sum(axis=-1, keepdims=True)
