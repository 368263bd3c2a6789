"""Class fractions from a spectral library: a Bayesian form of MESMA (Roberts and others, 1998)."""

from dataclasses import replace
from typing import cast

import numpy as np

from bhmix.compute.rows import evenly
from bhmix.inference.em import library_variability
from bhmix.inference.em.loop import Loop
from bhmix.inference.estimators.problem import ClassLibrary, UnmixingProblem
from bhmix.inference.estimators.record import FitRecord, describe_run, record_of
from bhmix.inference.fitted import LibraryModel, Model
from bhmix.inference.uncertainty.parameter_draws import CURVE_DRAWS, ParameterDraws, of_vertices
from bhmix.models.encoder import Encoder
from bhmix.models.likelihoods.base import HEAVY_DOF
from bhmix.models.priors import Sparse
from bhmix.space.components import Components, decompose

OPTIONS = ("n_vertices", "seed", "baseline", "n_basis", "mixing", "angles", "max_iterations")
_SCORES = 24  # unless there are many classes
_ROWS = 256  # to adapt to
_QUIETEST = 1e-3  # noise, as a share of a spectrum's size
_STATED = (
    "The stated uncertainty is the least noise of each value, beside the library's variability. "
    "Later data get it only if infer is given theirs."
)


def _noise(curves: np.ndarray, whole: Components) -> tuple[float, float]:
    """The data's variance in a direction that the library lacks, and their white noise's norm."""
    spanned = whole.truncate(min(whole.rank, 2 * _SCORES))
    size = np.median(whole.grid.integrate(curves**2))
    misses = curves - spanned.expand(spanned.project(curves))
    free = len(whole.grid) - len(spanned.curves)
    variance = np.median(whole.grid.integrate(misses**2)) / max(free, 1)
    # Second differences see little of a smooth misfit.
    white = np.median(np.mean(np.diff(misses, 2) ** 2, axis=1)) / 6 * whole.grid.weights.sum()
    return max(variance, _QUIETEST**2 * size / len(whole.grid)), float(np.sqrt(white))


def _parameter_draws(
    curves: np.ndarray, classes: np.ndarray, centres: np.ndarray, seed: int
) -> ParameterDraws:
    """A bootstrap of each class's mean, about `centres`."""
    rng, draws = np.random.default_rng(seed), []
    for j, centre in enumerate(centres):
        own = curves[classes == j] - curves[classes == j].mean(axis=0)
        draws.append(
            centre + rng.normal(size=(CURVE_DRAWS, len(own))) @ own / max(len(own) - 0.5, 1)
        )
    none = of_vertices(np.zeros((0, len(centres), len(centres))))
    return ParameterDraws(np.stack(draws, axis=1, dtype="f4"), curves[:0].astype("f4"), none, False)


def _with_shade(model: LibraryModel, place: int) -> LibraryModel:
    """With a vertex of zeros at that `place`, which no combination of members holds."""
    params, bundles, draws = model.params, model.bundles, model.parameter_draws
    prior, m = cast(Sparse, params.prior), len(model.names)
    return replace(
        model,
        params=params._replace(
            vertices=np.insert(params.vertices, place, 0, axis=1),
            prior=Sparse(np.append(prior.sizes, 1e-12), np.ones(m)),
        ),
        parameter_draws=draws._replace(
            weights=np.insert(draws.weights, place, 0, axis=1),
            steps=of_vertices(np.zeros((0, m, m))),
        ),
        baselines=np.insert(model.baselines, place, 0, axis=0),
        bundles=bundles._replace(
            classes=bundles.classes + (bundles.classes >= place), shade=np.asarray(place)
        ),
    )


def estimate(problem: UnmixingProblem) -> tuple[Model, FitRecord]:
    """Learn the basis and the classes' variability from the library, and adapt them to the data."""
    library, options = cast(ClassLibrary, problem.library), problem.options
    rows = problem.training.sample.values
    if len(shade := library.shade) > 1:
        raise ValueError("Several classes of the library are zero throughout. Keep one, as shade.")
    is_lit, names = ~np.isin(library.classes, shade), library.names
    lit = np.unique(library.classes[is_lit], return_inverse=True)[1]
    library = library._replace(values=library.values[is_lit], classes=lit)
    m, spectra, grid = problem.m - len(shade), library.values, problem.mixing.grid
    mixing = type(problem.mixing).learned(spectra, grid, options.for_mixing)
    rough = mixing.curves(spectra, None)
    # Dark spectra shape the basis as much as bright ones.
    whole = decompose(rough, grid, 1 / grid.integrate(rough**2), closed=False)
    k = min(options.n_basis or max(_SCORES, 2 * m), whole.rank)
    leading = max(min(k, len(grid) // 3), 1)
    encoder = Encoder(problem.training.bands, mixing, whole.truncate(k), leading, None, HEAVY_DOF)
    curves, seen = encoder.curves(spectra), encoder.curves(rows[evenly(len(rows), _ROWS)])
    (scores, leftover), (noise, white) = encoder.components.split(curves), _noise(seen, whole)
    bundles, params = library_variability.from_library(
        library_variability.LibraryScores(scores, library.classes, leftover), noise, options.seed
    )
    updates = library_variability.updates(
        bundles, params, encoder.components.project(seen), options.seed
    )
    run = Loop(options.max_iterations, problem.tick, library_variability.TOLERANCE).run(updates)
    bundles, params = run.params
    filled = np.where(np.isnan(spectra), curves, mixing.whole_curves(spectra))
    means = np.array([filled[library.classes == j].mean(axis=0) for j in range(m)])
    centres = encoder.components.expand(params.vertices.T)
    model = LibraryModel(
        encoder=encoder,
        params=params,
        parameter_draws=_parameter_draws(curves, library.classes, centres, options.seed),
        names=names,
        bands=problem.bands,
        baselines=means - centres,
        bundles=bundles._replace(tolerance=np.array([bundles.tolerance[0], white])),
    )
    model = _with_shade(model, int(shade[0])) if len(shade) else model
    settings = {"noise": "full", "n_basis": k, "known_vertices": names}
    record = record_of(problem, model, run, **settings, brightness=float(bundles.brightness))
    unused = sorted(options.given - {*OPTIONS, *(["prior"] if options.prior == "sparse" else [])})
    return model, record._replace(
        method=[
            f"{mixing.describe(params.brightness_sd)}, a library of {len(spectra):,} spectra",
            *describe_run(record),
        ],
        n_placed=problem.m,
        notes=problem.note_unused("a library has a model of its own", *unused)
        + [_STATED] * (problem.training.stated.sd is not None),
    )
