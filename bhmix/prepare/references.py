"""The one door through which curves reach the bands and the scale of other curves.

Known vertices, libraries, further inputs and later data all pass it. Names match by name, and
positions by their unit and width. Each step also returns notes on what it did.
"""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.compute.rows import FEW_ROWS, evenly
from bhmix.io import resampling
from bhmix.io.arrays import band_coords
from bhmix.io.matching import listed
from bhmix.io.names import find_names
from bhmix.io.source import Source, open_source
from bhmix.io.tables import limits
from bhmix.space.bands import Bands, band_numbers
from bhmix.space.grid import pan_size

_SAME_PLACE = 0.1  # of a step between bands: positions are often rounded
_SPREAD = re.compile(r"^sd|[\W_](sd|std|stdev)\)?$", re.IGNORECASE)
IN_ORDER = "so the order was kept"
_FEWEST_WITH_GAPS = 20  # bands
_ABRUPT = 5.0  # the fall to zero, over the usual step beside it
_OTHER_UNIT = 25.0  # snow is 20 times as bright as asphalt


def usable_bands(rows: np.ndarray) -> np.ndarray:
    """(band,) those that most `rows` have. One negative value throughout is an undeclared fill."""
    mostly_there = 2 * np.isnan(rows).sum(axis=0) <= len(rows)
    if len(rows) < 2:
        return mostly_there
    highest = np.fmax.reduce(rows)
    is_fill = (highest < 0) & (highest == np.fmin.reduce(rows))
    return mostly_there if 2 * is_fill.sum() > len(is_fill) else mostly_there & ~is_fill


def _picked(source: Source, places: np.ndarray) -> Source:
    """Its bands at `places`, with bad ones for −1."""
    if np.array_equal(places, np.arange(len(source.grid))):
        return source
    at = np.maximum(places, 0)
    picked = replace(source, array=source.array.isel(band=at), grid=source.grid.select(at))
    return picked.with_only(places >= 0)


def _same_places(points: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """Where in `points` each of `wanted` is, if they are the same in any order."""
    if len(points) == len(wanted) + 1 and pan_size(np.append(wanted, 0)) is not None:
        sieves = np.flatnonzero(points > points.min())  # earlier fits left the pan out
        return sieves if np.array_equal(points[sieves], wanted) else None
    if len(points) != len(wanted):
        return None
    slack = _SAME_PLACE * resampling.local_spacing(wanted) + 1e-6 * np.abs(wanted)
    sorted_alike = np.argsort(points, stable=True)[np.argsort(np.argsort(wanted, stable=True))]
    for places in (np.arange(len(points)), sorted_alike):
        if (np.abs(points[places] - wanted) <= slack).all():
            return places
    return None


def _by_position(source: Source, target: Bands, name: str) -> tuple[Source, list[str]]:
    points, changes = resampling.in_units_of(source.bands, target)
    if (places := _same_places(points, target.grid.points)) is not None:
        source = _picked(source, places)
    else:
        source = source.with_only(usable_bands(source.some_rows()))
        source, wanted = resampling.resampled(source, points, target), target.grid.points
        if source.good_bands.sum() < 2:
            raise ValueError(
                f"{name} is on another grid, {points.min():g} to {points.max():g}, with no bands "
                f"in common with the range {wanted.min():g} to {wanted.max():g}. Check the units."
            )
        changes.append(f"resampled ({source.good_bands.sum()} of {len(wanted)} bands in common)")
    return source, [f"{name} was {', '.join(changes)}."] if changes else []


def _with_labels_as_bands(source: Source, wanted: tuple[str, ...]) -> Source:
    """A column such as "depth" is a label of its own table, but a band if it is wanted as one.

    So is a column in which every value lies below a detection limit.
    """
    array, names = source.array, list(source.bands.names)
    labels = [name for name in wanted if name not in names and name in array.coords]
    if not labels or array.dims[1:] != ("band",):
        return source
    columns = {name: array[name].values for name in labels}
    own = [limits.resolve(pd.Series(each, dtype=object), True) for each in columns.values()]
    added = [
        np.asarray(x if r is None else r.values) for x, r in zip(columns.values(), own, strict=True)
    ]
    for name, column in zip(labels, added, strict=True):
        if column.dtype.kind not in "biuf":
            raise ValueError(
                f"The column {name!r} is needed as a band, and holds words such as "
                f"{str(column[0])!r}. Give it plain numbers."
            )
    values = np.column_stack([array.values, *added])
    coords = {n: c.variable for n, c in array.coords.items() if "band" not in c.dims}
    array = xr.DataArray(values, coords, array.dims, attrs=array.attrs)
    if "detection_limit" in source.array.coords or any(own):
        before, nothing = source.array.coords, np.full(len(values), np.nan)
        limit = before.get("detection_limit", np.nan * source.array)
        guess = before.get("guessed_limit", np.full(len(names), np.nan))
        array = array.assign_coords(
            detection_limit=(
                array.dims,
                np.column_stack([limit, *(r.limits if r else nothing for r in own)]),
            ),
            guessed_limit=("band", [*np.asarray(guess), *(r.guess if r else np.nan for r in own)]),
        )
    return open_source(array.assign_coords(band_name=("band", names + labels)))


def _by_name(source: Source, wanted: tuple[str, ...], name: str) -> tuple[Source, list[str]]:
    source = _with_labels_as_bands(source, wanted)
    own = source.bands.names
    if own == wanted:
        return source, []
    places = find_names(own, wanted)
    if (places < 0).all():  # another scene's bands may be named after it
        sides = f"It has {listed(own)}, and they have {listed(wanted)}"
        return source, [f"{name} shares no band's name with the others, {IN_ORDER}. {sides}."]
    matched = pd.Index(own).isin([own[place] for place in places[places >= 0]])
    if matched.sum() > len(set(places) - {-1}) or np.count_nonzero(places >= 0) > matched.sum():
        repeats = [each[each.duplicated()] for each in (pd.Index(own), pd.Index(wanted))]
        raise ValueError(
            f"{name} cannot be matched by name, since a band's name is repeated: "
            f"{listed(repeats[0].union(repeats[1]))}. Rename it, or give plain values in the same "
            "order."
        )
    spare = [own[place] for place in np.setdiff1d(np.arange(len(own)), places)]
    notes = [f"{name} alone has the bands {listed(spare)}, which were left out."] if spare else []
    if name == "known_vertices" and any(_SPREAD.search(band) for band in spare):
        notes[0] += (
            " Give the sources' sd in a table of its own, as vertex_sd (--vertex-sd), or name the "
            "columns as MixSIAR does: Meand13C, SDd13C and so on."
        )
    return _picked(source, places), notes


def are_of_one_sensor(own: Bands, target: Bands) -> bool:
    """Whether both number their bands, and the bands of one number lie in one place."""
    if band_numbers(own.names) is None or band_numbers(target.names) is None:
        return False
    shared = (places := find_names(own.names, target.names)) >= 0
    return bool(shared.any()) and np.allclose(
        own.grid.points[places[shared]], target.grid.points[shared], 0.005
    )


def check_product(data: Source, needed: Sequence[str], who: str) -> None:
    """A product that lacks a band is a download that went wrong, and no choice of the user's."""
    product, is_absent = data.array.attrs.get("product"), find_names(data.bands.names, needed) < 0
    if product and is_absent.any() and not is_absent.all():
        raise ValueError(
            f"The {product} product lacks the band {listed(np.array(needed)[is_absent].tolist())}, "
            f"which {who} needs. Download it, or leave it out of {who}."
        )


def without_zeroed_bands(source: Source, name: str) -> tuple[Source, list[str]]:
    """Libraries mark the bands that water vapour blocks by zeros, which are gaps and no values.

    Such a run begins abruptly in a spectrum that is elsewhere above zero.
    """
    if (
        not source.bands.has_positions
        or len(source.dims) > 1
        or len(source.grid) < _FEWEST_WITH_GAPS
    ):
        return source, []
    values = np.array(source.array.transpose(..., "band"), float).reshape(-1, len(source.grid))
    are_zero, count = values == 0, 0
    is_shared = are_zero.all(axis=0) & (len(values) > 1)
    for row, is_zero in zip(values, are_zero, strict=True):
        if not 0 < is_zero.mean() < 1 / 3:
            continue
        level, ends = (
            np.nanmedian(np.abs(row)),
            np.flatnonzero(np.diff(is_zero, prepend=False, append=False)),
        )
        for start, stop in ends.reshape(-1, 2):
            sides = [side for side in (row[:start][::-1][:6], row[stop:][:6]) if len(side) > 1]
            are_steep = [
                abs(side[0]) > _ABRUPT * np.median(np.abs(np.diff(side))) for side in sides
            ]
            is_high = max((abs(side[0]) for side in sides), default=0) > 0.1 * level
            if is_high and (all(are_steep) or (any(are_steep) and is_shared[start:stop].all())):
                row[start:stop], count = np.nan, count + stop - start
    if not count:
        return source, []
    array = source.array.transpose(..., "band")
    found = replace(source, array=array.copy(data=values.reshape(array.shape)))
    return found, [
        f"{name} has runs of zeros amid its spectra, {count:,} values, which were taken as gaps."
    ]


def on_bands(source: Source, target: Bands, name: str) -> tuple[Source, list[str]]:
    """`source` on the `target` bands, with those that it lacks marked as bad."""
    notes: list[str] = []
    own = source.bands
    if own.has_positions and target.has_positions and not are_of_one_sensor(own, target):
        source, notes = _by_position(source, target, name)
    elif own.names and target.names:
        source, notes = _by_name(source, target.names, name)
    elif (places := _same_places(source.grid.points, target.grid.points)) is not None:
        source = _picked(source, places)  # numbered bands, as B3, B1, B2
    if len(source.grid) != len(target.grid):
        sides = [
            listed(each.names or [f"{x:g}" for x in each.grid.points]) for each in (own, target)
        ]
        raise ValueError(
            f"{name} has {len(source.grid)} bands where {len(target.grid)} are needed. It has "
            f"{sides[0]}, and those needed are {sides[1]}. Give the same bands on the last axis, "
            "or give both their names or their positions (wavelengths= in read, or --wavelengths)."
        )
    array = source.array.drop_vars(["band_name", "fwhm"], errors="ignore")
    array = array.assign_coords(band_coords(target.grid.points, target.units))
    if target.names:
        array = array.assign_coords(band_name=("band", list(target.names)))
    if target.widths is not None:
        array = array.assign_coords(fwhm=("band", target.widths))
    return replace(source, array=array, grid=target.grid, has_grid=target.has_grid), notes


def is_table(given: Any) -> bool:
    """Which could have had names, as a plain array cannot."""
    was_read = isinstance(given, xr.DataArray) and "layout" in given.attrs
    return was_read or isinstance(given, pd.DataFrame | pd.Series | str | os.PathLike)


def note_on_unnamed(given: Any, target: Bands, name: str) -> list[str]:
    if target.are_named and is_table(given) and not open_source(given).bands.names:
        return [f"{name} does not name its bands, {IN_ORDER}."]
    return []


def note_on_lack(bands: Bands, is_lacking: np.ndarray, name: str) -> list[str]:
    if not is_lacking.any():
        return []
    if bands.names:
        return [
            f"{name} lacks {listed(np.array(bands.names)[is_lacking].tolist())}, so those bands "
            "were left out."
        ]
    return [f"{name} lacks {is_lacking.sum()} of the bands, so those were left out."]


def size_ratio(rows: np.ndarray, references: np.ndarray) -> float:
    """How many times larger `rows` are than the `references` on the same bands.

    Their peaks are compared, and so is each row with the reference most like it in shape. Either
    can be misled, by a dark tile or by a dark look-alike, so the milder verdict stands.
    """
    bands = usable_bands(rows) & usable_bands(references)
    both = [
        np.nan_to_num(each[evenly(len(each), FEW_ROWS)][:, bands]) for each in (rows, references)
    ]
    rows, references = (each[each.any(axis=1)] for each in both)
    if not rows.size or not references.size:
        return 1.0
    peaks = [np.quantile(np.abs(each).max(axis=1), 0.9) for each in (rows, references)]
    lengths = np.linalg.norm(references, axis=1)
    nearest = (rows @ references.T / lengths).argmax(axis=1)
    ratios = peaks[0] / peaks[1], np.median(np.linalg.norm(rows, axis=1) / lengths[nearest])
    return float(np.clip(1, min(ratios), max(ratios)))


def factor_for(ratio: float) -> float:
    """What undoes a unit that makes values `ratio` times as large. Smaller ratios may be real."""
    if 1 / _OTHER_UNIT < ratio < _OTHER_UNIT:
        return 1.0
    # Reflectances run to 1, 100 or 10,000, so a power of 100 gets the benefit of the doubt.
    exponent = -math.log10(ratio)
    even = 2 * round(exponent / 2)
    return 10.0 ** (even if abs(exponent - even) < 0.7 else round(exponent))


def note_on_factor(factor: float, name: str) -> list[str]:
    if factor == 1:
        return []
    return [
        f"{name} seems to be in another unit, and was multiplied by {factor:g} to match the scale."
    ]


def reference_on_bands(source: Source, target: Bands, name: str) -> tuple[Source, list[str]]:
    """As `on_bands`, for known vertices or a library."""
    source, notes = without_zeroed_bands(source, name)
    source, more = on_bands(source, target, name)
    return source, notes + more
