"""Linear algebra on stacks (n, a, b) of small matrices, in NumPy or in a compiled program.

XLA's batched LAPACK calls are very slow at these sizes, so programs eliminate a column at a time,
with the observations on the last axis.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from bhmix.compute.backend import Array, either
from bhmix.compute.small import settled


def _eliminated(matrices: Array, step: Callable[..., Array]) -> Array:
    index = np.arange(matrices.shape[-1])[:, None]
    return jnp.moveaxis(
        jax.lax.fori_loop(
            0, len(index), functools.partial(step, index), jnp.moveaxis(matrices, 0, -1)
        ),
        -1,
        0,
    )


def _sweep(index: np.ndarray, j: Array, matrix: Array) -> Array:
    """The sweep operator (Goodnight, 1979). After all columns, the matrix is minus its inverse."""
    row, is_own = matrix[j], index == j
    ratio = jnp.where(is_own, -1, row) / row[j]
    rest = matrix - row[:, None] * ratio
    return jnp.where(is_own[:, None], ratio, jnp.where(is_own, ratio[:, None], rest))


def _cholesky_column(index: np.ndarray, j: Array, matrix: Array) -> Array:
    column = (index >= j) * matrix[:, j] / jnp.sqrt(jnp.abs(matrix[j, j]))
    return jnp.where(index == j, column[:, None], matrix - column[:, None] * column * (index > j))


def _solve_lower(root: Array, right: Array) -> Array:
    solved: list[Array] = []
    for j in range(root.shape[-1]):
        known = sum(root[:, j, i, None] * each for i, each in enumerate(solved))
        solved.append(settled((right[:, j] - known) / root[:, j, j, None]))
    return jnp.stack(solved, axis=1)


def _product(left: Array, right: Array) -> Array:
    terms = (left[..., :, j, None] * right[..., j, None, :] for j in range(left.shape[-1]))
    return settled(functools.reduce(operator.add, terms))


def _inverse(matrices: Array) -> Array:
    return jnp.linalg.inv(matrices) if matrices.ndim == 2 else -_eliminated(matrices, _sweep)


# What is inverted or factored is positive definite.
inverse = either(np.linalg.inv, _inverse)
cholesky = either(np.linalg.cholesky, lambda matrices: _eliminated(matrices, _cholesky_column))
solve_lower = either(np.linalg.solve, _solve_lower)
product = either(np.matmul, _product)
solve = either(np.linalg.solve, lambda matrices, right: _product(_inverse(matrices), right))
