"""The softplus chart, in which each observation's posterior is close to Gaussian.

One part of the observation is the reference, and takes what the other d leave. With the knees s,

    a_j = s_j · softplus(u_j)      a_ref = s_ref · softplus((1 − Σ a_j) / s_ref)      p = a / Σa

Inside the simplex p is linear in u, as the likelihood calls for. Near any face it is logarithmic,
as the prior does.

Observations are on the last axis. The density also works with no such axis, under `jax.vmap`.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np

from bhmix.compute import rough
from bhmix.compute.backend import Array, is_jax, loop, xp
from bhmix.compute.small import matvec, rmatvec, total
from bhmix.models.priors.base import LocalPrior, Ratios, SmoothPrior
from bhmix.models.reduced import Chunk, Shared, least_squares_map


class ChartTables(NamedTuple):
    """`Shared`, rewritten for each choice of reference part (the last axis)."""

    corner: Array  # (d, m) the reference's column of A
    design: Array  # (d, d, m) the other columns, relative to it
    prior: LocalPrior
    unmixer: Array  # (m, d) least-squares proportions are intercept + unmixer · y
    intercept: Array  # (m,)
    variance: Array  # (m,) of those proportions, at a gain of 1
    tail: Array  # ()


class Shading(NamedTuple):
    """What a chart needs to integrate a brightness out."""

    corner: Array  # (m, n) the reference's own place, times √gain
    sum_precision: Array  # (n,) κ


class NeighbourMessage(NamedTuple):
    """What the neighbours say, as one more Gaussian observation, of 0."""

    corner: Array  # (d, n)
    design: Array  # (d, d, n)


class Brightness(NamedTuple):
    """Its posterior at given proportions."""

    mixture: Array  # (m, n) f = A p
    excess: Array  # (n,) δ, the mean less 1
    variance: Array  # (n,) 1 / (|f|² + κ)


class Chart(NamedTuple):
    reference: Array  # (n,)
    knee: Array  # (d, n)
    own_knee: Array  # (n,) the reference's
    log_knee: Array  # (d, n) relative to that
    y: Array  # (d, n) relative to the reference, times √gain
    design: Array  # (d, d, n) likewise
    prior: LocalPrior
    tail: Array  # (n,)
    shading: Shading | None
    nearby: NeighbourMessage | None

    # The samplers' `Target`.

    def energy_and_draw(self, u: Array) -> tuple[Array, Array]:
        return energy(evaluate(self, u)), u

    def draw_size(self) -> int:
        return len(self.knee)

    def rough_gradient(self, u: Array) -> Array:
        # NumPy pays by the call, and the exact map takes fewer.
        return gradient(evaluate(self, u, rough.softplus_parts if is_jax(u) else softplus_parts))

    def energy_and_log_defensive(self, u: Array) -> tuple[Array, Array]:
        point = evaluate(self, u)
        return energy(point), log_volume(point) + self.prior.log_defensive(point.ratios)

    def draw_defensive(self, normal: Array) -> Array:
        return from_log_ratios(self, self.prior.draw_defensive(normal))


class Point(NamedTuple):
    """Everything that the density and its derivatives need at one u."""

    ratios: Ratios
    reference_part: Array  # (n,)
    sigmoid: Array  # (d, n)
    # d log q / du is diag(slope) + 1 · drainᵀ, where q are the ratios to the reference.
    slope: Array  # (d, n)
    reference_slope: Array  # (d, n) −d log a_ref / du
    determinant_factor: Array  # (n,) by which the drain multiplies the determinant
    linearity: Array  # (n,) 1 while the reference is linear in u, and 0 once it is logarithmic
    residual: Array  # (d, n) y − (1 + δ) A p
    brightness: Brightness | None
    score: Array  # (d, n) the log-likelihood's gradient in the parts
    precision_scale: Array  # (n,) how much heavy tails discount the residual; 1 if Gaussian
    likelihood_force: Array  # (d, n) gradient of the energy in log q, by source
    prior_force: Array  # (d, n)
    prior_energy: Array  # (n,)
    energy_z: Array  # (n,) −log density in z, up to a constant


def tabulate(shared: Shared) -> ChartTables:
    m = shared.design.shape[1]
    others = np.arange(m - 1)[:, None] + (np.arange(m - 1)[:, None] >= np.arange(m))
    tables = (
        shared.design,
        shared.design[:, others] - shared.design[:, None],
        cast(SmoothPrior, shared.prior).localised(),
        *least_squares_map(shared.design, shared.brightness_sd),
        shared.tail,
    )
    return jax.tree.map(lambda table: xp.asarray(table, np.float32), ChartTables._make(tables))


def likelihood_sd(tables: ChartTables, chunk: Chunk) -> Array:
    """(m, n) standard deviation of each proportion under the likelihood alone."""
    variance = tables.variance[:, None] if chunk.own is None else chunk.own.variance
    return xp.minimum(xp.sqrt(variance / chunk.gain), 1.0)


def knees(sd: Array) -> Array:
    """A share of the likelihood's sd. A weak one leaves more of the simplex to the prior's logs."""
    return sd * xp.minimum(0.16 + 1.2 * sd**2, 0.6)


def make_chart(tables: ChartTables, chunk: Chunk, reference: Array) -> Chart:
    def pick(table: Array) -> Array:
        return xp.take(table, reference, axis=-1, mode="clip")

    y, gain, sum_precision, nearby, own, prior_mean_offset = chunk
    if own is None:
        corner, design = pick(tables.corner), pick(tables.design)
    else:
        corner, design = _relative(own.design, reference)
    sd, reference_sd = split_parts(likelihood_sd(tables, chunk), reference)
    root, prior = xp.sqrt(gain), jax.tree.map(pick, tables.prior)
    if prior_mean_offset is not None:
        others, of_reference = split_parts(prior_mean_offset, reference)
        prior = prior._replace(mean=prior.mean + others - of_reference)
    return Chart(
        reference=reference,
        knee=knees(sd),
        own_knee=knees(reference_sd),
        log_knee=xp.log(knees(sd) / knees(reference_sd)),
        y=root * (y - corner),
        design=root * design,
        prior=prior,
        tail=tables.tail * xp.ones_like(gain),
        shading=None if sum_precision is None else Shading(root * corner, sum_precision),
        nearby=None if nearby is None else NeighbourMessage(*_relative(nearby, reference)),
    )


def _relative(design: Array, reference: Array) -> tuple[Array, Array]:
    """Of `design` (r, m, n), the reference's column and the others relative to it."""
    others, own = split_parts(design.swapaxes(0, 1), reference)
    return own, (others - own).swapaxes(0, 1)


def split_parts(values: Array, reference: Array) -> tuple[Array, Array]:
    """(m, ..., n) → the other parts (d, ..., n) and the reference's (..., n)."""
    index = np.arange(len(values), dtype="i4").reshape(-1, *[1] * (values.ndim - 1))
    others = xp.where(reference > index[:-1], values[:-1], values[1:])
    return others, total(xp.where(reference == index, values, 0))


def join_parts(others: Array, own: Array, reference: Array) -> Array:
    """The inverse of `split_parts`."""
    d = len(others)
    parts = [
        xp.where(j == reference, own, xp.where(j < reference, others[min(j, d - 1)], others[j - 1]))
        for j in range(d + 1)
    ]
    return xp.stack(parts)


def softplus_parts(u: Array) -> tuple[Array, Array, Array]:
    """softplus, its logarithm and its derivative. Only the logarithm goes on below the floor."""
    clipped = xp.maximum(u, rough.FLOOR)
    small = xp.exp(-xp.abs(clipped))
    softplus = xp.maximum(clipped, 0) + xp.log1p(small)
    return softplus, xp.log(softplus) + (u - clipped), xp.maximum(small, u > 0) / (1 + small)


def _softplus(u: Array) -> Array:
    return xp.maximum(u, 0) + xp.log1p(xp.exp(-xp.abs(xp.maximum(u, rough.FLOOR))))


def _inverse_softplus(log_softplus: Array) -> Array:
    """The inverse."""
    clipped = xp.maximum(log_softplus, rough.FLOOR)
    softplus = xp.exp(clipped)
    return softplus + xp.log(-xp.expm1(-softplus)) + (log_softplus - clipped)


def from_log_ratios(chart: Chart, log_q: Array) -> Array:
    """u, from log q (d, n)."""
    top = xp.maximum(log_q.max(axis=0), 0)
    log_own = -top - xp.log(xp.exp(-top) + total(xp.exp(log_q - top))) - xp.log(chart.own_knee)

    # Σa = 1 + s · softplus(−w), where a_ref = s · softplus(w). Each round gains threefold.
    def improve(_: Array, log_sum: Array) -> Array:
        return xp.log1p(chart.own_knee * softplus_parts(-_inverse_softplus(log_own + log_sum))[0])

    log_sum = loop(0, 12, improve, xp.zeros_like(log_own))
    return _inverse_softplus(log_q + log_own + log_sum - chart.log_knee)


def near(chart: Chart, proportions: Array) -> Array:
    """u of about these proportions (m, n), and of just these if the reference is well above 0."""
    others, _ = split_parts(proportions, chart.reference)
    return _inverse_softplus(xp.log(xp.maximum(others, 1e-30) / chart.knee))


def _likelihood(chart: Chart, parts: Array) -> tuple[Array, Brightness | None, Array, Array, Array]:
    """The residual, the brightness, the precision's scale, the score and the energy."""
    offset = matvec(chart.design, parts)
    residual = chart.y - offset
    if chart.shading is None:
        misfit = total(residual * residual) / chart.tail
        precision_scale = 1 / (1 + misfit)
        score = precision_scale * rmatvec(chart.design, residual)
        return residual, None, precision_scale, score, 0.5 * chart.tail * xp.log1p(misfit)

    mixture, sum_precision = chart.shading.corner + offset, chart.shading.sum_precision
    variance = 1 / (total(mixture * mixture) + sum_precision)
    excess = total(mixture * residual) * variance
    residual -= excess * mixture
    misfit = (total(residual * residual) + sum_precision * excess**2) / chart.tail
    precision_scale = 1 / (1 + misfit)
    score = rmatvec(chart.design, precision_scale * (1 + excess) * residual - variance * mixture)
    energy = 0.5 * (chart.tail * xp.log1p(misfit) - xp.log(sum_precision * variance))
    return residual, Brightness(mixture, excess, variance), precision_scale, score, energy


def evaluate(
    chart: Chart, u: Array, softplus_parts: Callable[[Array], tuple] = softplus_parts
) -> Point:
    """The energy at u (d, n), with the parts that its derivatives need."""
    softplus, log_softplus, sigmoid = softplus_parts(u)
    amounts = chart.knee * softplus
    taken = total(amounts)
    own, log_own, own_sigmoid = softplus_parts((1 - taken) / chart.own_knee)
    left = chart.own_knee * own
    closing, rate = 1 / (taken + left), own_sigmoid / left
    parts = amounts * closing
    log_reference = log_own + xp.log(chart.own_knee * closing)
    ratios = Ratios(log_softplus + chart.log_knee - log_own, parts, log_reference)

    residual, brightness, precision_scale, score, misfit = _likelihood(chart, parts)
    if chart.nearby is not None:
        apart = -chart.nearby.corner - matvec(chart.nearby.design, parts)
        score += rmatvec(chart.nearby.design, apart)
        misfit += 0.5 * total(apart * apart)
    prior_energy, prior_force = chart.prior.energy_and_force(ratios)
    return Point(
        ratios=ratios,
        reference_part=left * closing,
        sigmoid=sigmoid,
        slope=sigmoid / softplus,
        reference_slope=rate * chart.knee * sigmoid,
        determinant_factor=1 + rate * taken,
        linearity=1 - (1 - own_sigmoid) * own / own_sigmoid,
        residual=residual,
        brightness=brightness,
        score=score,
        precision_scale=precision_scale,
        likelihood_force=parts * (total(score * parts) - score),
        prior_force=prior_force,
        prior_energy=prior_energy,
        energy_z=misfit + prior_energy,
    )


def proportions(chart: Chart, point: Point) -> Array:
    return join_parts(point.ratios.parts, point.reference_part, chart.reference)


def to_proportions(chart: Chart, u: Array) -> Array:
    """(d, draw, n) → (m, draw, n), without the density."""
    amounts = chart.knee[:, None] * _softplus(u)
    left = chart.own_knee * _softplus((1 - total(amounts)) / chart.own_knee)
    parts = join_parts(amounts, left, chart.reference)
    return parts / total(parts)


def log_proportions(chart: Chart, point: Point) -> Array:
    log_q, _, own = point.ratios
    return join_parts(log_q + own, own, chart.reference)


def log_volume(point: Point, log: Callable[[Array], Array] = xp.log) -> Array:
    """(n,) log det(d log q / du)"""
    return total(log(point.slope)) + log(point.determinant_factor)


def energy(point: Point, jacobian: Array | float = 1.0) -> Array:
    """−log density in u, up to a constant; with `jacobian=0`, the one in z."""
    return point.energy_z - jacobian * log_volume(point)


def gradient(point: Point, jacobian: Array | float = 1.0) -> Array:
    """Gradient of `energy` in u."""
    force = point.likelihood_force + point.prior_force
    on_reference = total(force) - jacobian * (
        point.linearity + (1 - point.linearity) / point.determinant_factor
    )
    own = (force + jacobian) * point.slope - jacobian * (1 - point.sigmoid)
    return own + on_reference * point.reference_slope
