"""What fits on scores share: the last prior, the estimate's error, and the model they make."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from bhmix.compute.devices import seed_words
from bhmix.compute.rows import SOME_ROWS, evenly
from bhmix.inference.diagnostics import identifiability, missing_material, outliers
from bhmix.inference.diagnostics.missing_material import Leftover
from bhmix.inference.diagnostics.outliers import Tolerance
from bhmix.inference.em import paper, precompile, start
from bhmix.inference.em.monte_carlo import TOLERANCE, Run
from bhmix.inference.em.problem import ScoreProblem
from bhmix.inference.estimators.base import FitRecord, UnmixingProblem, history_table
from bhmix.inference.fitted import Model, VertexModel
from bhmix.inference.samplers import SAMPLERS
from bhmix.inference.selection import clusters, prior_choice
from bhmix.inference.uncertainty import sandwich
from bhmix.inference.uncertainty.sandwich import ParameterDraws
from bhmix.models.encoder import EncodedRows, Encoder
from bhmix.models.likelihoods.variance_law import Stated
from bhmix.models.mixing import MixingLaw
from bhmix.models.mixing.base import fit_seen
from bhmix.models.params import Parameters
from bhmix.models.priors import PRIORS, Clusters, Dirichlet, name_of
from bhmix.models.reduced import free_proportions
from bhmix.version import versions

_NEGATIVE_NOISE = 0.02  # the sum of the negative values, over that of the positive ones
EQUAL_SUMS = (
    "The observations' totals vary freely, so the vertices' sizes cannot be known. They were given "
    "equal sums, and the proportions are shares of the total."
)
NOT_TESTED = (
    "The recipes anchor the fit, but no correlated noise was learned from them and none was left "
    "out as a test. That needs more different recipes than vertices, with the default noise and no "
    "smoothing."
)

Result = TypeVar("Result")
CurvesOf = Callable[[np.ndarray], np.ndarray]  # the whole curves of some rows of a problem


class ScoreFit(NamedTuple):
    encoder: Encoder
    on_scores: ScoreProblem
    run: Run
    parameter_draws: ParameterDraws
    tables: dict[str, xr.Dataset]
    notes: list[str]
    warnings: list[str]
    curves_of: CurvesOf


def is_nonnegative(problem: UnmixingProblem) -> bool:
    """Whether the data are, so that the vertices must be. A baseline would hide that."""
    mixing, values = problem.mixing, problem.training.sample.thinned(256).values
    if mixing.is_closed or len(mixing.ignored()):
        return False
    curves = np.nan_to_num(mixing.whole_curves(values))
    return bool(-np.minimum(curves, 0).sum() < _NEGATIVE_NOISE * np.maximum(curves, 0).sum())


def free_totals(may_be_shaded: bool) -> float:
    """The totals' relative sd from which they are free. Spectra are shaded, and tracers are not."""
    return 0.4 if may_be_shaded else 0.1


def in_order(params: Parameters, encoder: Encoder, n_known: int) -> Parameters:
    """Known vertices first, and the others by their centre of mass along the grid."""
    grid, mixing = encoder.components.grid, encoder.mixing
    curves = encoder.components.expand(params.vertices.T)
    masses = np.abs(mixing.restore(curves) if mixing.is_closed else curves)
    centres = grid.integrate(masses * grid.axis) / grid.integrate(masses)
    return params.reordered(np.append(np.arange(n_known), n_known + np.argsort(centres[n_known:])))


def sample_curves(problem: UnmixingProblem, encoder: Encoder) -> CurvesOf:
    return lambda rows: encoder.curves(problem.training.sample.values[rows])


def some_rows(
    problem: UnmixingProblem, on_scores: ScoreProblem, curves_of: CurvesOf
) -> tuple[ScoreProblem, np.ndarray]:
    """Rows to measure the estimate's error on, and their curves."""
    rng = np.random.default_rng(problem.options.seed)
    rows, weights = start.importance_sample_rows(on_scores, 2 * SOME_ROWS, problem.m, rng)
    return on_scores.take(rows, weights), curves_of(rows)


def draw_parameters(
    problem: UnmixingProblem,
    encoder: Encoder,
    on_scores: ScoreProblem,
    params: Parameters,
    curves_of: CurvesOf,
) -> ParameterDraws:
    some, curves = some_rows(problem, on_scores, curves_of)
    seed = seed_words(problem.options.seed)
    return sandwich.draw(some, params, encoder.components, curves, SAMPLERS["hmc"], seed)


def with_prior(problem: UnmixingProblem, found: ScoreFit, m: int) -> ScoreFit:
    """From the plain prior's fit to that of the prior which was asked for."""
    name, search, tables = problem.options.prior, problem.search(m), dict(found.tables)
    on_scores, params = found.on_scores, found.run.params
    if name == "auto":
        tables["prior"] = prior_choice.prior_table(
            verdict := prior_choice.compare(on_scores, params, search)
        )
        name = verdict.choice
    if name == "sparse":
        on_scores, params, _ = prior_choice.as_sparse(on_scores, params, search)
    elif name == "mixture":
        count = problem.options.n_clusters
        on_scores, params, trials = prior_choice.as_clusters(on_scores, params, search, count)
        tables |= {} if count else {"n_clusters": clusters.clusters_table(trials)}
    else:
        return found._replace(tables=tables)
    run = search.run(search.subsample(on_scores, search.rows), params, prior_choice.STREAM)
    if isinstance(prior := run.params.prior, Clusters):
        run = run._replace(params=run.params._replace(prior=prior.heaviest_first()))
    if on_scores.known.shape[1] == m:  # the vertices keep their error, and their verdict
        still = np.zeros((len(found.parameter_draws.steps.shift), run.params.prior.size))
        draws = found.parameter_draws._replace(
            steps=found.parameter_draws.steps._replace(prior=still)
        )
        run = run._replace(converged=run.converged and found.run.converged)
    else:
        draws = draw_parameters(problem, found.encoder, on_scores, run.params, found.curves_of)
    return found._replace(run=run.after(found.run), parameter_draws=draws, tables=tables)


def while_compiling(problem: UnmixingProblem, work: Callable[[], Result]) -> Result:
    prior, sampler = PRIORS[problem.options.plain_prior], SAMPLERS[problem.options.sampler]
    return precompile.while_compiling(
        work, problem.n, problem.m, prior, not problem.mixing.is_closed, sampler
    )


def _baselines(problem: UnmixingProblem, found: ScoreFit) -> np.ndarray:
    """(m, band) what regression gives each vertex of the baselines that the scores leave out.

    Without those, it is what lifts a blind vertex of non-negative data to zero.
    """
    mixing, params, known = problem.mixing, found.run.params, problem.known.values
    if not len(mixing.ignored()):
        lift = np.maximum(-found.encoder.components.expand(params.vertices.T), 0)
        lift[: len(known)] = 0
        return lift * (problem.training.recipes is None and is_nonnegative(problem))
    values = problem.training.sample.values
    proportions = free_proportions(params, found.on_scores.observations.scores)
    rest = mixing.whole_curves(values) - found.encoder.curves(values)
    baselines = np.linalg.lstsq(proportions, fit_seen(rest, mixing.ignored(), mixing.grid))[0]
    baselines[: len(known)] = mixing.whole_curves(known) - found.encoder.curves(known)
    return baselines


def _settings(found: ScoreFit) -> dict[str, Any]:
    prior = found.run.params.prior
    settings = {
        "prior": name_of(prior),
        "spread": found.on_scores.spread,
        "smoothing": found.on_scores.smoothing,
        "n_known_proportions": int(found.on_scores.has_recipe.sum()),
    }
    if isinstance(prior, Dirichlet):
        settings["concentration"] = float(prior.concentration[0])
    if isinstance(prior, Clusters):
        settings["n_clusters"] = len(prior.weights)
    return settings


def finish(
    problem: UnmixingProblem, found: ScoreFit, noise: str, n_placed: int
) -> tuple[Model, FitRecord]:
    model = VertexModel(
        encoder=found.encoder,
        params=found.run.params,
        parameter_draws=found.parameter_draws,
        names=problem.vertex_names,
        bands=problem.bands,
        baselines=_baselines(problem, found),
    )
    model = replace(model, tolerance=_tolerance(problem, model, noise == "calibrated"))
    return model, record(problem, found, model, noise, n_placed)


def _tolerance(problem: UnmixingProblem, model: VertexModel, is_calibrated: bool) -> Tolerance:
    """From the fitted rows. Those with a recipe are ordinary, as are 99% of a large scene."""
    values, recipes = problem.training.sample.values, problem.training.recipes
    picked = np.arange(len(values))[evenly(len(values), SOME_ROWS)]
    has_recipe = np.zeros(len(values), bool) if recipes is None else ~np.isnan(recipes[:, 0])
    picked = np.union1d(picked, np.flatnonzero(has_recipe))
    observations, leftover = model.encoder.observe(values[picked])
    rows = EncodedRows(
        np.ones(len(picked), bool), values[picked], observations, leftover, Stated(), 0 * leftover
    )
    misfits = model.off_plane(rows)
    trusted = np.append(
        misfits[has_recipe[picked]],
        np.sort(misfits)[: -len(misfits) // 100 - 1] if len(misfits) > 500 else [],
    )
    size = observations.scores.var(axis=0).sum()
    off_plane, vertices = outliers.tolerance(misfits, trusted, size), model.params.vertices
    # Noise, and half of the way from the centre to a vertex.
    outside = off_plane + 16 * np.trace(model.params.noise.cov) + vertices.var(axis=1).sum() / 4
    return Tolerance._make(map(np.asarray, (off_plane, outside, is_calibrated)))


def note_on_factors(factors: np.ndarray, names: list[str]) -> str:
    each = ", ".join(f"{name} {factor:.2f}" for name, factor in zip(names, factors, strict=True))
    return f"Proportions are by weight, and equal weights give signals in the ratio {each}."


def record(
    problem: UnmixingProblem, found: ScoreFit, model: Model, noise: str, n_placed: int
) -> FitRecord:
    run, params, names = found.run, found.run.params, problem.vertex_names
    settings = problem.settings(model) | _settings(found)
    tolerance = paper.TOLERANCE if problem.options.method == "paper" else TOLERANCE
    return FitRecord(
        settings=settings,
        versions=versions(),
        method=describe(
            model.encoder.mixing, params, settings, noise, run.converged, len(run.history)
        ),
        n_placed=n_placed,
        converged=run.converged,
        warnings=found.warnings
        if noise == "calibrated"
        else identifiability.coinciding(params, names)
        + found.warnings
        + ([] if EQUAL_SUMS in found.notes else identifiability.wrong_units(params)),
        notes=found.notes,
        history=history_table(run.history, tolerance),
        selection=found.tables,
    )


def describe(
    mixing: MixingLaw,
    params: Parameters,
    settings: dict[str, Any],
    noise: str,
    converged: bool,
    iterations: int,
) -> list[str]:
    lines = [
        f"{mixing.describe(params.brightness_sd)}, {noise} noise on {len(params.vertices)} scores, "
        f"spread {settings['spread']:g}, smoothing {settings['smoothing']:g}"
    ]
    prior = f"{settings['prior']} prior"
    if settings["n_clusters"]:
        prior += f" with n_clusters {settings['n_clusters']}"
    if settings["spatial"]:
        lines.append(f"{prior}, spatial")
    elif settings["prior"] in ("sparse", "mixture"):
        lines.append(prior)
    return [
        *lines,
        f"{'converged' if converged else 'NOT converged'} after {iterations} iterations"
        if iterations
        else prior,
    ]


def with_leftover(
    problem: UnmixingProblem,
    model: Model,
    record: FitRecord,
    missing: Leftover | None,
    is_sure: bool = True,
) -> FitRecord:
    if missing is None:
        return record
    table = model.label_curves(missing.shape * problem.mixing.residual_unit).to_dataset(
        name="shape"
    )
    record = record._replace(selection=record.selection | {"leftover": table})
    if not is_sure:
        return record._replace(notes=[*record.notes, missing_material.VARIES])
    return record._replace(
        warnings=[*record.warnings, missing_material.message(missing, problem.all_are_known)]
    )
