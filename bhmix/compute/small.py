"""Linear algebra on tiny matrices, with the observations on trailing axes.

Batched LAPACK calls cost far more than the arithmetic at these sizes. Each function here
unrolls at most one axis, so the compiled program grows with m and not with m².
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bhmix.compute.backend import Array, either, loop, xp


def _behind_barrier(tree: Any) -> Any:
    return jax.lax.platform_dependent(tree, cpu=jax.lax.optimization_barrier, default=lambda x: x)


# The arrays as they are. XLA on a CPU then stores them, and does not compute them for each user.
settled = either(lambda tree: tree, _behind_barrier)


def computed_once(function: Callable[..., Array]) -> Callable[..., Array]:
    """Stop XLA on a CPU from fusing `function` into each of its users.

    Fusion recomputes a chain of unrolled products for every element, which is 50 times slower
    at m = 12.
    """

    def behind_barrier(*arrays: Array) -> Array:
        return jax.lax.optimization_barrier(function(*jax.lax.optimization_barrier(arrays)))

    def traced(*arrays: Array) -> Array:
        return jax.lax.platform_dependent(*arrays, cpu=behind_barrier, default=function)

    return functools.wraps(function)(either(function, jax.jit(traced)))


def _unrolled_total(x: Array) -> Array:
    return functools.reduce(operator.add, list(x))


def _unrolled_matvec(matrix: Array, x: Array) -> Array:
    return functools.reduce(operator.add, [matrix[:, j] * x[j] for j in range(len(x))])


def _unrolled_rmatvec(matrix: Array, x: Array) -> Array:
    return functools.reduce(operator.add, [matrix[j] * x[j] for j in range(len(x))])


def _unrolled_gram(matrix: Array) -> Array:
    return functools.reduce(operator.add, [row[:, None] * row[None] for row in matrix])


# The sum over the first axis.
total = either(np.add.reduce, computed_once(_unrolled_total))
# (a, b, ...) × (b, ...) → (a, ...)
matvec = either(functools.partial(np.einsum, "ab...,b...->a..."), computed_once(_unrolled_matvec))
# The transpose's product: (a, b, ...) × (a, ...) → (b, ...)
rmatvec = either(functools.partial(np.einsum, "ab...,a...->b..."), computed_once(_unrolled_rmatvec))
# MᵀM: (a, b, ...) → (b, b, ...)
gram = either(lambda m: np.einsum("ab...,ac...->bc...", m, m), computed_once(_unrolled_gram))


def identity(size: int) -> Array:
    """(size, size, 1), to broadcast over observations."""
    return np.eye(size, dtype=np.float32)[:, :, None]


def inverse_factor(matrix: Array) -> Array:
    """The upper triangular F with F Fᵀ = M⁻¹, for positive definite M (d, d, n)."""
    size = len(matrix)
    index = np.arange(size)[:, None]

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = carry
        # Rounding can push a pivot of a nearly singular matrix below zero.
        pivot = xp.maximum(rest[j, j], 1e-6 * matrix[j, j])
        ratio = xp.where(j == index, 1 - 1 / xp.sqrt(pivot), (j < index) * rest[j] / pivot)
        return rest - rest[j][:, None] * ratio, factor - factor[:, j][:, None] * ratio

    start = identity(size) + xp.zeros_like(matrix)
    return loop(0, size, eliminate, (matrix, start))[1]


def solve_upper(factor: Array, x: Array) -> Array:
    """F⁻¹ x, for upper triangular F (d, d, n)."""
    index = np.arange(len(x))[:, None]

    def substitute(step: Array, rest: Array) -> Array:
        j = len(x) - 1 - step
        solved = rest[j] / factor[j, j]
        return xp.where(j == index, solved, rest - factor[:, j] * solved)

    return loop(0, len(x), substitute, x)
