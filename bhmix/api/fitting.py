"""The stages of a fit, wired together."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from bhmix.api import choices, training
from bhmix.api.alerts import DataWarning, warn
from bhmix.api.library import Library, load_library
from bhmix.api.options import MOST_VERTICES, Options
from bhmix.api.results import Account, Model, versions
from bhmix.api.training import Training
from bhmix.inference.checks import ensemble, geometry, selection, trust
from bhmix.inference.em import estimate, paper, start
from bhmix.inference.em.estimate import Search
from bhmix.inference.em.mcem import TOLERANCE, Record, Run
from bhmix.inference.em.problem import Problem, Roughness
from bhmix.inference.posterior.chunks import seed_words, single_threaded_blas
from bhmix.inference.samplers import SAMPLERS
from bhmix.io.source import Source
from bhmix.models.encoders import basis
from bhmix.models.encoders.encoder import Encoder
from bhmix.models.noise import robust
from bhmix.models.params import Params, reorder
from bhmix.space import power_family
from bhmix.space.splines import roughness_matrix

# Past this ilr variance the prior is all on the faces, and the mixtures turn into clusters.
_WIDEST = 25.0
_PAPER_BASIS = 23
_MOST_SEARCHED = 8  # vertices, unless the variances call for more
_SEARCH_BASIS = 40


@dataclass(frozen=True)
class Job:
    source: Source
    training: Training
    known: Library
    options: Options
    tick: Callable[[], object]

    @property
    def n(self) -> int:
        return len(self.training.sample.weights)

    def with_options(self, **changes: Any) -> "Job":
        return replace(self, options=replace(self.options, **changes))

    def search(self, m: int) -> Search:
        options, rows = self.options, estimate.FINAL_ROWS
        if options.batch_fraction is not None and options.method != "paper":
            rows = max(
                math.ceil(options.batch_fraction * self.training.sample.weights.sum()), 10 * m
            )
        sampler = SAMPLERS[options.sampler]
        return Search(
            m, sampler, options.seed, options.max_iterations, options.restarts, rows, self.tick
        )


def start_job(
    source: Source, options: Options, known_vertices: Any, tick: Callable[[], object]
) -> Job:
    collected = training.collect(source, options.seed)
    known = load_library(known_vertices, source, collected, "known_vertices")
    job = Job(source, collected, known, options, tick)
    m, n_bands = options.n_vertices or max(len(known.names), 2), len(collected.sample.grid)
    if len(known.names) > min(m, MOST_VERTICES):
        raise ValueError(
            f"There are {len(known.names)} known vertices, but n_vertices is {m} and its limit "
            f"{MOST_VERTICES}. It counts them too: raise it, or pick fewer from the library."
        )
    if job.n <= m:
        raise ValueError(
            f"Too few observations: {m} vertices need at least {m + 1}, and {job.n} are usable. "
            "Give more, ask for fewer vertices, or check that the bands are on the last axis."
        )
    if n_bands < m:
        raise ValueError(f"{m} vertices need at least {m} bands, not {n_bands}. Lower n_vertices.")
    return job


def _count_components(job: Job, encoder: Encoder, m: int) -> int:
    options, components = job.options, encoder.components
    if components.rank < m - 1 - len(job.known.names) or len(components.curves) < m - 1:
        raise ValueError(
            f"The data vary in only {components.rank} directions, which is enough for at most "
            f"{components.rank + 1} vertices, not {m}. Lower n_vertices."
        )
    if options.n_basis is not None:
        if not m - 1 <= options.n_basis <= len(components.curves):
            raise ValueError(
                f"n_basis must be from {m - 1} to {len(components.curves)} for these data and "
                f"{m} vertices, not {options.n_basis}."
            )
        return options.n_basis
    if options.method == "paper":
        batch = math.ceil(job.n * (options.batch_fraction or 1))
        return min(max(min(_PAPER_BASIS, batch // 2, components.rank), m), len(components.curves))
    count = basis.count_components(components, m, job.n)
    # A full covariance needs many observations for each of its rows.
    return min(count, max(job.n // 10, m)) if options.noise == "full" else count


def _learn_encoder(job: Job, m: int) -> Encoder:
    """With all the components."""
    options, (sample, bands, floor, complete) = job.options, job.training
    alpha = options.alpha or 0.0
    components, scale = basis.learn(sample, alpha, m, options.robust, options.n_splines)
    encoder = Encoder(job.source.grid, bands, floor, alpha, components, m - 1, scale, np.inf)
    if complete:
        return encoder
    return encoder._replace(
        components=training.stream_components(job.source, encoder, options.n_splines)
    )


def _pose(job: Job, encoder: Encoder, k: int) -> tuple[Encoder, Problem]:
    options, sample, d = job.options, job.training.sample, encoder.n_leading
    known = power_family.transform(job.known.relatives, sample.grid, encoder.alpha)
    components = encoder.components.truncate(k).extend(known)
    scores = components.project(known).T
    if (
        len(known) > 1
        and np.linalg.matrix_rank(scores[:, 1:] - scores[:, :1], rtol=1e-6) < len(known) - 1
    ):
        raise ValueError("A known vertex repeats another, or is a mixture of others. Remove it.")
    encoder = encoder._replace(components=components)
    observations, _ = encoder.encode(sample.relatives)
    if encoder.noise_scale is not None and encoder.noise_scale.is_graded and components.rank > d:
        off_plane = (observations.scores[:, d:k] ** 2).sum(axis=1) / observations.scale**2
        encoder = encoder._replace(dof=robust.fit_dof(off_plane, k - d, sample.weights))
    roughness = roughness_matrix(np.vstack([components.curves, components.mean]), sample.grid)
    return encoder, Problem(
        observations=observations._replace(dof=encoder.dof),
        weights=sample.weights,
        covariance="isotropic" if options.robust else options.noise,
        spread=options.spread or 0.0,
        smoothing=options.smoothing or 0.0,
        roughness=Roughness(roughness[:-1, :-1], roughness[:-1, -1]),
        noise_floor=robust.NOISE_FLOOR * components.variances.sum(),
        known=scores,
        widest=np.inf if options.method == "paper" else max(_WIDEST, 4 * (options.spread or 0)),
    )


def _guess_vertices(job: Job) -> int:
    sample = job.training.sample.thinned()
    components, _ = basis.learn(sample, job.options.alpha or 0.0, 4, job.options.robust, None)
    return min(max(selection.count_materials(components), len(job.known.names)), _MOST_SEARCHED)


def choose_alpha(job: Job) -> tuple[Job, xr.Dataset]:
    m, sample = job.options.n_vertices or _guess_vertices(job), job.training.sample.thinned()
    table = choices.alpha_table(geometry.compare(sample, m))
    return job.with_options(alpha=table.attrs["choice"]), table


def choose_vertices(job: Job, most: int | None = None) -> tuple[Job, xr.Dataset]:
    if job.n < 8:
        raise ValueError(f"{job.n} observations are too few to choose n_vertices. Give a number.")
    encoder = _learn_encoder(job, _guess_vertices(job))
    components, least = encoder.components, max(len(job.known.names), 2)
    most = most or min(
        max(_MOST_SEARCHED, selection.count_materials(components) + 1), MOST_VERTICES
    )
    most = min(most, components.rank + 1, job.n // 2, (job.options.n_basis or most) + 1)
    k = job.options.n_basis or min(max(components.rank, most), _SEARCH_BASIS, max(job.n // 4, most))
    _, problem = _pose(job, encoder, min(k, len(components.curves)))
    counts = range(least, max(most, least) + 1)
    candidates = selection.compare(problem, job.search(most), components, counts)
    table = choices.vertices_table(candidates, *selection.rank(candidates, components))
    return job.with_options(n_vertices=table.attrs["choice"]), table


def _given_start(job: Job, given: Any, encoder: Encoder, problem: Problem, m: int) -> Params | None:
    if given is None:
        return None
    k, j = problem.known.shape
    if isinstance(given, Params):
        params = Params._make(np.array(part, dtype=float) for part in given)
        shapes = [(k, m), (k, k), (m - 1,), (m - 1, m - 1)]
        if [part.shape for part in params] != shapes:
            raise ValueError(f"start must have the shapes {shapes}. Set n_basis to match it.")
        if not all(np.isfinite(part).all() for part in params) or any(
            np.linalg.eigvalsh(cov)[0] <= 0 for cov in (params.noise_cov, params.ilr_cov)
        ):
            raise ValueError("start must be finite, with positive definite covariances.")
        params.vertices[:, :j] = problem.known
        return params
    relatives = load_library(given, job.source, job.training, "start").relatives
    if len(relatives) != m:
        raise ValueError(f"start must hold {m} curves, one for each vertex, not {len(relatives)}.")
    vertices = encoder.components.project(encoder.curves(relatives)[0]).T
    return start.complete(problem, np.hstack([problem.known, vertices[:, j:]]))


def _run_paper(job: Job, encoder: Encoder, problem: Problem, m: int, given: Params | None) -> Run:
    options, components = job.options, encoder.components
    origin = components.project(np.zeros(len(components.grid)))
    params = given or paper.start(m, origin)
    params.vertices[:, : problem.known.shape[1]] = problem.known
    return paper.run(
        problem, params, job.search(m), origin, options.batch_fraction or 1, options.batch_per
    )


def _in_order(params: Params, encoder: Encoder, n_known: int) -> Params:
    """Known vertices first, and the others by their centre of mass along the grid."""
    grid = encoder.components.grid
    centres = grid.integrate(encoder.decode(params.vertices.T) * grid.axis)
    return reorder(params, np.append(np.arange(n_known), n_known + np.argsort(centres[n_known:])))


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


def fit_model(job: Job, given: Any = None) -> tuple[Model, Account]:
    requested, tables = job.options, {}
    if requested.alpha is None:
        job, tables["alpha"] = choose_alpha(job)
    if requested.n_vertices is None:
        job, tables["n_vertices"] = choose_vertices(job)
    m = job.options.n_vertices or 0
    encoder = _learn_encoder(job, m)
    encoder, problem = _pose(job, encoder, _count_components(job, encoder, m))
    given, search, probe = _given_start(job, given, encoder, problem, m), job.search(m), None

    with single_threaded_blas():
        if requested.spread is None:
            spread, probe = estimate.choose_spread(problem, search, given)
            problem = problem._replace(spread=spread)
        if requested.smoothing is None:
            errors = selection.choose_smoothing(problem, search, probe or search.start(problem))
            tables["smoothing"] = choices.smoothing_table(errors)
            problem = problem._replace(smoothing=tables["smoothing"].attrs["choice"])
        rivals: list[estimate.Rival] = []
        if requested.method == "paper":
            run = _run_paper(job, encoder, problem, m, given)
        else:
            run, rivals = estimate.estimate(problem, search, given, probe)
        params = _in_order(run.params, encoder, len(job.known.names))
        rows, weights = start.pick_rows(
            problem, 2 * estimate.SEARCH_ROWS, m, np.random.default_rng(search.seed)
        )
        curves, _ = encoder.curves(job.training.sample.relatives[rows])
        draws = ensemble.draw(
            problem.take(rows, weights),
            params,
            encoder.components,
            curves,
            SAMPLERS["hmc"],
            seed_words(search.seed),
        )

    names = _names(job.known.names, m)
    settings = asdict(job.options) | {
        "spread": problem.spread,
        "smoothing": problem.smoothing,
        "n_basis": len(params.vertices) if requested.n_basis is None else requested.n_basis,
        "known_vertices": job.known.names,
    }
    history = xr.Dataset(
        {
            name: ("iteration", list(values))
            for name, values in zip(Record._fields, zip(*run.history, strict=True), strict=True)
        },
        {"iteration": np.arange(len(run.history)) + 1},
        {"tolerance": paper.TOLERANCE if requested.method == "paper" else TOLERANCE},
    )
    doubts = trust.coinciding(params, names) + trust.disagreeing(rivals)
    band = job.source.array.coords.get("band")
    units = "" if band is None else str(band.attrs.get("units", ""))
    labels = job.source.array.coords.get("band_name")
    band_names = [] if labels is None else labels.values.astype(str).tolist()
    model = Model(encoder, params, draws, names, units, band_names, job.source.has_grid)
    return model, Account(
        settings, versions(), run.converged, doubts, _describe_input(job), history, tables
    )
