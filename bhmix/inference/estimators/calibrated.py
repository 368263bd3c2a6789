"""Vertices and noise from known recipes, where there are enough to leave some out."""

import numpy as np

from bhmix.compute.devices import seed_words
from bhmix.inference.checks import ensemble, trust
from bhmix.inference.em import calibration, start
from bhmix.inference.em.problem import ScoreProblem
from bhmix.inference.estimators import choices, finishing, posing
from bhmix.inference.estimators.base import FitRecord, UnmixingProblem
from bhmix.inference.estimators.finishing import ScoreFit
from bhmix.inference.estimators.posing import pose
from bhmix.inference.fitted import Model
from bhmix.models.encoder import Encoder
from bhmix.models.noise import Full, Robust
from bhmix.models.priors import IlrNormal

_CALIBRATION_BASIS = 64  # scores beyond the mixtures' own


def _pose(
    problem: UnmixingProblem, encoder: Encoder, m: int
) -> tuple[Encoder, ScoreProblem, calibration.Calibration] | None:
    """The problem in which only the prior is left, if the recipes can give all else."""
    options, d = problem.options, encoder.n_leading
    posing.count_components(problem, encoder, m)  # for its checks
    most = options.n_basis or max(min(encoder.components.rank, d + _CALIBRATION_BASIS), d)
    encoder, on_scores = pose(problem, encoder, min(most, len(encoder.components.curves)))
    if not calibration.is_possible(on_scores):
        return None
    most = len(encoder.components.curves)
    # Known vertices have scores of their own at the end, which must not be cut off.
    fewer = (
        [] if options.n_basis or problem.known.names else [d, d + 2, d + 4, d + 8, d + 16, d + 32]
    )
    found = calibration.calibrate(on_scores, [k for k in fewer if k < most] + [most])
    encoder, on_scores = pose(problem, encoder, len(found.vertices))
    return (
        encoder._replace(dof=np.inf),
        on_scores._replace(
            observations=on_scores.observations._replace(dof=np.inf),
            known=found.vertices,
            noise=Full,
            held_noise=Full(found.noise_cov),
            held_brightness_sd=found.brightness_sd if on_scores.has_brightness else None,
        ),
        found,
    )


def _fit(
    problem: UnmixingProblem,
    encoder: Encoder,
    on_scores: ScoreProblem,
    found: calibration.Calibration,
) -> ScoreFit:
    m, search = problem.m, problem.search(problem.m)
    if problem.options.spread is None and on_scores.prior is IlrNormal:
        on_scores = on_scores._replace(
            spread=1.0
        )  # the vertices are placed, so a wide prior is safe
    run = search.run(search.subsample(on_scores), start.complete(on_scores, found.vertices), 0)
    curves_of = finishing.sample_curves(problem, encoder)
    some, curves = finishing.some_rows(problem, on_scores, curves_of)
    some = some._replace(known=some.known[:, : len(problem.known.names)])
    draws = ensemble.draw_calibrated(
        some, run.params, encoder.components, curves, seed_words(search.seed)
    )
    note = (
        f"Leaving out one of the {found.n_recipes} known recipes at a time, the proportions are "
        f"off by {found.rmse:.2g} (RMSE)."
    )
    tables = {"known_proportions": choices.recipes_table(found)}
    fit = ScoreFit(
        encoder, on_scores, run, draws, tables, [note], trust.unpredictable(found), curves_of
    )
    return finishing.with_prior(problem, fit, m)


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord] | None:
    m = problem.m
    if (
        problem.training.recipes is None
        or problem.noise is not Robust
        or problem.options.smoothing != 0
    ):
        return None
    posing.check_size(problem, m)
    posed = _pose(problem, posing.learn_encoder(problem, m), m)
    if posed is None:
        return None
    found = finishing.while_compiling(problem, lambda: _fit(problem, *posed))
    return finishing.finish(problem, found, "calibrated", m)
