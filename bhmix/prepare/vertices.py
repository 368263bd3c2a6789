"""Vertices that the user brings, put on the data's bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bhmix.inference.estimators.problem import KnownVertices
from bhmix.io.matching import listed
from bhmix.io.source import open_source
from bhmix.models.mixing import MixingLaw
from bhmix.prepare import references
from bhmix.space.bands import Bands


def _load(
    curves: Any, bands: Bands, in_use: np.ndarray, option: str
) -> tuple[KnownVertices, list[str]]:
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
        matched, notes = references.on_bands(given, bands, option)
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
    if not law.has_signal(known.values[:, in_use]).all() and (law.is_closed or not bands.names):
        raise ValueError(f"A curve in {option} has no positive value. Remove it.")
    return known, notes + references.note_on_lack(bands, lacking, option)


def with_sd(known: KnownVertices, given: Any, bands: Bands, in_use: np.ndarray) -> KnownVertices:
    """`given` is one number, one for each band, or like the vertices, and matches them by name."""
    if isinstance(given, int | float | np.number):
        given = np.full(len(in_use), given)
    if bands.widths is None:
        bands = bands._replace(widths=np.zeros(len(in_use)))
    own, (m, _) = _load(given, bands, in_use, "vertex_sd")[0], known.values.shape
    sd = pd.DataFrame(own.values, own.names)
    if own.names not in (known.names, [f"v{j + 1}" for j in range(len(sd))]) and len(sd) > 1:
        if missing := sorted(set(known.names) - set(own.names)):
            raise ValueError(
                f"vertex_sd lacks {listed(missing)}. Name its rows as the vertices are."
            )
        sd = sd.loc[known.names]
    if len(sd) not in (1, m):
        raise ValueError(f"vertex_sd has {len(sd)} rows for {m} known vertices. Give one for each.")
    if not (sd.to_numpy()[:, in_use & ~np.isnan(known.values).any(axis=0)] >= 0).all():
        raise ValueError("vertex_sd must have a number of at least 0 for each band of each vertex.")
    return known._replace(sd=np.broadcast_to(sd.to_numpy(), known.values.shape))
