"""What every sampler takes and returns. Observations are on the last axis."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from bhmix.compute.backend import Array, xp
from bhmix.compute.small import matvec, rmatvec
from bhmix.inference.samplers.random_streams import Streams, draw_uniform, open_streams, to_normal

# Samplers always make this many draws a call, so one compiled program serves every chain length.
BLOCK = 20

_TARGET_ACCEPTANCE = 0.85  # a little over Stan's 0.8, for the bend at a face
_LONGEST_STEP = 0.6  # so that a path of 5 steps is about half a period of a Gaussian


class Target(Protocol):
    """The posteriors of a chunk of observations, in coordinates u (d, n). It is a pytree."""

    def energy_and_draw(self, u: Array) -> tuple[Array, Array]:
        """(n,) −log density up to a constant, and what HMC keeps of u."""

    def draw_size(self) -> int:
        """The rows of that."""

    def rough_gradient(self, u: Array) -> Array:
        """Close to the gradient of the energy, and a function of u alone."""

    def energy_and_log_defensive(self, u: Array) -> tuple[Array, Array]:
        """The second is the normalised log density of u under `draw_defensive`."""

    def draw_defensive(self, normal: Array) -> Array:
        """Standard normal numbers (d, n) as a draw of u from the prior, or from a wider law."""


class Whitening(NamedTuple):
    """The Gaussian approximation u = mode + factor · x, with x standard normal."""

    mode: Array  # (d, n)
    factor: Array  # (d, d, n)

    def place(self, x: Array) -> Array:
        return self.mode + matvec(self.factor, x)

    def pull_back(self, gradient: Array) -> Array:
        return rmatvec(self.factor, gradient)


class NoWhitening(NamedTuple):
    """For a target that is already close to a standard normal law."""

    def place(self, x: Array) -> Array:
        return x

    def pull_back(self, gradient: Array) -> Array:
        return gradient


class ChainState(NamedTuple):
    """What a chain carries from one call to the next.

    The position is in whitened coordinates. Each observation has its own stream, so its draws do
    not depend on the rest of the chunk.
    """

    position: Array  # (d, n)
    step_size: Array  # (n,)
    streams: Streams


class DrawBlock(NamedTuple):
    u: Array  # (BLOCK, d, n) in the target's coordinates, unless it has HMC keep something else
    weight: Array  # (BLOCK, n) not normalised
    stats: dict[str, Array]  # (BLOCK, n) each
    log_unit: Array = None  # (n,) of importance weights


Kernel = Callable[[Target, Whitening, ChainState, int], tuple[ChainState, DrawBlock]]


class Sampler(NamedTuple):
    """`advance(target, whitening, state, warmup)` makes a block of draws. `warmup` tune it."""

    advance: Kernel
    weighted: bool
    blocks_per_step: int  # of the E-step
    # As exact and cheaper, but slower to mix in the worst cases. It can start at a later draw.
    short_paths: Callable[..., tuple[ChainState, DrawBlock]] | None = None
    # For a target that is close to a standard normal law, and comes with `NoWhitening`.
    for_standard_normal: Callable[..., tuple[ChainState, DrawBlock]] | None = None
    runs_in_numpy: bool = False
    first: int = 0  # the draws of a block before this one are not made

    def with_short_paths(self) -> "Sampler":
        """For averages over many observations, or over many variants of the parameters."""
        if self.short_paths is None:
            return self
        return self._replace(advance=functools.partial(self.short_paths, first=self.first))

    def with_short_blocks(self, draws: int = BLOCK // 2) -> "Sampler":
        """For an E-step that may be rough: short paths make only the last draws of a block."""
        return self._replace(first=BLOCK - draws) if self.short_paths else self


def start_chains(seed: Array, identifiers: Array, d: int) -> ChainState:
    """Chains drawn from their Laplace approximations."""
    streams, uniform = draw_uniform(open_streams(seed, identifiers), (d,))
    return ChainState(to_normal(uniform), np.full(identifiers.shape, 0.4, np.float32), streams)


def tune(step_size: Array, acceptance: Array, active: Array) -> Array:
    tuned = step_size * xp.exp(0.25 * (acceptance - _TARGET_ACCEPTANCE))
    return xp.where(active, xp.minimum(tuned, _LONGEST_STEP), step_size)
