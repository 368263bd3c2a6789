"""Importance sampling from a Student's t on each observation's frame, mixed with the prior.

The prior's share bounds the weights where the posterior reaches far beyond the frame, as it does
under heavy-tailed noise.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from bhmix.compute.small import solve_upper, total
from bhmix.inference.samplers.base import BLOCK, ChainState, DrawBlock, Target, Whitening
from bhmix.inference.samplers.random_streams import draw_uniform, to_normal

_DOF = 4  # twice a whole number, so that its chi-square is a sum of exponentials
_WIDTH = 1.1  # of the proposal, so that its tails cover the posterior's
_PRIOR_SHARE = 0.15  # a defensive mixture, which bounds the weights (Hesterberg, 1995)


def _log_volume(whitening: Whitening) -> Array:
    """(n,) minus the log density of the t at the mode."""
    d = len(whitening.mode)
    volume = math.lgamma(_DOF / 2) - math.lgamma((_DOF + d) / 2)
    log_det = jnp.log(jnp.diagonal(whitening.factor)).sum(axis=-1)
    return volume + 0.5 * d * math.log(_DOF * math.pi * _WIDTH**2) + log_det


@jax.jit
def advance(
    target: Target, whitening: Whitening, state: ChainState, warmup: int
) -> tuple[ChainState, DrawBlock]:
    """The weights are the ratio of posterior to proposal, in the unit that `log_unit` gives."""
    d = len(state.position)
    streams, uniforms = draw_uniform(state.streams, (BLOCK, d + _DOF // 2 + 1))
    lowest, volume = target.energy_and_log_defensive(whitening.mode)[0], _log_volume(whitening)

    def propose(uniform: Array) -> DrawBlock:
        normal, chi_square = to_normal(uniform[:d]), -2 * total(jnp.log(uniform[d:-1]))
        near = whitening.place(_WIDTH * normal * jnp.sqrt(_DOF / chi_square))
        u = jnp.where(uniform[-1] < _PRIOR_SHARE, target.draw_defensive(normal), near)
        energy, log_defensive = target.energy_and_log_defensive(u)
        t = solve_upper(whitening.factor, u - whitening.mode) / _WIDTH
        log_t = -0.5 * (_DOF + d) * jnp.log1p(total(t * t) / _DOF)
        log_proposal = jnp.logaddexp(
            log_t + math.log(1 - _PRIOR_SHARE), volume + log_defensive + math.log(_PRIOR_SHARE)
        )
        log_weight = lowest - energy - log_proposal
        return DrawBlock(u, jnp.exp(jnp.minimum(log_weight, 40.0)), {"lp": -energy})

    return state._replace(streams=streams), jax.lax.map(propose, uniforms)


def log_unit(target: Target, whitening: Whitening) -> Array:
    """(n,) what to add to the log of the mean weight to get log ∫ exp(−energy) du."""
    return _log_volume(whitening) - target.energy_and_log_defensive(whitening.mode)[0]
