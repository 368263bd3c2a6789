"""Equal sums for the vertices, where free totals leave their sizes unknown."""

import numpy as np

from bhmix.inference.em import totals
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.stages.score_fit import ScoreFit

EQUAL_SUMS = (
    "The observations' totals vary freely, so the vertices' sizes cannot be known. They were given "
    "equal sums, and the proportions are shares of the total."
)


def note_on_totals(freedom: float, sd: float) -> list[str]:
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


def with_equal_sums(problem: UnmixingProblem, found: ScoreFit, may_be_free: bool) -> ScoreFit:
    """As far as the totals are free, unless they are already known not to be."""
    params, scores = found.run.params, found.on_scores.observations.scores
    if params.brightness_sd is None or problem.is_anchored:
        return found
    if problem.totals == "auto" and (problem.mixing.takes_angles or not problem.is_nonnegative):
        return found  # their sums mean nothing
    amounts = scores @ np.linalg.pinv(params.vertices).T
    freedom = may_be_free * totals.freedom(problem.totals, params.brightness_sd, amounts)
    found = found._replace(notes=found.notes + note_on_totals(freedom, params.brightness_sd))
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
    own = sizes * sums / np.abs(sums + sums @ found.parameter_draws.steps.shift)
    draws = found.parameter_draws.rescaled(sizes, own, freedom)
    return found._replace(run=found.run.at(params), parameter_draws=draws)
