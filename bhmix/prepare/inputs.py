"""Several inputs that share one set of vertices."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io.arrays import COMPANIONS, Window, lazy, with_note
from bhmix.io.source import Source, open_source
from bhmix.prepare import references
from bhmix.prepare.together import read_together
from bhmix.prepare.uncertainty import for_input, with_uncertainty

Inputs = dict[str, Source]


def _on_shared_bands(sources: Inputs, has_unit: bool) -> tuple[Inputs, list[str]]:
    """Those of the input with the fewest, within the range that all cover; and notes."""
    lead = min(sources.values(), key=lambda source: (not source.has_grid, len(source.grid)))
    matched, notes, lead_rows = {}, [], lead.some_rows()
    shared = references.usable_bands(lead_rows)
    for name, source in sources.items():
        label = f"The input {name!r}"
        source, said = references.on_bands(source, lead.bands, label)
        rows = source.some_rows()
        factor = references.factor_for(references.size_ratio(rows, lead_rows)) if has_unit else 1
        lacking = shared & ~references.usable_bands(rows)
        notes += source.notes + said + references.note_on_factor(factor, label)
        notes += references.note_on_lack(lead.bands, lacking, label)
        matched[name], shared = replace(source, factor=factor), shared & ~lacking
    if not shared.any():
        raise ValueError("The inputs have no bands in common. Check their wavelengths and units.")
    return {name: source.with_only(shared) for name, source in matched.items()}, notes


def _read_joined(sources: list[Source], window: Window) -> np.ndarray:
    parts, first = [], 0
    for source in sources:
        start, stop = max(window[0].start - first, 0), min(window[0].stop - first, source.size)
        if start < stop:
            line = math.prod(source.shape[1:])
            lines = range(start - start % line, stop + -stop % line)
            parts.append(source.load(lines)[start - lines.start : stop - lines.start, window[1]])
        first += source.size
    return np.concatenate(parts)


def join(sources: Source | Inputs, has_unit: bool) -> tuple[Source, Inputs]:
    """All their observations as one table, and each on the shared bands.

    If the values have a unit, their scale is matched.
    """
    if isinstance(sources, Source):
        return sources, {}
    sources, notes = _on_shared_bands(sources, has_unit)
    each = list(sources.values())
    shape = sum(source.size for source in each), len(each[0].grid)
    coords = {n: c.variable for n, c in each[0].array.coords.items() if c.dims == ("band",)}
    if "bin_width" in coords:  # the inputs give densities
        coords["exposure"] = coords.pop("bin_width")
    for name in COMPANIONS:
        parts = [source.companions.get(name) for source in each]
        if name == "detection_limit" and any(parts):
            parts = [part or replace(s, factor=np.nan) for part, s in zip(parts, each, strict=True)]
        if all(parts):
            read = functools.partial(_read_joined, list(filter(None, parts)))
            coords[name] = xr.Variable(("sample", "band"), lazy(shape, "f8", read))
    values = lazy(shape, "f8", functools.partial(_read_joined, each))
    array = with_note(xr.DataArray(values, coords, ("sample", "band")), *dict.fromkeys(notes))
    if products := {source.array.attrs.get("product", "") for source in each} - {""}:
        array.attrs["product"] = min(products)
    return Source(array, each[0].grid, any(source.has_grid for source in each)), sources


def named(data: Any, mask: Any) -> list[tuple[Any, Any, Any]] | None:
    """The name, data and mask of each input, if `data` maps names to inputs."""
    if not isinstance(data, Mapping) or isinstance(data, xr.Dataset):
        return None
    masks = mask if isinstance(mask, Mapping) else dict.fromkeys(data, mask)
    if unknown := [name for name in masks if name not in data]:
        raise ValueError(f"There is a mask for {unknown[0]!r}, but no such input. Check its name.")
    return [(name, each, masks.get(name)) for name, each in data.items()]


def open_inputs(
    data: Any, grid: Any = None, mask: Any = None, drop_bands: Any = None, uncertainty: Any = None
) -> Source | Inputs:
    """By name, if `data` maps names to inputs."""
    if (inputs := named(data, mask)) is None:
        return with_uncertainty(open_source(data, grid, mask, drop_bands), uncertainty)
    if not data or len(set(map(str, data))) < len(data):
        raise ValueError("Give at least one input, and each a name of its own.")
    sources = {}
    for name, each, own in inputs:
        try:
            source = open_source(each, grid, own, drop_bands)
            sources[str(name)] = with_uncertainty(source, for_input(uncertainty, name))
        except ValueError as error:
            raise ValueError(f"In the input {name!r}: {error}") from error
    return sources


def read_call(
    data: Any, uncertainty: Any, others: Mapping[str, Any], options: Mapping[str, Any] | None = None
) -> tuple[Any, Any, dict[str, Any]]:
    """The tables among the arguments, read together. The `others` go by the first input."""
    if named(data, None) is None:
        found = read_together({**others, "data": data, "uncertainty": uncertainty}, options)
        return found.pop("data"), found.pop("uncertainty"), found
    arrays, sds, rest = {}, {}, dict(others)
    for place, (name, each) in enumerate(data.items()):
        try:
            arrays[name], sds[name], found = read_call(
                each, for_input(uncertainty, name), others, options
            )
        except ValueError as error:
            raise ValueError(f"In the input {name!r}: {error}") from error
        rest = rest if place else found
    return arrays, sds, rest
