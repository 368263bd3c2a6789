"""The tables of one call, read together.

A table can lie either way. Each way is scored by the table's own labels, plus the names that it
then shares with the call's other tables. The best sum wins, and shared names are bands.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.alerts import DataWarning, warn
from bhmix.io import stated
from bhmix.io.arrays import with_note
from bhmix.io.names import find_names
from bhmix.io.reading import cut_table, read
from bhmix.io.source import open_source
from bhmix.io.tables import evidence, frames, sheets, table
from bhmix.io.tables.evidence import Margins
from bhmix.io.tables.named import read_frame, read_named
from bhmix.io.tables.table import Reading, Table
from bhmix.prepare.known.sources import Sources, in_mixsiar_layout
from bhmix.space.bands import Bands

_ON_THE_BANDS = ("uncertainty", "known_vertices", "library", "vertex_sd")
_AS_GIVEN = 6.0  # the weight for a DataFrame's having its samples in rows, as the manual asks


def _of_bands(bands: Bands) -> Margins:
    points = bands.grid.points.tolist() if bands.has_positions else []
    return Margins(points or bands.names, [], len(bands.grid))


def _of_frame(frame: pd.DataFrame) -> Table:
    def reading(own: pd.DataFrame, score: float, way: str) -> Reading:
        numeric = [label for label, kind in own.dtypes.items() if kind.kind in "iuf"]
        margins = Margins(numeric, list(map(str, own.index)), len(numeric))
        return Reading(score, way, lambda roles: frames.from_frame(own, roles), False, margins)

    readings = [reading(frame, _AS_GIVEN, "rows")]
    if all(kind.kind in "iuf" for kind in frame.dtypes) and frame.index.dtype.kind not in "iufM":
        readings.append(reading(frame.T, 0, "columns"))
    return Table(Path(), readings, [], frozenset())


def _open(given: Any, options: Mapping[str, Any], role: str) -> Table | Margins | None:
    """A table that may yet be turned, or else the bands of what cannot."""
    if role == "known_vertices" and in_mixsiar_layout(given, ()):
        frame = given if isinstance(given, pd.DataFrame) else read_frame(Path(given).expanduser())
        return Margins(list(frame.columns), [], 0)
    if isinstance(given, pd.DataFrame):
        return _of_frame(given)
    if isinstance(given, Sources):
        return Margins(list(given._means.columns), [], given._means.shape[1])
    if isinstance(given, Bands):
        return _of_bands(given)
    if isinstance(given, xr.DataArray) and "band_name" in given.coords:
        return _of_bands(open_source(given).bands)
    found = cut_table(given, options)
    # A long table says by itself how it lies.
    return found if found is None or found.readings[0].margins else None


def _ways(each: Table | Margins) -> list[tuple[float, Margins]]:
    if isinstance(each, Margins):
        return [(0.0, each)]
    return [(r.score, r.margins) for r in each.readings if r.margins]


def _agreement(data: Margins, other: Margins, role: str) -> float:
    of_samples = evidence.for_same_names(data.samples, other.samples)
    if role == "known_proportions":
        return of_samples
    return evidence.for_same_bands(data, other) + of_samples * (role == "uncertainty")


def _rescored(own: Table, gains: list[float]) -> Table:
    wide = [reading for reading in own.readings if reading.margins]
    return own._replace(
        readings=[r._replace(score=r.score + gain) for r, gain in zip(wide, gains, strict=True)]
        + [reading for reading in own.readings if not reading.margins]
    )


def _best(each: Table | Margins) -> Margins:
    return max(_ways(each), key=lambda way: way[0])[1]


def _shared(own: Margins, others: list[Margins]) -> frozenset[str]:
    names = [label for label in own.bands if isinstance(label, str)]
    found = (find_names(list(map(str, other.bands)), names) >= 0 for other in others)
    return frozenset(np.array(names)[np.any([np.zeros(len(names), bool), *found], axis=0)].tolist())


def _weigh(opened: dict[str, Table | Margins]) -> dict[str, Table | Margins]:
    """With scores that count what the data share with each other table."""
    data, others = opened["data"], {k: v for k, v in opened.items() if k != "data"}
    if isinstance(data, Table):
        gains = [
            sum(
                max(score + _agreement(own, way, role) for score, way in _ways(each))
                - max(score for score, _ in _ways(each))
                for role, each in others.items()
            )
            for _, own in _ways(data)
        ]
        data = _rescored(data, gains)
    for role, each in others.items():
        if isinstance(each, Table):
            others[role] = _rescored(
                each, [_agreement(_best(data), w, role) for _, w in _ways(each)]
            )
    return {"data": data, **others}


def _build(given: Any, found: Table, shared: frozenset[str], role: str) -> Any:
    if not isinstance(given, pd.DataFrame):
        return table.build(found, shared)
    best = max(found.readings, key=lambda reading: reading.score)
    array = best.build(frames.Roles(shared)).assign_attrs(layout="")
    if best.samples == "rows":
        return array
    note = f"The rows of {role} are named like the other tables' bands, so it was transposed."
    warn(note, DataWarning)
    return with_note(array, note)


def _changes_anything(alone: Table, found: Table, shared: frozenset[str]) -> bool:
    best = max(found.readings, key=lambda reading: reading.score)
    is_turned = best.samples != alone.readings[0].samples
    is_close = len(alone.readings) > 1 and alone.readings[1].score > alone.readings[0].score - 1
    return is_turned or is_close or any(map(frames.is_metadata, shared))


def _from_sheets(given: dict[str, Any], chosen: Mapping[str, str]) -> dict[str, Any]:
    """The sheets that are no plain tables of values, as DataFrames."""
    found = {}
    for role, sheet in chosen.items():
        path = Path(given[role]).expanduser()
        if role == "known_proportions":
            found[role] = read_named(path, sheet)
        elif role == "discrimination" or (
            role == "known_vertices" and in_mixsiar_layout(read_frame(path, sheet), ())
        ):
            found[role] = read_frame(path, sheet)
    return found


def read_together(
    given: Mapping[str, Any], options: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """`given` by the names of the arguments, with the tables among them read.

    A fit's `Bands` may be given as "fit". The `options` of `read` are for the data and their
    uncertainty. What needs no other table is returned as it came.
    """
    options, given = dict(options or {}), dict(given)
    chosen = sheets.choose(given, options.get("variable"))
    given |= _from_sheets(given, chosen)
    own: dict[str, dict[str, Any]] = {role: {} for role in given}
    own |= {"data": options, "uncertainty": options | {"offset": None}}
    own |= {role: own[role] | {"variable": sheet} for role, sheet in chosen.items()}
    roles = [role for role in ("data", "fit", *_ON_THE_BANDS) if given.get(role) is not None]
    opened = {role: x for role in roles if (x := _open(given[role], own[role], role)) is not None}
    if isinstance(recipes := given.get("known_proportions"), str | os.PathLike):
        recipes = given["known_proportions"] = read_named(recipes)
    if isinstance(recipes, pd.DataFrame):
        opened["known_proportions"] = Margins([], list(map(str, recipes.index)), 0)
    found = _weigh(opened) if "data" in opened else opened
    for role, each in found.items():
        if not isinstance(each, Table) or not isinstance(alone := opened[role], Table):
            continue
        others = [_best(x) for name, x in found.items() if name not in (role, "uncertainty")]
        shared = (
            _shared(_best(each), others)
            if role != "uncertainty"
            else _shared(_best(each), others[:1])
        )
        is_file_of_values = role in ("data", "uncertainty") and each.path != Path()
        is_needed = is_file_of_values or role in chosen or _changes_anything(alone, each, shared)
        if is_needed:
            array = _build(given[role], each, shared, role)
            given[role] = stated.applied(array, *map(own[role].get, stated.OPTIONS))
    for role in roles:
        if isinstance(given[role], str | os.PathLike | list) and any(
            x is not None for x in own[role].values()
        ):
            given[role] = read(given[role], **own[role])
    return given
