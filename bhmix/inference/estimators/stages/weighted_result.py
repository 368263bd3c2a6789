"""From a fit with a weight for each value to the model that unmixes new rows."""

import numpy as np

from bhmix.inference.diagnostics import missing_material
from bhmix.inference.diagnostics.missing_material import Leftover
from bhmix.inference.em import totals
from bhmix.inference.em.monte_carlo.problem import WIDEST_BRIGHTNESS_SD
from bhmix.inference.em.weighted import WeightedState
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.fitted import WeightedModel
from bhmix.inference.posterior.irls import WeightedFit, weighted_gram
from bhmix.inference.uncertainty.parameter_draws import ParameterDraws
from bhmix.models.encoder import Encoder
from bhmix.models.likelihoods import Full
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.params import Parameters
from bhmix.models.priors import Prior
from bhmix.models.sources import SourceCurves
from bhmix.space.components import decompose

_SHOWN = 0.05  # the relative sd beyond counting noise from which it is named


def assemble(
    problem: UnmixingProblem,
    curves: np.ndarray,
    state: WeightedState,
    prior: Prior,
    parameter_draws: ParameterDraws,
) -> WeightedModel:
    """The model of the vertices `curves`, with scores that span them for `Fit.params`."""
    (sources, law, fit, *_), mixing = state, problem.mixing
    grid = mixing.grid
    flat = curves - mixing.baseline_of(curves)
    own = decompose(flat, grid, closed=mixing.is_closed)
    some = mixing.curves(problem.training.sample.thinned(256).values, None)
    variances = decompose(np.vstack([some, flat]), grid, closed=mixing.is_closed).variances
    components = own.truncate(max(own.rank, 1))._replace(variances=variances)
    projection = components.curves * grid.weights
    usual = np.median(fit.variance, axis=0) * sources.inflation
    cov = (projection * usual) @ projection.T
    sd = None if mixing.is_closed else float(np.hypot(sources.total_sd, sources.total - 1))
    params = Parameters(
        components.project(flat).T,
        Full(cov + 1e-9 * np.diag(np.diag(cov))),
        prior,
        None if sd is None else float(np.clip(sd, totals.FIXED_SD, WIDEST_BRIGHTNESS_SD)),
    )
    k, dof = len(components.curves), float(law.row_dof)
    baselines = curves - components.expand(params.vertices.T)
    return WeightedModel(
        encoder=Encoder(problem.training.bands, mixing, components, k, None, dof),
        params=params,
        parameter_draws=parameter_draws.less(baselines),
        names=problem.vertex_names,
        bands=problem.bands,
        baselines=baselines,
        sources=sources,
        law=law._replace(exposure=law.exposure / problem.training.pooled),
    )


def describe(model: WeightedModel) -> str:
    law, sources, mixing = model.law, model.sources, model.encoder.mixing
    sd = float(sources.total_sd / sources.total) or None
    kind = "counts" if law.is_counts else "noise by value"
    if np.isinf(law.row_dof) and not law.is_counts:
        kind = "normal noise"
    if law.is_counts and law.weight("square") > _SHOWN**2:
        kind += f" that also vary by {law.weight('square') ** 0.5:.0%}"
    if "stated" in law.used:
        kind += f", {law.weight('stated') ** 0.5:.2g} times the stated uncertainty"
    if "spread" in law.used:
        kind += f", {law.weight('spread') ** 0.5:.2g} times the sources' spread"
    if "reference" in law.used:
        kind += ", with an error of the sources"
    if sources.concentration is not None:
        kind += ", weighted by concentration"
    if np.isfinite(law.value_dof):
        kind += ", with heavy tails"
    return f"{mixing.describe(sd)}, {kind}"


def find_missing_material(
    data: Measurements, sources: SourceCurves, fit: WeightedFit
) -> Leftover | None:
    residuals, sources = fit.residuals(sources), fit.usual(sources)
    amounts = fit.amounts.mean[:, : len(sources.curves)]
    weight = data.measured * fit.precision_scale[:, None] / fit.variance
    # Without the bounds on the amounts, so that only what lies off the plane is left.
    gram = weighted_gram(sources.columns, weight)
    information_vector = (weight * residuals) @ sources.columns.T
    free = (np.linalg.pinv(gram, hermitian=True) @ information_vector[..., None])[..., 0]
    misses = (residuals - free @ sources.columns) * data.measured
    return missing_material.find(
        misses, amounts @ sources.curves, weight, amounts, len(sources.columns)
    )
