"""A fit as one netCDF file: plain arrays and JSON, with no pickle."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bhmix.api.migrations import migrate
from bhmix.api.results import Account, Maps, Model
from bhmix.inference.checks.ensemble import Ensemble
from bhmix.inference.em.scoring import Step
from bhmix.io.atomic import replacing
from bhmix.io.storable import from_storable, to_storable, write_netcdf
from bhmix.models.bundles import Bundles
from bhmix.models.encoders import TRANSFORMS
from bhmix.models.encoders.encoder import Encoder
from bhmix.models.neighbours import Neighbours
from bhmix.models.noise import NOISES
from bhmix.models.noise.base import NoiseScale
from bhmix.models.params import Parameters
from bhmix.models.priors import PRIORS
from bhmix.space.components import Components
from bhmix.space.grid import Grid

FORMAT_VERSION = 2


def _pack_arrays(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """Arrays of any shapes, each with dimensions of its own."""
    named = {f"{prefix}_{name}": value for name, value in arrays.items()}
    return {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(value))], value)
        for name, value in named.items()
    }


def _unpack_arrays(prefix: str, root: xr.Dataset) -> dict[str, Any]:
    names = (str(name) for name in root if str(name).startswith(f"{prefix}_"))
    return {name.removeprefix(f"{prefix}_"): root[name].values for name in names}


def _name_of(choice: Any, choices: Mapping[str, type]) -> str:
    return next(name for name, kind in choices.items() if type(choice) is kind)


def _pack_components(components: Components, name: str) -> dict[str, Any]:
    return {
        f"{name}_mean": ("band", components.mean),
        f"{name}_curves": ((name, "band"), components.curves),
        f"{name}_variances": (f"{name}_component", components.variances),
    }


def _unpack_components(root: xr.Dataset, name: str, grid: Grid) -> Components:
    return Components(grid, *(root[f"{name}_{part}"].values for part in Components._fields[1:]))


def _pack(model: Model, account: Account) -> xr.Dataset:
    encoder, scale, params = model.encoder, model.encoder.noise_scale, model.params
    arrays = {
        "grid_points": ("input_band", encoder.grid.points),
        "grid_weights": ("input_band", encoder.grid.weights),
        "band_in_use": ("input_band", encoder.bands),
        "dof": ((), encoder.dof),
        "vertices": (("score", "vertex"), params.vertices),
        "noise_cov": (("score", "score_2"), params.noise.cov),
        "vertex_draws": (("draw", "vertex", "draw_term"), model.ensemble.weights),
        "draw_terms": (("term", "band"), model.ensemble.spanning),
        "vertex_baselines": (("vertex", "band"), model.baselines),
    } | _pack_components(encoder.components, "score")
    arrays |= _pack_arrays("prior", params.prior._asdict())
    arrays |= _pack_arrays("variant", model.ensemble.steps._asdict())
    for name, part in (("neighbours", model.neighbours), ("bundles", model.bundles)):
        arrays |= _pack_arrays(name, part._asdict()) if part else {}
    if scale is not None:
        arrays |= _pack_components(scale.components, "noise_basis")
    details = {
        "grid_scale": encoder.grid.scale,
        "mixing": _name_of(encoder.transform, TRANSFORMS),
        "transform": {k: v for k, v in encoder.transform._asdict().items() if k != "grid"},
        "n_leading": encoder.n_leading,
        "prior": _name_of(params.prior, PRIORS),
        "brightness_sd": params.brightness_sd,
        "noise": _name_of(params.noise, NOISES),
        "noise_scale": None if scale is None else list(map(float, scale[1:])),
        "estimate_matters": model.ensemble.matters,
        "names": model.names,
        "units": model.units,
        "band_names": model.band_names,
        "has_grid": model.has_grid,
        "resamples": model.resamples,
        "settings": account.settings,
        "versions": account.versions,
        "converged": bool(account.converged),
        "doubts": account.doubts,
        "notes": account.notes,
    }
    return xr.Dataset(arrays, attrs={"details": json.dumps(details)})


def _unpack(groups: dict[str, xr.Dataset], version: int) -> tuple[Model, Account, Maps]:
    groups = {name.lstrip("/"): from_storable(group) for name, group in groups.items()}
    root, details = migrate(groups["model"], json.loads(groups["model"].attrs["details"]), version)
    grid = Grid(root["grid_points"].values, root["grid_weights"].values, details["grid_scale"])
    bands, scale = root["band_in_use"].values, None
    used, names = grid.select(bands), details["names"]
    if details["noise_scale"]:
        scale = NoiseScale(_unpack_components(root, "noise_basis", used), *details["noise_scale"])
    components = _unpack_components(root, "score", used)
    transform = TRANSFORMS[details["mixing"]](used, **details["transform"])
    model = Model(
        Encoder(
            grid, bands, transform, components, details["n_leading"], scale, float(root["dof"])
        ),
        Parameters(
            root["vertices"].values,
            NOISES[details["noise"]](root["noise_cov"].values),
            PRIORS[details["prior"]](**_unpack_arrays("prior", root)),
            details["brightness_sd"],
        ),
        Ensemble(
            root["vertex_draws"].values,
            root["draw_terms"].values,
            Step(**_unpack_arrays("variant", root)),
            details["estimate_matters"],
        ),
        names,
        details["units"],
        details["band_names"],
        details["has_grid"],
        root["vertex_baselines"].values,
        Neighbours(**law) if (law := _unpack_arrays("neighbours", root)) else None,
        Bundles(**parts) if (parts := _unpack_arrays("bundles", root)) else None,
        details.get("resamples", False),
    )
    tables = {name[len("select_") :]: t for name, t in groups.items() if name.startswith("select_")}
    found = details | {"history": groups["history"], "selection": tables}
    account = Account._make(found[name] for name in Account._fields)
    inputs = json.loads(groups["maps"].attrs.get("inputs", "[]"))
    return model, account, {n: groups[f"maps_{i}"] for i, n in enumerate(inputs)} or groups["maps"]


def save(path: str | os.PathLike, model: Model, account: Account, maps: Maps) -> None:
    groups = {f"select_{name}": table for name, table in account.selection.items()}
    if isinstance(maps, dict):  # names may be no names of groups
        groups |= {f"maps_{i}": each for i, each in enumerate(maps.values())}
        maps = xr.Dataset(attrs={"inputs": json.dumps(list(maps))})
    groups |= {"model": _pack(model, account), "history": account.history, "maps": maps}
    with replacing(path) as scratch:
        root = xr.Dataset(attrs={"bhmix_format_version": FORMAT_VERSION})
        write_netcdf(scratch, {None: root} | {name: to_storable(g) for name, g in groups.items()})


def load(path: str | os.PathLike, with_maps: bool = True) -> tuple[Model, Account, Maps]:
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
                    groups = {n: xr.Dataset() if n[:5] == "/maps" else g for n, g in groups.items()}
                return _unpack({name: group.load() for name, group in groups.items()}, version)
    except (OSError, KeyError, ValueError) as error:
        raise ValueError(damaged) from error
    raise ValueError(
        f"{path} has format version {version}, and this bhmix reads up to {FORMAT_VERSION}. "
        "Upgrade bhmix."
    )
