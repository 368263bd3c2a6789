"""Equal sums for the vertices, where free totals leave their sizes unknown."""

import numpy as np

from bhmix.inference.em import totals
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.stages.score_fit import ScoreFit

EQUAL_SUMS = (
    "The observations' totals vary freely, so the vertices' sizes cannot be known. They were given "
    "equal sums, and the proportions are shares of the total."
)


def _note(freedom: float, sd: float) -> list[str]:
    if freedom == 1:
        return [EQUAL_SUMS]
    if not freedom and sd < totals.STEADY[1]:
        return []
    reading = "That was taken for a brightness, so the vertices keep sizes of their own."
    if freedom:
        reading = (
            "They may be a brightness, or may be free. The proportions lie between those two "
            "readings, and the intervals allow for both."
        )
    return [f"The totals vary by {sd:.0%}. {reading} Set totals='free' for shares of each total."]


def with_equal_sums(problem: UnmixingProblem, found: ScoreFit, freedom: float | None) -> ScoreFit:
    """As far as the totals are free. If that `freedom` is still open, the fit decides it."""
    params, scores = found.run.params, found.on_scores.observations.scores
    if params.brightness_sd is None or problem.is_anchored:
        return found
    if problem.totals == "auto" and (problem.mixing.takes_angles or not problem.is_nonnegative):
        return found  # their sums mean nothing
    amounts = scores @ np.linalg.pinv(params.vertices).T
    if freedom is None:
        freedom = totals.freedom(problem.totals, params.brightness_sd, amounts)
    found = found._replace(notes=found.notes + _note(freedom, params.brightness_sd))
    if not freedom:
        return found
    curves = found.encoder.components.expand(params.vertices.T)
    values = curves if problem.mixing.takes_angles else problem.mixing.restore(curves)
    sums = np.abs(values) @ problem.training.exposure
    weights = found.on_scores.weights
    sizes = np.average(amounts @ sums, weights=weights) / sums
    sd = np.sqrt(np.average((amounts @ sizes**-freedom - 1) ** 2, weights=weights))
    sd = max(float(sd), params.brightness_sd, freedom * totals.FREE_SD)
    params = params._replace(vertices=params.vertices * sizes**freedom, brightness_sd=sd)
    draws = found.parameter_draws.toward_equal_sums(sums, sizes, freedom)
    return found._replace(run=found.run.at(params), parameter_draws=draws)
