"""Vertices that the user brings, put on the data's bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.inference.estimators.problem import KnownVertices
from bhmix.io.arrays import coords_from_labels
from bhmix.io.matching import listed
from bhmix.io.names import count_shared, find_names
from bhmix.io.source import open_source
from bhmix.io.tables.frames import plain
from bhmix.models.mixing import MixingLaw
from bhmix.prepare import references
from bhmix.prepare.known.sources import Sources
from bhmix.space.bands import Bands


def _as_array(table: pd.DataFrame, bands: Bands) -> xr.DataArray:
    """In which every column is a band, or every row if those have the data's names."""
    across, down = (count_shared(list(map(str, each)), bands.names) for each in table.axes[::-1])
    table = table.T if down > across else table
    coords = coords_from_labels(list(table.columns)) | {"sample": plain(table.index)}
    return xr.DataArray(table.to_numpy(float), coords, ("sample", "band"))


def _load(
    curves: Any, bands: Bands, in_use: np.ndarray, option: str
) -> tuple[KnownVertices, list[str]]:
    if isinstance(curves, Sources):
        known, notes = _load(_as_array(curves._means, bands), bands, in_use, option)
        sd, error_sd, concentration = (
            None if each is None else _load(_as_array(each, bands), bands, in_use, option)[0].values
            for each in (curves._sd, curves._error_sd, curves._concentration)
        )
        return KnownVertices(known.names, known.values, sd, error_sd, concentration), notes
    if isinstance(curves, Mapping):
        parts = [_load(curve, bands, in_use, option) for curve in curves.values()]
        if not parts or any(len(part.names) != 1 for part, _ in parts):
            raise ValueError(f"{option} must map each name to one curve.")
        known = KnownVertices(list(map(str, curves)), np.vstack([part.values for part, _ in parts]))
        return known, list(dict.fromkeys(note for _, notes in parts for note in notes))
    given = open_source(curves)
    if not (given.has_grid or given.bands.names) and len(given.grid) == in_use.sum() < len(in_use):
        values = np.full((given.size, len(in_use)), np.nan)
        values[:, in_use], notes = given.load(), list[str]()
    else:
        match = references.on_bands if option == "vertex_sd" else references.reference_on_bands
        matched, notes = match(given, bands, option)
        values = matched.load()
    labels = given.array.coords.get(given.dims[0]) if len(given.dims) == 1 else None
    if labels is None or labels.dtype.kind not in "UO":
        names = [f"v{number + 1}" for number in range(len(values))]
    else:
        text = pd.Series(labels.values.astype(str))
        repeats = text.groupby(text).cumcount()
        names = [f"{name} ({i + 1})" if i else name for name, i in zip(text, repeats, strict=True)]
        if repeats.any():
            notes.append(
                f"{option} repeats the names {listed(text[repeats == 1].tolist())}, and each row "
                "is a vertex of its own. Give replicates of a source as library (--library)."
            )
    return KnownVertices(names, values), notes


def band_names_of(curves: Any) -> tuple[str, ...]:
    if isinstance(curves, Sources):
        return tuple(map(str, curves._means.columns))
    if isinstance(curves, Mapping):
        return band_names_of(next(iter(curves.values()))) if curves else ()
    bands = open_source(curves).bands
    return () if bands.has_positions else bands.names


def load_vertices(
    curves: Any, bands: Bands, in_use: np.ndarray, law: type[MixingLaw], option: str
) -> tuple[KnownVertices, list[str]]:
    """On all the `bands`, with NaN where a curve has no value, and notes.

    `curves` is anything that `unmix` takes as data, or a mapping from names to such curves.
    """
    if bands.widths is None:  # a vertex may be a density, whose grid holds points
        bands = bands._replace(widths=np.zeros(len(in_use)))
    known, notes = _load(curves, bands, in_use, option)
    lacking = in_use & np.isnan(known.values).any(axis=0)
    if not bands.names and 2 * lacking.sum() > in_use.sum():
        raise ValueError(
            f"{option} covers under half of the data's bands. Use the same units, or drop the "
            "other bands (drop_bands)."
        )
    law.check(known.values[:, in_use])
    is_empty = ~law.has_signal(known.values[:, in_use])
    if not law.is_closed:  # zeros throughout are shade, and tracers may have any values
        is_empty &= np.nan_to_num(known.values).any(axis=1) & (not bands.names)
    if is_empty.any():
        raise ValueError(f"A curve in {option} has no positive value. Remove it.")
    return known, notes + references.note_on_lack(bands, lacking, option)


def with_sd(
    known: KnownVertices, given: Any, bands: Bands, in_use: np.ndarray
) -> tuple[KnownVertices, list[str]]:
    """`given` is one number, one for each band, or like the vertices, and matches them by name."""
    if known.sd is not None:
        raise ValueError("The sources have an sd of their own. Leave vertex_sd out.")
    if isinstance(given, int | float | np.number):
        given = np.full(len(in_use), given)
    if bands.widths is None:
        bands = bands._replace(widths=np.zeros(len(in_use)))
    (own, said), (m, _) = _load(given, bands, in_use, "vertex_sd"), known.values.shape
    sd, notes = own.values, [note for note in said if references.IN_ORDER in note]
    is_numbered = own.names == [f"v{j + 1}" for j in range(len(sd))]
    if own.names != known.names and len(sd) > 1 and not is_numbered:
        if ((places := find_names(own.names, known.names)) < 0).any():
            missing = listed(np.array(known.names)[places < 0].tolist())
            raise ValueError(f"vertex_sd lacks {missing}. Name its rows as the vertices are.")
        sd = sd[places]
    elif own.names != known.names and len(sd) > 1 and references.is_table(given):
        notes.append(f"vertex_sd does not name its rows, {references.IN_ORDER}.")
    if len(sd) not in (1, m):
        raise ValueError(f"vertex_sd has {len(sd)} rows for {m} known vertices. Give one for each.")
    sd, needed = (
        np.broadcast_to(sd, known.values.shape),
        in_use & ~np.isnan(known.values).any(axis=0),
    )
    for row, band in np.argwhere(needed & ~(sd >= 0)):
        raise ValueError(
            f"vertex_sd must have a number of at least 0 for each band of each vertex, and has "
            f"{sd[row, band]:g} for {known.names[row]!r} at "
            f"{str((bands.names or bands.grid.points)[band])!r}."
        )
    return known._replace(sd=sd), notes + references.note_on_unnamed(given, bands, "vertex_sd")
