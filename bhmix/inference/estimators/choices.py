"""The tables behind the choices that were made from the data."""

import numpy as np
import xarray as xr

from bhmix.inference.calibration.trial import SHRINKAGES, RecipeTrial
from bhmix.inference.checks.geometry import ALPHAS, Comparison
from bhmix.inference.checks.prior_choice import Verdict
from bhmix.inference.checks.selection import Candidate
from bhmix.inference.em.clustering import Trial


def alpha_table(comparison: Comparison) -> xr.Dataset:
    columns = {name: ("alpha", getattr(comparison, name)) for name in ("bend", "log_likelihood")}
    # Where every geometry fits exactly, as with few bands, the default stands.
    bends = [round(bend, 6) for bend in comparison.bend]
    return xr.Dataset(columns, {"alpha": list(ALPHAS)}, {"choice": ALPHAS[bends.index(min(bends))]})


def smoothing_table(errors: dict[float, float]) -> xr.Dataset:
    columns = {"held_out_error": ("smoothing", list(errors.values()))}
    return xr.Dataset(
        columns, {"smoothing": list(errors)}, {"choice": min(errors, key=errors.__getitem__)}
    )


def vertices_table(candidates: list[Candidate], order: list[int], reason: str) -> xr.Dataset:
    columns = zip(Candidate._fields, zip(*candidates, strict=True), strict=True)
    table = xr.Dataset({name: ("n_vertices", list(values)) for name, values in columns})
    return table.assign_attrs(choice=order[0], runners_up=order[1:3], reason=reason)


def recipes_tables(
    trial: RecipeTrial, recipes: np.ndarray, count: int, names: list[str]
) -> dict[str, xr.Dataset]:
    attrs = {
        "choice": float(trial.shrinkage),
        "rmse": trial.rmse,
        "n_recipes": count,
    }
    dims = "observation", "vertex"
    pairs = {
        "known": (dims, recipes[np.concatenate(trial.held)]),
        "found": (dims, np.vstack(trial.found)),
    }
    return {
        "known_proportions": xr.Dataset(
            {"rmse": ("shrinkage", trial.errors)}, {"shrinkage": SHRINKAGES}, attrs
        ),
        "left_out": xr.Dataset(pairs, {"vertex": names}, attrs),
    }


def prior_table(verdict: Verdict) -> xr.Dataset:
    columns = {
        "held_out_log_likelihood": ("prior", verdict.held_out),
        "standard_error": ("prior", verdict.standard_error),
    }
    return xr.Dataset(columns, {"prior": verdict.names}, {"choice": verdict.choice})


def clusters_table(trials: list[Trial]) -> xr.Dataset:
    counts, bic = [len(trial.prior.weights) for trial in trials], [trial.bic for trial in trials]
    columns = {
        "log_likelihood_gain": ("n_clusters", [trial.gain for trial in trials]),
        "bic": ("n_clusters", bic),
    }
    return xr.Dataset(columns, {"n_clusters": counts}, {"choice": counts[bic.index(min(bic))]})
