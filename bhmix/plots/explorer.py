"""The numbers behind the report's explorer, thinned to a size that a browser opens at once."""

import base64
import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtrit

from bhmix.alerts import DataWarning, warn
from bhmix.compute.rows import evenly
from bhmix.compute.threads import single_threaded_blas
from bhmix.inference.fitted import WeightedModel
from bhmix.inference.fitted.base import Model
from bhmix.io.matching import as_keys, at_coordinates, listed
from bhmix.io.source import Source
from bhmix.plots import answer, fields
from bhmix.plots.style import colour
from bhmix.prepare.later_data import open_for
from bhmix.results.fit import Fit

_MOST_BYTES = 11e6  # once packed, so that no page passes 20 MB
_BYTES_A_BAND = 2.2  # of an observation's four curves, of which three are smooth
_MOST_BANDS = 1000  # about a screen's pixels
_MOST_TRACERS = 80  # that get a row each
_FEW_BANDS = 20  # which are joined across gaps, since one alone would not show
_AT_ONCE = 2**20  # values
_FIELDS = (
    "proportion",
    "lower",
    "upper",
    "sd",
    "presence",
    "amount",
    "residual",
    "cluster",
    "unexplained",
)


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.ascontiguousarray(values).tobytes(), 4)).decode()


def _floats(values: np.ndarray) -> str:
    return _packed(np.asarray(values, "<f4"))


def _picked(shape: tuple[int, ...], most: float) -> tuple[np.ndarray, int]:
    """The flat indices that are shown, in the shape that they are shown in; and their step."""
    step = math.ceil((math.prod(shape) / most) ** (1 / len(shape)))
    while math.prod(-(-size // step) for size in shape) > most:
        step += 1
    return np.ravel_multi_index(np.ix_(*(np.arange(0, n, step) for n in shape)), shape), step


def _in_order(source: Source, maps: xr.Dataset) -> Source:
    """With its observations where the `maps` have them, by name or by coordinate."""
    own, wanted = source.sample_names, maps["residual"]
    if own is not None and wanted.ndim == 1 and wanted.dims[0] in maps.coords:
        names = as_keys(wanted[wanted.dims[0]].values)
        if np.array_equal(own, names):
            return source
        if pd.Index(own).is_unique and np.isin(names, own).all():
            places = pd.Index(own).get_indexer(pd.Index(names))
            return replace(source, array=source.array.isel({source.dims[0]: places}))
        raise ValueError(
            f"They have {listed(own.tolist())}, and the fit has {listed(names.tolist())}."
        )
    if source.shape != wanted.shape:
        raise ValueError(f"They have the shape {source.shape}, and the fit has {wanted.shape}.")
    return replace(source, array=at_coordinates(source.array, wanted, "It"))


def matched(fit: Fit, data: Any) -> dict[str, Source]:
    """The `data` of a fit that does not hold its own, by the names of its inputs."""
    given = {str(name): one for name, one in data.items()} if isinstance(data, dict) else {"": data}
    found = {}
    for name, maps in (fit.maps if isinstance(fit.maps, dict) else {"": fit.maps}).items():
        if given.get(name) is not None:
            source = open_for(fit._model, given[name])[0]
            try:
                found[name] = _in_order(source, maps)
            except ValueError as error:
                warn(
                    f"The explorer leaves out these data, which are not the fitted ones. {error}",
                    DataWarning,
                )
    return found


def _curves(
    model: Model, values: np.ndarray, stated: dict[str, Any], p: np.ndarray, level: float
) -> np.ndarray:
    """(n, 4, band) the observations, their fitted mixtures, and the predictive interval's ends."""
    mixing, found = model.encoder.mixing, np.full((len(p), 4, model.encoder.bands.sum()), np.nan)
    rows = model.encoder.encode(np.where(np.isnan(p[:, :1]), np.nan, values), stated)
    if not rows.usable.any():
        return found
    found[rows.usable, 0] = mixing.comparable(rows.values)
    if isinstance(model, WeightedModel) and model.takes_uncertainty and rows.stated.sd is None:
        found[rows.usable, 1] = model.mix(p[rows.usable]) if model.totals == "fixed" else np.nan
        return found
    centre, scale, dof = model.predict(rows, p[rows.usable].astype(float))
    half, fitted = scale * stdtrit(dof, (1 + level) / 2), mixing.restore(centre)
    if not mixing.is_closed:
        ends = [mixing.restore(centre + step) for step in (-half, half)]
    elif alpha := mixing.geometry:  # one band moves, so the shape is not normalised anew
        base = np.maximum(1 + alpha * centre, 1e-6)
        ends = [
            fitted * np.maximum(1 + alpha * step / base, 0) ** (1 / alpha) for step in (-half, half)
        ]
    else:
        ends = [fitted * np.exp(np.minimum(step, 5)) for step in (-half, half)]
    found[rows.usable, 1:] = np.stack([fitted, *ends], axis=1)
    return found


def _quantised(curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In 255 levels of each observation's range, as steps from band to band. Level 0 is a gap."""
    low, high = (each.reduce(curves[:, :2], axis=(1, 2)) for each in (np.fmin, np.fmax))
    # An interval's ends may not flatten the curves within it.
    low, high = (
        np.fmax(np.fmin.reduce(curves, axis=(1, 2)), low - 0.5 * (high - low)),
        np.fmin(np.fmax.reduce(curves, axis=(1, 2)), high + 0.5 * (high - low)),
    )
    shares = np.clip((curves - low[:, None, None]) / (high - low + 1e-300)[:, None, None], 0, 1)
    levels = np.nan_to_num(1 + 254 * shares).round().astype("u1")
    return np.diff(levels, prepend=np.uint8(0)), np.column_stack([low, high])


def _has_tracers(model: Model) -> bool:
    return model.bands.are_named and bool(model.encoder.bands.sum() <= _MOST_TRACERS)


def _shown_bands(model: Model) -> np.ndarray:
    """Many named bands have no order, and get that of their sizes."""
    order = np.arange(model.encoder.bands.sum())
    if model.bands.are_named and not _has_tracers(model):
        order = np.argsort(model.mix(np.eye(len(model.names))).mean(axis=0), stable=True)
    return order[evenly(len(order), _MOST_BANDS)]


def _packed_curves(
    model: Model, source: Source, rows: np.ndarray, p: np.ndarray, level: float
) -> dict[str, str]:
    bands, parts = _shown_bands(model), []
    for block in source.blocks(_AT_ONCE // len(source.grid) + 1):
        if (inside := (block.start <= rows) & (rows < block.stop)).any():
            own = rows[inside] - block.start
            stated = {name: each[own] for name, each in source.stated(block).items()}
            curves = _curves(model, source.load(block)[own], stated, p[inside], level)[..., bands]
            parts.append((curves.astype("f4"),) if _has_tracers(model) else _quantised(curves))
    joined = list(map(np.concatenate, zip(*parts, strict=True)))
    if _has_tracers(model):
        return {"points": _floats(joined[0])}
    return {"steps": _packed(joined[0]), "ranges": _floats(joined[1])}


def _scene(fit: Fit, name: str, maps: xr.Dataset, source: Source | None, room: float) -> dict:
    model, shown, is_image = (
        fit._model,
        [field for field in _FIELDS if field in maps],
        fields.is_image(maps),
    )
    of_numbers = 4 * (sum(maps[field].size for field in shown) / maps["residual"].size + 6)
    of_curves = (
        len(_shown_bands(model))
        * (16 if _has_tracers(model) else _BYTES_A_BAND)
        * (source is not None)
    )
    shape = maps["residual"].shape if is_image else (maps["residual"].size,)
    # A table keeps all its samples, and does without some of their curves.
    picked, step = _picked(
        shape, room / (of_numbers + of_curves) if is_image else 0.7 * room / of_numbers
    )
    rows = picked.ravel()
    if not is_image and "unexplained" in maps:
        picked = rows = np.union1d(
            rows, np.flatnonzero(maps["unexplained"].values > 0)[: len(rows)]
        )
    values = {f: maps[f].values.reshape(math.prod(shape), -1)[rows] for f in shown}
    scene = {"name": name, "shape": picked.shape, "step": step, "whole": shape}
    arrays = {field: _floats(value) for field, value in values.items()}
    if not is_image:
        scene["labels"] = [label[:300] for label in fields.sample_names(maps)[rows].tolist()]
    if (given := answer.are_given(fit, maps)[rows]).any():
        predicted = answer.left_out(fit)
        scene["given"] = {
            int(i): predicted.get(int(rows[i]), np.zeros(0)).tolist() for i in np.flatnonzero(given)
        }
    if source is not None:
        count = len(rows) if is_image else int((room - of_numbers * len(rows)) / of_curves)
        priority = np.arange(len(rows)) * 0.618034 % 1 - (
            values.get("unexplained", 0 * rows[:, None])[:, 0] > 0
        )
        drawn = np.sort(np.argsort(priority)[: max(count, 1)])
        with single_threaded_blas():
            arrays |= _packed_curves(
                model, source, rows[drawn], values["proportion"][drawn], maps.attrs["level"]
            )
        arrays["drawn"] = _floats(drawn)
    return scene | {"arrays": arrays}


def payload(fit: Fit, sources: Mapping[str, Source]) -> str:
    """JSON that is safe inside a script element. `sources` are in the order of the fit's maps."""
    model, mixing, bands = fit._model, fit._model.encoder.mixing, _shown_bands(fit._model)
    grid, each = mixing.grid, fit.maps if isinstance(fit.maps, dict) else {"": fit.maps}
    is_named, vertices = model.bands.are_named, model.mix(np.eye(len(model.names)))[:, bands]
    runs = np.searchsorted([run[0] for run in grid.runs()], bands, "right")
    whole = {
        "names": model.names,
        "colours": [mpl.colors.to_hex(colour(j)) for j in range(len(model.names))],
        "ramp": mpl.colormaps["viridis"](np.arange(256), bytes=True)[:, :3].tolist(),
        "level": fit._maps.attrs["level"],
        "across": "bands, by their size"
        if is_named
        else model.bands.units or ("position" if model.bands.has_grid else "band"),
        "quantity": mixing.quantity,
        "grid": (
            np.arange(len(bands)) * len(grid) // len(bands) if is_named else grid.points[bands]
        ).tolist(),
        "axis": (np.arange(len(bands)) if is_named else grid.axis[bands]).tolist(),
        "starts": [0]
        if is_named or len(bands) <= _FEW_BANDS
        else np.flatnonzero(np.diff(runs, prepend=-1)).tolist(),
        "tracers": np.array(model.bands.names)[model.encoder.bands].tolist()
        if _has_tracers(model)
        else [],
        "vertices": np.nan_to_num(vertices).tolist() if _has_tracers(model) else [],
        "scenes": [
            _scene(fit, name, maps, sources.get(name), _MOST_BYTES / len(each))
            for name, maps in each.items()
        ],
    }
    return json.dumps(whole, separators=(",", ":")).replace("<", "\\u003c")
