"""A fit on principal component scores, and the steps after EM: its errors, and a richer prior."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from bhmix.compute.devices import seed_words
from bhmix.compute.rows import SOME_ROWS
from bhmix.inference.em.loop import Run
from bhmix.inference.em.monte_carlo import precompile, start
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.samplers import SAMPLERS
from bhmix.inference.selection import clusters, prior_choice
from bhmix.inference.uncertainty import sandwich
from bhmix.inference.uncertainty.parameter_draws import ParameterDraws
from bhmix.models.encoder import Encoder
from bhmix.models.params import Parameters
from bhmix.models.priors import PRIORS, Clusters

Result = TypeVar("Result")
CurvesOf = Callable[[np.ndarray], np.ndarray]  # the whole curves of some rows of a problem


class ScoreFit(NamedTuple):
    encoder: Encoder
    on_scores: ScoreProblem
    run: Run[Parameters]
    parameter_draws: ParameterDraws
    tables: dict[str, xr.Dataset]
    notes: list[str]
    warnings: list[str]
    curves_of: CurvesOf


def in_order(params: Parameters, encoder: Encoder, n_known: int) -> Parameters:
    """Known vertices first, and the others by their centre of mass along the grid."""
    grid, mixing = encoder.components.grid, encoder.mixing
    curves = encoder.components.expand(params.vertices.T)
    masses = np.abs(mixing.restore(curves) if mixing.is_closed else curves)
    centres = grid.integrate(masses * grid.axis) / grid.integrate(masses)
    return params.reordered(np.append(np.arange(n_known), n_known + np.argsort(centres[n_known:])))


def sample_curves(problem: UnmixingProblem, encoder: Encoder) -> CurvesOf:
    return lambda rows: encoder.curves(problem.training.sample.values[rows])


def some_rows(
    problem: UnmixingProblem, on_scores: ScoreProblem, curves_of: CurvesOf
) -> tuple[ScoreProblem, np.ndarray]:
    """Rows to measure the estimate's error on, and their curves."""
    rng = np.random.default_rng(problem.options.seed)
    rows, weights = start.importance_sample_rows(on_scores, 2 * SOME_ROWS, problem.m, rng)
    return on_scores.take(rows, weights), curves_of(rows)


def draw_parameters(
    problem: UnmixingProblem,
    encoder: Encoder,
    on_scores: ScoreProblem,
    params: Parameters,
    curves_of: CurvesOf,
) -> ParameterDraws:
    """Sandwich and bootstrap draws of the vertices, from a sample of the rows."""
    some, curves = some_rows(problem, on_scores, curves_of)
    seed = seed_words(problem.options.seed)
    return sandwich.draw_sandwich(some, params, encoder.components, curves, SAMPLERS["hmc"], seed)


def with_prior(problem: UnmixingProblem, found: ScoreFit, m: int) -> ScoreFit:
    """Go on from the plain prior's fit to that of the prior which was asked for."""
    name, search, tables = problem.options.prior, problem.search(m), dict(found.tables)
    on_scores, params = found.on_scores, found.run.params
    if name == "auto":
        tables["prior"] = prior_choice.prior_table(
            comparison := prior_choice.compare(on_scores, params, search)
        )
        name = comparison.choice
    if name == "sparse":
        on_scores, params, _ = prior_choice.as_sparse(on_scores, params, search)
    elif name == "mixture":
        count = problem.options.n_clusters
        on_scores, params, trials = prior_choice.as_clusters(on_scores, params, search, count)
        tables |= {} if count else {"n_clusters": clusters.clusters_table(trials)}
    else:
        return found._replace(tables=tables)
    run = search.run(search.subsample(on_scores, search.rows), params, prior_choice.STREAM)
    if isinstance(prior := run.params.prior, Clusters):
        run = run.at(run.params._replace(prior=prior.heaviest_first()))
    if on_scores.known.shape[1] == m:  # the vertices stay, and so does their error
        return found._replace(run=run.given(found.run), tables=tables)
    draws = draw_parameters(problem, found.encoder, on_scores, run.params, found.curves_of)
    return found._replace(run=run.after(found.run), parameter_draws=draws, tables=tables)


def while_compiling(problem: UnmixingProblem, work: Callable[[], Result]) -> Result:
    """Do `work` while the problem's programs are compiled."""
    prior, sampler = PRIORS[problem.options.plain_prior], SAMPLERS[problem.options.sampler]
    return precompile.while_compiling(
        work, problem.n, problem.m, prior, not problem.mixing.is_closed, sampler
    )
