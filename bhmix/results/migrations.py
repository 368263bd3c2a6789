"""Bringing the model of an older saved fit up to the present format, a version at a time."""

from typing import Any

import numpy as np
import xarray as xr

from bhmix.inference.estimators.record import FitRecord, describe_scores
from bhmix.inference.fitted import Model
from bhmix.models.priors.normal import symmetric_basis

Saved = tuple[xr.Dataset, dict[str, Any]]  # the group "model", and its details
_LATER_SETTINGS = {
    "mixing": "shape",
    "baseline": None,
    "prior": "normal",
    "n_clusters": None,
    "spatial": False,
}


def _from_1(root: xr.Dataset, details: dict[str, Any]) -> Saved:
    """Version 1 knew only shapes and the ilr-normal, so it named neither."""
    basis = symmetric_basis(root.sizes["ilr"])
    steps = np.hstack([root["variant_mean"], np.einsum("vij,bij->vb", root["variant_cov"], basis)])
    root = root.rename(ilr_mean="prior_mean", ilr_cov="prior_cov")
    root = root.drop_vars(["variant_mean", "variant_cov"])
    root["variant_prior"] = ("variant", "step"), steps
    root["variant_brightness"] = 0 * root["variant_noise"]
    root["draw_terms"] = ("term", "band"), np.zeros((0, root.sizes["band"]), "f4")
    root["vertex_baselines"] = ("vertex", "band"), np.zeros(root["vertex_draws"].shape[1:])
    return root, details | {
        "settings": _LATER_SETTINGS | details["settings"],
        "estimate_matters": False,  # its intervals stay as they were
        "brightness_sd": None,
        "mixing": "shape",
        "transform": {"floor": details["floor"], "alpha": details["alpha"]},
        "n_leading": len(details["names"]) - 1,
        "prior": "normal",
        "noise": details["settings"]["noise"],
    }


def _from_2(root: xr.Dataset, details: dict[str, Any], is_calibrated: bool) -> Saved:
    """Version 2 kept baselines in the data's units, and left the kind of fit to be guessed."""
    root = root.assign(
        vertex_baselines=root["vertex_baselines"] / details["transform"].get("unit", 1)
    )
    placed = details["names"] if is_calibrated else details["settings"]["known_vertices"]
    kind = "library" if "bundles_members" in root else "vertices"
    settings = {"shift": False, "angles": None} | details["settings"]
    return root, details | {
        "settings": settings,
        "model": kind,
        "n_placed": len(placed),
        "method": [],
    }


def _from_3(root: xr.Dataset) -> xr.Dataset:
    """Version 3 had no term for the error of a reference, which is the last of a variance law."""
    if "law_weights" not in root:
        return root
    weights = np.append(root["law_weights"].values, 0)
    return root.drop_vars("law_weights").assign(law_weights=("law_weights_0", weights))


def describe_older(model: Model, record: FitRecord) -> list[str]:
    settings, mixing, params = record.settings, model.encoder.mixing, model.params
    if size := settings.get("library_size"):
        return [f"{mixing.describe(params.brightness_sd)}, a library of {size:,} spectra"]
    noise = "calibrated" if "known_proportions" in record.selection else settings["noise"]
    return describe_scores(model, record, noise)


def migrate(groups: dict[str, xr.Dataset], details: dict[str, Any], version: int) -> Saved:
    root = groups["model"]
    if version < 2:
        root, details = _from_1(root, details)
    if version < 3:
        root, details = _from_2(root, details, "select_known_proportions" in groups)
    if version < 4:
        root = _from_3(root)
    return root, details
