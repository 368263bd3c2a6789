"""Importance sampling from a Student's t on each observation's frame, mixed with the prior.

The prior's share bounds the weights where the posterior reaches far beyond the frame, as it does
under heavy-tailed noise.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from bhmix.inference.posterior.chart import Chart, Frame, energy, evaluate, from_log_ratios
from bhmix.inference.samplers.base import BLOCK, Draws, State
from bhmix.inference.samplers.random import draw_uniform, to_normal
from bhmix.space.small import inverse_factor, matvec, solve_upper, total

_DOF = 4  # twice a whole number, so that its chi-square is a sum of exponentials
_WIDTH = 1.1
_PRIOR_SHARE = 0.15


def _log_det(factor: Array) -> Array:
    return jnp.log(jnp.diagonal(factor)).sum(axis=-1)


def _log_volume(frame: Frame) -> Array:
    """(n,) minus the log density of the t at the mode."""
    d = len(frame.mode)
    volume = math.lgamma(_DOF / 2) - math.lgamma((_DOF + d) / 2)
    return volume + 0.5 * d * math.log(_DOF * math.pi * _WIDTH**2) + _log_det(frame.factor)


@jax.jit
def advance(chart: Chart, frame: Frame, state: State, warmup: int) -> tuple[State, Draws]:
    """The weights are the ratio of posterior to proposal, in the unit that `log_unit` gives."""
    d = len(state.position)
    streams, uniforms = draw_uniform(state.streams, (BLOCK, d + _DOF // 2 + 1))
    lowest = energy(evaluate(chart, frame.mode))
    prior_factor = inverse_factor(chart.prior_precision)
    prior_height = _log_volume(frame) - _log_det(prior_factor) - 0.5 * d * math.log(2 * math.pi)

    def propose(uniform: Array) -> Draws:
        normal, chi_square = to_normal(uniform[:d]), -2 * total(jnp.log(uniform[d:-1]))
        near = frame.place(_WIDTH * normal * jnp.sqrt(_DOF / chi_square))
        far = from_log_ratios(chart, chart.prior_mean + matvec(prior_factor, normal))
        u = jnp.where(uniform[-1] < _PRIOR_SHARE, far, near)
        point, t = evaluate(chart, u), solve_upper(frame.factor, u - frame.mode) / _WIDTH
        log_t = -0.5 * (_DOF + d) * jnp.log1p(total(t * t) / _DOF)
        log_prior = prior_height + total(
            jnp.log(point.slope) - 0.5 * (point.log_q - chart.prior_mean) * point.prior_force
        )
        log_proposal = jnp.logaddexp(
            log_t + math.log(1 - _PRIOR_SHARE), log_prior + math.log(_PRIOR_SHARE)
        )
        log_weight = lowest - energy(point) - log_proposal
        return Draws(u, jnp.exp(jnp.minimum(log_weight, 40.0)), {"lp": -energy(point)})

    return state._replace(streams=streams), jax.lax.map(propose, uniforms)


@jax.jit
def log_unit(chart: Chart, frame: Frame) -> Array:
    """(n,) what to add to the log of the mean weight to get log ∫ exp(−energy) du."""
    return _log_volume(frame) - energy(evaluate(chart, frame.mode))
