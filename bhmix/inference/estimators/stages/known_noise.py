"""The variance law and the totals under known sources: how EM starts, and which law it keeps."""

import functools
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from bhmix.compute.devices import MOST_VERTICES
from bhmix.compute.ramp import ramp
from bhmix.inference.em import (
    errors_in_variables,
    hull,
    reference_error,
    totals,
    variance_components,
    weighted,
)
from bhmix.inference.em.loop import Loop, Run
from bhmix.inference.em.variance_components import VarianceSpecification
from bhmix.inference.em.weighted import WeightedProblem, WeightedState
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.stages import starting_weights
from bhmix.inference.posterior import irls
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.counts import are_whole
from bhmix.models.likelihoods.variance_law import TERMS, VarianceLaw
from bhmix.models.sources import SourceCurves

_EXCESS = (1.0, 3.0)  # of the squared distances outside the hull, in their standard deviations


class KnownNoise(NamedTuple):
    curves: np.ndarray  # (m, band) of the sources, as they were given
    data: Measurements
    run: Run[WeightedState]
    sound: np.ndarray  # (n,) False for gross outliers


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


def _excess_outside_hull(squares: np.ndarray) -> float:
    """The standard score of the χ² of those rows that lie outside the sources' convex hull."""
    outside = squares[squares > 1e-6]
    return float((outside.sum() - len(outside)) / np.sqrt(2 * max(len(outside), 1)))


def _capped(specification: VarianceSpecification, start: WeightedState) -> VarianceSpecification:
    """With no band to spare, a stated noise may grow only as far as rows outside the hull ask.

    Otherwise rows that crowd near one source would pass for more noise.
    """
    sources, law, fit, *_ = start
    is_stated = len(law.used) > 1 and sources.total_sd == 0 and not len(sources.ignored)
    if not (specification.most and is_stated):
        return specification
    sound = slice(None) if specification.sound is None else specification.sound
    share = ramp(_excess_outside_hull(hull.misfits(sources, fit, True)[sound]), *_EXCESS)
    most = {
        name: limit**share * law.weight(name) ** (1 - share)
        for name, limit in specification.most.items()
    }
    return specification._replace(most=most)


def _has_shared_error(state: WeightedState) -> bool:
    """Whether more of the misfit follows the amounts than exact sources leave.

    A fit that keeps its amounts positive leaves a little, which many rows tell from chance.
    """
    own = 1 - variance_components.share_of_shared_misfit(state.sources, state.fit)
    return bool(state.law.weight("reference")) and own < reference_error.OWN_SHARE[1]


def _simplified(
    problem: WeightedProblem, run: Run[WeightedState], loop: Loop
) -> Run[WeightedState]:
    """With one variance for all observations, if the BIC prefers that. They then share a design."""
    (sources, law, fit, *_), first = run.params, problem.specification.first
    is_plain = first.used in (["even"], ["even", "reference"]) and np.isinf(law.value_dof)
    if not is_plain or law.used == ["even"]:
        return run
    if problem.specification.steep_terms and _has_shared_error(run.params):
        return run
    residuals = variance_components.residuals_of(problem.data, sources, fit)
    if variance_components.gain_over_even(residuals, law) > np.log(2 + residuals.dof.sum()):
        return run
    level = np.median(fit.variance / law.even / law.by_band)
    start = run.params._replace(law=law._replace(weights=level * (np.array(TERMS) == "even")))
    specification = problem.specification._replace(
        terms=["even"], value_tails=False, steep_terms=None
    )
    return loop.run(weighted.updates(problem._replace(specification=specification), start)).after(
        run
    )


def _first_state(data: Measurements, sources: SourceCurves, law: VarianceLaw) -> WeightedState:
    fit = irls.irls_step(data, sources, law, irls.initial_fit(data, sources, law))
    return WeightedState(sources, law, fit)


def _with_no_band_to_spare(
    data: Measurements, free: SourceCurves, specification: VarianceSpecification
) -> SourceCurves:
    """Totals of 1, unless those fail under the most noise that is allowed and free ones do not.

    Values of both signs, such as δ values, have no unit in which a total could be other than 1.
    """
    if (free.curves < 0).any():
        return totals.fixed(free)
    first, most = specification.first, specification.most
    noisiest = first._replace(weights=np.array([most.get(name, 0.0) for name in TERMS]))
    fit = irls.initial_fit(data, totals.fixed(free), noisiest)
    scaled = first._replace(weights=noisiest.weights, even=first.even * free.total**2)
    is_cone = np.median(hull.misfits(free, irls.initial_fit(data, free, scaled), False)) < 1
    return free if is_cone and totals.must_vary(free, fit, True) else totals.fixed(free)


def _given_sources(problem: UnmixingProblem, free: SourceCurves) -> SourceCurves:
    """With what is known of them beyond their curves."""
    known, exposure = problem.known, problem.training.exposure
    sources = free._replace(concentration=known.concentration)
    if known.error_sd is None:
        return sources
    slope = problem.mixing.tangent(free.curves, known.values, exposure).slope
    return sources._replace(error_sd=known.error_sd / slope)


def estimate_noise(problem: UnmixingProblem, rows: np.ndarray) -> KnownNoise:
    """EM on the `rows`, with the sources frozen.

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
    specification = starting_weights.allowing_for_reference_error(problem, specification, len(rows))
    law = specification.first
    _check_distinct(problem, curves, law.even)
    data = starting_weights.measured(problem, rows, law)
    sources = _given_sources(problem, starting_weights.with_free_totals(curves, data, law))
    is_open = problem.totals == "auto" and not mixing.is_closed
    if problem.totals == "fixed":
        sources = totals.fixed(sources)
    elif is_open and spare < 1:
        sources, is_open = _with_no_band_to_spare(data, sources, specification), False
    if spare < 1 and not mixing.is_closed:  # no residual will bring the noise to the data's unit
        law = law._replace(even=law.even * sources.total**2)
        specification = specification._replace(first=law)
    start, correction, sound = _first_state(data, sources, law), None, np.ones(len(rows), bool)
    if problem.has_tracers and not is_counts:
        is_fixed = bool(sources.total_sd == 0)
        sound = hull.are_sound(hull.misfits(sources, start.fit, is_fixed), spare + is_fixed)
        specification = specification._replace(sound=sound)
    if is_counted:
        error = smoothed / exposure / mixing.tangent(curves, smoothed, exposure).slope ** 2
        correction = functools.partial(
            errors_in_variables.update_sources, curves, error, mixing.is_closed
        )
    on_values = WeightedProblem(data, _capped(specification, start), correction, is_open)
    loop = problem.search(problem.m).loop
    run = loop.run(weighted.updates(on_values, start))
    # Recipes show how the totals vary, and an image always has some shade.
    may_be_fixed = is_open and problem.training.recipes is None and not problem.training.is_image
    if may_be_fixed and not totals.must_vary(
        run.params.sources, run.params.fit, problem.has_tracers
    ):
        on_values = on_values._replace(learns_totals=False)
        start = _first_state(data, totals.fixed(run.params.sources), run.params.law)
        run = loop.run(weighted.updates(on_values, start)).after(run)
    return KnownNoise(curves, data, _simplified(on_values, run, loop), sound)
