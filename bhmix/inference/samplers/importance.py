"""Importance sampling from a Student's t placed on each observation's frame."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from bhmix.inference.chart import Chart, Frame, energy, evaluate
from bhmix.inference.samplers.base import BLOCK, Draws, State
from bhmix.inference.samplers.random import draw_uniform, to_normal
from bhmix.inference.small import total

_DOF = 4  # twice a whole number, so that its chi-square is a sum of exponentials
_WIDTH = 1.1


@jax.jit
def advance(chart: Chart, frame: Frame, state: State, warmup: int) -> tuple[State, Draws]:
    """Weights are the ratio of posterior to proposal, each relative to its value at the mode."""
    d = len(state.position)
    streams, uniforms = draw_uniform(state.streams, (BLOCK, d + _DOF // 2))
    lowest = energy(evaluate(chart, frame.mode))

    def propose(uniform: Array) -> Draws:
        chi_square = -2 * total(jnp.log(uniform[d:]))
        t = to_normal(uniform[:d]) * jnp.sqrt(_DOF / chi_square)
        u = frame.place(_WIDTH * t)
        potential = energy(evaluate(chart, u))
        log_weight = lowest - potential + 0.5 * (_DOF + d) * jnp.log1p(total(t * t) / _DOF)
        return Draws(u, jnp.exp(jnp.minimum(log_weight, 40.0)), {"lp": -potential})

    return state._replace(streams=streams), jax.lax.map(propose, uniforms)


@jax.jit
def log_unit(chart: Chart, frame: Frame) -> Array:
    """(n,) what to add to the log of the mean weight to get log ∫ exp(−energy) du."""
    d = len(frame.mode)
    volume = math.lgamma(_DOF / 2) - math.lgamma((_DOF + d) / 2)
    volume += 0.5 * d * math.log(_DOF * math.pi * _WIDTH**2)
    log_det = jnp.log(jnp.diagonal(frame.factor)).sum(axis=-1)
    return volume + log_det - energy(evaluate(chart, frame.mode))
