"""The stages of a fit, wired together."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.api import automatic, choices, posing, surroundings
from bhmix.api.alerts import DataWarning, warn
from bhmix.api.job import Job
from bhmix.api.library import load_library
from bhmix.api.results import Account, Model, describe_bands, versions
from bhmix.inference.checks import alternatives, ensemble, prior_choice, selection, trust
from bhmix.inference.checks.ensemble import Ensemble
from bhmix.inference.checks.spread import choose_spread
from bhmix.inference.em import estimate, paper, start, warm_up
from bhmix.inference.em.mcem import TOLERANCE, Record, Run
from bhmix.inference.em.problem import Problem
from bhmix.inference.posterior.chunks import seed_words
from bhmix.inference.samplers import SAMPLERS
from bhmix.io.source import Source
from bhmix.models.encoders.base import fit_seen
from bhmix.models.encoders.encoder import Encoder
from bhmix.models.params import Parameters, Params, checked_start
from bhmix.models.priors import PRIORS, Clusters, Dirichlet, IlrNormal, name_of
from bhmix.models.reduced import free_proportions
from bhmix.space.threads import side_by_side

_BALANCED = (
    "One material fills most observations, so it was weighted to count as one of the others."
)
_NOT_CALIBRATED = (
    "The recipes anchor the fit, but no correlated noise was learned from them and none was left "
    "out as a test. That needs more different recipes than vertices, with the default noise and no "
    "smoothing."
)


def _given_start(
    job: Job, given: Any, encoder: Encoder, problem: Problem, m: int
) -> Parameters | None:
    if given is None:
        return None
    k, j = problem.known.shape
    if isinstance(given, Params):
        params = Parameters.from_public(checked_start(given, k, m), problem.noise)
        params.vertices[:, :j] = problem.known
        return params if problem.prior is IlrNormal else start.complete(problem, params.vertices)
    values = load_library(given, job.source, job.training, "start").values
    if len(values) != m:
        raise ValueError(f"start must hold {m} curves, one for each vertex, not {len(values)}.")
    vertices = encoder.components.project(encoder.curves(values)[0]).T
    return start.complete(problem, np.hstack([problem.known, vertices[:, j:]]))


def _run_paper(
    job: Job, encoder: Encoder, problem: Problem, m: int, given: Parameters | None
) -> Run:
    options, components = job.options, encoder.components
    origin = components.project(np.zeros(len(components.grid)))
    params = given or paper.start(m, origin, problem.noise)
    params.vertices[:, : problem.known.shape[1]] = problem.known
    return paper.run(
        problem, params, job.search(m), origin, options.batch_fraction or 1, options.batch_per
    )


def _in_order(params: Parameters, encoder: Encoder, n_known: int) -> Parameters:
    """Known vertices first, and the others by their centre of mass along the grid."""
    grid, masses = encoder.components.grid, np.abs(encoder.decode(params.vertices.T))
    centres = grid.integrate(masses * grid.axis) / grid.integrate(masses)
    return params.reordered(np.append(np.arange(n_known), n_known + np.argsort(centres[n_known:])))


def _names(known: list[str], m: int) -> list[str]:
    free = (f"v{number}" for number in range(len(known) + 1, 3 * m) if f"v{number}" not in known)
    return known + [next(free) for _ in range(m - len(known))]


def _describe_input(job: Job) -> list[str]:
    notes = str(job.source.array.attrs.get("notes", "")).splitlines()
    if dropped := np.count_nonzero(~job.training.bands):
        notes.append(f"{dropped} bands were left out: dropped, marked as bad or mostly missing.")
        warn(notes[-1], DataWarning)
    if job.source.grid.scale == "log":
        notes.append("The grid is geometric, so densities are integrated on the log scale.")
    return notes


class _Estimate(NamedTuple):
    encoder: Encoder
    problem: Problem
    run: Run
    ensemble: Ensemble
    tables: dict[str, xr.Dataset]
    notes: list[str]
    doubts: list[str]


def _some_rows(job: Job, encoder: Encoder, problem: Problem, m: int) -> tuple[Problem, np.ndarray]:
    """Rows to measure the estimate's error on, and their curves."""
    rng = np.random.default_rng(job.options.seed)
    rows, weights = start.pick_rows(problem, 2 * estimate.SEARCH_ROWS, m, rng)
    return problem.take(rows, weights), encoder.curves(job.training.sample.values[rows])[0]


def _draw_ensemble(job: Job, encoder: Encoder, problem: Problem, params: Parameters) -> Ensemble:
    some, curves = _some_rows(job, encoder, problem, params.vertices.shape[1])
    seed = seed_words(job.options.seed)
    return ensemble.draw(some, params, encoder.components, curves, SAMPLERS["hmc"], seed)


def _estimate_by_em(job: Job, encoder: Encoder, m: int, given: Any) -> _Estimate:
    options, search, tables, probe = job.options, job.search(m), {}, None
    encoder, problem = posing.pose_blind(job, encoder, m)
    given = _given_start(job, given, encoder, problem, m)
    if options.spread is None and problem.prior is IlrNormal:
        spread, probe = choose_spread(problem, search, given)
        problem = problem._replace(spread=spread)
    if options.smoothing is None:
        errors = selection.choose_smoothing(problem, search, probe or search.start(problem))
        tables["smoothing"] = choices.smoothing_table(errors)
        problem = problem._replace(smoothing=tables["smoothing"].attrs["choice"])
    rivals: list[estimate.Rival] = []
    if options.method == "paper":
        run = _run_paper(job, encoder, problem, m, given)
    else:
        run, rivals = estimate.estimate(problem, search, given, probe)
    if job.recipes is None:
        run = run._replace(params=_in_order(run.params, encoder, len(job.known.names)))
    draws = _draw_ensemble(job, encoder, problem, run.params)
    notes = [_NOT_CALIBRATED] * (job.recipes is not None)
    return _Estimate(encoder, problem, run, draws, tables, notes, trust.disagreeing(rivals))


def _estimate_by_recipes(job: Job, encoder: Encoder, m: int) -> _Estimate | None:
    posed = posing.pose_calibrated(job, encoder, m)
    if posed is None:
        return None
    (encoder, problem, found), search = posed, job.search(m)
    if job.options.spread is None and problem.prior is IlrNormal:
        problem = problem._replace(spread=1.0)  # the vertices are placed, so a wide prior is safe
    first = start.complete(problem, found.vertices)
    run = search.run(search.subsample(problem), first, 0)
    some, curves = _some_rows(job, encoder, problem, m)
    some = some._replace(known=some.known[:, : len(job.known.names)])
    draws = ensemble.draw_calibrated(
        some, run.params, encoder.components, curves, seed_words(search.seed)
    )
    table = choices.recipes_table(found)
    note = (
        f"Leaving out one of the {found.n_recipes} known recipes at a time, the proportions are "
        f"off by {table.attrs['rmse']:.2g} (RMSE)."
    )
    tables = {"known_proportions": table}
    return _Estimate(encoder, problem, run, draws, tables, [note], trust.unpredictable(found))


def _with_prior(job: Job, found: _Estimate, m: int) -> _Estimate:
    """From the plain prior's fit to that of the prior which was asked for."""
    name, search, tables = job.options.prior, job.search(m), dict(found.tables)
    problem, params = found.problem, found.run.params
    if name == "auto":
        tables["prior"] = choices.prior_table(
            verdict := prior_choice.compare(problem, params, search)
        )
        name = verdict.choice
    if name == "sparse":
        problem, params, _ = prior_choice.as_sparse(problem, params, search)
    elif name == "mixture":
        count = job.options.n_clusters
        problem, params, trials = prior_choice.as_clusters(problem, params, search, count)
        tables |= {} if count else {"n_clusters": choices.clusters_table(trials)}
    else:
        return found._replace(tables=tables)
    run = search.run(search.subsample(problem, search.rows), params, prior_choice.STREAM)
    if isinstance(prior := run.params.prior, Clusters):
        run = run._replace(params=run.params._replace(prior=prior.heaviest_first()))
    if problem.known.shape[1] == m:  # the vertices keep their error, and their verdict
        still = np.zeros((len(found.ensemble.steps.shift), run.params.prior.size))
        draws = found.ensemble._replace(steps=found.ensemble.steps._replace(prior=still))
        run = run._replace(converged=run.converged and found.run.converged)
    else:
        draws = _draw_ensemble(job, found.encoder, problem, run.params)
    return found._replace(run=run.after(found.run), ensemble=draws, tables=tables)


def _estimate(job: Job, m: int, given: Any, alpha_was_chosen: bool) -> _Estimate:
    """With the checks of the model, which need only the data and so run beside EM."""
    weighted, encoder = posing.balanced(job, m)
    if calibrated := _estimate_by_recipes(weighted, encoder, m):
        found = _with_prior(weighted, calibrated, m)
    else:
        tasks: list[Callable[[], Any]] = [
            lambda: _with_prior(weighted, _estimate_by_em(weighted, encoder, m, given), m),
            lambda: alternatives.doubts(job.training.sample, job.transform, m, alpha_was_chosen),
        ]
        found, (doubts, further) = side_by_side(tasks)
        if not trust.is_well_placed(found.problem, found.run.params):
            doubts += further
        found = found._replace(doubts=[*found.doubts, *doubts])
    return found._replace(notes=[_BALANCED] * (weighted is not job) + found.notes)


def _baselines(job: Job, found: _Estimate) -> np.ndarray:
    """(m, band) what regression gives each vertex of the baselines that the scores leave out."""
    transform, ignored, params = job.transform, job.transform.ignored(), found.run.params
    values, (n_known, m) = (
        job.training.sample.values,
        (len(job.known.names), params.vertices.shape[1]),
    )
    if not len(ignored):
        return np.zeros((m, len(transform.grid)))
    rest = transform.restore(found.encoder.curves(values)[0])
    levels = fit_seen(values - rest, ignored, transform.grid)[0]
    baselines = np.linalg.lstsq(
        free_proportions(params, found.problem.observations.scores), levels
    )[0]
    baselines[:n_known] = job.known.values - found.encoder.decode(params.vertices.T[:n_known])
    return baselines


def _history(run: Run, tolerance: float) -> xr.Dataset:
    columns = zip(Record._fields, zip(*run.history, strict=True), strict=True)
    return xr.Dataset(
        {name: ("iteration", list(values)) for name, values in columns},
        {"iteration": np.arange(len(run.history)) + 1},
        {"tolerance": tolerance},
    )


def _settings(job: Job, found: _Estimate) -> dict[str, Any]:
    params = found.run.params
    settings = asdict(job.options) | {
        "prior": name_of(params.prior),
        "spread": found.problem.spread,
        "smoothing": found.problem.smoothing,
        "n_basis": job.options.n_basis or len(params.vertices),
        "known_vertices": job.known.names,
        "n_known_proportions": int(found.problem.has_recipe.sum()),
    }
    if isinstance(params.prior, Dirichlet):
        settings["concentration"] = float(params.prior.concentration[0])
    if isinstance(params.prior, Clusters):
        settings["n_clusters"] = len(params.prior.weights)
    if params.brightness_sd is not None:
        settings |= {"brightness_sd": float(params.brightness_sd), "alpha": None}
    return settings


def fit_model(job: Job, given: Any = None, inputs: Sequence[Source] = ()) -> tuple[Model, Account]:
    """If the job's source joins several `inputs`, the largest tells how alike neighbours are."""
    requested, tables = job.options, {}
    if requested.alpha is None:
        job, tables["alpha"] = automatic.choose_alpha(job)
    if requested.n_vertices is None:
        job, tables["n_vertices"] = automatic.choose_vertices(job)
    m = job.options.n_vertices or 0
    form = PRIORS[requested.plain_prior], not job.transform.is_closed, job.search(m).sampler
    found = warm_up.beside(
        lambda: _estimate(job, m, given, requested.alpha is None), job.n, m, *form
    )
    params, doubts = found.run.params, found.doubts
    names = (job.recipes and job.recipes.names) or _names(job.known.names, m)
    doubts = trust.coinciding(params, names) + doubts + trust.wrong_units(params)

    bands, baselines = describe_bands(job.source), _baselines(job, found)
    model = Model(found.encoder, params, found.ensemble, names, *bands, baselines)
    model = model._replace(resamples=bool(inputs))
    notes = _describe_input(job) + found.notes
    if requested.spatial:
        scene = max(inputs or [job.source], key=lambda source: source.size)
        law, note = surroundings.learn(scene, found.encoder, params, requested.seed)
        model, notes = model._replace(neighbours=law), [*notes, note]
    history = _history(found.run, paper.TOLERANCE if requested.method == "paper" else TOLERANCE)
    settings, converged = _settings(job, found), found.run.converged
    return model, Account(
        settings, versions(), converged, doubts, notes, history, tables | found.tables
    )
