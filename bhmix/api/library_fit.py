"""A fit against a library of classes."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from bhmix.api.classes import Classified
from bhmix.api.options import Options, check_options
from bhmix.api.results import Account, Model, describe_bands, versions
from bhmix.api.training import fill_bands
from bhmix.inference.checks.ensemble import Ensemble
from bhmix.inference.em import variability
from bhmix.inference.em.mcem import Record
from bhmix.inference.em.scoring import Step
from bhmix.inference.posterior.chunks import single_threaded_blas
from bhmix.io.resampling import some_rows
from bhmix.io.source import Source
from bhmix.models.bundles import DOF
from bhmix.models.encoders import Values
from bhmix.models.encoders.encoder import Encoder, usable_rows
from bhmix.space.components import Components, decompose

_SCORES = 24  # unless there are many classes
_ROWS = 256  # to adapt to
_DRAWS = 200
_QUIETEST = 1e-3  # noise, as a share of a spectrum's size
_APPLICABLE = ("n_vertices", "seed", "baseline", "n_basis", "mixing")


def check(options: Options, **others: Any) -> Options:
    """With linear mixing. Options that steer a blind fit have nothing to act on."""
    defaults = asdict(check_options("auto", mixing=options.mixing))
    given = [name for name, value in asdict(options).items() if value != defaults[name]]
    given += [name for name, value in others.items() if value is not None]
    if refused := [
        n for n in given if n not in _APPLICABLE and (n, options.prior) != ("prior", "sparse")
    ]:
        raise ValueError(
            f"{refused[0]} cannot be used with a library, which has a model of its own: linear "
            "mixtures of a few classes, each observation alone, with the library's variability as "
            f"noise. Leave {refused[0]} out, or give the classes' means as known_vertices."
        )
    return replace(options, mixing="linear", prior="sparse", noise="full", spread=0.0)


def _bands(values: np.ndarray, library: Classified) -> np.ndarray:
    """Those that most of the data and most of the library have."""
    values = values[Values.has_signal(values)]
    if not len(values):
        raise ValueError("No observation is usable: all are masked, NaN or zero.")
    bands = ~fill_bands(values)
    for rows in (values, library.values):
        bands &= 2 * np.isnan(rows).sum(axis=0) <= len(rows)
    if bands.sum() < 3:
        raise ValueError(
            "The library and the data have under 3 bands in common. Check their grids."
        )
    if not (usable := usable_rows(library.values, bands, Values)[0]).all():
        raise ValueError(
            f"Spectrum {usable.argmin() + 1} of the library is empty where the data lie. Remove it."
        )
    return bands


def _noise(curves: np.ndarray, whole: Components) -> tuple[float, float]:
    """The data's variance in a direction that the library lacks, and their white noise's norm."""
    spanned, size = (
        whole.truncate(min(whole.rank, 2 * _SCORES)),
        np.median(whole.grid.integrate(curves**2)),
    )
    misses, free = (
        curves - spanned.expand(spanned.project(curves)),
        len(whole.grid) - len(spanned.curves),
    )
    variance = np.median(whole.grid.integrate(misses**2)) / max(free, 1)
    # Second differences see little of a smooth misfit.
    white = np.median(np.mean(np.diff(misses, 2) ** 2, axis=1)) / 6 * whole.grid.weights.sum()
    return max(variance, _QUIETEST**2 * size / len(whole.grid)), float(np.sqrt(white))


def _ensemble(curves: np.ndarray, classes: np.ndarray, centres: np.ndarray, seed: int) -> Ensemble:
    """A bootstrap of each class's mean, about `centres`."""
    rng, draws = np.random.default_rng(seed), []
    for j, centre in enumerate(centres):
        own = curves[classes == j] - curves[classes == j].mean(axis=0)
        draws.append(centre + rng.normal(size=(_DRAWS, len(own))) @ own / max(len(own) - 0.5, 1))
    none = Step(np.zeros((0, len(centres), len(centres))), np.zeros((0, 0)), *np.zeros((2, 0)))
    return Ensemble(np.stack(draws, axis=1, dtype="f4"), curves[:0].astype("f4"), none, False)


def fit_library(source: Source, library: Classified, options: Options) -> tuple[Model, Account]:
    m, values = len(library.names), some_rows(source, 2 * _ROWS)
    if options.n_vertices not in (None, m):
        raise ValueError(
            f"The library has {m} classes, not {options.n_vertices}. Leave n_vertices out."
        )
    bands = _bands(values, library)
    spectra, grid = library.values[:, bands], source.grid.select(bands)
    transform = Values.learned(spectra, grid, options.baseline)
    rough = transform.curves(spectra, None)[0]
    # Dark spectra shape the basis as much as bright ones.
    whole = decompose(rough, grid, 1 / grid.integrate(rough**2), closed=False)
    k = min(options.n_basis or max(_SCORES, 2 * m), whole.rank)
    leading = max(min(k, len(grid) // 3), 1)
    encoder = Encoder(source.grid, bands, transform, whole.truncate(k), leading, None, DOF)
    curves, rows = encoder.curves(spectra)[0], encoder.usable_rows(values)[1]
    if not len(rows):
        raise ValueError(
            "No observation has most of the bands that the library covers. Check both."
        )
    seen = encoder.curves(rows[:: -(-len(rows) // _ROWS)])[0]
    (scores, leftover), (noise, white) = encoder.components.split(curves), _noise(seen, whole)
    with single_threaded_blas():
        bundles, params = variability.from_library(
            variability.Library(scores, library.classes, leftover), noise, options.seed
        )
        bundles, params = variability.adapt(
            bundles, params, encoder.components.project(seen), options.seed
        )
    bundles = bundles._replace(tolerance=np.array([bundles.tolerance[0], white]))
    filled = np.where(np.isnan(spectra), transform.restore(curves), spectra)
    means = np.array([filled[library.classes == j].mean(axis=0) for j in range(m)])
    centres = encoder.components.expand(params.vertices.T)
    model = Model(
        encoder,
        params,
        _ensemble(curves, library.classes, centres, options.seed),
        library.names,
        *describe_bands(source),
        means - transform.restore(centres),
        bundles=bundles,
        resamples=True,
    )
    settings = asdict(options) | {"n_vertices": m, "n_basis": k, "alpha": None}
    settings |= {"known_vertices": library.names, "library_size": len(spectra)}
    settings |= {"brightness": float(bundles.brightness), "brightness_sd": params.brightness_sd}
    notes = source.array.attrs.get("notes", "").splitlines() + library.notes
    notes += [f"{bands.sum()} of {len(bands)} bands are in both the data and the library."] * (
        not bands.all()
    )
    history = xr.Dataset({name: ("iteration", np.zeros(0)) for name in Record._fields})
    return model, Account(settings, versions(), True, [], notes, history, {})
