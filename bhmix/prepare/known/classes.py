"""A library whose spectra are sorted into classes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.compute.devices import MOST_VERTICES
from bhmix.inference.estimators.problem import ClassLibrary
from bhmix.io.matching import in_order_of
from bhmix.io.source import Source, open_source
from bhmix.io.tables.named import read_columns
from bhmix.prepare import references

MOST_SPECTRA = 100_000  # a stated limit, for memory
_ENVI = (".sli", ".hdr", ".esl", ".lib", ".img", "")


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
        if isinstance(classes, xr.DataArray) and classes.ndim == 1:
            classes = classes.to_series()
        classes = in_order_of(source.sample_names, classes, "classes")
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


def load_library(
    library: Any, classes: Any, data: Source, rows: np.ndarray, is_scaled: bool
) -> tuple[ClassLibrary, list[str]]:
    """On all the bands of the `data`, and on the scale of some of their `rows`; and notes."""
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
    matched = [references.on_bands(source, data.bands, "The library") for source in sources]
    values = np.vstack([source.load() for source, _ in matched])
    scale = references.factor_for(1 / references.size_ratio(rows, values)) if is_scaled else 1.0
    notes = list(dict.fromkeys(note for source, each in matched for note in source.notes + each))
    notes += references.note_on_factor(scale, "The library")
    return ClassLibrary(scale * values, codes, names.tolist(), scale), notes
