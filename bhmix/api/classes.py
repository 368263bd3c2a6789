"""A library whose spectra are sorted into classes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bhmix.api.applying import in_named_order
from bhmix.api.options import MOST_VERTICES
from bhmix.io import resampling
from bhmix.io.resampling import Bands
from bhmix.io.source import Source, open_source
from bhmix.io.tables.named import read_columns

MOST_SPECTRA = 100_000
_ENVI = (".sli", ".hdr", ".esl", ".lib", ".img", "")


class Classified(NamedTuple):
    values: np.ndarray  # (spectrum, band) on the data's bands, with NaN where it does not reach
    classes: np.ndarray  # (spectrum,)
    names: list[str]  # of the classes
    notes: list[str]


def _columns(library: Any, source: Source) -> pd.DataFrame:
    """All that could label the spectra, in their order."""
    own = {str(n): c.values for n, c in source.array.coords.items() if c.dims == source.dims[:1]}
    found = pd.DataFrame(own if len(source.dims) == 1 else {}, range(source.size))
    if not isinstance(library, str | os.PathLike) or not (path := Path(library)).is_file():
        return found
    is_beside = path.suffix.lower() in _ENVI
    tables = [path.with_suffix(".csv"), Path(f"{path}.csv")] if is_beside else [path]
    for table in (
        t for t in tables if t.is_file() and t.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx")
    ):
        columns, names = read_columns(table), pd.Index(own.get(str(source.dims[0]), []))
        first = pd.Index(columns.iloc[:, 0])
        if is_beside and first.is_unique and len(names) and names.isin(first).all():
            columns = columns.iloc[first.get_indexer(names)]
        if len(columns) == source.size:
            return found.assign(**{name: columns[name].to_numpy() for name in columns})
        if is_beside:
            raise ValueError(
                f"{table} has {len(columns)} rows for {source.size} spectra, and does not name "
                "them all. Give each spectrum a row."
            )
    return found


def _labels(library: Any, source: Source, classes: Any) -> list[Any]:
    if classes is not None and not isinstance(classes, str):
        if np.ndim(classes) != 1 or len(classes) != source.size:
            raise ValueError(
                f"classes needs one label for each of the library's {source.size} spectra, and has "
                f"{np.size(classes)}."
            )
        return list(classes)
    columns = _columns(library, source)
    listed = ", ".join(repr(n) for n in columns if not n[:1].isdigit()) or "none"
    if classes is None:
        names = columns.iloc[:, 0].tolist() if columns.shape[1] else list(range(1, source.size + 1))
        if len(set(names)) > MOST_VERTICES:
            raise ValueError(
                f"Say which class each spectrum is in with classes= (--classes): a list, or a "
                f"column's name. The library has: {listed}."
            )
        return names
    matching = [n for n in columns if n == classes] or [
        n for n in columns if n.lower() == classes.lower()
    ]
    if not matching:
        raise ValueError(
            f"The library has no column {classes!r} for its classes. It has: {listed}."
        )
    return columns[matching[0]].tolist()


def _on_bands(given: Source, data: Source, level: float) -> tuple[np.ndarray, list[str]]:
    if not data.has_grid:
        if "band_name" in data.array.coords:
            given = in_named_order(data.array["band_name"].values.astype(str).tolist(), given)
        given = Source(given.array, given.grid, False)
    given = resampling.resampled(given, Bands.of(data), level, "The library")
    return given.load(), given.array.attrs.get("notes", "").splitlines()


def load_classified(library: Any, classes: Any, data: Source) -> Classified:
    if isinstance(library, Mapping):
        if classes is not None:
            raise ValueError("The library's keys name its classes. Leave classes out.")
        sources = [open_source(spectra) for spectra in library.values()]
        labels = [name for name, s in zip(library, sources, strict=True) for _ in range(s.size)]
    else:
        sources = [source := open_source(library)]
        labels = _labels(library, source, classes)
        bands = source.array.coords.get("band_name")
        if isinstance(classes, str) and bands is not None and classes in bands.values:
            sources = [open_source(source.array.isel(band=bands.values != classes))]
    if len(labels) > MOST_SPECTRA:
        raise ValueError(
            f"The limit is {MOST_SPECTRA:,} spectra in a library. Take a sample of it."
        )
    if missing := [i for i, x in enumerate(labels) if pd.isna(x) or not str(x).strip()]:
        raise ValueError(
            f"Spectrum {missing[0] + 1} of the library has no class label. Give it one."
        )
    words = [f"{x:g}" if isinstance(x, float) else str(x).strip() for x in labels]
    codes, names = pd.factorize(pd.Index(words))
    if not 2 <= len(names) <= MOST_VERTICES:
        raise ValueError(
            f"A library needs 2 to {MOST_VERTICES} classes, and this has {len(names)}."
        )
    level = resampling.peak(resampling.some_rows(data))
    values, notes = zip(*(_on_bands(source, data, level) for source in sources), strict=True)
    distinct = list(dict.fromkeys(note for each in notes for note in each))
    return Classified(np.vstack(values), codes, names.tolist(), distinct)
