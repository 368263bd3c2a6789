"""A fit as one netCDF file: plain arrays and JSON, with no pickle."""

import json
import os
from typing import Any

import numpy as np
import xarray as xr

from bhmix.api.results import Account, Model
from bhmix.inference.checks.ensemble import Ensemble
from bhmix.inference.em.scoring import Step
from bhmix.io.atomic import replacing
from bhmix.io.storable import from_storable, to_storable
from bhmix.models.encoders.encoder import Encoder
from bhmix.models.noise.robust import NoiseScale
from bhmix.models.params import Params
from bhmix.space.components import Components
from bhmix.space.grid import Grid

FORMAT_VERSION = 1

_PARAMS = (("score", "vertex"), ("score", "score_2"), ("ilr",), ("ilr", "ilr_2"))
_STEPS = (
    ("variant", "vertex", "vertex_2"),
    ("variant", "ilr"),
    ("variant", "ilr", "ilr_2"),
    ("variant",),
)


def _pack_components(components: Components, name: str) -> dict[str, Any]:
    return {
        f"{name}_mean": ("band", components.mean),
        f"{name}_curves": ((name, "band"), components.curves),
        f"{name}_variances": (f"{name}_component", components.variances),
    }


def _unpack_components(root: xr.Dataset, name: str, grid: Grid) -> Components:
    return Components(grid, *(root[f"{name}_{part}"].values for part in Components._fields[1:]))


def _pack(model: Model, account: Account) -> xr.Dataset:
    encoder, scale = model.encoder, model.encoder.noise_scale
    arrays = {
        "grid_points": ("input_band", encoder.grid.points),
        "grid_weights": ("input_band", encoder.grid.weights),
        "band_in_use": ("input_band", encoder.bands),
        "dof": ((), encoder.dof),
        "vertex_draws": (("draw", "vertex", "band"), model.ensemble.curves),
    } | _pack_components(encoder.components, "score")
    for name, dims, value in zip(Params._fields, _PARAMS, model.params, strict=True):
        arrays[name] = (dims, value)
    for name, dims, step in zip(Step._fields, _STEPS, model.ensemble.steps, strict=True):
        arrays[f"variant_{name}"] = (dims, step)
    if scale is not None:
        arrays |= _pack_components(scale.components, "noise_basis")
    details = {
        "grid_scale": encoder.grid.scale,
        "floor": encoder.floor,
        "alpha": encoder.alpha,
        "noise_scale": None if scale is None else list(map(float, scale[1:])),
        "names": model.names,
        "units": model.units,
        "band_names": model.band_names,
        "has_grid": model.has_grid,
        "settings": account.settings,
        "versions": account.versions,
        "converged": bool(account.converged),
        "doubts": account.doubts,
        "notes": account.notes,
    }
    return xr.Dataset(arrays, attrs={"details": json.dumps(details)})


def _unpack(groups: dict[str, xr.Dataset]) -> tuple[Model, Account, xr.Dataset]:
    groups = {name.lstrip("/"): from_storable(group) for name, group in groups.items()}
    root = groups["model"]
    details = json.loads(root.attrs["details"])
    grid = Grid(root["grid_points"].values, root["grid_weights"].values, details["grid_scale"])
    bands, scale = root["band_in_use"].values, None
    used, names = grid.select(bands), details["names"]
    if details["noise_scale"]:
        scale = NoiseScale(_unpack_components(root, "noise_basis", used), *details["noise_scale"])
    components = _unpack_components(root, "score", used)
    floor, alpha, dof = details["floor"], details["alpha"], float(root["dof"])
    steps = Step._make(root[f"variant_{name}"].values for name in Step._fields)
    model = Model(
        Encoder(grid, bands, floor, alpha, components, len(names) - 1, scale, dof),
        Params._make(np.array(root[name]) for name in Params._fields),
        Ensemble(root["vertex_draws"].values, steps),
        names,
        details["units"],
        details["band_names"],
        details["has_grid"],
    )
    tables = {name[len("select_") :]: t for name, t in groups.items() if name.startswith("select_")}
    found = details | {"history": groups["history"], "selection": tables}
    account = Account._make(found[name] for name in Account._fields)
    return model, account, groups["maps"]


def save(path: str | os.PathLike, model: Model, account: Account, maps: xr.Dataset) -> None:
    groups = {f"select_{name}": table for name, table in account.selection.items()}
    groups |= {"model": _pack(model, account), "history": account.history, "maps": maps}
    with replacing(path) as scratch:
        xr.Dataset(attrs={"bhmix_format_version": FORMAT_VERSION}).to_netcdf(
            scratch, engine="h5netcdf"
        )
        for name, group in groups.items():
            to_storable(group).to_netcdf(scratch, mode="a", group=name, engine="h5netcdf")


def load(path: str | os.PathLike, with_maps: bool = True) -> tuple[Model, Account, xr.Dataset]:
    """Without `with_maps`, the maps stay on disk and an empty Dataset stands for them."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"There is no file {path}. Give the path of a saved fit.")
    damaged = f"{path} is not a bhmix fit, or is damaged. Give a file that Fit.save wrote."
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            version = int(tree.attrs["bhmix_format_version"])
            if version <= FORMAT_VERSION:
                groups = {node.path: node.to_dataset(inherit=False) for node in tree.subtree}
                if not with_maps:
                    groups["/maps"] = xr.Dataset()
                return _unpack({name: group.load() for name, group in groups.items()})
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(damaged) from error
    raise ValueError(
        f"{path} has format version {version}, and this bhmix reads up to {FORMAT_VERSION}. "
        "Upgrade bhmix."
    )
