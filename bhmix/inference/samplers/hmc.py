"""Hamiltonian Monte Carlo with a few jittered leapfrog steps, all observations in lockstep."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bhmix.inference.samplers.base import BLOCK, Draws, Frame, State, Target, tune
from bhmix.inference.samplers.random import draw_uniform, to_normal
from bhmix.space.small import rmatvec, total

# Taken in turn. The short paths suit a Gaussian, and the long ones reach into the tail at a face.
LEAPFROGS = np.resize([5, 14], BLOCK)
FEWER_LEAPFROGS = np.resize([4, 8], BLOCK)
_DIVERGENCE = 1000.0


@jax.jit
def advance(
    target: Target, frame: Frame, state: State, warmup: int, lengths: np.ndarray
) -> tuple[State, Draws]:
    d = len(state.position)
    streams, uniforms = draw_uniform(state.streams, (BLOCK, d + 2))

    def potential_and_slope(x: Array) -> tuple[Array, Array]:
        energy, gradient = target.energy_and_gradient(frame.place(x))
        return energy, rmatvec(frame.factor, gradient)

    def transition(carry: tuple, inputs: tuple) -> tuple[tuple, tuple[Array, dict[str, Array]]]:
        x, potential, slope, step_size = carry
        index, leapfrogs, uniform = inputs
        momentum = to_normal(uniform[:d])
        step = step_size * (0.6 + 0.8 * uniform[d])

        def leapfrog(_: Array, phase: tuple[Array, Array]) -> tuple[Array, Array]:
            position, velocity = phase
            velocity -= step * rmatvec(frame.factor, target.rough_gradient(frame.place(position)))
            return position + step * velocity, velocity

        velocity = momentum - 0.5 * step * slope
        end, velocity = jax.lax.fori_loop(1, leapfrogs, leapfrog, (x + step * velocity, velocity))
        end_potential, end_slope = potential_and_slope(end)
        velocity = velocity - 0.5 * step * end_slope
        kinetic_change = 0.5 * total(velocity**2 - momentum**2)
        error = end_potential - potential + kinetic_change
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        acceptance = jnp.exp(-jnp.maximum(error, 0))
        accept = uniform[d + 1] < acceptance
        x = jnp.where(accept, end, x)
        potential = jnp.where(accept, end_potential, potential)
        stats = {
            "acceptance_rate": acceptance,
            "diverging": error > _DIVERGENCE,
            "lp": -potential,
            "step_size": step,
        }
        slope = jnp.where(accept, end_slope, slope)
        carry = x, potential, slope, tune(step_size, acceptance, index < warmup)
        return carry, (frame.place(x), stats)

    start = (state.position, *potential_and_slope(state.position), state.step_size)
    (x, _, _, step_size), (u, stats) = jax.lax.scan(
        transition, start, (jnp.arange(BLOCK), lengths, uniforms)
    )
    return State(x, step_size, streams), Draws(u, jnp.ones_like(stats["lp"]), stats)
