"""Linear algebra on tiny matrices, with the observations on trailing axes.

Batched LAPACK calls cost far more than the arithmetic at these sizes. Each function here
unrolls at most one axis, so the compiled program grows with m and not with m².
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def computed_once(function: Callable[..., Array]) -> Callable[..., Array]:
    """Stop XLA on a CPU from fusing `function` into each of its users.

    Fusion recomputes a chain of unrolled products for every element, which is 50 times slower
    at m = 12. A conditional is the one barrier that all supported JAX versions respect.
    """

    def behind_barrier(*arrays: Array) -> Array:
        return jax.lax.cond(arrays[-1].ravel()[0] > 0, function, function, *arrays)

    @functools.wraps(function)
    def wrapped(*arrays: Array) -> Array:
        return jax.lax.platform_dependent(*arrays, cpu=behind_barrier, default=function)

    return wrapped


@computed_once
def total(x: Array) -> Array:
    """Sum over the first axis."""
    return functools.reduce(operator.add, list(x))


@computed_once
def matvec(matrix: Array, x: Array) -> Array:
    """(a, b, ...) × (b, ...) → (a, ...)"""
    return functools.reduce(operator.add, [matrix[:, j] * x[j] for j in range(len(x))])


@computed_once
def rmatvec(matrix: Array, x: Array) -> Array:
    """The transpose's product: (a, b, ...) × (a, ...) → (b, ...)"""
    return functools.reduce(operator.add, [matrix[j] * x[j] for j in range(len(x))])


@computed_once
def gram(matrix: Array) -> Array:
    """MᵀM: (a, b, ...) → (b, b, ...)"""
    return functools.reduce(operator.add, [row[:, None] * row[None] for row in matrix])


def identity(size: int) -> Array:
    """(size, size, 1), to broadcast over observations."""
    return jnp.eye(size, dtype=jnp.float32)[:, :, None]


def inverse_factor(matrix: Array) -> Array:
    """The upper triangular F with F Fᵀ = M⁻¹, for positive definite M (d, d, n)."""
    size = len(matrix)
    index = jnp.arange(size)[:, None]

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = carry
        # Rounding can push a pivot of a nearly singular matrix below zero.
        pivot = jnp.maximum(rest[j, j], 1e-6 * matrix[j, j])
        ratio = jnp.where(index == j, 1 - jax.lax.rsqrt(pivot), (index > j) * rest[j] / pivot)
        return rest - rest[j][:, None] * ratio, factor - factor[:, j][:, None] * ratio

    start = jnp.broadcast_to(identity(size), matrix.shape).astype(matrix.dtype)
    return jax.lax.fori_loop(0, size, eliminate, (matrix, start))[1]


def solve_upper(factor: Array, x: Array) -> Array:
    """F⁻¹ x, for upper triangular F (d, d, n)."""
    index = jnp.arange(len(x))[:, None]

    def substitute(step: Array, rest: Array) -> Array:
        j = len(x) - 1 - step
        solved = rest[j] / factor[j, j]
        return jnp.where(index == j, solved, rest - factor[:, j] * solved)

    return jax.lax.fori_loop(0, len(x), substitute, x)
