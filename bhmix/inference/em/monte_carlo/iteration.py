"""One iteration of Monte Carlo EM with a scoring step, for NumPy or for a compiled loop."""

from typing import NamedTuple

import numpy as np

from bhmix.compute.backend import Array, xp
from bhmix.inference.em.monte_carlo import endpoint, estep, mstep, recipes, scoring
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.samplers.base import Sampler
from bhmix.models.params import Parameters
from bhmix.models.reduced import Reduced, reduce

_FURTHEST = 3.0  # times a coordinate's usual limit


class Carry(NamedTuple):
    """What one iteration hands to the next."""

    params: Parameters
    chains: estep.Chains
    curvature: Array  # averaged over the last few iterations
    step: Array  # the last one, or zeros
    rate: Array  # the share of the Newton step that is taken
    reach: Array  # of each coordinate in one step, over its usual limit


class Outcome(NamedTuple):
    """What the stopping rules need of an iteration."""

    params: Parameters  # where it ended
    gradient: Array  # where it began, or None after a plain M-step
    curvature: Array
    gap: Array  # between the data and the faces


def begin(problem: ScoreProblem, params: Parameters, sampler: Sampler, seed: np.ndarray) -> Carry:
    """Warmed-up chains, and no curvature yet."""
    chains = estep.start(reduce(params, problem.observations), sampler, seed)
    size = scoring.size(problem, params)
    return Carry(
        params, chains, np.zeros((size, size)), np.zeros(size), np.float64(0.7), np.ones(size)
    )


def _expect(
    problem: ScoreProblem, sampler: Sampler, carry: Carry
) -> tuple[Reduced, estep.Chains, estep.Expectations]:
    reduced = reduce(carry.params, problem.observations)
    chains, expected = estep.step(reduced, sampler, carry.chains)
    return reduced, chains, recipes.substitute(problem, reduced, chains.rows.ravel(), expected)


def plain(problem: ScoreProblem, sampler: Sampler, carry: Carry) -> tuple[Carry, Outcome]:
    """An E-step, and the M-step of every block."""
    _, chains, expected = _expect(problem, sampler, carry)
    params = mstep.maximise_for(sampler, problem, carry.params, chains.rows.ravel(), expected)
    return carry._replace(params=params, chains=chains), Outcome(params, None, None, 0.0)


def _adapt(rate: Array, slope: Array, curvature: Array, previous: Array) -> Array:
    """The next learning rate: higher if the steps keep their direction, and lower if not."""
    sizes = (slope @ xp.linalg.solve(curvature, slope)) * (previous @ curvature @ previous)
    cosine = slope @ previous / xp.sqrt(sizes + 1e-300)
    return xp.where(previous.any(), xp.clip(rate * xp.exp(0.5 * (cosine + 0.2)), 0.05, 2.0), rate)


def accelerated(problem: ScoreProblem, sampler: Sampler, carry: Carry) -> tuple[Carry, Outcome]:
    """An E-step, the M-step where that is quick to converge, and a scoring step elsewhere."""
    params, n, m = carry.params, len(problem.weights), carry.params.vertices.shape[1]
    reduced, chains, expected = _expect(problem, sampler, carry)
    rows = chains.rows.ravel()
    scores = scoring.observation_gradients(problem, params, reduced, rows, expected)
    gradient, latest = scoring.gradient_and_curvature(problem, params, scores)
    latest = scoring.regularise(latest, n)
    curvature = xp.where(carry.curvature.any(), (carry.curvature + latest) / 2, latest)
    rate = _adapt(carry.rate, gradient, curvature, carry.step)
    step = scoring.newton_step(rate * gradient, curvature, carry.reach, problem, m)
    # A coordinate that keeps its direction is in a long valley, and may go further each time.
    turn = step * carry.step
    reach = xp.clip(carry.reach * xp.where(turn > 0, 1.3, xp.where(turn < 0, 0.8, 1)), 1, _FURTHEST)

    quick = [name for name in mstep.blocks(problem, params) if name in ("noise", "vertices")]
    kept = scoring.keep_fast_part(
        params, mstep.maximise_for(sampler, problem, params, rows, expected, quick)
    )
    moved = scoring.apply_step(kept, scoring.unpack(step, problem, m), problem.max_variance)
    lift = xp.maximum(problem.noise_floor / xp.diag(moved.noise.cov).min(), 1)
    moved = moved._replace(noise=moved.noise.scaled(lift))
    outcome = Outcome(moved, gradient, curvature, endpoint.gaps(params, expected, n).mean())
    return Carry(moved, chains, curvature, step, rate, reach), outcome
