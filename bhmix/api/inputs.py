"""Several inputs that share one set of vertices."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bhmix.api.applying import in_named_order
from bhmix.io import resampling
from bhmix.io.arrays import Window, lazy, with_note
from bhmix.io.resampling import Bands
from bhmix.io.source import Source, open_source

Inputs = dict[str, Source]


def _on_shared_bands(sources: Inputs, scaled: bool) -> Inputs:
    """Those of the input with the fewest, within the range that all cover."""
    lead = min(sources.values(), key=lambda source: (not source.has_grid, len(source.grid)))
    if not lead.has_grid and "band_name" in lead.array.coords:
        names = lead.array["band_name"].values.astype(str).tolist()
        sources = {name: in_named_order(names, source) for name, source in sources.items()}
    level = resampling.peak(resampling.some_rows(lead)) if scaled else None
    sources = {
        name: resampling.resampled(source, Bands.of(lead), level, f"The input {name!r}")
        for name, source in sources.items()
    }
    shared = np.all([source.array["good_band"].values for source in sources.values()], axis=0)
    if shared.sum() < 2:
        raise ValueError("The inputs have no bands in common. Check their wavelengths and units.")
    coords = {n: lead.array[n].variable for n in ("band_name", "fwhm") if n in lead.array.coords}
    return {
        name: replace(source, array=source.array.assign_coords(coords, good_band=("band", shared)))
        for name, source in sources.items()
    }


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


def join(sources: Inputs, scaled: bool) -> tuple[Source, Inputs]:
    """All their observations as one table, and each on the shared bands.

    If `scaled`, the values' scale matters, and is matched.
    """
    sources = _on_shared_bands(sources, scaled)
    each = list(sources.values())
    shape = sum(source.size for source in each), len(each[0].grid)
    coords = {n: c.variable for n, c in each[0].array.coords.items() if c.dims == ("band",)}
    values = lazy(shape, "f8", functools.partial(_read_joined, each))
    notes = [line for source in each for line in source.array.attrs.get("notes", "").splitlines()]
    array = with_note(xr.DataArray(values, coords, ("sample", "band")), *dict.fromkeys(notes))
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
    data: Any, grid: Any, mask: Any, drop_bands: Any, scaled: bool
) -> tuple[Source, Inputs]:
    """The second is empty unless `data` maps names to inputs."""
    if (inputs := named(data, mask)) is None:
        return open_source(data, grid, mask, drop_bands), {}
    if not data or len(set(map(str, data))) < len(data):
        raise ValueError("Give at least one input, and each a name of its own.")
    sources = {}
    for name, each, own in inputs:
        try:
            sources[str(name)] = open_source(each, grid, own, drop_bands)
        except ValueError as error:
            raise ValueError(f"In the input {name!r}: {error}") from error
    return join(sources, scaled)
