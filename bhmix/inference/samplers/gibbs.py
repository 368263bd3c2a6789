"""Gibbs sampling under the sparse prior, whose point masses no gradient can find.

The state is the amounts a = brightness · p. Each move is along a line on which one part grows while
the other present parts make up for it as well as they can. On that line the posterior is a
truncated normal, with a point mass where the part is absent. The lines come from the sweep operator
on the likelihood's curvature, bordered by the sum of the parts.

A draw takes two passes. The first builds the swept matrix, and its lines are conjugate, so it draws
afresh within the face. The second lets each part come or go. Observations are on the last axis.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from bhmix.compute.backend import Array, compiled_program, xp
from bhmix.compute.small import gram, identity, matvec, total
from bhmix.inference.samplers import truncated_normal
from bhmix.inference.samplers.add_delete_swap import SparseTarget
from bhmix.inference.samplers.base import BLOCK
from bhmix.inference.samplers.random_streams import Streams, draw_uniform, open_streams, to_normal
from bhmix.models.priors import Sparse
from bhmix.models.reduced import Chunk, Reduced, Shared

_LONGEST = 100.0  # move, where no part ends the line
_SMALLEST = 1e-12  # amount of a part that is present
_MOST_SWEPT = 12  # parts: a draw takes m³ steps, so more go to `add_delete_swap`


class GibbsTables(NamedTuple):
    design: Array  # (r, m, 1)
    tail: Array  # ()
    by_size: Array  # (m + 2,) the prior's log density for 0, ..., m + 1 parts
    log_odds: Array  # (m,)


class GibbsState(NamedTuple):
    amounts: Array  # (m, n)
    precision_scale: (
        Array  # (n,) the precision's own factor, which makes Student's t of a normal law
    )
    streams: Streams


def tabulate(shared: Shared) -> GibbsTables:
    prior = cast(Sparse, shared.prior)
    tables = (
        shared.design[..., None],
        shared.tail,
        xp.pad(prior.log_by_size(), 1),
        xp.log(prior.odds),
    )
    return GibbsTables._make(xp.asarray(table, "f4") for table in tables)


def start(seed: Array, identifiers: Array, m: int) -> GibbsState:
    """Each chain at a vertex of its own, so that chains that stay apart are noticed."""
    streams, (uniform,) = draw_uniform(open_streams(seed, identifiers), (1,))
    amounts = (np.arange(m)[:, None] == (m * uniform).astype("i4")).astype("f4")
    return GibbsState(amounts, np.ones_like(uniform), streams)


def _bordered(tables: GibbsTables, chunk: Chunk) -> Array:
    """(m + 1, m + 1, n) in units of its own size. Its errors cost only efficiency."""
    m = len(tables.log_odds)
    curvature = chunk.gain * gram(tables.design) + identity(m)
    if chunk.nearby is not None:
        curvature += gram(chunk.nearby)
    size = jnp.trace(curvature) / m
    curvature = curvature / size + 1e-6 * identity(m) + (chunk.sum_precision is None)
    slack = jnp.zeros_like(size) if chunk.sum_precision is None else size / chunk.sum_precision
    matrix = jnp.pad(curvature, ((0, 1), (0, 1), (0, 0)), constant_values=1)
    return matrix.at[m, m].set(-slack)


def _sweep(matrix: Array, column: Array, at: Array, sign: Array | float) -> Array:
    """On the index where `at` (m + 1, n) is true: in for a `sign` of 1, and back out for −1."""
    pivot = total(jnp.where(at, column, 0))
    scaled = jnp.where(at, -1, column) / pivot
    edge = jnp.where(at, scaled, sign * scaled)
    inner = matrix - column[:, None] * scaled
    return jnp.where(
        sign == 0, matrix, jnp.where(at[:, None], edge, jnp.where(at, edge[:, None], inner))
    )


def _misfit(tables: GibbsTables, chunk: Chunk, amounts: Array) -> Array:
    misfit = chunk.gain * total((chunk.y - matvec(tables.design, amounts)) ** 2)
    if chunk.sum_precision is not None:
        misfit += chunk.sum_precision * (total(amounts) - 1) ** 2
    return misfit


def _draw_precision_scale(
    tables: GibbsTables, chunk: Chunk, amounts: Array, precision_scale: Array, uniform: Array
) -> Array:
    """One try of Marsaglia and Tsang's Gamma sampler. If it fails, the old value stays."""
    shape = (tables.tail + (chunk.sum_precision is not None)) / 2 - 1 / 3
    x = to_normal(uniform[0])
    cube = jnp.maximum(1 + x / jnp.sqrt(9 * shape), 1e-6) ** 3
    accept = (shape > 300) | (jnp.log(uniform[1]) < x * x / 2 + shape * (1 - cube + jnp.log(cube)))
    return jnp.where(
        accept, 2 * shape * cube / (tables.tail + _misfit(tables, chunk, amounts)), precision_scale
    )


def _along(
    tables: GibbsTables, chunk: Chunk, amounts: Array, precision_scale: Array, line: Array
) -> Array:
    """(2, n) the log-likelihood's slope along the line, and its precision."""
    moved = matvec(tables.design, line)
    residual = chunk.y - matvec(tables.design, amounts)
    found = chunk.gain * jnp.stack([total(moved * residual), total(moved * moved)])
    if chunk.sum_precision is not None:
        found += chunk.sum_precision * total(line) * jnp.stack([1 - total(amounts), total(line)])
    found *= precision_scale
    if chunk.nearby is not None:
        moved = matvec(chunk.nearby, line)
        found += jnp.stack([-total(moved * matvec(chunk.nearby, amounts)), total(moved * moved)])
    return found


def _move(
    tables: GibbsTables,
    chunk: Chunk,
    state: GibbsState,
    j: Array,
    line: Array,
    may_change: Array,
    uniform: Array,
) -> Array:
    """The amounts after a draw on the line, along which part j grows by 1."""
    amounts, own = state.amounts, state.amounts[j]
    is_j = jnp.arange(len(amounts))[:, None] == j
    others = (amounts > 0) & ~is_j
    count, ends = others.sum(axis=0), -amounts / line
    lowest = jnp.where(others & (line > 0), ends, -_LONGEST).max(axis=0)
    highest = jnp.where(others & (line < 0), ends, _LONGEST).min(axis=0)
    may_vanish, lowest = may_change & (count > 0) & (lowest < -own), jnp.maximum(lowest, -own)

    slope, precision = _along(tables, chunk, amounts, state.precision_scale, line)
    root = jnp.sqrt(jnp.maximum(precision, 1e-3))
    log_mass, offset = truncated_normal.mass_and_draw(
        lowest * root - slope / root, (highest - lowest) * root, uniform[0]
    )
    log_odds = tables.by_size[count + 1] - tables.by_size[count] + tables.log_odds[j]
    vanishes = may_vanish & (uniform[1] > jax.nn.sigmoid(log_odds + log_mass - jnp.log(root)))
    moved = amounts + (lowest + jnp.where(vanishes, 0, offset / root)) * line
    moved = jnp.where(others | (is_j & ~vanishes), jnp.maximum(moved, _SMALLEST), 0)
    accept = jnp.isfinite(total(moved)) & (may_change | (own > 0))
    if chunk.sum_precision is None:
        return jnp.where(accept & (count > 0), moved / total(moved), amounts)
    # A face of s parts is wider by brightness^(s − 1), which thins the prior's density.
    before, after = ((count + (a[j] > 0) - 1) * jnp.log(total(a)) for a in (amounts, moved))
    return jnp.where(accept & (jnp.log(uniform[2]) < before - after), moved, amounts)


@compiled_program
def advance(
    tables: GibbsTables, chunk: Chunk, state: GibbsState
) -> tuple[GibbsState, tuple[Array, Array]]:
    """A block of amounts (BLOCK, m, n), and of the precision's scale (BLOCK, n)."""
    if chunk.own is not None:
        tables = tables._replace(design=chunk.own.design)
    m, bordered = len(state.amounts), _bordered(tables, chunk)
    index = jnp.arange(m + 1)[:, None]

    def visit(
        step: Array, carry: tuple[GibbsState, Array, Array]
    ) -> tuple[GibbsState, Array, Array]:
        (state, matrix, swept), j = carry, step % m
        streams, uniform = draw_uniform(state.streams, (3,))
        column, is_j = matrix[j], index[:m] == j
        shares = jnp.where(swept & ~is_j, jnp.where(swept[j], -1 / column[j], 1) * column[:m], 0)
        if chunk.sum_precision is None:
            shares /= total(shares)
        amounts = _move(tables, chunk, state, j, jnp.where(is_j, 1, -shares), step >= m, uniform)
        sign = (amounts[j] > 0).astype("f4") - swept[j]
        return (
            GibbsState(amounts, state.precision_scale, streams),
            _sweep(matrix, column, jnp.broadcast_to(index == j, column.shape), sign),
            jnp.where(is_j, amounts[j] > 0, swept),
        )

    def draw(state: GibbsState, _: None) -> tuple[GibbsState, tuple[Array, Array]]:
        streams, uniform = draw_uniform(state.streams, (2,))
        precision_scale = _draw_precision_scale(
            tables, chunk, state.amounts, state.precision_scale, uniform
        )
        first = index == (state.amounts > 0).argmax(axis=0)
        matrix = _sweep(bordered, matvec(bordered, first.astype("f4")), first, 1.0)
        matrix = _sweep(matrix, matrix[m], jnp.broadcast_to(index == m, first.shape), 1.0)
        carry = GibbsState(state.amounts, precision_scale, streams), matrix, first[:m]
        state = jax.lax.fori_loop(0, 2 * m, visit, carry)[0]
        return state, (state.amounts, state.precision_scale)

    return jax.lax.scan(draw, state, length=BLOCK)


def run(tables: GibbsTables, chunk: Chunk, state: GibbsState, draws: int, thin: int) -> np.ndarray:
    """(draw, m, n) proportions, after a warm-up."""
    blocks = []
    for _ in range(thin + -(-draws * thin // BLOCK)):
        state, (amounts, _) = advance(tables, chunk, state)
        blocks.append(amounts)
    kept = np.concatenate(blocks[thin:])[: draws * thin : thin]
    return kept / kept.sum(axis=1, keepdims=True)


def needs_swaps(reduced: Reduced) -> bool:
    return reduced.has_zeros and reduced.shape[0] >= _MOST_SWEPT and reduced.nearby is None


def swap_target(reduced: Reduced) -> SparseTarget:
    """A total that is fixed becomes one that is very stiff."""
    prior, gain, designs = cast(Sparse, reduced.shared.prior), reduced.gain, reduced.designs
    products = gain[:, None, None] * (designs.mT @ designs)
    sum_precision, tail = reduced.sum_precision, float(reduced.shared.tail)
    if sum_precision is None:
        sum_precision = 1e4 + 10 * np.einsum("naa->n", products)
    return SparseTarget(
        gram=products + sum_precision[:, None, None],
        information_vector=gain[:, None] * reduced.adjoint(reduced.y.T) + sum_precision[:, None],
        constant=gain * (reduced.y**2).sum(axis=0) + sum_precision,
        tail=tail,
        shape=(tail + 1) / 2,
        by_size=np.append(-np.inf, prior.log_by_size()),
        log_odds=np.log(prior.odds),
    )
