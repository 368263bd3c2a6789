"""The ways from a problem to a fitted model: a file for each, behind `base.Estimator`."""

from bhmix.inference.estimators import automatic, blind, calibrated, library, sources, weighted
from bhmix.inference.estimators.base import Estimator, FitRecord, UnmixingProblem
from bhmix.inference.fitted import Model

# Each is asked in turn. The last takes any problem.
ESTIMATORS: tuple[Estimator, ...] = (
    sources.estimate,
    library.estimate,
    weighted.estimate,
    calibrated.estimate,
    blind.estimate,
)


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    problem = automatic.settle(problem)
    model, record = next(filter(None, (estimator(problem) for estimator in ESTIMATORS)))
    return model, record._replace(selection=problem.selection | record.selection)
