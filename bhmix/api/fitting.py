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
from bhmix.inference.checks.spread import choose_spread
from bhmix.inference.em import estimate, paper, start
from bhmix.inference.em.estimate import Search
from bhmix.inference.em.mcem import TOLERANCE, Record, Run
from bhmix.inference.em.problem import Problem, Roughness
from bhmix.inference.posterior.chunks import seed_words, single_threaded_blas
from bhmix.inference.samplers import SAMPLERS
from bhmix.io.source import Source
from bhmix.models.encoders import Shapes, basis
from bhmix.models.encoders.encoder import Encoder
from bhmix.models.noise import NOISES, Noise
from bhmix.models.noise.base import NOISE_FLOOR
from bhmix.models.params import Parameters, Params, checked_start
from bhmix.models.priors import IlrNormal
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

    @property
    def noise(self) -> type[Noise]:
        return NOISES[self.options.noise]

    @property
    def transform(self) -> Any:
        return self.training.transform._replace(alpha=self.options.alpha or 0.0)  # type: ignore[attr-defined]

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
    collected = training.collect(source, Shapes, options.seed)
    known = load_library(known_vertices, source, collected, "known_vertices")
    job = Job(source, collected, known, options, tick)
    m, n_bands = options.n_vertices or max(len(known.names), 2), len(collected.transform.grid)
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
    count = basis.count_components(components, encoder.n_leading, job.n)
    return int(min(count, job.noise.most_scores(job.n, m)))


def _learn_encoder(job: Job, m: int) -> Encoder:
    """With all the components."""
    collected, n_splines = job.training, job.options.n_splines
    components, scale, _ = basis.learn(collected.sample, job.transform, m - 1, job.noise, n_splines)
    encoder = Encoder(
        job.source.grid, collected.bands, job.transform, components, m - 1, scale, np.inf
    )
    if collected.complete:
        return encoder
    return basis.refine(encoder, training.stream(job.source, collected), n_splines)


def _pose(job: Job, encoder: Encoder, k: int) -> tuple[Encoder, Problem]:
    options, sample, d = job.options, job.training.sample, encoder.n_leading
    known = encoder.curves(job.known.values)[0]
    components = encoder.components.truncate(k).extend(known)
    scores = components.project(known).T
    if (
        len(known) > 1
        and np.linalg.matrix_rank(scores[:, 1:] - scores[:, :1], rtol=1e-6) < len(known) - 1
    ):
        raise ValueError("A known vertex repeats another, or is a mixture of others. Remove it.")
    encoder = encoder._replace(components=components)
    observations, _ = encoder.encode(sample.values)
    if components.rank > d:
        off_plane = observations.scores[:, d:k] / observations.scale[:, None]
        dof = job.noise.learn_dof(encoder.noise_scale, off_plane, sample.weights)
        encoder = encoder._replace(dof=dof)
    roughness = roughness_matrix(np.vstack([components.curves, components.mean]), components.grid)
    return encoder, Problem(
        observations=observations._replace(dof=encoder.dof),
        weights=sample.weights,
        noise=job.noise,
        prior=IlrNormal,
        spread=options.spread or 0.0,
        smoothing=options.smoothing or 0.0,
        roughness=Roughness(roughness[:-1, :-1], roughness[:-1, -1]),
        noise_floor=NOISE_FLOOR * components.variances.sum(),
        known=scores,
        widest=np.inf if options.method == "paper" else max(_WIDEST, 4 * (options.spread or 0)),
    )


def _guess_vertices(job: Job) -> int:
    sample = job.training.sample.thinned()
    components = basis.learn(sample, job.transform, 3, job.noise).components
    return min(max(selection.count_materials(components), len(job.known.names)), _MOST_SEARCHED)


def choose_alpha(job: Job) -> tuple[Job, xr.Dataset]:
    m, sample = job.options.n_vertices or _guess_vertices(job), job.training.sample.thinned()
    table = choices.alpha_table(geometry.compare(sample, job.transform, m))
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


def _given_start(
    job: Job, given: Any, encoder: Encoder, problem: Problem, m: int
) -> Parameters | None:
    if given is None:
        return None
    k, j = problem.known.shape
    if isinstance(given, Params):
        params = Parameters.from_public(checked_start(given, k, m), problem.noise)
        params.vertices[:, :j] = problem.known
        return params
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
    grid = encoder.components.grid
    centres = grid.integrate(encoder.decode(params.vertices.T) * grid.axis)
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
            spread, probe = choose_spread(problem, search, given)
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
        curves, _ = encoder.curves(job.training.sample.values[rows])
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
