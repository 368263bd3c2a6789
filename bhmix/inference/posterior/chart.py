"""The softplus chart, in which each observation's posterior is close to Gaussian.

One part of the observation is the reference, with q_ref = 1. The other d parts are

    q_j = s_j · (exp(b · softplus(u_j)) − 1) / b        p = q / Σq

For small b that is s_j · softplus(u_j): linear in u where the likelihood rules, and logarithmic
near a face of the simplex, where the prior does. b grows as the reference itself becomes
uncertain. At b = 1 the chart is logarithmic throughout, as a weak likelihood calls for.

Observations are on the last axis. The density also works with no such axis, under `jax.vmap`.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bhmix.inference.posterior import rough
from bhmix.inference.posterior.chunks import Chunk
from bhmix.inference.samplers.base import Frame
from bhmix.models.priors.base import LocalPrior, Ratios, SmoothPrior
from bhmix.models.reduced import Shared
from bhmix.space.simplex import helmert
from bhmix.space.small import gram, identity, inverse_factor, matvec, rmatvec, total

_KNEE = 0.17  # s_j, in standard deviations of the likelihood
_BEND = 1.5  # b, over the reference's relative variance


class Tables(NamedTuple):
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
    stiffness: Array  # (n,) κ


class Nearby(NamedTuple):
    """What the neighbours say, as one more Gaussian observation."""

    y: Array  # (d, n)
    design: Array  # (d, d, n)


class Brightness(NamedTuple):
    """Its posterior at given proportions."""

    mixture: Array  # (m, n) f = A p
    excess: Array  # (n,) δ, the mean less 1
    variance: Array  # (n,) 1 / (|f|² + κ)


class Chart(NamedTuple):
    reference: Array  # (n,)
    knee: Array  # (d, n) s / b
    bend: Array  # (n,) b
    y: Array  # (d, n) relative to the reference, times √gain
    design: Array  # (d, d, n) likewise
    prior: LocalPrior
    tail: Array  # (n,)
    shading: Shading | None
    nearby: Nearby | None

    # The samplers' `Target`.

    def energy_and_gradient(self, u: Array) -> tuple[Array, Array]:
        point = evaluate(self, u)
        return energy(point), gradient(point)

    def rough_gradient(self, u: Array) -> Array:
        return gradient(evaluate_ratios(self, *rough.ratios(self.knee, self.bend, u)))

    def energy_and_log_cover(self, u: Array) -> tuple[Array, Array]:
        point = evaluate(self, u)
        return energy(point), total(jnp.log(point.slope)) + self.prior.log_cover(point.ratios)

    def cover(self, normal: Array) -> Array:
        return from_log_ratios(self, self.prior.cover(normal))


class Point(NamedTuple):
    """Everything that the density and its derivatives need at one u."""

    log_q: Array  # (d, n)
    parts: Array  # (d, n) p without the reference
    reference_part: Array  # (n,)
    sigmoid: Array  # (d, n)
    slope: Array  # (d, n) d log q / du
    flatness: Array  # (d, n) d log(dq / du) / du
    residual: Array  # (d, n) y − (1 + δ) A p
    brightness: Brightness | None
    pull: Array  # (d, n) the log-likelihood's gradient in the parts
    trust: Array  # (n,) how much heavy tails discount the residual; 1 if Gaussian
    likelihood_force: Array  # (d, n) gradient of the energy in log q, by source
    prior_force: Array  # (d, n)
    prior_energy: Array  # (n,)
    energy_z: Array  # (n,) −log density in z, up to a constant

    @property
    def ratios(self) -> Ratios:
        return Ratios(self.log_q, self.parts, self.reference_part)


def tabulate(shared: Shared) -> Tables:
    m = shared.design.shape[1]
    basis = helmert(m)
    others = np.array([np.delete(np.arange(m), r) for r in range(m)]).T
    if shared.brightness_sd is not None:  # the sum of the parts is free too
        basis = np.column_stack([basis, np.full(m, shared.brightness_sd / m)])
    in_plane = shared.design @ basis
    # The ridge stands for 0 ≤ p ≤ 1, which bounds the variance however flat the simplex is.
    covariance = basis @ np.linalg.inv(in_plane.T @ in_plane + np.eye(len(basis.T))) @ basis.T
    unmixer = covariance @ shared.design.T
    tables = (
        shared.design,
        shared.design[:, others] - shared.design[:, None],
        cast(SmoothPrior, shared.prior).localised(),
        unmixer,
        1 / m - unmixer @ shared.design.mean(axis=1),
        np.diag(covariance),
        shared.tail,
    )
    return jax.tree.map(lambda table: np.asarray(table, np.float32), Tables._make(tables))


def likelihood_sd(tables: Tables, gain: Array) -> Array:
    """(m, n) standard deviation of each proportion under the likelihood alone."""
    return jnp.minimum(jnp.sqrt(tables.variance[:, None] / gain), 1.0)


@jax.jit
def least_squares(tables: Tables, chunk: Chunk) -> Array:
    """(m, n) a first guess at the proportions, inside the simplex."""
    free = tables.intercept[:, None] + matvec(tables.unmixer[:, :, None], chunk.y)
    parts = jnp.maximum(free, _KNEE * likelihood_sd(tables, chunk.gain))
    return parts / total(parts)


def make_chart(tables: Tables, chunk: Chunk, guess: Array, reference: Array) -> Chart:
    def pick(table: Array) -> Array:
        return jnp.take(table, reference, axis=-1, mode="clip")

    y, gain, stiffness, nearby = chunk
    sd, reference_sd = split_parts(likelihood_sd(tables, gain), reference)
    _, reference_part = split_parts(guess, reference)
    doubt = reference_sd / reference_part
    bend = jnp.clip(_BEND * doubt**2, 1e-6, 1)
    root = jnp.sqrt(gain)
    return Chart(
        reference=reference,
        knee=_KNEE * sd / reference_part / bend,
        bend=bend,
        y=root * (y - pick(tables.corner)),
        design=root * pick(tables.design),
        prior=jax.tree.map(pick, tables.prior),
        tail=jnp.broadcast_to(tables.tail, gain.shape),
        shading=None if stiffness is None else Shading(root * pick(tables.corner), stiffness),
        nearby=None if nearby is None else _relative(nearby, reference),
    )


def _relative(nearby: Array, reference: Array) -> Nearby:
    others, own = jax.vmap(split_parts, (0, None))(nearby, reference)
    return Nearby(-own, others - own[:, None])


def split_parts(values: Array, reference: Array) -> tuple[Array, Array]:
    """(m, n) → the other parts (d, n) and the reference's (n,)."""
    index = jnp.arange(len(values))[:, None]
    others = jnp.where(index[:-1] < reference, values[:-1], values[1:])
    return others, total(jnp.where(index == reference, values, 0))


def join_parts(others: Array, own: Array, reference: Array) -> Array:
    """The inverse of `split_parts`."""
    d = len(others)
    parts = [
        jnp.where(
            j == reference, own, jnp.where(j < reference, others[min(j, d - 1)], others[j - 1])
        )
        for j in range(d + 1)
    ]
    return jnp.stack(parts)


def from_log_ratios(chart: Chart, log_q: Array) -> Array:
    """u, from log q (d, n)."""
    excess = log_q - jnp.log(chart.knee)
    clipped = jnp.maximum(excess, -45.0)
    softplus = jnp.logaddexp(clipped, 0) / chart.bend
    return softplus + jnp.log(-jnp.expm1(-softplus)) + (excess - clipped)


def to_chart(chart: Chart, proportions: Array) -> Array:
    others, own = split_parts(proportions, chart.reference)
    return from_log_ratios(chart, jnp.log(jnp.maximum(others / own, 1e-25)))


def evaluate(chart: Chart, u: Array) -> Point:
    # Below −30, softplus is exp to within rounding: go on in logs, where nothing underflows.
    clipped = jnp.maximum(u, -30.0)
    small = jnp.exp(-jnp.abs(clipped))
    softplus = jnp.maximum(clipped, 0) + jnp.log1p(small)
    sigmoid = jnp.where(u > 0, 1.0, small) / (1 + small)
    exponent = chart.bend * softplus
    grown = jnp.expm1(jnp.minimum(exponent, 40.0))
    q = chart.knee * grown
    log_q = jnp.log(q) + (u - clipped) + jnp.maximum(exponent - 40, 0)
    return evaluate_ratios(chart, q, log_q, sigmoid, grown)


def _likelihood(chart: Chart, parts: Array) -> tuple[Array, Brightness | None, Array, Array, Array]:
    """The residual, the brightness, the trust, the pull and the energy."""
    offset = matvec(chart.design, parts)
    residual = chart.y - offset
    if chart.shading is None:
        misfit = total(residual * residual) / chart.tail
        trust = 1 / (1 + misfit)
        pull = trust * rmatvec(chart.design, residual)
        return residual, None, trust, pull, 0.5 * chart.tail * jnp.log1p(misfit)

    mixture, stiffness = chart.shading.corner + offset, chart.shading.stiffness
    variance = 1 / (total(mixture * mixture) + stiffness)
    excess = total(mixture * residual) * variance
    residual -= excess * mixture
    misfit = (total(residual * residual) + stiffness * excess**2) / chart.tail
    trust = 1 / (1 + misfit)
    pull = rmatvec(chart.design, trust * (1 + excess) * residual - variance * mixture)
    energy = 0.5 * (chart.tail * jnp.log1p(misfit) - jnp.log(stiffness * variance))
    return residual, Brightness(mixture, excess, variance), trust, pull, energy


def evaluate_ratios(chart: Chart, q: Array, log_q: Array, sigmoid: Array, grown: Array) -> Point:
    """The likelihood and the prior at q = knee · `grown`, where `sigmoid` is that of u."""
    reference_part = 1 / (1 + total(q))
    parts = q * reference_part

    residual, brightness, trust, pull, misfit = _likelihood(chart, parts)
    if chart.nearby is not None:
        apart = chart.nearby.y - matvec(chart.nearby.design, parts)
        pull += rmatvec(chart.nearby.design, apart)
        misfit += 0.5 * total(apart * apart)
    prior_energy, prior_force = chart.prior.energy_and_force(Ratios(log_q, parts, reference_part))
    return Point(
        log_q=log_q,
        parts=parts,
        reference_part=reference_part,
        sigmoid=sigmoid,
        slope=sigmoid * chart.bend * (1 + 1 / grown),
        flatness=1 - sigmoid * (1 - chart.bend),
        residual=residual,
        brightness=brightness,
        pull=pull,
        trust=trust,
        likelihood_force=parts * (total(pull * parts) - pull),
        prior_force=prior_force,
        prior_energy=prior_energy,
        energy_z=misfit + prior_energy,
    )


def proportions(chart: Chart, point: Point) -> Array:
    return join_parts(point.parts, point.reference_part, chart.reference)


def log_proportions(chart: Chart, point: Point) -> Array:
    own = jnp.log(point.reference_part)
    return join_parts(point.log_q + own, own, chart.reference)


def energy(point: Point, jacobian: Array | float = 1.0) -> Array:
    """−log density in u, up to a constant; with `jacobian=0`, the one in z."""
    return point.energy_z - jacobian * total(jnp.log(point.slope))


def gradient(point: Point, jacobian: Array | float = 1.0) -> Array:
    """Gradient of `energy` in u."""
    force = point.likelihood_force + point.prior_force
    return force * point.slope - jacobian * (point.flatness - point.slope)


def _curvature(chart: Chart, point: Point, jacobian: Array | float) -> Array:
    """The Gauss-Newton matrix, plus the diagonal second-order terms where they are positive."""
    slope, flatness = point.slope, point.flatness
    fitted = matvec(chart.design, point.parts)
    stretch = (chart.design - fitted[:, None]) * (point.parts * slope)
    if chart.shading is not None and point.brightness is not None:
        # A change of brightness takes up most of any move along the mixture itself.
        mixture, excess, variance = point.brightness
        share = variance / (1 + jnp.sqrt(chart.shading.stiffness * variance))
        along = share * rmatvec(stretch, mixture)
        stretch = (1 + excess) * (stretch - mixture[:, None] * along)
    information = point.trust * gram(stretch)
    if chart.nearby is not None:
        design = chart.nearby.design
        information += gram((design - matvec(design, point.parts)[:, None]) * (point.parts * slope))
    turn = slope * (flatness - slope)
    diagonal = (
        point.likelihood_force * slope * flatness
        + point.prior_force * turn
        + jacobian * ((1 - flatness) * (1 - point.sigmoid) + turn)
    )
    return (
        information
        + chart.prior.curvature(point.ratios) * slope[:, None] * slope
        + identity(len(slope)) * jnp.maximum(diagonal, 0)
    )


def find_mode(chart: Chart, u: Array, steps: Array | int, jacobian: Array | float = 1.0) -> Frame:
    """Gauss-Newton descent; each observation shortens its own step when it overshoots."""

    def descend(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        trial, best, lowest, factor, direction, length = carry
        point = evaluate(chart, trial)
        value = energy(point, jacobian)
        better = value <= lowest + 1e-6 * jnp.abs(lowest)
        new_factor = inverse_factor(_curvature(chart, point, jacobian))
        newton = -matvec(new_factor, rmatvec(new_factor, gradient(point, jacobian)))
        # The quadratic model is not to be believed far across the knee.
        excess = jnp.max(jnp.maximum(newton, -newton) / (3 + jnp.abs(trial)), axis=0)
        direction = jnp.where(better, newton / jnp.maximum(excess, 1), direction)
        length = jnp.where(better, jnp.minimum(2 * length, 1), 0.3 * length)
        best = jnp.where(better, trial, best)
        return (
            best + length * direction,
            best,
            jnp.where(better, value, lowest),
            jnp.where(better, new_factor, factor),
            direction,
            length,
        )

    ones = jnp.ones_like(chart.tail)
    start = (u, u, jnp.inf * ones, identity(len(u)) * ones, jnp.zeros_like(u), ones)
    _, mode, _, factor, _, _ = jax.lax.fori_loop(0, steps, descend, start)
    return Frame(mode, factor)


class Site(NamedTuple):
    """Where the posteriors of a chunk of observations lie."""

    chart: Chart
    frame: Frame
    mode: Array  # (m, n) as proportions


@jax.jit
def locate(
    tables: Tables,
    chunk: Chunk,
    guess: Array,
    reference: Array,
    steps: int,
    jacobian: float,
) -> Site:
    """The chart around `guess` (m, n), and the Gaussian frame at the mode.

    The reference is the part most surely above zero. It changes only when another is much
    surer, which keeps chains in place.
    """
    certainty = guess / likelihood_sd(tables, chunk.gain)
    _, own = split_parts(certainty, reference)
    surest = certainty.argmax(axis=0).astype(reference.dtype)
    reference = jnp.where(own < 0.7 * certainty.max(axis=0), surest, reference)
    chart = make_chart(tables, chunk, guess, reference)
    frame = find_mode(chart, to_chart(chart, guess), steps, jacobian)
    return Site(chart, frame, proportions(chart, evaluate(chart, frame.mode)))


def locate_afresh(tables: Tables, chunk: Chunk, jacobian: float = 1.0) -> Site:
    """`locate` with no earlier guess: the second pass centres the chart on the first's mode."""
    guess = least_squares(tables, chunk)
    first = jax.device_put(np.zeros(chunk.gain.shape, np.int32))
    site = locate(tables, chunk, guess, first, 12, 1.0)
    steps = 8 if jacobian else 30
    return locate(tables, chunk, site.mode, site.chart.reference, steps, jacobian)
