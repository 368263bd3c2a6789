"""A transport map from normal scores to about each posterior, for importance weights to correct.

It has three steps. Each axis is stretched by a table of quantiles of the density along that axis.
The axes are those of a Cholesky factor of the Laplace approximation, with the parts nearest a face
first. Last, a shear lets the other parts make up for what those take beyond a straight line.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from bhmix.compute import rough
from bhmix.compute.backend import Array, for_each, is_jax, loop, program, put, xp
from bhmix.compute.small import computed_once, gram, matvec, rmatvec, total
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior.chart import Chart
from bhmix.inference.posterior.laplace import LaplaceApproximation

MOST_POINTS = 256  # in one call
SCORES = np.linspace(-4, 4, 17)  # at which a table is given
# Where the density is probed along each axis, in the approximation's standard deviations.
_SIDE = np.array([0.7, 1.5, 2.5, 4, 7.5, 20])
_PROBES = np.concatenate([-_SIDE[::-1], [0], _SIDE], dtype="f4")
_DEEPEST = 60.0  # energy that counts, above the mode's


class Axes(NamedTuple):
    mode: Array  # (d, n)
    factor: Array  # (d, d, n)
    shear: Array  # (d, d, n) nilpotent, so it keeps volumes
    tangent: Array  # (2, d, n) the value at u = 0 and the slope of the ramp's tangent at the mode
    log_volume: Array  # (n,) of the factor


class Points(NamedTuple):
    """Places in the tables. Rows past the size are never visited."""

    cell: Array  # (MOST_POINTS, d)
    within: Array  # (MOST_POINTS, d) from 0 to 1
    log_density: Array  # (MOST_POINTS,) up to the tables' own stretch
    size: int


def _ramp(u: Array) -> tuple[Array, Array]:
    """A cheap stand-in for softplus, and its slope. Any function would keep the weights exact."""
    slope = xp.clip(0.5 + u / 5, 0, 1)
    return slope * (u + 2.5 - 2.5 * slope), slope


@program
def find_axes(approximation: LaplaceApproximation) -> Axes:
    _, (mode, factor), _, coupling = approximation
    covariance, d = gram(factor.swapaxes(0, 1)), len(mode)
    index, variances = np.arange(d, dtype="i4")[:, None], xp.diagonal(covariance).T

    def condition(step: Array, carry: tuple) -> tuple:
        rest, ordered, shear, clearance, log_volume = carry
        is_next = clearance.argmin(axis=0) == index
        pick, waiting = is_next.astype("f4"), (clearance < np.inf) & ~is_next
        column = matvec(rest, pick)
        sd = xp.sqrt(total(pick * xp.maximum(column, 1e-6 * variances)))
        column = xp.where(is_next, sd, waiting * column / sd)
        rest = waiting[:, None] * (rest - column[:, None] * column) * waiting
        return (
            rest,
            put(ordered, step, column),
            shear - matvec(rest, matvec(coupling, pick))[:, None] * pick,
            xp.where(is_next, np.inf, clearance),
            log_volume + xp.log(sd),
        )

    zeros = (xp.zeros_like(factor) for _ in range(2))
    start = covariance, *zeros, mode / xp.sqrt(variances), xp.zeros_like(mode[0])
    _, ordered, shear, _, log_volume = loop(0, d, condition, start)
    height, slope = _ramp(mode)
    # Where the ramp is flat at the mode, the whitening still follows softplus's own small slope.
    slope = xp.where(slope > 0, slope, 1 / (1 + xp.exp(-mode)))
    tangent = xp.stack([height - slope * mode, slope])
    return Axes(mode, ordered.swapaxes(0, 1), shear, tangent, log_volume)


def shear(axes: Axes, x: Array) -> tuple[Array, Array]:
    """u, from x (d, n) along the axes, and the slopes that `pull_back` takes."""
    straight = axes.mode + matvec(axes.factor, x)
    height, slope = _ramp(straight)
    excess = height - axes.tangent[0] - axes.tangent[1] * straight
    return straight + matvec(axes.shear, excess), slope - axes.tangent[1]


def pull_back(axes: Axes, slopes: Array, gradient: Array) -> Array:
    """A gradient in u, as one in x."""
    return rmatvec(axes.factor, gradient + slopes * rmatvec(axes.shear, gradient))


def _log_weight(shared: tuple[Chart, Axes], at: tuple[Array, Array]) -> tuple[Array, Array]:
    (chart, axes), (x, log_stretch) = shared, at
    point = charts.evaluate(chart, shear(axes, x)[0], rough.softplus_parts)
    log_weight = log_stretch + charts.log_volume(point, rough.log) - point.energy_z
    return xp.where(xp.isnan(log_weight), -np.inf, log_weight), charts.proportions(chart, point)


@program
def evaluate_points(chart: Chart, axes: Axes, table: Array, points: Points) -> tuple[Array, Array]:
    """Log weights (point, n) and proportions (point, m, n). `table` is (d, score, n)."""
    d, _, n = table.shape
    rise = xp.diff(table, axis=1)
    cells = xp.stack([table[:, :-1], rise, xp.log(rise)], axis=2)
    if not is_jax(chart):
        some = slice(points.size)
        start, rise, log_rise = np.moveaxis(cells[np.arange(d), points.cell[some]], 2, 0)
        stretch = log_rise.sum(axis=1) - points.log_density[some, None]
        return for_each(
            _log_weight, (chart, axes), (start + points.within[some, :, None] * rise, stretch)
        )

    points = jax.tree.map(jnp.asarray, points)

    @computed_once
    def look_up(cells: Array, cell: Array) -> Array:
        return xp.stack(
            [jax.lax.dynamic_index_in_dim(cells[j], cell[j], 0, False) for j in range(d)]
        )

    def one(index: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        start, rise, log_rise = look_up(cells, points.cell[index]).swapaxes(0, 1)
        x = start + points.within[index][:, None] * rise
        new = _log_weight((chart, axes), (x, total(log_rise) - points.log_density[index]))
        return put(found[0], index, new[0]), put(found[1], index, new[1])

    logs = xp.full_like(table, -np.inf, shape=(MOST_POINTS, n))
    return loop(0, points.size, one, (logs, xp.zeros_like(table, shape=(MOST_POINTS, d + 1, n))))


def _as_points(places: np.ndarray, log_density: np.ndarray) -> Points:
    """`places` (point, d) count a table's cells."""
    cell = np.clip(places, 0, len(SCORES) - 2).astype("i4")
    rows = np.arange(MOST_POINTS) % len(places)
    return Points(
        cell[rows], (places - cell).astype("f4")[rows], log_density.astype("f4")[rows], len(places)
    )


def from_scores(scores: np.ndarray) -> Points:
    """Of standard normal `scores` (point, d)."""
    step = SCORES[1] - SCORES[0]
    log_density = (np.log(step / np.sqrt(2 * np.pi)) - scores**2 / 2).sum(axis=1)
    return _as_points((scores - SCORES[0]) / step, log_density)


@functools.cache
def _on_each_axis(d: int, scores: tuple[float, ...]) -> list[Points]:
    """For a table that is the cells' own numbers, less the middle one."""
    places = (np.eye(d)[:, None] * np.array(scores)[:, None]).reshape(-1, d) + len(SCORES) // 2
    parts = np.split(places, range(MOST_POINTS, len(places), MOST_POINTS))
    return [_as_points(part, np.zeros(len(part))) for part in parts]


def power(d: int) -> float:
    """Of the density in the tables. It widens them for what the probes did not see."""
    return max(1 - 0.7 / d**0.5, 0.5)  # which costs a Gaussian about a fifth of its ESS


@program
def invert(probed: list[Array], mode: Array) -> Array:
    """The table of a density that is exponential between the probes."""
    d, n = mode.shape
    logs = xp.concatenate(probed)[: d * len(_PROBES)].reshape(d, -1, n)
    logs = power(d) * xp.maximum(logs - logs.max(axis=1, keepdims=True), -_DEEPEST)
    change = xp.diff(logs, axis=1)
    change = xp.where(xp.abs(change) < 1e-2, 1e-2, change)
    width, growth = np.diff(_PROBES)[:, None], xp.expm1(change)
    mass = xp.exp(logs[:, :-1]) * growth / change * width
    upto = xp.cumsum(mass, axis=1)
    wanted = special.ndtr(SCORES).astype("f4")[:, None] * upto[:, -1:]
    cell = total((upto[:, :-1, None] <= wanted[:, None]).astype("i4").swapaxes(0, 1))
    mass, upto, growth, change = (
        xp.take_along_axis(part, cell, axis=1) for part in (mass, upto, growth, change)
    )
    share = xp.clip(1 - (upto - wanted) / mass, 0, 0.99999)
    return xp.take(_PROBES, cell) + xp.take(width, cell) * xp.log1p(share * growth) / change


def probe(chart: Chart, axes: Axes, scores: tuple[float, ...]) -> list[tuple[Array, Array]]:
    """Log weights and proportions at these `scores` of each axis in turn, with no stretching."""
    d, n = axes.mode.shape
    plain = np.arange(len(SCORES), dtype="f4")[:, None] - len(SCORES) // 2
    plain = plain + np.zeros((d, 1, n), "f4")
    return [evaluate_points(chart, axes, plain, points) for points in _on_each_axis(d, scores)]


def prepare(approximation: LaplaceApproximation) -> tuple[Axes, Array]:
    """The axes and the table (d, score, n) that `evaluate_points` takes."""
    axes = find_axes(approximation)
    logs = [each[0] for each in probe(approximation.chart, axes, tuple(_PROBES))]
    return axes, invert(logs, axes.mode)
