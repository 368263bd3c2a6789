"""Weighted draws of a combination and its amounts, in NumPy or in a compiled program.

Each combination's regression gives its evidence. That proposes a combination and its amounts, and
the exact density weighs them. All observations use the same random numbers, so none depends on its
place or its block. The observations are on the last axis.
"""

import functools
import math
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, xp
from bhmix.compute.picking import pick, take, take_own
from bhmix.compute.small import settled
from bhmix.inference.posterior.members.tables import (
    CombinationTables,
    Regressions,
    stand_in_variances,
)

_WIDENED = 1.1  # the proposal, so that its tails cover the posterior's
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_FLATTENED = 0.8  # the proposal's power of the evidence
_OUTSIDE = -60.0  # the log weight of negative amounts, which count only if all are


class RandomNumbers(NamedTuple):
    marks: Array  # (draw,) evenly spaced in (0, 1)
    normal: Array  # (slot, draw, 1) for the amounts
    gains: Array  # (slot, draw, 1) likewise

    @classmethod
    def of(cls, table: CombinationTables, count: int, seed: int) -> "RandomNumbers":
        rng = np.random.default_rng(seed)
        normal = rng.standard_normal((2, len(table.inverse_sd), count, 1), "f4")
        return cls(((np.arange(count) + rng.random()) / count).astype("f4"), *normal)


class WeightedDraws(NamedTuple):
    """Each (draw, n), after any other axis."""

    which: Array
    amounts: Array  # (slot,)
    proportions: Array  # (m,)
    brightness: Array
    log_likelihood: Array
    square: Array  # of the noise, in its own units
    log_weight: Array


def _add(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _regress(own: Regressions, products: list[Array], square: Array) -> tuple[Array, list[Array]]:
    """The misfit plus the stand-in's penalty, and the amounts at which that is least.

    `products` are the observation's with each slot's member, and `square` with itself. The misfit
    is a small difference of those, so they need 64 bits.
    """
    slots = range(len(products))
    gaps = [(products[j] - own.fitted[j]) * own.precision for j in slots]
    distance = (
        square - own.share * _add(2 * products[j] - own.fitted[j] for j in slots)
    ) * own.precision
    white = [_add(own.roots[j][i] * gaps[i] for i in slots[: j + 1]) for j in slots]
    rest = (distance - _add(each * each for each in white)).astype("f4")
    centres = [own.share + _add(own.roots[j][i] * white[j] for j in slots[i:]) for i in slots]
    return xp.maximum(rest, 0), [each.astype("f4") for each in centres]


def _chances(table: CombinationTables, products: Array, square: Array) -> Array:
    """(combination, n) by the flattened evidence, less where the amounts would be negative."""
    own, tail = (
        jax.tree.map(lambda part: part[..., None], table.regressions),
        table.dof + len(table.whitener),
    )
    rest, centres = _regress(own, [products[each] for each in table.regressions.picks], square)
    heights = [
        xp.where(inverse > 0, centre * inverse, np.float32(1e9))
        for centre, inverse in zip(centres, table.inverse_sd[..., None], strict=True)
    ]
    variance, lowest = (rest + table.dof) / tail, functools.reduce(xp.minimum, heights)
    logs = _FLATTENED * (table.log_rough[:, None] - 0.5 * tail * xp.log(variance))
    outside = xp.clip(-1.7 * lowest / xp.sqrt(variance), -30, 30)
    logs, outside = settled((logs, outside))
    return xp.exp(xp.maximum(logs - logs.max(axis=0), -50)) / (1 + xp.exp(outside))


def weigh(table: CombinationTables, numbers: RandomNumbers, scores: Array) -> WeightedDraws:
    """For a few `scores` (k, n) at a time, since each has a number for every combination."""
    x, slots, k = table.whitener.T @ scores, range(len(table.inverse_sd)), len(scores)
    products, square = settled((table.members @ x, (x * x).sum(axis=0)))
    chances = settled(_chances(table, products, square))
    which = pick(chances, numbers.marks)
    own = jax.tree.map(lambda part: take(part, which), table.regressions)
    rest, centres = settled(_regress(own, [take_own(products, each) for each in own.picks], square))
    width, size = _WIDENED * xp.sqrt((rest + table.dof) / (table.dof + k)), own.size
    used, roots = [size > j for j in slots], jax.tree.map(lambda part: part.astype("f4"), own.roots)
    amounts = [
        used[i] * (centres[i] + width * _add(roots[j][i] * numbers.normal[j] for j in slots[i:]))
        for i in slots
    ]
    amounts = list(settled(xp.stack(amounts)))
    drawn = _add(used[j] * numbers.normal[j] ** 2 for j in slots)
    log_proposal = xp.log(take_own(chances, which) / chances.sum(axis=0))
    log_proposal -= size * xp.log(width * _ROOT_TWO_PI) + 0.5 * drawn
    # The proposal's exponent is the misfit plus the stand-in's, so the misfit needs no spectra.
    across, along = stand_in_variances(table.brightness, table.brightness_sd, table.gain_sd, size)
    summed = _add(amounts)
    apart = (_add(each * each for each in amounts) - summed**2 / size) / across
    apart += (summed - table.brightness) ** 2 / size / along
    misfit = xp.maximum(rest + width**2 * drawn - apart, 0)
    likelihood = take(table.log_unit, which) - 0.5 * (table.dof + k) * xp.log1p(misfit / table.dof)
    logs = take(table.log_prior, which) + likelihood - log_proposal
    logs += np.float32(_OUTSIDE) * (functools.reduce(xp.minimum, amounts) < 0)
    amounts = [xp.maximum(amounts[j], 1e-9) * used[j] for j in slots]
    log_gains = numbers.gains * table.gain_sd
    parts = [amounts[j] * xp.exp(-log_gains[j]) for j in slots]
    log_brightness = xp.log(brightness := _add(parts))
    # The brightness's own law, and the Jacobian from it and the proportions to the amounts.
    logs -= 0.5 * ((log_brightness - xp.log(table.brightness)) / table.brightness_sd) ** 2
    logs -= xp.log(table.brightness_sd * _ROOT_TWO_PI) + size * log_brightness
    logs -= _add(used[j] * log_gains[j] for j in slots)
    lit = xp.where(table.is_shade.any(), xp.minimum(brightness, 1), np.float32(1))
    parts, homes = settled((xp.stack(parts) * (lit / brightness), own.homes))
    classes = np.arange(len(table.is_shade), dtype="i4")[:, None, None]
    p = _add((homes[j] == classes) * parts[j] for j in slots) + table.is_shade[:, None, None] * (
        1 - lit
    )
    return settled(WeightedDraws(which, xp.stack(amounts), p, brightness, likelihood, misfit, logs))
