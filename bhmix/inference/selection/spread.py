"""Choosing the spread, the paper's λ_tr, from the misfit that a predictive check finds.

The rule is empirical. Its constants follow from no model, and the ablation shows what it is worth.
"""

import numpy as np

from bhmix.compute.rows import SOME_ROWS
from bhmix.inference.em.monte_carlo import multistart
from bhmix.inference.em.monte_carlo.multistart import Search
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.selection import predictive
from bhmix.models.params import Parameters

_WIDEST_SPREAD = 1.0  # the paper's own value
_MISFIT_UNIT = 0.09  # the divergence that calls for a spread of 1


def least_spread(problem: ScoreProblem) -> float:
    """As much as a few observations near each vertex would add, so it fades as n grows."""
    return min(10 / problem.weights.sum(), 1.0)


def divergence(problem: ScoreProblem, params: Parameters, seed: int) -> float:
    """Between the data and data simulated from the fit."""
    rng, n = np.random.default_rng(seed), len(problem.weights)
    # Resampled by weight, so that rare materials are as rare as they are in the scene.
    rows = rng.choice(n, 2 * SOME_ROWS, p=problem.weights / problem.weights.sum())
    if np.ptp(problem.weights) == 0:
        rows = rng.permutation(n)[: 2 * SOME_ROWS]
    return predictive.divergence(*predictive.compare(params, problem.observations.take(rows), rng))


def _probing(problem: ScoreProblem, search: Search) -> ScoreProblem:
    spread = max(least_spread(problem), 0.02)
    return search._replace(seed=0).restart_rows(problem._replace(spread=spread))


def choose_spread(
    problem: ScoreProblem, search: Search, given: Parameters | None
) -> tuple[float, Parameters]:
    """A spread that grows with the model's misfit, and the probing fit that measured it.

    The likelihood places vertices beyond the data by the shape of the ilr-normal. That is right
    when the shape is right. The worse it fits, the closer the vertices should stay to the data.
    """
    least, small = least_spread(problem), _probing(problem, search)
    search = search._replace(seed=0)  # the model must not depend on the user's seed
    probe = search.explore(small, given or search.start(small), 0).params
    # Where the data reach the faces, they hold the simplex open, and more spread costs nothing.
    harmless = min(0.004 * probe.prior.variance**2, 0.15)
    spread = min(
        max(least, harmless) + (divergence(problem, probe, search.seed) / _MISFIT_UNIT) ** 2,
        _WIDEST_SPREAD,
    )
    return float(f"{spread:.2g}"), probe


def is_superseded(
    problem: ScoreProblem, search: Search, probe: Parameters, found: Parameters
) -> bool:
    """Whether the `probe` was at a poorer optimum than the restarts `found`, by its own objective.

    Its misfit was then its start's, and says nothing of the model.
    """
    small = _probing(problem, search)
    gains = multistart.objectives(small, found) - multistart.objectives(small, probe)
    return bool(gains @ small.weights > 0)
