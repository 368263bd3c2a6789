"""The variance law and the totals under known sources: how EM starts, and which law it keeps."""

import functools

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import pdist, squareform

from bhmix.compute.devices import MOST_VERTICES
from bhmix.compute.ramp import ramp
from bhmix.inference.em import errors_in_variables, totals, variance_components, weighted
from bhmix.inference.em.loop import Loop, Run
from bhmix.inference.em.variance_components import VarianceSpecification
from bhmix.inference.em.weighted import WeightedProblem, WeightedState
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.stages import starting_weights
from bhmix.inference.posterior import irls
from bhmix.inference.posterior.irls import WeightedFit
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.counts import are_whole
from bhmix.models.sources import Sources

_EXCESS = (1.0, 3.0)  # of the squared distances outside the hull, in their standard deviations


def _check_distinct(problem: UnmixingProblem, curves: np.ndarray, even: np.ndarray) -> None:
    names, white = problem.known.names, curves / np.sqrt(even)
    ignored = np.linalg.qr((problem.mixing.ignored() / np.sqrt(even)).T)[0]
    white = white - white @ ignored @ ignored.T
    same = np.argwhere(np.triu(squareform(pdist(white) < 1e-6)))
    if len(same):
        raise ValueError(
            f"No band tells {names[same[0, 0]]!r} from {names[same[0, 1]]!r}: one known vertex "
            "repeats the other. Merge them, or add a band in which they differ."
        )
    is_roomy = len(names) <= min(white.shape[1] / 2, MOST_VERTICES)
    if is_roomy and np.linalg.matrix_rank(white[1:] - white[0], rtol=1e-6) < len(names) - 1:
        raise ValueError("A known vertex repeats another, or is a mixture of others. Remove it.")


def _excess_outside_hull(sources: Sources, fit: WeightedFit) -> float:
    """The standard score of the χ² of those rows that lie outside the sources' convex hull."""
    squares = []
    for response, root in zip(fit.response, np.sqrt(fit.weight), strict=True):
        offsets = ((sources.curves - response) * root).T
        stiff = 1e4 * (1 + np.abs(offsets).max())  # holds the sum at 1
        design = np.vstack([offsets, np.full(len(sources.curves), stiff)])
        squares.append(nnls(design, np.append(0 * response, stiff))[1] ** 2)
    outside = [square for square in squares if square > 1e-6]
    return (sum(outside) - len(outside)) / np.sqrt(2 * max(len(outside), 1))


def _capped(specification: VarianceSpecification, start: WeightedState) -> VarianceSpecification:
    """With no band to spare, a stated noise may grow only as far as rows outside the hull ask.

    Otherwise rows that crowd near one source would pass for more noise.
    """
    sources, law, fit, *_ = start
    is_stated = len(law.used) > 1 and sources.total_sd == 0 and not len(sources.ignored)
    if not (specification.most and is_stated):
        return specification
    share = ramp(_excess_outside_hull(sources, fit), *_EXCESS)
    most = {
        name: limit**share * law.weight(name) ** (1 - share)
        for name, limit in specification.most.items()
    }
    return specification._replace(most=most)


def _simplified(
    problem: WeightedProblem, run: Run[WeightedState], loop: Loop
) -> Run[WeightedState]:
    """With one variance for all observations, if the BIC prefers that. They then share a design."""
    (sources, law, fit, *_), first = run.params, problem.specification.first
    if first.used != ["even"] or law.used == ["even"] or np.isfinite(law.value_dof):
        return run
    residuals = variance_components.residuals_of(problem.data, sources, fit)
    if variance_components.gain_over_even(residuals, law) > np.log(2 + residuals.dof.sum()):
        return run
    level = np.median(fit.variance / law.even / law.by_band)
    start = run.params._replace(law=law._replace(weights=level * (first.weights > 0)))
    specification = problem.specification._replace(terms=["even"], value_tails=False)
    return loop.run(weighted.updates(problem._replace(specification=specification), start)).after(
        run
    )


def estimate_noise(
    problem: UnmixingProblem, rows: np.ndarray
) -> tuple[np.ndarray, Measurements, Run[WeightedState]]:
    """The sources' curves, the `rows` that are fitted, and EM's run with those sources frozen.

    Sources that were counted have Poisson errors of their own, and the data correct them.
    """
    mixing, values, exposure = problem.mixing, problem.known.values, problem.training.exposure
    is_counts = problem.options.noise == "counts"
    is_counted = is_counts and are_whole(values * exposure) and problem.m <= MOST_VERTICES
    # A counted source has zeros by chance, and half a count is its likeliest truth.
    smoothed = values + 0.5 / exposure if is_counted else values
    curves = mixing.whole_curves(smoothed if mixing.is_closed else values)
    spare = len(exposure) - problem.m - len(mixing.ignored())
    specification = starting_weights.variance_specification(problem, curves, spare)
    law = specification.first
    _check_distinct(problem, curves, law.even)
    data = starting_weights.measured(problem, rows, law)
    sources = totals.initial(problem.totals, starting_weights.with_free_totals(curves, data, law))
    fit = irls.irls_step(data, sources, law, irls.initial_fit(data, sources, law))
    start, correction = WeightedState(sources, law, fit), None
    if is_counted:
        error = smoothed / exposure / mixing.tangent(curves, smoothed, exposure).slope ** 2
        correction = functools.partial(
            errors_in_variables.update_sources, curves, error, mixing.is_closed
        )
    learns_totals = problem.totals == "auto" and bool(sources.total_sd)
    on_values = WeightedProblem(data, _capped(specification, start), correction, learns_totals)
    loop = problem.search(problem.m).loop
    return curves, data, _simplified(on_values, loop.run(weighted.updates(on_values, start)), loop)
