"""A fit as one netCDF file: plain arrays and JSON, with no pickle."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bhmix.inference.em.monte_carlo.scoring import Step
from bhmix.inference.estimators.record import FitRecord
from bhmix.inference.fitted import MODELS
from bhmix.inference.fitted.base import Model
from bhmix.inference.uncertainty.parameter_draws import ParameterDraws
from bhmix.io.atomic import replacing
from bhmix.io.rasters.placement import with_bare_fields, with_placed_fields
from bhmix.io.storable import from_storable, to_storable, write_netcdf
from bhmix.models.alignment import Alignment
from bhmix.models.effects import Covariate
from bhmix.models.encoder import Encoder
from bhmix.models.likelihoods import NOISES
from bhmix.models.likelihoods.base import NoiseScale
from bhmix.models.mixing import MIXING_LAWS
from bhmix.models.params import Parameters
from bhmix.models.priors import SAVED_PRIORS
from bhmix.results.maps import Maps
from bhmix.results.migrations import describe_older, migrate
from bhmix.space.bands import Bands
from bhmix.space.components import Components
from bhmix.space.grid import Grid

FORMAT_VERSION = 4  # each raise needs a step in `migrations`


def _pack_arrays(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    """Arrays of any shapes, each with dimensions of its own."""
    named = {f"{prefix}_{name}": value for name, value in arrays.items() if value is not None}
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


def _pack(model: Model, record: FitRecord) -> xr.Dataset:
    encoder, scale, params = model.encoder, model.encoder.noise_scale, model.params
    arrays = {
        "grid_points": ("input_band", model.bands.grid.points),
        "grid_weights": ("input_band", model.bands.grid.weights),
        "band_in_use": ("input_band", encoder.bands),
        "dof": ((), encoder.dof),
        "vertices": (("score", "vertex"), params.vertices),
        "noise_cov": (("score", "score_2"), params.noise.cov),
        "vertex_draws": (("draw", "vertex", "draw_term"), model.parameter_draws.weights),
        "draw_terms": (("term", "band"), model.parameter_draws.spanning),
        "vertex_baselines": (("vertex", "band"), model.baselines),
    } | _pack_components(encoder.components, "score")
    arrays |= _pack_arrays("prior", params.prior._asdict())
    arrays |= _pack_arrays("variant", model.parameter_draws.steps._asdict())
    for name in model.parts:
        if (part := getattr(model, name)) is not None:
            arrays |= _pack_arrays(name, part._asdict())
    if encoder.alignment is not None:
        arrays |= _pack_arrays("alignment", encoder.alignment._asdict())
    if model.bands.widths is not None:
        arrays["band_widths"] = ("input_band", model.bands.widths)
    if scale is not None:
        arrays |= _pack_components(scale.components, "noise_basis")
    details = {
        "model": _name_of(model, MODELS),
        "grid_scale": model.bands.grid.scale,
        "mixing": _name_of(encoder.mixing, MIXING_LAWS),
        "transform": {k: v for k, v in vars(encoder.mixing).items() if k != "grid"},
        "n_leading": encoder.n_leading,
        "prior": _name_of(params.prior, SAVED_PRIORS),
        "brightness_sd": params.brightness_sd,
        "noise": _name_of(params.noise, NOISES),
        "noise_scale": None if scale is None else list(map(float, scale[1:])),
        "estimate_matters": model.parameter_draws.widens_intervals,
        "names": model.names,
        "maps_brightness": model.maps_brightness,
        "covariates": [covariate._asdict() for covariate in model.covariates],
        "units": model.bands.units,
        "band_names": model.bands.names,
        "has_grid": model.bands.has_grid,
    }
    details |= {k: v for k, v in record._asdict().items() if k not in ("history", "selection")}
    details["converged"] = bool(record.converged)
    details["doubts"] = details.pop("warnings")
    return xr.Dataset(arrays, attrs={"details": json.dumps(details)})


def _unpack(groups: dict[str, xr.Dataset], version: int) -> tuple[Model, FitRecord, Maps]:
    groups = {name.lstrip("/"): from_storable(group) for name, group in groups.items()}
    root, details = migrate(groups, json.loads(groups["model"].attrs["details"]), version)
    grid = Grid(root["grid_points"].values, root["grid_weights"].values, details["grid_scale"])
    bands, scale = root["band_in_use"].values, None
    used, names = grid.select(bands), details["names"]
    if details["noise_scale"]:
        scale = NoiseScale(_unpack_components(root, "noise_basis", used), *details["noise_scale"])
    components = _unpack_components(root, "score", used)
    mixing = MIXING_LAWS[details["mixing"]](used, **details["transform"])
    kind = MODELS[details["model"]]
    widths = root["band_widths"].values if "band_widths" in root else None
    parts = {name: _unpack_arrays(name, root) for name in kind.parts}
    shifts = _unpack_arrays("alignment", root)
    model = kind(
        encoder=Encoder(
            bands,
            mixing,
            components,
            details["n_leading"],
            scale,
            float(root["dof"]),
            Alignment(**shifts) if shifts else None,
        ),
        params=Parameters(
            root["vertices"].values,
            NOISES[details["noise"]](root["noise_cov"].values),
            SAVED_PRIORS[details["prior"]](**_unpack_arrays("prior", root)),
            details["brightness_sd"],
        ),
        parameter_draws=ParameterDraws(
            root["vertex_draws"].values,
            root["draw_terms"].values,
            Step(**_unpack_arrays("variant", root)),
            details["estimate_matters"],
        ),
        names=names,
        maps_brightness=details.get("maps_brightness", False),
        covariates=tuple(Covariate(**each) for each in details.get("covariates", [])),
        bands=Bands(
            grid, details["units"], widths, tuple(details["band_names"]), details["has_grid"]
        ),
        baselines=root["vertex_baselines"].values,
        **{name: kind.parts[name](**arrays) for name, arrays in parts.items() if arrays},
    )
    tables = {name[len("select_") :]: t for name, t in groups.items() if name.startswith("select_")}
    found = details | {
        "history": groups["history"],
        "selection": tables,
        "warnings": details["doubts"],
        "inputs": details.get("inputs", ()),
    }
    found["settings"] = {"totals": model.totals} | details["settings"]  # which older fits lack
    record = FitRecord._make(found[name] for name in FitRecord._fields)
    if not record.method:  # before format 3, these lines were not saved
        record = record._replace(method=describe_older(model, record))
    inputs = json.loads(groups["maps"].attrs.get("inputs", "[]"))
    each = {name: with_placed_fields(groups[f"maps_{i}"]) for i, name in enumerate(inputs)}
    return model, record, each or with_placed_fields(groups["maps"])


def save(path: str | os.PathLike, model: Model, record: FitRecord, maps: Maps) -> None:
    groups = {f"select_{name}": table for name, table in record.selection.items()}
    if isinstance(maps, dict):  # names may be no names of groups
        groups |= {f"maps_{i}": each for i, each in enumerate(maps.values())}
        maps = xr.Dataset(attrs={"inputs": json.dumps(list(maps))})
    groups |= {"model": _pack(model, record), "history": record.history, "maps": maps}
    with replacing(path) as scratch:
        root = xr.Dataset(attrs={"bhmix_format_version": FORMAT_VERSION})
        write_netcdf(
            scratch,
            {None: root} | {name: to_storable(with_bare_fields(g)) for name, g in groups.items()},
        )


def load(path: str | os.PathLike, with_maps: bool = True) -> tuple[Model, FitRecord, Maps]:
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
