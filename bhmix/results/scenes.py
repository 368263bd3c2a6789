"""Images beside their maps: their zones, the pixels that two share, and the change in those."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.arrays import Window, lazy
from bhmix.io.matching import as_keys
from bhmix.io.rasters.placement import placement_of
from bhmix.io.regions import zones
from bhmix.io.regions.zones import Zones
from bhmix.io.source import Source
from bhmix.prepare import columns
from bhmix.prepare.covariates import MOST_LEVELS
from bhmix.results import groups

Windows = tuple[tuple[slice, slice], tuple[slice, slice]]


class Scene(NamedTuple):
    source: Source  # with two dimensions beside the bands
    maps: xr.Dataset

    def window(self, window: tuple[slice, slice]) -> "Scene":
        picked = dict(zip(self.source.dims, window, strict=True))
        return Scene(
            replace(self.source, array=self.source.array.isel(picked)), self.maps.isel(picked)
        )


def are_images(sources: Mapping[str, Source]) -> bool:
    return all(len(source.dims) in (2, 3) for source in sources.values())


def checked(sources: dict[str, Source]) -> dict[str, Source]:
    if not are_images(sources):
        raise ValueError(
            "Areas are of images, and these data are no image or stack of images. For a table's "
            "mean proportions, use compare."
        )
    return sources


def scenes_of(sources: Mapping[str, Source], maps: Mapping[str, xr.Dataset]) -> dict[str, Scene]:
    """A stack of dates is as many scenes."""
    found = {}
    for name, source in sources.items():
        if len(source.dims) == 2:
            found[name] = Scene(source, maps[name])
            continue
        for place, date in enumerate(as_keys(source.array[source.dims[0]].values)):
            picked = {source.dims[0]: place}
            part = replace(source, array=source.array.isel(picked))
            found[f"{name} {date}".strip()] = Scene(part, maps[name].isel(picked))
    return found


def zones_of(by: Any, sources: Mapping[str, Source]) -> list[Zones]:
    """For each image, with the names of all. A stack has the same ones on every date."""
    found = []
    for part, source in zip(columns.among_inputs(by, sources, "by"), sources.values(), strict=True):
        if part is None:
            own = Zones(np.array(["all"]), np.broadcast_to(np.int8(0), source.shape[-2:]))
        elif zones.is_spatial(part):
            own = zones.zones_on(source.array, part, "by")
        else:
            image = replace(source, array=source.array.isel(dict.fromkeys(source.dims[:-2], 0)))
            names, codes = groups.groups_of(part, {"": image})
            own = Zones(names, codes.reshape(image.shape))
        found += [own] * int(np.prod(source.shape[:-2]))
    names = pd.Index(np.concatenate([own.names for own in found])).unique()
    if len(names) > MOST_LEVELS:
        raise ValueError(
            f"by has {len(names):,} zones, and the limit is {MOST_LEVELS}. Merge some."
        )
    every = np.array(names.tolist())
    return [
        own
        if np.array_equal(own.names, every)
        else Zones(
            every, np.append(names.get_indexer(pd.Index(own.names)), -1).astype("i2")[own.codes]
        )
        for own in found
    ]


def shared_windows(first: Scene, second: Scene) -> Windows | None:
    """Where each has the pixels that both have. Images with no place share all or none."""
    own, other = (placement_of(scene.source.array) for scene in (first, second))
    if own is None or other is None:
        offset = (0, 0) if first.source.shape == second.source.shape else None
    else:
        offset = other.offset_in(own)
    if offset is None:
        return None
    starts, stops = (
        np.maximum(offset, 0),
        np.minimum(first.source.shape, np.add(offset, second.source.shape)),
    )
    if (starts >= stops).any():
        return None
    (top, left), (bottom, right), (down, across) = starts.tolist(), stops.tolist(), offset
    return (slice(top, bottom), slice(left, right)), (
        slice(top - down, bottom - down),
        slice(left - across, right - across),
    )


def _read_change(
    before: xr.Variable, after: xr.Variable, windows: Windows, window: Window
) -> np.ndarray:
    found = np.full([part.stop - part.start for part in window], np.nan, "f4")
    inside = [
        slice(max(w.start, s.start), min(w.stop, s.stop))
        for w, s in zip(window, windows[0], strict=False)
    ]
    if all(part.start < part.stop for part in inside):
        moved = [
            slice(i.start - a.start + b.start, i.stop - a.start + b.start)
            for i, a, b in zip(inside, *windows, strict=True)
        ]
        own = tuple(
            slice(i.start - w.start, i.stop - w.start) for i, w in zip(inside, window, strict=False)
        )
        found[own] = after[(*moved, window[2])].values - before[(*inside, window[2])].values
    return found


def change_maps(scenes: Mapping[str, Scene]) -> xr.Dataset | None:
    """Lazily, each later scene's proportions less the first's, on the first's grid."""
    (_, first), *later = scenes.items()
    before, fields = first.maps["proportion"], {}
    for name, scene in later:
        if (windows := shared_windows(first, scene)) is not None:
            read = functools.partial(
                _read_change, before.variable, scene.maps["proportion"].variable, windows
            )
            fields[name] = before.dims, lazy(before.shape, "f4", read)
    return xr.Dataset(fields, before.coords, before.attrs) if fields else None
