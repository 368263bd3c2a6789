"""Hamiltonian Monte Carlo (Neal, 2011) with a few jittered leapfrog steps, all rows in lockstep."""

import numpy as np

from bhmix.compute.backend import Array, loop, program, put, xp
from bhmix.compute.small import total
from bhmix.inference.samplers.base import (
    BLOCK,
    ChainState,
    DrawBlock,
    NoWhitening,
    Target,
    Whitening,
    tune,
)
from bhmix.inference.samplers.random_streams import draw_uniform, to_normal

# Taken in turn. The short paths suit a Gaussian, and the long ones reach into the tail at a face.
LEAPFROGS = np.resize([5, 14], BLOCK).astype("i4")
FEWER_LEAPFROGS = np.resize([3, 5], BLOCK).astype("i4")
MAPPED_LEAPFROGS = np.resize([3, 6], BLOCK).astype("i4")
_DIVERGENCE = 1000.0  # as in Stan and NumPyro


@program
def advance(
    target: Target,
    whitening: Whitening | NoWhitening,
    state: ChainState,
    warmup: int,
    lengths: np.ndarray,
    first: int,
) -> tuple[ChainState, DrawBlock]:
    d = len(state.position)
    streams, uniforms = draw_uniform(state.streams, (BLOCK, d + 2))

    # A path of no length comes first. It finds the energy and the slope with no code of its own.
    def transition(index: Array, carry: tuple) -> tuple:
        x, potential, slope, draw, step_size, draws, records = carry
        row, is_first = xp.maximum(index, first), index < first
        momentum, (jitter, toss) = to_normal(uniforms[row, :d]), uniforms[row, d:]
        step = xp.where(is_first, 0, step_size * (0.6 + 0.8 * jitter))

        def leapfrog(_: Array, phase: tuple[Array, ...]) -> tuple[Array, ...]:
            position = phase[0] + step * phase[1]
            force = whitening.pull_back(target.rough_gradient(whitening.place(position)))
            return position, phase[1] - step * force, force

        count = xp.where(is_first, 1, lengths[row])
        end, velocity, end_slope = loop(
            0, count, leapfrog, (x, momentum - 0.5 * step * slope, slope)
        )
        end_potential, end_draw = target.energy_and_draw(whitening.place(end))
        kinetic_change = 0.5 * total((velocity + 0.5 * step * end_slope) ** 2 - momentum**2)
        error = end_potential - potential + kinetic_change
        error = xp.where(xp.isnan(error), np.inf, error)
        acceptance = xp.exp(-xp.maximum(error, 0))
        accept = is_first | (toss < acceptance)
        x = xp.where(accept, end, x)
        potential = xp.where(accept, end_potential, potential)
        draw = xp.where(accept, end_draw, draw)
        return (
            x,
            potential,
            xp.where(accept, end_slope, slope),
            draw,
            tune(step_size, acceptance, (index >= first) & (index < first + warmup)),
            put(draws, row, draw),
            put(records, row, xp.stack([acceptance, error, -potential, step])),
        )

    def zeros(*shape: int) -> Array:
        return xp.zeros_like(uniforms, shape=(*shape, len(state.step_size)))

    rows = target.draw_size()
    start = state.position, zeros(), zeros(d), zeros(rows), state.step_size
    empty = zeros(BLOCK, rows), zeros(BLOCK, 4)
    x, *_, step_size, u, records = loop(first - 1, BLOCK, transition, (*start, *empty))
    stats = {
        "acceptance_rate": records[:, 0],
        "diverging": records[:, 1] > _DIVERGENCE,
        "lp": records[:, 2],
        "step_size": records[:, 3],
    }
    return ChainState(x, step_size, streams), DrawBlock(u, xp.ones_like(stats["lp"]), stats)
