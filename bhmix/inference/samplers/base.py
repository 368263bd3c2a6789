"""What every sampler takes and returns. Observations are on the last axis."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bhmix.inference.chart import Chart, Frame

# Samplers always make this many draws a call, so one compiled program serves every chain length.
BLOCK = 20

_TARGET_ACCEPTANCE = 0.88
# Four such steps are about a third of the orbit of a whitened Gaussian.
_LONGEST_STEP = 0.55


class State(NamedTuple):
    """What a chain carries from one call to the next.

    The position is relative to the frame, so it follows the posterior when parameters change.
    Each observation has its own key, so its draws do not depend on its neighbours in the chunk.
    """

    position: Array  # (d, n)
    step_size: Array  # (n,)
    keys: Array  # (n,)


class Draws(NamedTuple):
    u: Array  # (BLOCK, d, n) in the chart
    weight: Array  # (BLOCK, n) not normalised
    stats: dict[str, Array]  # (BLOCK, n) each


class Sampler(NamedTuple):
    """`advance(chart, frame, state, warmup)` makes a block of draws; the first `warmup` tune it."""

    advance: Callable[[Chart, Frame, State, int], tuple[State, Draws]]
    weighted: bool
    blocks_per_step: int  # of the E-step


@functools.partial(jax.jit, static_argnames="d")
def start_chains(seed: Array, identifiers: Array, d: int) -> State:
    """Chains spread over their frames. `seed` is two 32-bit words."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, identifiers)
    keys, uniform = draw_uniform(keys, (d,))
    return State(to_normal(uniform), jnp.full(identifiers.shape, 0.4, jnp.float32), keys)


def draw_uniform(keys: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The next keys, and (*shape, n) numbers strictly between 0 and 1."""

    def draw(key: Array) -> tuple[Array, Array]:
        following, used = jax.random.split(key)
        return following, jax.random.uniform(used, shape, jnp.float32, 1e-7, 1 - 1e-7)

    return jax.vmap(draw, out_axes=(0, -1))(keys)


def to_normal(uniform: Array) -> Array:
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1)


def tune(step_size: Array, acceptance: Array, active: Array) -> Array:
    tuned = step_size * jnp.exp(0.25 * (acceptance - _TARGET_ACCEPTANCE))
    return jnp.where(active, jnp.minimum(tuned, _LONGEST_STEP), step_size)
