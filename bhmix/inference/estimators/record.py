"""What every estimator returns beside its model: how that model was found."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.inference.diagnostics import missing_material
from bhmix.inference.diagnostics.missing_material import Leftover
from bhmix.inference.em.loop import Iteration, Run
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.fitted import Model
from bhmix.models.priors import Clusters, Dirichlet, name_of
from bhmix.version import versions


class FitRecord(NamedTuple):
    """How the model was found."""

    settings: dict[str, Any]
    versions: dict[str, str]
    method: list[str]  # in a few lines, for people
    n_placed: int  # the first vertices, which were known, and not found from the data's extremes
    converged: bool
    warnings: list[str]
    notes: list[str]
    history: xr.Dataset
    selection: dict[str, xr.Dataset]
    inputs: Sequence[dict[str, str]] = ()  # what the call was given, with checksums


def _history_table(run: Run) -> xr.Dataset:
    columns = np.reshape(run.history, (-1, len(Iteration._fields))).T
    return xr.Dataset(
        {name: ("iteration", each) for name, each in zip(Iteration._fields, columns, strict=True)},
        {"iteration": np.arange(len(run.history)) + 1},
        {"tolerance": run.tolerance},
    )


def _settings(problem: UnmixingProblem, model: Model) -> dict[str, Any]:
    """The options, with what the model tells of those that were left open."""
    params, prior, recipes = model.params, model.params.prior, problem.training.recipes
    found = {
        "alpha": model.encoder.mixing.geometry,
        "n_basis": problem.options.n_basis or len(params.vertices),
        "known_vertices": problem.known.names,
        "n_known_proportions": 0 if recipes is None else int(np.isfinite(recipes[:, 0]).sum()),
        "prior": name_of(prior),
        "spread": 0.0,
        "totals": model.totals,
    }
    if params.brightness_sd is not None:
        found["brightness_sd"] = float(params.brightness_sd)
    if isinstance(prior, Dirichlet):
        found["concentration"] = float(prior.concentration.mean())
    if isinstance(prior, Clusters):
        found["n_clusters"] = len(prior.weights)
    if problem.library is not None:
        found["library_size"] = len(problem.library.values)
        found["library_scale"] = problem.library.scale
    return problem.options.as_settings() | found


def record_of(problem: UnmixingProblem, model: Model, run: Run, **settings: Any) -> FitRecord:
    """With no lines of text yet. Whether it converged is read from the run's history."""
    return FitRecord(
        settings=_settings(problem, model) | settings,
        versions=versions(),
        method=[],
        n_placed=len(problem.known.names),
        converged=run.converged,
        warnings=[],
        notes=[],
        history=_history_table(run),
        selection={},
    )


def describe_run(record: FitRecord) -> list[str]:
    """The prior, and how the iterations ended."""
    settings, iterations = record.settings, record.history.sizes["iteration"]
    prior = f"{settings['prior']} prior"
    if settings.get("prior_is_stated"):
        prior += " as stated"
    if settings["n_clusters"]:
        prior += f" with n_clusters {settings['n_clusters']}"
    if settings["spatial"]:
        prior += ", spatial"
    ending = f"{'converged' if record.converged else 'NOT converged'} after {iterations} iterations"
    return [f"{prior}, {ending}" if iterations else prior]


def describe_scores(model: Model, record: FitRecord, noise: str) -> list[str]:
    params, settings = model.params, record.settings
    sd = None if settings["totals"] == "fixed" else params.brightness_sd
    return [
        f"{model.encoder.mixing.describe(sd)}, {noise} noise on {len(params.vertices)} scores, "
        f"spread {settings['spread']:g}, smoothing {settings['smoothing']:g}",
        *describe_run(record),
    ]


def note_on_factors(factors: np.ndarray, names: list[str]) -> str:
    each = ", ".join(f"{name} {factor:.2f}" for name, factor in zip(names, factors, strict=True))
    return f"Proportions are by weight, and equal weights give signals in the ratio {each}."


NOT_TESTED = (
    "The recipes anchor the fit, but no correlated noise was learned from them and none was left "
    "out as a test. That needs more different recipes than vertices, with the default noise and no "
    "smoothing."
)


def with_leftover(
    problem: UnmixingProblem,
    model: Model,
    record: FitRecord,
    missing: Leftover | None,
    is_sure: bool = True,
) -> FitRecord:
    """With the shape of a missing material, and a warning if it `is_sure` or else a note."""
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
