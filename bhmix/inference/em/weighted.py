"""EM where each value has a weight of its own, by iteratively reweighted least squares (IRLS).

One iteration serves known sources and blind fits. It updates the variance law by REML, then
whichever of the totals' law and the vertices are learned, and then each observation's amounts under
the working response and the weights that the likelihood gives. Known vertices are frozen.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bhmix.inference.em import totals, variance_components
from bhmix.inference.em.loop import Iteration, relative_change
from bhmix.inference.em.variance_components import VarianceSpecification
from bhmix.inference.posterior import irls
from bhmix.inference.posterior.irls import Solver, WeightedFit, on_the_simplex
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.variance_law import VarianceLaw
from bhmix.models.priors.normal import UNIFORM_VARIANCE
from bhmix.models.sources import SourceCurves

_WINDOW = 4  # iterations, over which the change of the fit is measured


class WeightedState(NamedTuple):
    sources: SourceCurves
    law: VarianceLaw
    fit: WeightedFit
    leverage: np.ndarray | float = 0.0  # (n, band) of each value on the vertices, if they move
    error_cov: np.ndarray | None = None  # (m, m, m) of each true source, as a combination of all
    loading_variances: np.ndarray | None = None  # (m − 1,) of a factor model


class WeightedProblem(NamedTuple):
    """The data, and which parameters are learned."""

    data: Measurements
    specification: VarianceSpecification
    update_vertices: Callable[[WeightedState], WeightedState] | None = None  # None freezes them
    learns_totals: bool = False
    solve: Solver = on_the_simplex  # for the amounts, under their prior
    warm_up: int = 4  # iterations in which only the weights move, from their rough start


def _iteration(problem: WeightedProblem, state: WeightedState, is_warm: bool) -> WeightedState:
    """The M-steps of the variance law, the totals and the vertices, and then one E-step."""
    data, (sources, law, fit, leverage, *_) = problem.data, state
    residuals = variance_components.residuals_of(data, sources, fit, leverage)
    law = variance_components.update_variance_law(
        data, sources, law, fit, residuals, problem.specification
    )
    if is_warm and problem.learns_totals:
        sources = totals.update_total_law(sources, fit)
    state = state._replace(sources=sources, law=law)
    if is_warm and problem.update_vertices is not None:
        state = problem.update_vertices(state)
    return state._replace(fit=irls.irls_step(data, state.sources, law, state.fit, problem.solve))


def _distance(problem: WeightedProblem, old: WeightedState, new: WeightedState) -> float:
    """How far the fit has moved in its standard errors, or the noise in its log sd if further."""
    before, after = (each.fit.fitted(each.sources) for each in (old, new))
    weight = new.fit.weight * new.fit.precision_scale[:, None]
    n, bands = weight.shape
    size = len(new.sources.columns) * (n + bands * (problem.update_vertices is not None))
    noise = np.log(new.fit.variance / old.fit.variance)[problem.data.measured] / 2
    return float(np.sqrt(max(np.sum(weight * (after - before) ** 2) / size, np.mean(noise**2))))


def updates(
    problem: WeightedProblem, state: WeightedState
) -> Iterator[tuple[WeightedState, Iteration]]:
    """The state after each iteration, and how far the last few have moved it."""
    recent = deque([state], maxlen=_WINDOW + 1)
    for count in itertools.count():
        recent.append(_iteration(problem, recent[-1], count >= problem.warm_up))
        old, new = recent[-2], recent[-1]
        is_early = count + 1 < problem.warm_up + _WINDOW
        row = Iteration(
            change=relative_change(old.sources.curves, new.sources.curves),
            criterion=np.nan if is_early else _distance(problem, recent[0], new),
            noise_variance=float(new.fit.variance.mean()),
            ilr_variance=UNIFORM_VARIANCE,
        )
        yield new, row
