"""Each rule of the fit, and what stands in for it while it is switched off."""

from typing import Any, NamedTuple

import numpy as np

from bhmix.inference.uncertainty.design_effect import DesignEffect

EM, STAGES = "bhmix.inference.em.", "bhmix.inference.estimators.stages."
ESTIMATORS, UNCERTAINTY = "bhmix.inference.estimators.", "bhmix.inference.uncertainty."
SELECTION, POSTERIOR = "bhmix.inference.selection.", "bhmix.inference.posterior."
ROBUST = "bhmix.models.likelihoods.robust."
REGION, VARIANCES = UNCERTAINTY + "feasible_region.", EM + "variance_components."
ON_SCORES = EM + "monte_carlo."
NEVER = (1e9, 2e9)  # the range of a ramp that nothing reaches


class Rule(NamedTuple):
    target: str  # a function or a constant
    off: Any
    watched: str = ""  # a function whose every call counts as a use of the rule


def always(value: Any) -> Any:
    return lambda *arguments, **options: value


def argument(place: int) -> Any:
    return lambda *arguments, **options: arguments[place]


STARTS = {
    "start without the brightness": Rule(ON_SCORES + "start.is_cone", always(False)),
    "second run for a close restart": Rule(
        ON_SCORES + "multistart.RunnerUp.is_within", always(False)
    ),
    "second probe of the spread": Rule(SELECTION + "spread.is_superseded", always(False)),
    "spread from the misfit": Rule(SELECTION + "spread.divergence", always(0.0)),
    "stopping by the drift": Rule(ON_SCORES + "driver._drift", always(np.inf)),
    "curvature of the sizes": Rule(
        ON_SCORES + "scoring._size_information", lambda params, sd, count: np.zeros((count, count))
    ),
    "weights for a dominant material": Rule(ON_SCORES + "reweighting.balance", always(None)),
}
NOISE_ON_SCORES = {
    "white noise of a short table": Rule("bhmix.models.basis.white_variance", always(None)),
    "bounded influence on the basis": Rule(
        ROBUST + "_bounded_influence", lambda curves, grid: np.ones(len(curves))
    ),
    "outliers that are alike": Rule(
        ROBUST + "_clustered_outliers", lambda curves, *_: np.zeros(len(curves), bool)
    ),
    "scales where the noise varies": Rule(ROBUST + "_varies_clearly", always(False)),
    "no scales for variability": Rule(ROBUST + "_varies_clearly", always(True)),
    "heavy tails on scores": Rule(ROBUST + "_fit_dof", always(np.inf)),
}
NOISE_BY_VALUE = {
    "learned variance terms": Rule(VARIANCES + "estimate_variance_weights", argument(2)),
    "a factor for each band": Rule(
        VARIANCES + "estimate_band_factors", lambda residuals, law, shared: law.by_band
    ),
    "heavy tails on each value": Rule(VARIANCES + "estimate_value_dof", always(np.inf)),
    "heavy tails on each row": Rule(VARIANCES + "estimate_row_dof", always(30.0)),
    "one variance by the BIC": Rule(VARIANCES + "gain_over_even", always(np.inf)),
    "cap on a stated noise": Rule(STAGES + "known_noise._excess_outside_hull", always(np.inf)),
    "fixed law for a reference's error": Rule(
        STAGES + "starting_weights.allowing_for_reference_error", argument(1)
    ),
    "outliers set aside": Rule(EM + "hull.are_sound", lambda squares, spare: squares >= 0),
    "correction of counted sources": Rule(STAGES + "known_noise.are_whole", always(False)),
    "sharper weights for many sources": Rule(
        POSTERIOR + "irls._USUALLY_PRESENT", np.inf, STAGES + "known_noise.estimate_noise"
    ),
    "scores for a smooth misfit": Rule(ESTIMATORS + "known_sources._suits_scores", always(False)),
}
TOTALS_AND_PRIORS = {
    "law of the totals": Rule(EM + "totals.update_total_law", argument(0)),
    "totals of 1 first": Rule(EM + "totals.must_vary", always(True)),
    "prior kept where bands cannot tell": Rule(
        UNCERTAINTY + "identification.unseen_shares", lambda sd: 0 * sd
    ),
    "brightness under the prior": Rule(EM + "population._with_brightness_sd", argument(0)),
    "free totals by the variance ratio": Rule(
        EM + "totals._INDEPENDENT", NEVER, STAGES + "ambiguity._factorised"
    ),
    "free totals by unidentified sizes": Rule(
        EM + "totals._UNIDENTIFIED", NEVER, STAGES + "ambiguity._factorised"
    ),
    "sparse prior for very many": Rule(
        ESTIMATORS + "known_sources._with_default_prior", argument(1)
    ),
    "prior of a narrow design": Rule(ESTIMATORS + "calibrated._narrow_prior", always(None)),
    "baseline chosen by recipes": Rule(
        ESTIMATORS + "calibrated._treatments",
        lambda problem: [problem],
        ESTIMATORS + "calibrated._forms",
    ),
}
INTERVALS = {
    "errors that bands share": Rule(
        UNCERTAINTY + "design_effect.estimate_design_effect", always(DesignEffect(1.0, 1.0, 0.0))
    ),
    "faces beyond quiet data": Rule(
        UNCERTAINTY + "sandwich._endpoint_shifts", always(0.0), REGION + "face_openness"
    ),
    "rotational ambiguity": Rule(REGION + "face_openness", lambda bounds: 0 * bounds.cov[0]),
    "faces held by samples": Rule(REGION + "face_openness", lambda bounds: 1 + 0 * bounds.cov[0]),
    "negative vertices": Rule(REGION + "negativity", always(0.0)),
    "zeros in separate stretches": Rule(REGION + "_RUNS", NEVER, REGION + "sample_simplices"),
    "zeros in most bands": Rule(REGION + "_APART", NEVER, REGION + "sample_simplices"),
    "vertices placed by zeros": Rule(
        STAGES + "ambiguity.placed_by_zeros", always(None), STAGES + "ambiguity._factorised"
    ),
}
RULES = STARTS | NOISE_ON_SCORES | NOISE_BY_VALUE | TOTALS_AND_PRIORS | INTERVALS
