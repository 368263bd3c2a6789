"""Picking from discrete laws by inverting their distribution functions, a law to a column."""

import jax
import jax.numpy as jnp
import numpy as np

from bhmix.compute.backend import Array, either
from bhmix.compute.small import settled

_GROUP = 16


def _running_sums(x: Array) -> Array:
    """In groups, which XLA runs far faster than its own `cumsum`."""
    count, n = x.shape
    if count == 1:
        return x
    groups = jnp.pad(x, ((0, -count % _GROUP), (0, 0))).reshape(-1, _GROUP, n)
    within = [groups[:, 0]]
    for j in range(1, _GROUP):
        within.append(within[-1] + groups[:, j])
    before = jnp.pad(_running_sums(within[-1])[:-1], ((1, 0), (0, 0)))
    sums = jnp.einsum("ij,gjn->gin", np.tri(_GROUP, dtype=x.dtype), groups, precision="highest")
    return (sums + before[:, None]).reshape(-1, n)[:count]


def _by_bisection(weights: Array, marks: Array) -> Array:
    count, n = weights.shape
    sums = settled(_running_sums(weights))
    wanted, columns, flat = marks[:, None] * sums[-1], jnp.arange(n, dtype="i4"), sums.ravel()

    def halve(step: Array, below: Array) -> Array:
        trial = jnp.minimum(below + (top >> step), count - 1)
        at = flat.at[(trial - 1) * n + columns].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        return jnp.where(at < wanted, trial, below)

    steps = (count - 1).bit_length()
    top = jnp.int32(1 << max(steps - 1, 0))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(steps), halve, jnp.zeros(wanted.shape, "i4"))


def _by_search(weights: np.ndarray, marks: np.ndarray) -> np.ndarray:
    sums = np.cumsum(weights.T, axis=1, dtype=float)
    return np.array([np.searchsorted(row, marks * row[-1]) for row in sums], "i4").T


# (mark, n) the rows of `weights` (row, n) at which their running sums pass each share in `marks`.
pick = either(_by_search, _by_bisection)


def _take(table: Array, index: Array) -> Array:
    if table.ndim > 1:  # which spares XLA a transposition
        return jnp.stack([_take(row, index) for row in table])
    return (
        jnp.asarray(table).at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


# `table[..., index]`, with no test of the bounds.
take = either(lambda table, index: table.take(index, axis=-1), _take)


def take_own(table: Array, rows: Array) -> Array:
    """`table[rows[..., i], i]` for a `table` (row, n)."""
    n = table.shape[1]
    return take(table.ravel(), rows * n + np.arange(n, dtype="i4"))
