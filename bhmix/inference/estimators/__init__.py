"""The ways from a problem to a fitted model: a file for each, behind `base.Estimator`."""

from dataclasses import replace

from bhmix.inference.estimators import (
    automatic,
    blind,
    calibrated,
    known_sources,
    library,
    registration,
    weighted_blind,
)
from bhmix.inference.estimators.base import Estimator, FitRecord, UnmixingProblem
from bhmix.inference.fitted import Model

# Each is asked in turn. The last takes any problem.
ESTIMATORS: tuple[Estimator, ...] = (
    calibrated.estimate,
    known_sources.estimate,
    library.estimate,
    weighted_blind.estimate,
    blind.estimate,
)


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    alignment, warnings = None, list[str]()
    if problem.options.shift:
        problem, alignment, warnings = registration.aligned(problem)
    problem = automatic.settle(problem)
    model, record = next(filter(None, (estimator(problem) for estimator in ESTIMATORS)))
    model = replace(model, encoder=model.encoder._replace(alignment=alignment))
    selection = problem.selection | record.selection
    return model, record._replace(selection=selection, warnings=warnings + record.warnings)
