"""Naming vertices: the spectra of a library that are most like them, and a fit under new names."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.inference.estimators.record import FitRecord
from bhmix.inference.fitted import Model
from bhmix.io.matching import listed
from bhmix.io.source import open_source
from bhmix.prepare import references
from bhmix.prepare.known.classes import open_library

_FEWEST_BANDS = 3
POOR_MATCH = 0.15  # radians; spectra of one material are seldom further apart


def match(model: Model, library: Any, classes: Any) -> tuple[pd.DataFrame, list[str]]:
    """Each vertex's spectral angles, on the bands that it shares with each spectrum. And notes."""
    if classes is None and not isinstance(library, Mapping):
        sources = [open_source(library)]
        names = sources[0].sample_names
        labels = list(range(1, sources[0].size + 1)) if names is None else names.tolist()
    else:
        sources, labels = open_library(library, classes)
    matched = [references.reference_on_bands(each, model.bands, "The library") for each in sources]
    spectra = np.vstack([source.load() for source, _ in matched])[:, model.encoder.bands]
    mixing, vertices = model.encoder.mixing, model.mix(np.eye(len(model.names)))
    angles = np.full((len(vertices), len(spectra)), np.nan)
    patterns, kinds = np.unique(~np.isnan(spectra), axis=0, return_inverse=True)
    for kind, seen in enumerate(patterns):
        if seen.sum() >= max(min(_FEWEST_BANDS, len(seen)), patterns.sum(axis=1).max() / 2):
            frame = np.linalg.qr(mixing.ignored()[:, seen].T)[0]
            both = [
                each[:, seen] - each[:, seen] @ frame @ frame.T
                for each in (vertices, spectra[kinds == kind])
            ]
            own, theirs = (
                each / (np.linalg.norm(each, axis=1, keepdims=True) + 1e-300) for each in both
            )
            angles[:, kinds == kind] = np.arccos(np.clip(own @ theirs.T, -1, 1))
    if np.isnan(angles).all():
        raise ValueError("The library and the fit have under 3 bands in common. Check their grids.")
    notes = list(dict.fromkeys(note for _, each in matched for note in each))
    if count := np.isnan(angles[0]).sum():
        notes.append(
            f"{count} spectra of the library cover too few of the fit's bands, and were left out."
        )
    nearest = (
        pd.DataFrame(angles.T, list(map(str, labels))).groupby(level=0, sort=False).min().dropna()
    )
    parts = [
        pd.DataFrame(
            {
                "vertex": name,
                "rank": np.arange(len(own)) + 1,
                "name": own.index,
                "angle": own.to_numpy(),
            }
        )
        for name, own in zip(
            model.names, (nearest[j].sort_values(kind="stable") for j in nearest), strict=True
        )
    ]
    return pd.concat(parts, ignore_index=True), notes


def best_names(matches: pd.DataFrame, names: list[str], kept: list[str]) -> dict[str, str]:
    """For the vertices whose names are not `kept`. Two that match alike are numbered."""
    found: dict[str, str] = {}
    for row in matches[(matches["rank"] == 1) & ~matches["vertex"].isin(kept)].itertuples():
        spellings = [str(row.name), *(f"{row.name} ({k})" for k in range(2, len(names) + 2))]
        found[str(row.vertex)] = next(n for n in spellings if n not in (*kept, *found.values()))
    return found


def renamed(model: Model, record: FitRecord, mapping: Mapping[Any, Any]) -> tuple[Model, FitRecord]:
    if not isinstance(mapping, Mapping):
        raise ValueError(
            "rename takes a dict from vertices to their new names, as in {'v1': 'grass'}."
        )
    new = {str(old): str(name) for old, name in mapping.items()}
    if unknown := [old for old in new if old not in model.names]:
        raise ValueError(
            f"There is no vertex {listed(unknown)}. The vertices are {listed(model.names)}."
        )
    names = [new.get(name, name) for name in model.names]
    if len(repeated := pd.Index(names)[pd.Index(names).duplicated()]):
        raise ValueError(
            f"Two vertices would be called {listed(repeated)}. Give each a name of its own."
        )

    def in_text(lines: list[str]) -> list[str]:
        return [
            re.sub(r"\bv\d+\b", lambda found: new.get(found[0], found[0]), line) for line in lines
        ]

    known = [new.get(name, name) for name in record.settings["known_vertices"] or []]
    record = record._replace(
        settings=record.settings | {"known_vertices": known},
        notes=in_text(record.notes),
        warnings=in_text(record.warnings),
        selection={name: with_names(table, names) for name, table in record.selection.items()},
    )
    return replace(model, names=names), record


def with_names(table: xr.Dataset, names: list[str]) -> xr.Dataset:
    return table.assign_coords(vertex=names) if table.sizes.get("vertex") == len(names) else table
