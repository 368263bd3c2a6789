"""Posterior summaries from a weighted lattice of points in the chart.

There a posterior is close to Gaussian, so a few hundred evenly spread points do the work of
thousands of gradients. A first, smaller lattice moves the frame to the posterior's own mean and
scales. The weights then say for each observation whether the result can be trusted.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior.chart import Site

POINTS, _PILOT = 512, 64
LEAST_ESS = 100
_PARTS = 4  # interleaved lattices, which R-hat compares
_DOF, _PILOT_DOF = 5.0, 4.0
_PILOT_DOUBT = 5.0  # effective points, as which the frame at the mode counts
_HALVINGS = 10


class Rule(NamedTuple):
    """The pilot's points, followed by the others."""

    points: Array  # (point, d)
    log_density: Array  # (point,)


class Result(NamedTuple):
    mean: Array  # (m, n)
    sd: Array
    lower: Array
    upper: Array
    ess: Array  # (n,) Kish's, of the weights
    rhat: Array  # (n,)
    log_evidence: Array  # (n,) less the reduced density's offset


def _lattice(count: int, d: int) -> np.ndarray:
    """(count, d) in the unit cube, by the component-by-component construction."""
    columns = np.outer(np.arange(count), np.arange(1, count // 2, 2)) % count / count
    factors, product = 1 + 2 * (columns**2 - columns + 1 / 6), np.ones(count)
    chosen: list[int] = []
    for _ in range(d):
        repeats = np.bincount(chosen, minlength=columns.shape[1])
        chosen.append(int(np.lexsort([product @ factors, repeats])[0]))
        product = product * factors[:, chosen[-1]]
    return columns[:, chosen]


@functools.lru_cache(maxsize=16)
def rule(d: int, seed: int) -> Rule:
    """Student's t along each axis. A shift of under half a step keeps points off the far tails."""
    rng, points, logs = np.random.default_rng(seed), [], []
    for count, dof in ((_PILOT, _PILOT_DOF), (POINTS, _DOF)):
        shift = (rng.integers(count, size=d) + rng.uniform(0.3, 0.7, d)) / count
        points.append(x := special.stdtrit(dof, (_lattice(count, d) + shift) % 1))
        unit = 0.5 * np.log(dof) + special.betaln(dof / 2, 0.5)
        logs.append(-(unit + 0.5 * (dof + 1) * np.log1p(x**2 / dof)).sum(axis=1))
    return Rule._make(np.concatenate(part, dtype="f4") for part in (points, logs))


def _weights(logs: Array) -> Array:
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    weights = jnp.exp(logs - logs.max(axis=0))
    return weights / weights.sum(axis=0)


def _quantiles(p: Array, weights: Array, mean: Array, sd: Array, tail: float) -> Array:
    """(2, m, n) by bisection, on a scale that is logarithmic toward zero."""
    marks = jnp.array([tail, 1 - tail], "f4")[:, None, None]
    reach = sd / jnp.sqrt(tail)  # Chebyshev's bound
    low = jnp.log(jnp.maximum(p.min(axis=0), jnp.maximum(mean - reach, 1e-30)))
    high = jnp.log(jnp.minimum(p.max(axis=0), mean + reach))

    def halve(step: Array, middle: Array) -> Array:
        below = jnp.where(p[:, None] <= jnp.exp(middle), weights[:, None, None], 0).sum(axis=0)
        return middle + jnp.where(below < marks, 1, -1) * (high - low) * 0.5 ** (step + 2.0)

    return jnp.exp(jax.lax.fori_loop(0, _HALVINGS, halve, jnp.stack([(low + high) / 2] * 2)))


@jax.jit
def summarise(site: Site, rule: Rule, level: float) -> Result:
    chart, frame, _ = site
    pilot = rule.points[:_PILOT, :, None]

    def refit(logs: Array) -> tuple[Array, Array]:
        weights = _weights(logs[:_PILOT])[:, None]
        trust = 1 / (1 + _PILOT_DOUBT * (weights**2).sum(axis=0))
        centre = (weights * pilot).sum(axis=0)
        variance = (weights * (pilot - centre) ** 2).sum(axis=0)
        return trust * centre, jnp.sqrt(1 + trust * (variance - 1))

    # One loop for both lattices, so that the density is compiled once.
    def visit(index: Array, carry: tuple) -> tuple:
        logs, p, moved = carry
        centre, scale = moved = jax.lax.cond(index == _PILOT, refit, lambda _: moved, logs)
        point = charts.evaluate(chart, frame.place(centre + scale * rule.points[index][:, None]))
        logs = logs.at[index].set(-charts.energy(point) - rule.log_density[index])
        return logs, p.at[index].set(charts.proportions(chart, point)), moved

    count, still = len(rule.points), (jnp.zeros_like(frame.mode), jnp.ones_like(frame.mode))
    empty = (jnp.zeros((count, *shape), "f4") for shape in (chart.tail.shape, site.mode.shape))
    logs, p, (_, scale) = jax.lax.fori_loop(0, count, visit, (*empty, still))
    weights, p = _weights(logs[_PILOT:]), p[_PILOT:]

    offsets = (p - site.mode).reshape(-1, _PARTS, *site.mode.shape)
    shares = weights.reshape(-1, _PARTS, 1, weights.shape[-1])
    totals, sums = shares.sum(axis=0), (shares * offsets).sum(axis=0)
    shift = sums.sum(axis=0)
    variance = (shares * (offsets - shift) ** 2).sum(axis=(0, 1))
    between = (totals * (sums / totals - shift) ** 2).sum(axis=0) * _PARTS / (_PARTS - 1)
    mean, sd = site.mode + shift, jnp.sqrt(variance)
    lower, upper = _quantiles(p, weights, mean, sd, (1 - level) / 2)
    rhat = jnp.sqrt(1 + (between / variance).max(axis=0))
    log_volume = jnp.log(jnp.diagonal(frame.factor).T * scale).sum(axis=0)
    log_mean = jnp.nanmax(logs[_PILOT:], axis=0) - jnp.log(POINTS * weights.max(axis=0))
    evidence = log_mean + log_volume - chart.prior.log_normaliser()
    return Result(mean, sd, lower, upper, 1 / (weights**2).sum(axis=0), rhat, evidence)
