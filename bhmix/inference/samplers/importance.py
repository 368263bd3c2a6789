"""Defensive importance sampling (Hesterberg, 1995): a Student's t at the mode, and the prior.

The prior's share bounds the weights where the posterior reaches far beyond its Laplace
approximation, as it does under heavy-tailed noise.
"""

import math

from bhmix.compute.backend import Array, for_each, program, xp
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
    log_det = xp.log(xp.diagonal(whitening.factor)).sum(axis=-1)
    return volume + 0.5 * d * math.log(_DOF * math.pi * _WIDTH**2) + log_det


def _propose(
    shared: tuple[Target, Whitening, Array, Array], uniform: Array
) -> tuple[Array, Array, Array]:
    """One point for each observation, its weight and its energy."""
    target, whitening, lowest, volume = shared
    d = len(whitening.mode)
    normal, chi_square = to_normal(uniform[:d]), -2 * total(xp.log(uniform[d:-1]))
    near = whitening.place(_WIDTH * normal * xp.sqrt(_DOF / chi_square))
    u = xp.where(uniform[-1] < _PRIOR_SHARE, target.draw_defensive(normal), near)
    energy, log_defensive = target.energy_and_log_defensive(u)
    t = solve_upper(whitening.factor, u - whitening.mode) / _WIDTH
    log_t = -0.5 * (_DOF + d) * xp.log1p(total(t * t) / _DOF)
    log_proposal = xp.logaddexp(
        log_t + math.log(1 - _PRIOR_SHARE), volume + log_defensive + math.log(_PRIOR_SHARE)
    )
    return u, xp.exp(xp.minimum(lowest - energy - log_proposal, 40.0)), energy


@program
def advance(
    target: Target, whitening: Whitening, state: ChainState, warmup: int
) -> tuple[ChainState, DrawBlock]:
    """A block of weighted points. The mean weight, in its unit, estimates ∫ exp(−energy) du."""
    streams, uniforms = draw_uniform(state.streams, (BLOCK, len(state.position) + _DOF // 2 + 1))
    lowest, volume = target.energy_and_log_defensive(whitening.mode)[0], _log_volume(whitening)
    shared = target, whitening, lowest, volume
    u, weight, energy = for_each(_propose, shared, uniforms)
    stats = {"lp": -energy}
    return state._replace(streams=streams), DrawBlock(u, weight, stats, volume - lowest)
