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
from bhmix.io.matching import in_order_of, listed, warn_of_spellings
from bhmix.io.regions import vectors, zones
from bhmix.io.source import Source, open_source
from bhmix.io.tables.named import read_columns
from bhmix.models.encoder import usable_rows
from bhmix.models.mixing import Linear
from bhmix.prepare import references

MOST_SPECTRA = 100_000  # a stated limit, for memory
_MOST_PIXELS = 500  # of a class that is taken from an image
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
    if zones.is_spatial(classes):
        raise ValueError(
            "classes is a map, and the library is no image. Give the scene as library."
        )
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


def _from_image(scene: Source, classes: Any) -> tuple[Source, list[Any]]:
    """The scene's labelled pixels as a table, and their classes. In a raster, 0 labels nothing."""
    if zones.is_spatial(classes):
        names, codes = found = zones.zones_on(scene.array, classes, "classes")
    else:
        values = np.asarray(classes)
        if values.shape != scene.shape:
            raise ValueError(
                f"classes has the shape {values.shape}, and the image {scene.shape}. Give it that."
            )
        flat, names = pd.factorize(pd.Series(values.ravel()).replace("", None), sort=True)
        names, codes = found = zones.Zones(np.asarray(names), flat.reshape(values.shape))
    labelled = np.flatnonzero(codes >= 0 if vectors.is_vector(classes) else found.nonzero)
    rng, own = np.random.default_rng(0), codes.ravel()[labelled]
    if len(np.unique(own)) > MOST_VERTICES:
        raise ValueError(
            f"classes has {len(np.unique(own))} labels, and the limit is {MOST_VERTICES}. Merge "
            "some."
        )
    each = (rng.permutation(labelled[own == code])[:_MOST_PIXELS] for code in np.unique(own))
    places = np.concatenate([np.sort(some) for some in each] or [labelled])
    values, own = scene.rows_at(places), codes.ravel()[places]
    is_usable = usable_rows(values, scene.good_bands, Linear)[0]
    if len(empty := names[np.setdiff1d(own, own[is_usable])]):
        raise ValueError(
            f"All the pixels of the class {listed(empty.tolist())} are masked or empty. Move them."
        )
    coords = {n: c.variable for n, c in scene.array.coords.items() if c.dims == ("band",)}
    table = xr.DataArray(values[is_usable], coords, ("sample", "band"))
    return open_source(table), names[own[is_usable]].tolist()


def open_library(library: Any, classes: Any) -> tuple[list[Source], list[Any]]:
    """Its spectra, in one table or several, and the class of each."""
    if isinstance(library, Mapping):
        if classes is not None:
            raise ValueError("The library's keys name its classes. Leave classes out.")
        sources = [open_source(spectra) for spectra in library.values()]
        labels = [name for name, s in zip(library, sources, strict=True) for _ in range(s.size)]
    else:
        source = open_source(library)
        if len(source.dims) == 2 and (zones.is_spatial(classes) or np.ndim(classes) == 2):
            source, labels = _from_image(source, classes)
        else:
            labels = _labels(library, source, classes)
        sources = [source]
        bands = source.array.coords.get("band_name")
        if isinstance(classes, str) and bands is not None and classes in bands.values:
            sources = [open_source(source.array.isel(band=bands.values != classes))]
    return sources, labels


def load_library(
    library: Any, classes: Any, data: Source, rows: np.ndarray, is_scaled: bool
) -> tuple[ClassLibrary, list[str]]:
    """On all the bands of the `data`, and on the scale of some of their `rows`; and notes."""
    sources, labels = open_library(library, classes)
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
    warn_of_spellings(names.tolist(), "classes")
    if not 2 <= len(names) <= MOST_VERTICES:
        raise ValueError(
            f"A library needs 2 to {MOST_VERTICES} classes, and this has {len(names)}."
        )
    if not sources[0].bands.has_positions:
        references.check_product(data, sources[0].bands.names, "the library")
    matched = [
        references.reference_on_bands(source, data.bands, "The library") for source in sources
    ]
    values = np.vstack([source.load() for source, _ in matched])
    scale = references.factor_for(1 / references.size_ratio(rows, values)) if is_scaled else 1.0
    notes = list(dict.fromkeys(note for source, each in matched for note in source.notes + each))
    notes += references.note_on_factor(scale, "The library")
    return ClassLibrary(scale * values, codes, names.tolist(), scale), notes
