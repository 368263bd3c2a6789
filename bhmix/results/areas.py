"""Each material's area by zone and input, and its change between inputs. It reads strip by strip.

An area is the sum of the posterior means times the pixels' areas. Its interval holds three things:
the pixels' errors, as far as neighbours share them; the vertices' error; and the pull of the prior,
which does not average away in a zone that is unlike the scene. That pull is the distance to the
least-squares proportions of the zone's summed curve, which no prior touches.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from bhmix.inference.fitted import Model, WeightedModel
from bhmix.inference.uncertainty import spatial_sums
from bhmix.inference.uncertainty.spatial_sums import STRIP, Tiles
from bhmix.io.matching import listed
from bhmix.io.rasters.placement import Placement, cell_areas, placement_of
from bhmix.io.regions.zones import Zones
from bhmix.models.weights import signal_shares
from bhmix.results.scenes import Scene, shared_windows

_DOF = spatial_sums.DIRECTIONS  # of the variance that one tile gives
_MOST_PULL = 1.5  # posterior sds of each pixel, by which a prior can move its mean
# The prior and the noise are learned from a sample, and their error is the same in every pixel.
_BEHIND_THE_PRIOR = 256  # observations, at least, where a scene is large enough for that to matter
_DOUBTFUL = 0.1  # the share of an area, from which pixels that are unexplained matter


class _Geometry(NamedTuple):
    """Of the curves, under a metric in which the bands count alike."""

    root: np.ndarray  # (band,) of that metric
    axes: np.ndarray  # (band, direction) off the vertices' plane
    unmixer: np.ndarray  # (band, m) from a residual to a change of the amounts


class _Strip(NamedTuple):
    """Of the pixels that have a zone and a result."""

    usable: np.ndarray  # (row, column)
    p: np.ndarray  # (row, column, m)
    sd: np.ndarray
    directions: np.ndarray  # (row, column, direction) of the residuals, each of length 1
    pull: np.ndarray  # (row, column, m) the least-squares change of the amounts
    unexplained: np.ndarray  # (row, column)


class _Sums(NamedTuple):
    """Each (zone, m)."""

    area: np.ndarray
    below: np.ndarray  # how far its interval reaches
    above: np.ndarray
    unexplained: np.ndarray  # the part of it that lies in such pixels
    diffuse: np.ndarray  # and in pixels where the material may well be absent


def _geometry(model: Model, scenes: list[Scene]) -> _Geometry:
    mixing, vertices = model.encoder.mixing, model.vertex_curves
    rows = np.vstack([model.encoder.usable_rows(each.source.some_rows())[1] for each in scenes])
    curves, root = (
        model.encoder.curves(model.encoder.aligned(rows)[0]),
        np.sqrt(mixing.grid.weights),
    )
    if model.bands.are_named and not mixing.is_closed:
        root = 1 / (np.sqrt(np.mean(vertices**2, axis=0)) + 1e-9)
    m, plane = len(vertices), np.vstack([vertices, mixing.unseen()]) * root
    is_fixed = mixing.is_closed or model.totals == "fixed" or not vertices.any(axis=1).all()
    moves = np.vstack([plane[:m] - is_fixed * plane[:m].mean(axis=0), plane[m:]])
    unmixer = np.linalg.pinv(moves, 1e-6)[:, :m]
    return _Geometry(root, spatial_sums.residual_axes(curves * root, plane), unmixer)


def _read_strip(model: Model, geometry: _Geometry, scene: Scene, rows: slice) -> _Strip:
    source, maps = scene.window((rows, slice(None)))
    (root, axes, unmixer), m = geometry, len(model.names)
    p, sd = (maps[name].values.reshape(-1, m) for name in ("proportion", "sd"))
    signal = signal_shares(p, model.signal_factors)
    directions, pull = np.zeros((len(p), axes.shape[1]), "f4"), np.zeros(p.shape, "f4")
    for block in source.blocks():
        usable, values = model.encoder.usable_rows(source.load(block))
        if not len(at := block.start + np.flatnonzero(usable)):
            continue
        curves = model.encoder.curves(model.encoder.aligned(values)[0]) * root
        directions[at] = curves @ axes
        light = maps["brightness"].values.ravel()[at, None] if "brightness" in maps else 1
        change = (
            curves / np.maximum(light, 0.05) - signal[at] @ (model.vertex_curves * root)
        ) @ unmixer
        pull[at] = change - signal[at] * change.sum(axis=1, keepdims=True)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) + 1e-30
    odd = (
        maps["unexplained"].values.ravel() > 0 if "unexplained" in maps else np.zeros(len(p), bool)
    )
    parts = ~np.isnan(p[:, 0]), p, sd, directions, pull, odd
    return _Strip._make(part.reshape(*source.shape, *part.shape[1:]) for part in parts)


def _pixel_areas(scene: Scene, place: Placement | None) -> Callable[[slice], np.ndarray]:
    """From some rows to their pixels' areas. A swath's pixel has that of the cells that show it."""
    shape = scene.source.shape
    if place is None:
        return lambda rows: np.ones((len(range(shape[0])[rows]), shape[1]))
    if place.lookup is None:
        return lambda rows: cell_areas(place, np.arange(shape[0])[rows])
    cells, is_shown = cell_areas(place, np.arange(place.shape[0])), place.lookup >= 0
    return (
        np.bincount(place.lookup[is_shown], cells[is_shown], scene.source.size)
        .reshape(shape)
        .__getitem__
    )


def _errs_as_one(model: Model, geometry: _Geometry) -> bool:
    """Whether all the pixels may share one error, for all that the bands can tell."""
    is_partial = isinstance(model, WeightedModel) and model.ignores_covariates
    return is_partial or not geometry.axes.shape[1]


def _sum(
    model: Model,
    geometry: _Geometry,
    terms: list[tuple[float, Scene]],
    zones: Zones,
    areas: Callable[[slice], np.ndarray],
    level: float,
) -> _Sums:
    """Of the scenes times their signs, over the pixels for which all have a result."""
    count, m = len(zones.names), len(model.names)
    totals, strips = np.zeros((5, count, m)), []
    for first in range(0, len(zones.codes), STRIP):
        rows = slice(first, first + STRIP)
        read = [(sign, _read_strip(model, geometry, scene, rows)) for sign, scene in terms]
        is_in = np.all([zones.codes[rows] >= 0, *(strip.usable for _, strip in read)], axis=0)
        if not is_in.any():
            continue
        size, codes, errors = (
            areas(rows)[is_in, None].astype("f4"),
            zones.codes[rows][is_in],
            np.zeros((), "f4"),
        )
        for sign, whole in read:
            _, p, sd, directions, pull, odd = (part[is_in] for part in whole)
            errors = errors + (sign * size * sd)[..., None] * directions[:, None]
            parts = sign * p, sign * pull, sd, p * odd[:, None], p * (p < 2 * sd)
            totals += [
                np.transpose([np.bincount(codes, each, count) for each in (size * part).T])
                for part in parts
            ]
        if errors.size:
            down, across = np.nonzero(is_in)
            strips.append(
                spatial_sums.within_strip(
                    Tiles(np.array([codes, first + down, across]), errors), count
                )
            )
    area, pull, in_unison, unexplained, diffuse = totals
    variance = in_unison**2 / len(terms)
    if strips and not _errs_as_one(model, geometry):
        variance = spatial_sums.largest_variance(strips, count)
    if len(terms) == 1:  # in a change it cancels
        variance = variance + in_unison**2 / _BEHIND_THE_PRIOR
    if len(shifts := model.parameter_draws.steps.shift):
        moved = area @ np.linalg.pinv(np.eye(m) + shifts).mT - area
        if len(terms) == 1:  # the shares of each pixel still sum to 1
            moved -= (
                area
                * moved.sum(axis=-1, keepdims=True)
                / (area.sum(axis=1, keepdims=True) + 1e-300)
            )
        variance = variance + np.mean(moved**2, axis=0)
    reach, pull = (
        stdtrit(_DOF, (1 + level) / 2) * np.sqrt(variance),
        np.clip(pull, -_MOST_PULL * in_unison, _MOST_PULL * in_unison),
    )
    return _Sums(
        area, reach - np.minimum(pull, 0), reach + np.maximum(pull, 0), unexplained, diffuse
    )


def _doubts(model: Model, found: list[_Sums]) -> Iterator[str]:
    if model.encoder.mixing.is_closed:
        yield (
            "Proportions of shapes are no shares of the ground, so do not take these for areas. "
            "Use mixing='linear'."
        )
    names, (area, _, _, unexplained, diffuse) = np.array(model.names), np.sum(found, axis=(0, 2))
    if len(odd := names[unexplained > _DOUBTFUL * area].tolist()):
        yield (
            f"Over a tenth of the area of {listed(odd)} lies in pixels that the fit cannot "
            "explain, so do not trust it. Mask those pixels, or add the materials that they hold."
        )
    if len(thin := names[2 * diffuse > area].tolist()):
        yield (
            f"Most of the area of {listed(thin)} is a small share of many pixels, in each of "
            "which it may be absent. That sum rests on the prior, so do not trust it. Take zones "
            "that hold the material, or merge it with those that it is like."
        )


def tabulate(
    model: Model, scenes: Mapping[str, Scene], zones: list[Zones], level: float
) -> tuple[xr.Dataset, list[str]]:
    """With reasons not to trust it. The `zones`, one for each scene, have the same names."""
    each, m = list(scenes.values()), len(model.names)
    geometry, places = _geometry(model, each), [placement_of(scene.source.array) for scene in each]
    is_in_metres = all(place is not None and place.crs for place in places)
    areas = [
        _pixel_areas(scene, place if is_in_metres else None)
        for scene, place in zip(each, places, strict=True)
    ]
    found = [
        _sum(model, geometry, [(1, scene)], own, size, level)
        for scene, own, size in zip(each, zones, areas, strict=True)
    ]
    area, below, above, *_ = np.swapaxes(found, 0, 1)
    mapped, dims, doubts = (
        area.sum(axis=-1),
        ("input", "group", "vertex"),
        list(_doubts(model, found)),
    )
    fields = {
        "area": area,
        "lower": np.maximum(area - below, 0),
        "upper": np.minimum(area + above, mapped[..., None]),
    }
    changes = [np.zeros((3, len(zones[0].names), m))]
    for name, scene in list(scenes.items())[1:]:
        if (windows := shared_windows(each[0], scene)) is None:
            changes.append(np.nan * changes[0])
            doubts.append(
                f"The input {name!r} shares no pixels with the first, so it has no change. Warp "
                "it to that grid."
            )
            continue
        terms = [(-1.0, each[0].window(windows[0])), (1.0, scene.window(windows[1]))]
        own = zones[0]._replace(codes=zones[0].codes[windows[0]])
        change, low, high, *_ = _sum(
            model, geometry, terms, own, functools.partial(_within, areas[0], windows[0]), level
        )
        changes.append(np.array([change, change - low, change + high]))
    fields |= dict(
        zip(("change", "change_lower", "change_upper"), np.swapaxes(changes, 0, 1), strict=True)
    )
    coords = {
        "input": list(scenes),
        "group": zones[0].names,
        "vertex": model.names,
        "mapped": (dims[:2], mapped),
    }
    attrs = {"level": level, "units": "m²" if is_in_metres else "pixels"}
    table = xr.Dataset({name: (dims, values) for name, values in fields.items()}, coords, attrs)
    if (np.ptp(mapped, axis=0) > 0.01 * mapped.max(axis=0)).any():
        doubts.append(
            "The inputs have results for different pixels, as under clouds, so their areas do not "
            "compare. The change is of the pixels that have both, and 'mapped' has each one's "
            "ground."
        )
    return table if len(each) > 1 else table[["area", "lower", "upper"]].isel(
        input=0, drop=True
    ), doubts


def _within(
    areas: Callable[[slice], np.ndarray], window: tuple[slice, slice], rows: slice
) -> np.ndarray:
    own = range(window[0].start, window[0].stop)[rows]
    return areas(slice(own.start, own.stop))[:, window[1]]
