"""The ways from a problem to a fitted model: a file for each, behind `base.Estimator`."""

from dataclasses import replace

from bhmix.inference.estimators import (
    aligning,
    automatic,
    blind,
    calibrated,
    library,
    sources,
    weighted,
)
from bhmix.inference.estimators.base import Estimator, FitRecord, UnmixingProblem
from bhmix.inference.fitted import Model

# Each is asked in turn. The last takes any problem.
ESTIMATORS: tuple[Estimator, ...] = (
    calibrated.estimate,
    sources.estimate,
    library.estimate,
    weighted.estimate,
    blind.estimate,
)


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    alignment, doubts = None, list[str]()
    if problem.options.shift:
        problem, alignment, doubts = aligning.aligned(problem)
    problem = automatic.settle(problem)
    model, record = next(filter(None, (estimator(problem) for estimator in ESTIMATORS)))
    model = replace(model, encoder=model.encoder._replace(alignment=alignment))
    selection = problem.selection | record.selection
    return model, record._replace(selection=selection, doubts=doubts + record.doubts)
