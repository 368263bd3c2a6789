"""Vertices that the user brings, put on the data's grid."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bhmix.api.training import Training
from bhmix.io.source import Source, open_source

_NANOMETRES = {"nm": 1, "nanometers": 1, "nanometres": 1}
_NANOMETRES |= dict.fromkeys(["µm", "μm", "um", "micrometers", "micrometres", "microns"], 1000)


class Library(NamedTuple):
    names: list[str]
    values: np.ndarray  # (j, band) on the bands in use


def _unit(source: Source) -> int | None:
    coordinate = source.array.coords.get("band")
    return (
        None if coordinate is None else _NANOMETRES.get(coordinate.attrs.get("units", "").lower())
    )


def _resample(given: Source, source: Source, training: Training, option: str) -> np.ndarray:
    values, points, wanted = given.load(), given.grid.points, source.grid.points
    bands = training.bands
    training.transform.check(values)
    same = len(points) == len(wanted) and np.allclose(points, wanted)
    if same or not given.has_grid or not source.has_grid:
        if len(points) not in (len(wanted), bands.sum()):
            raise ValueError(
                f"{option} has {len(points)} bands and the data have {len(wanted)}. To resample, "
                "both need their grid: give DataArrays, DataFrames or files with wavelengths."
            )
        values = values[:, bands] if len(points) == len(wanted) else values
        if not np.isnan(values).any():
            return values
        points = wanted[bands]
    elif (own := _unit(given)) and (other := _unit(source)):
        points = points * own / other
    wanted, order, rows = wanted[bands], np.argsort(points, kind="stable"), []
    for row in values[:, order]:
        x, y = points[order][~np.isnan(row)], row[~np.isnan(row)]
        slack = 0.01 * np.ptp(wanted)
        if len(x) < 2 or wanted.min() < x[0] - slack or wanted.max() > x[-1] + slack:
            covered = f"{x[0]:g} to {x[-1]:g}" if len(x) else "nothing"
            raise ValueError(
                f"A curve in {option} covers {covered}, but the data run from {wanted.min():g} "
                f"to {wanted.max():g}. Use the same units, or drop the other bands (drop_bands)."
            )
        rows.append(np.interp(wanted, x, y))
    return np.array(rows)


def load_library(curves: Any, source: Source, training: Training, option: str) -> Library:
    """`curves` is anything that `unmix` takes as data, or a mapping from names to such curves."""
    if curves is None:
        return Library([], training.sample.values[:0])
    if isinstance(curves, Mapping):
        parts = [load_library(curve, source, training, option) for curve in curves.values()]
        if not parts or any(len(part.names) != 1 for part in parts):
            raise ValueError(f"{option} must map each name to one curve.")
        return Library(list(map(str, curves)), np.vstack([part.values for part in parts]))
    given = open_source(curves)
    values = _resample(given, source, training, option)
    if not training.transform.has_signal(values).all():
        raise ValueError(f"A curve in {option} has no positive value. Remove it.")
    labels = given.array.coords.get(given.dims[0]) if len(given.dims) == 1 else None
    if labels is None or labels.dtype.kind not in "UO":
        names = [f"v{number + 1}" for number in range(len(values))]
    else:
        text = pd.Series(labels.values.astype(str))
        repeats = text.groupby(text).cumcount()
        names = [f"{name} ({i + 1})" if i else name for name, i in zip(text, repeats, strict=True)]
    return Library(names, values)
