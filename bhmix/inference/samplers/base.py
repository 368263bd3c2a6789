"""What every sampler takes and returns. Observations are on the last axis."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from bhmix.inference.samplers.random import Streams, draw_uniform, open_streams, to_normal
from bhmix.space.small import matvec

# Samplers always make this many draws a call, so one compiled program serves every chain length.
BLOCK = 20

_TARGET_ACCEPTANCE = 0.85
_LONGEST_STEP = 0.6


class Target(Protocol):
    """The posteriors of a chunk of observations, in coordinates u (d, n). It is a pytree."""

    def energy_and_gradient(self, u: Array) -> tuple[Array, Array]:
        """(n,) −log density up to a constant, and its gradient."""

    def rough_gradient(self, u: Array) -> Array:
        """Cheaper, and a function of u alone."""

    def energy_and_log_cover(self, u: Array) -> tuple[Array, Array]:
        """The second is the normalised log density of u under `cover`."""

    def cover(self, normal: Array) -> Array:
        """Standard normal numbers (d, n) as a draw of u from the prior, or from a wider law."""


class Frame(NamedTuple):
    """The Gaussian approximation u = mode + factor · x, with x standard normal."""

    mode: Array  # (d, n)
    factor: Array  # (d, d, n)

    def place(self, x: Array) -> Array:
        return self.mode + matvec(self.factor, x)


class State(NamedTuple):
    """What a chain carries from one call to the next.

    The position is relative to the frame, so it follows the posterior when parameters change.
    Each observation has its own stream, so its draws do not depend on the rest of the chunk.
    """

    position: Array  # (d, n)
    step_size: Array  # (n,)
    streams: Streams


class Draws(NamedTuple):
    u: Array  # (BLOCK, d, n) in the target's coordinates
    weight: Array  # (BLOCK, n) not normalised
    stats: dict[str, Array]  # (BLOCK, n) each


Kernel = Callable[[Target, Frame, State, int], tuple[State, Draws]]


class Sampler(NamedTuple):
    """`advance(target, frame, state, warmup)` makes a block of draws. `warmup` tune it."""

    advance: Kernel
    weighted: bool
    blocks_per_step: int  # of the E-step
    shortcut: Kernel | None = None  # as exact and cheaper, but slower to mix in the worst cases

    def brisk(self) -> "Sampler":
        """For averages over many observations, and for chains that get a second attempt."""
        return self._replace(advance=self.shortcut or self.advance)


@functools.partial(jax.jit, static_argnames="d")
def start_chains(seed: Array, identifiers: Array, d: int) -> State:
    """Chains spread over their frames."""
    streams, uniform = draw_uniform(open_streams(seed, identifiers), (d,))
    return State(to_normal(uniform), jnp.full(identifiers.shape, 0.4, jnp.float32), streams)


def tune(step_size: Array, acceptance: Array, active: Array) -> Array:
    tuned = step_size * jnp.exp(0.25 * (acceptance - _TARGET_ACCEPTANCE))
    return jnp.where(active, jnp.minimum(tuned, _LONGEST_STEP), step_size)
