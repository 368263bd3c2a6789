"""The ways from a problem to a fitted model: a file for each kind of problem."""

from collections.abc import Callable
from dataclasses import replace

from bhmix.inference.estimators import blind, calibrated, known_sources, library, weighted_blind
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.record import FitRecord
from bhmix.inference.estimators.stages import automatic, registration
from bhmix.inference.fitted import Model


def choose_estimator(
    problem: UnmixingProblem,
) -> Callable[[UnmixingProblem], tuple[Model, FitRecord]]:
    """By what is known: recipes, all the sources, a library, each value's noise, or nothing.

    Known sources with an option that only scores have, such as `smoothing`, go to `blind` frozen.
    """
    if calibrated.applies(problem):
        return calibrated.estimate
    if problem.fits_known_sources_by_irls:
        return known_sources.estimate
    if problem.library is not None:
        return library.estimate
    return weighted_blind.estimate if problem.has_noise_by_value else blind.estimate


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    """Aligns the observations, chooses α and m if they are open, and fits the model."""
    alignment, warnings = None, list[str]()
    if problem.options.shift:
        problem, alignment, warnings = registration.aligned(problem)
    problem = automatic.settle(problem)
    model, record = choose_estimator(problem)(problem)
    model = replace(model, encoder=model.encoder._replace(alignment=alignment))
    has_shade = problem.known.has_shade or (
        problem.library is not None and len(problem.library.shade)
    )
    model = replace(model, maps_brightness=not (problem.mixing.is_closed or has_shade))
    notes = record.notes
    if problem.options.method != "paper":
        notes = notes + problem.note_unused("only method='paper' draws batches", "batch_per")
    return model, record._replace(
        selection=problem.selection | record.selection,
        warnings=warnings + record.warnings,
        notes=notes,
    )
