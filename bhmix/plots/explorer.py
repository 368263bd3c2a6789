"""The numbers behind the report's explorer, thinned to a size that a browser opens at once."""

import base64
import json
import math
import zlib
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr

from bhmix.compute.rows import evenly
from bhmix.inference.fitted.base import Model
from bhmix.plots import fields
from bhmix.plots.style import colour
from bhmix.prepare.later_data import open_for
from bhmix.results.fit import Fit

_MOST_BYTES = 11e6  # before packing, so that no page passes 20 MB
_MOST_BANDS = 1000  # about a screen's pixels
_MOST_NAMES = 8  # across the curve's axis
_FIELDS = ("proportion", "lower", "upper", "sd", "presence", "residual", "cluster", "unexplained")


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


def _basis(model: Model) -> np.ndarray:
    """Shapes are mixed in their geometry and then restored, which the page does for itself."""
    factors = 1 if model.encoder.mixing.is_closed else model.signal_factors[:, None]
    return model.vertex_curves * model.encoder.mixing.residual_unit * factors


def _curves(model: Model, values: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The observations as the page mixes them, and (n, ...) the terms of their mixtures.

    The terms are a brightness and the amounts of the baselines.
    """
    mixing, (usable, rows) = model.encoder.mixing, model.encoder.usable_rows(values)
    curves, ignored = np.full((len(p), len(mixing.grid)), np.nan), mixing.ignored()
    rows = model.encoder.aligned(rows)[0]
    curves[usable] = (
        mixing.comparable(rows)
        if mixing.is_closed
        else mixing.whole_curves(rows) * mixing.residual_unit
    )
    terms = np.eye(1, 1 + len(ignored)).repeat(len(p), 0)
    if mixing.is_closed or not (usable := usable & ~np.isnan(p[:, 0])).any():
        return curves, terms
    mixed, seen, weights = p[usable] @ _basis(model), curves[usable], mixing.grid.weights
    both = np.array([np.where(np.isnan(seen), mixed, seen), mixed])
    levels = both @ (ignored * weights).T
    rest = both - levels @ ignored
    brightness = (rest[0] * rest[1]) @ weights / (rest[1] ** 2 @ weights + 1e-300)
    terms[usable] = np.column_stack([brightness, levels[0] - brightness[:, None] * levels[1]])
    return curves, terms


def _quantised(curves: np.ndarray) -> dict[str, str]:
    """Each in 255 levels of its own range, as steps from band to band. Level 0 is a gap."""
    low, high = np.fmin.reduce(curves, axis=1), np.fmax.reduce(curves, axis=1)
    levels = 1 + 254 * (curves - low[:, None]) / (high - low + 1e-300)[:, None]
    steps = np.diff(np.nan_to_num(levels).round().astype("u1"), prepend=np.uint8(0))
    return {"steps": _packed(steps), "low": _floats(low), "high": _floats(high)}


def _scene(model: Model, name: str, maps: xr.Dataset, data: Any, bands: slice, room: float) -> dict:
    shown, m = [field for field in _FIELDS if field in maps], len(model.names)
    width = len(model.encoder.mixing.grid.points[bands])
    each = 4 * (sum(maps[field].size for field in shown) / maps["residual"].size + 6)
    shape = maps["residual"].shape if fields.is_image(maps) else (maps["residual"].size,)
    picked, step = _picked(shape, room / (each + (0 if data is None else width)))
    rows, dims = picked.ravel(), maps["residual"].dims
    values = {f: maps[f].values.reshape(math.prod(shape), -1)[rows] for f in shown}
    scene = {"name": name, "shape": picked.shape, "step": step, "whole": shape}
    arrays = {field: _floats(value) for field, value in values.items()}
    if len(dims) == 1 and dims[0] in maps.coords:
        scene["labels"] = [str(label)[:80] for label in maps[dims[0]].values[rows]]
    source = None if data is None else open_for(model, data)[0]
    if source is not None and source.shape == maps["residual"].shape:
        curves, terms = _curves(model, source.rows_at(rows), values["proportion"].reshape(-1, m))
        arrays |= _quantised(curves[:, bands]) | {"terms": _floats(terms)}
    return scene | {"arrays": arrays}


def _band_names(model: Model) -> list[str]:
    """Where there is room to show them."""
    if not model.bands.are_named or model.encoder.bands.sum() > _MOST_NAMES:
        return []
    return [name[:9] for name in np.array(model.bands.names)[model.encoder.bands].tolist()]


def payload(fit: Fit, data: Any) -> str:
    """JSON that is safe inside a script element. `data` is a dict if the fit's maps are."""
    model, mixing = fit._model, fit._model.encoder.mixing
    grid, is_many = mixing.grid, isinstance(fit.maps, dict)
    bands = evenly(len(grid), _MOST_BANDS)
    each = fit.maps if is_many else {"": fit.maps}
    sources = (
        {str(name): one for name, one in data.items()} if isinstance(data, dict) else {"": data}
    )
    whole = {
        "names": model.names,
        "colours": [mpl.colors.to_hex(colour(j)) for j in range(len(model.names))],
        "ramp": mpl.colormaps["viridis"](np.arange(256), bytes=True)[:, :3].tolist(),
        "level": fit._maps.attrs["level"],
        "units": model.bands.units,
        "alpha": fit.alpha,
        "grid": grid.points[bands].tolist(),
        "bandNames": _band_names(model),
        "axis": grid.axis[bands].tolist(),
        "weights": (grid.weights[bands] * grid.weights.sum() / grid.weights[bands].sum()).tolist(),
        "starts": [int(-(-run[0] // bands.step)) for run in grid.runs()],
        "basis": _basis(model)[:, bands].tolist(),
        "baselines": mixing.ignored()[:, bands].tolist(),
        "scenes": [
            _scene(model, name, maps, sources.get(name), bands, _MOST_BYTES / len(each))
            for name, maps in each.items()
        ],
    }
    return json.dumps(whole, separators=(",", ":")).replace("<", "\\u003c")
