"""Each posterior's Laplace approximation in the chart, by damped Gauss–Newton steps.

It whitens the posterior for the samplers and for quasi-Monte Carlo.
"""

from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array, loop_while, program, xp
from bhmix.compute.small import gram, identity, inverse_factor, matvec, rmatvec, solve_upper, total
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior.chart import Chart, ChartTables, Point
from bhmix.inference.samplers.base import Whitening
from bhmix.models.reduced import Chunk

_CLEAR = 3.5  # standard deviations above zero
_MOST_STEPS = 30  # a cap; each observation stops on its own
_LEAST_CURVATURE = 1e-4  # far below any posterior's in the chart, and above rounding
_CLOSE, _ROUGHLY = 0.003, 0.2  # distances from the mode, in the posterior's standard deviations


class LaplaceApproximation(NamedTuple):
    """Where the posteriors of a chunk of observations lie."""

    chart: Chart
    whitening: Whitening
    mode: Array  # (m, n) as proportions
    coupling: Array  # (d, d, n) the likelihood's curvature, between each u and each softplus(u)


def _moved(design: Array, point: Point) -> Array:
    """d(design · parts) / du"""
    parts = point.ratios.parts
    fitted = matvec(design, parts)
    along = point.reference_part * fitted
    return (design - fitted[:, None]) * (parts * point.slope) + along[
        :, None
    ] * point.reference_slope


def _information(chart: Chart, point: Point) -> Array:
    """(d, d, n) the likelihood's Gauss-Newton matrix."""
    stretch = _moved(chart.design, point)
    if chart.shading is not None and point.brightness is not None:
        # A change of brightness takes up most of any move along the mixture itself.
        mixture, excess, variance = point.brightness
        share = variance / (1 + xp.sqrt(chart.shading.sum_precision * variance))
        along = share * rmatvec(stretch, mixture)
        stretch = (1 + excess) * (stretch - mixture[:, None] * along)
    own = point.precision_scale * gram(stretch)
    return own if chart.nearby is None else own + gram(_moved(chart.nearby.design, point))


def _curvature(chart: Chart, point: Point, jacobian: Array | float) -> Array:
    """The prior's Gauss-Newton matrix, plus the main second-order terms where they are positive."""
    slope, reference_slope, flatness = point.slope, point.reference_slope, 1 - point.sigmoid
    prior = chart.prior.curvature(point.ratios)
    sums = total(prior)
    on_likelihood, on_prior = total(point.likelihood_force), total(point.prior_force)
    bent = (on_prior - jacobian) * point.linearity - on_likelihood * (1 - point.linearity)
    cross = sums * slope + 0.5 * (total(sums) + xp.maximum(bent, 0)) * reference_slope
    turn = slope * (flatness - slope)
    diagonal = (
        (point.likelihood_force * slope + (on_likelihood + on_prior) * reference_slope) * flatness
        + point.prior_force * turn
        + jacobian * (point.sigmoid * flatness + turn)
    )
    return (
        prior * slope[:, None] * slope
        + (cross[:, None] * reference_slope + reference_slope[:, None] * cross)
        + identity(len(slope)) * xp.maximum(diagonal, _LEAST_CURVATURE)
    )


class _Descent(NamedTuple):
    best: Array  # (d, n)
    lowest: Array  # (n,) its energy
    factor: Array  # (d, d, n) of its covariance
    proportions: Array  # (m, n)
    coupling: Array  # (d, d, n)
    direction: Array  # (d, n)
    distance: Array  # (n,) that the direction spans, in standard deviations
    length: Array  # (n,) of the next step, as a share of the direction
    steps: Array


def _find_mode(
    chart: Chart, u: Array, steps: int, tolerance: float, jacobian: float
) -> LaplaceApproximation:
    """Gauss-Newton descent. Each observation shortens its own step, and stops on its own."""

    def is_open(at: _Descent) -> Array:
        # One step is always taken, so that the whitening settles once the parameters do.
        return (at.length * at.distance > tolerance) | (at.steps < 2)

    def descend(at: _Descent) -> _Descent:
        trial = at.best + at.length * at.direction
        point = charts.evaluate(chart, trial)
        value = charts.energy(point, jacobian)
        information = _information(chart, point)
        factor = inverse_factor(information + _curvature(chart, point, jacobian))
        white = rmatvec(factor, charts.gradient(point, jacobian))
        newton, distance = -matvec(factor, white), xp.sqrt(total(white * white))
        better = is_open(at) & (value <= at.lowest + 1e-6 * xp.abs(at.lowest)) & (distance < np.inf)
        # The quadratic model is not to be believed far across the knee.
        excess = xp.max(xp.abs(newton) / (3 + xp.abs(trial)), axis=0)
        found = (
            trial,
            value,
            factor,
            charts.proportions(chart, point),
            information / point.sigmoid,
            newton / xp.maximum(excess, 1),
            distance,
        )
        return _Descent._make(
            [
                *(xp.where(better, new, old) for new, old in zip(found, at, strict=False)),
                xp.where(better, xp.minimum(2 * at.length, 1), 0.3 * at.length),
                at.steps + 1,
            ]
        )

    ones = xp.ones_like(chart.tail)
    even = np.full((len(u) + 1, 1), 1 / (len(u) + 1), "f4") * ones
    unit, far = identity(len(u)) * ones, np.inf * ones
    start = u, far, unit, even, unit, xp.zeros_like(u), far, ones
    end = loop_while(
        lambda at: (at.steps < steps) & is_open(at).any(), descend, _Descent(*start, np.int32(0))
    )
    return LaplaceApproximation(
        chart, Whitening(end.best, end.factor), end.proportions, end.coupling
    )


def least_squares(tables: ChartTables, chunk: Chunk) -> Array:
    """(m, n) proportions, which may be negative."""
    if chunk.own is not None:
        return chunk.own.proportions
    return tables.intercept[:, None] + matvec(tables.unmixer[:, :, None], chunk.y)


def _reference_quality(proportions: Array, sd: Array) -> Array:
    """A reference must be clear of zero, and not small. Of such parts, a loosely held one is best.

    It takes up what the others' bends leave, and a tight one would make a curved ridge of that.
    """
    is_clear = xp.minimum(proportions / sd / _CLEAR, 1)
    return xp.minimum(is_clear, 3 * len(sd) * proportions) * xp.cbrt(sd)


@program
def approximate(
    tables: ChartTables,
    chunk: Chunk,
    guess: Array,
    reference: Array,
    steps: int,
    tolerance: float,
    jacobian: float,
) -> LaplaceApproximation:
    """The chart, and the whitening at the mode near `guess` (m, n).

    With `jacobian=0` it is the mode in z. The reference changes only when another part is clearly
    better, which keeps chains in place.
    """
    sd = charts.likelihood_sd(tables, chunk)
    # A step of EM can leave a part that the guess counts on far outside the simplex.
    fitness = _reference_quality(
        xp.clip(least_squares(tables, chunk) + 3 * sd, 0.01 * guess, guess), sd
    )
    _, own = charts.split_parts(fitness, reference)
    fittest = fitness.argmax(axis=0).astype(reference.dtype)
    reference = xp.where(own < 0.8 * fitness.max(axis=0), fittest, reference)
    chart = charts.make_chart(tables, chunk, reference)
    return _find_mode(chart, charts.near(chart, guess), steps, tolerance, jacobian)


def update(
    tables: ChartTables, chunk: Chunk, approximation: LaplaceApproximation, steps: int = _MOST_STEPS
) -> LaplaceApproximation:
    """The approximation for parameters that have moved, from the last one's mode."""
    return approximate(
        tables, chunk, approximation.mode, approximation.chart.reference, steps, _ROUGHLY, 1.0
    )


@program
def carry_over(
    old: Whitening, new: Whitening, references: tuple[Array, Array], position: Array
) -> Array:
    """A chain's `position` in the new whitening, at its old offset from the mode.

    The position itself would not do: far along a tail, a slight turn of the axes would throw the
    chain out of the posterior. Where the reference has changed, it starts again from the mode.
    """
    offset = matvec(old.factor, position)
    return xp.where(references[0] == references[1], solve_upper(new.factor, offset), 0)


def mode_in_z(tables: ChartTables, chunk: Chunk, approximation: LaplaceApproximation) -> Array:
    """(m, n) the proportions at the mode in z."""
    return approximate(
        tables, chunk, approximation.mode, approximation.chart.reference, _MOST_STEPS, _CLOSE, 0.0
    ).mode


def from_least_squares(
    tables: ChartTables, chunk: Chunk, compiled: bool = True
) -> LaplaceApproximation:
    """The approximation from least squares, with a second pass in case of a poor reference.

    All that follows from it is `compiled` if it is, and runs in NumPy otherwise.
    """
    sd = charts.likelihood_sd(tables, chunk)
    parts = np.maximum(least_squares(tables, chunk), charts.knees(sd))
    parts /= total(parts)
    first = _reference_quality(parts, sd).argmax(axis=0).astype("i4")
    reference = jax.device_put(first) if compiled else first
    approximation = approximate(tables, chunk, parts, reference, 12, _ROUGHLY, 1.0)
    return update(tables, chunk, approximation, 8)
