"""Polygons, points and label rasters, brought to a scene's own grid and coordinate system."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.alerts import DataWarning, warn
from bhmix.io.extras import require
from bhmix.io.kinds import identify
from bhmix.io.matching import listed
from bhmix.io.rasters.placement import Placement, as_crs, image_dims, placement_of
from bhmix.io.reading import read, read_mask
from bhmix.io.regions import vectors


class Zones(NamedTuple):
    names: np.ndarray  # (zone,)
    codes: np.ndarray  # (row, column) of the scene, and −1 for a pixel that is in none

    @classmethod
    def of_values(cls, values: np.ndarray) -> "Zones":
        """Each number is a zone, and NaN is none."""
        names = np.unique(values[~np.isnan(values)])
        codes = np.empty(values.shape, np.min_scalar_type(-len(names) - 1))
        for line, own in zip(
            codes, values, strict=True
        ):  # a scene's indices would take 8 bytes each
            line[...] = np.where(np.isnan(own), -1, np.searchsorted(names, own))
        return cls(names if (names % 1).any() else names.astype(int), codes)

    @property
    def nonzero(self) -> np.ndarray:
        return np.append(self.names != 0, False)[self.codes]


def is_spatial(given: Any) -> bool:
    """Whether it has coordinates of its own, or may have."""
    if (
        isinstance(given, str | os.PathLike)
        and os.path.isfile(given)
        and not vectors.is_vector(given)
    ):
        return identify(Path(given)) in ("tiff", "vrt", "envi", "hdf5", "netcdf 3") or str(
            given
        ).endswith(".hdr")
    return vectors.is_vector(given) or (isinstance(given, xr.DataArray) and "crs" in given.attrs)


def _to_scene(
    on_grid: np.ndarray, place: Placement, shape: tuple[int, ...], none: Any
) -> np.ndarray:
    """A swath's pixel takes the value of a cell that shows it."""
    if place.lookup is None:
        return on_grid
    found = np.full(shape, none, on_grid.dtype)
    found.flat[place.lookup[place.lookup >= 0]] = on_grid[place.lookup >= 0]
    return found


def _check_crs(own: str | None, name: str, place: Placement | None) -> Placement:
    if own is None:
        raise ValueError(
            f"{name} has no coordinate system (CRS), as a Shapefile without its .prj. Assign one."
        )
    if place is None or place.crs is None:
        raise ValueError(
            f"The data have no coordinate system (CRS) and pixel grid, so {name} cannot be placed "
            "on them. Give a georeferenced image, or an array of its shape."
        )
    return place


def _rasterised(given: Any, scene: xr.DataArray, what: str) -> Zones:
    """A pixel belongs to a polygon that holds its centre, or to a point that it holds."""
    found, shape = vectors.read(given), tuple(scene.sizes[dim] for dim in image_dims(scene))
    place = _check_crs(found.crs, found.name, placement_of(scene))
    rasterio, warp, features = (
        require(f"rasterio{part}", "io", "Reading polygons") for part in ("", ".warp", ".features")
    )
    labels = (
        pd.Series(np.ones(len(found.shapes))) if what == "mask" else vectors.labels_of(found, what)
    )
    codes, names = pd.factorize(labels.mask(labels == ""), sort=labels.dtype.kind in "iuf")
    if count := sum(
        each is None or code < 0 for each, code in zip(found.shapes, codes, strict=True)
    ):
        warn(
            f"{count} features of {found.name} have no shape or no label, and were left out.",
            DataWarning,
        )
    try:
        shapes = [
            (warp.transform_geom(found.crs, place.crs, each), int(code))
            for each, code in zip(found.shapes, codes, strict=True)
            if each is not None and code >= 0
        ]
    except Exception as error:  # GDAL's own classes are private to rasterio
        raise ValueError(
            f"The coordinates of {found.name} do not fit its coordinate system (CRS), "
            f"{as_crs(found.crs).to_string()[:40]}. GeoJSON is in degrees unless it says "
            "otherwise. Assign the right one."
        ) from error
    options = {
        "fill": -1,
        "transform": rasterio.Affine(*place.transform),
        "dtype": "i2" if len(names) < 2**15 else "i4",
    }
    last = (
        features.rasterize(shapes, place.shape, **options) if shapes else np.full(place.shape, -1)
    )
    if (last < 0).all():
        raise ValueError(
            f"The shapes of {found.name} miss the scene: none holds a pixel's centre. Check that "
            "they are of this place, and that their coordinate system (CRS) is right."
        )
    if len(names) > 1 and (
        count := np.count_nonzero(last != features.rasterize(shapes[::-1], place.shape, **options))
    ):
        warn(
            f"{count:,} pixels lie in several shapes of {found.name}, and went to the last.",
            DataWarning,
        )
    names = np.asarray(names)
    is_whole = names.dtype.kind == "f" and not (names % 1).any()
    return Zones(
        names.astype(int if is_whole else str if names.dtype.kind in "OT" else names.dtype),
        _to_scene(last, place, shape, -1),
    )


def _warped(given: Any, scene: xr.DataArray, what: str) -> np.ndarray:
    """By nearest neighbour. If neither has a place on the ground, pixels match by their index."""
    name, shape = (
        f"The {what}" if isinstance(given, xr.DataArray) else str(given),
        tuple(scene.sizes[d] for d in image_dims(scene)),
    )
    layer = given if isinstance(given, xr.DataArray) else read(given)
    own, place = placement_of(layer), placement_of(scene)
    if layer.ndim == 3 and layer.sizes.get("band") != 1:
        raise ValueError(
            f"{name} has {layer.sizes.get('band')} bands, and {what} needs one. Pick it."
        )
    values = layer.values.reshape(layer.shape[:2]) if layer.dims[0] != "band" else layer.values[0]
    if own is None or place is None or (own.offset_in(place) == (0, 0) and values.shape == shape):
        if values.shape != shape:
            raise ValueError(
                f"{name} has the shape {values.shape}, and the data have {shape}. Give the {what} "
                "their shape, or give both a coordinate system (CRS)."
            )
        return values.astype("f4")
    if (own.crs is None) != (place.crs is None):
        if own._replace(crs=place.crs).offset_in(place) == (0, 0) and values.shape == shape:
            return values.astype("f4")
        _check_crs(own.crs, name, place)
    rasterio, warp = (
        require(f"rasterio{part}", "io", "A raster of labels") for part in ("", ".warp")
    )
    found = np.full(place.shape, np.nan, "f4")
    warp.reproject(
        values.astype("f4"),
        found,
        src_transform=rasterio.Affine(*own.transform),
        src_crs=own.crs or "EPSG:3857",  # any will do, if neither has one
        dst_transform=rasterio.Affine(*place.transform),
        dst_crs=place.crs or "EPSG:3857",
        src_nodata=np.nan,
        dst_nodata=np.nan,
    )
    if np.isnan(found).all():
        raise ValueError(
            f"{name} misses the scene, so it cannot be its {what}. Check its footprint."
        )
    warn(f"{name} is on another grid than the data, and was brought to theirs.", DataWarning)
    return _to_scene(found, place, shape, np.nan)


def zones_on(scene: xr.DataArray, given: Any, what: str) -> Zones:
    """`given` must be spatial. `what` is "mask", "classes" or "by"."""
    if len(image_dims(scene)) < 2:
        raise ValueError(
            f"{what} is a map, and the data are no image. Give one label for each sample."
        )
    if not vectors.is_vector(given):
        return Zones.of_values(_warped(given, scene, what))
    zones = _rasterised(given, scene, what)
    present = np.zeros(len(zones.names) + 1, bool)
    present[zones.codes] = True
    if len(missing := zones.names[~present[:-1]].tolist()):
        message = f"The shapes of {listed(missing)} miss the scene, or hold no pixel's centre"
        if what == "classes":
            raise ValueError(f"{message}. Move, enlarge or remove them.")
        warn(f"{message}.", DataWarning)
    return zones


def mask_for(scene: xr.DataArray, given: Any) -> Any:
    """A path or a map as an array of the scene's shape. Anything else stays as it is."""
    if is_spatial(given) and len(dims := image_dims(scene)) == 2:
        inside = xr.Variable(dims, zones_on(scene, given, "mask").nonzero)
        return inside.set_dims({d: n for d, n in scene.sizes.items() if d != "band"}).values
    if isinstance(given, str | os.PathLike) and not vectors.is_vector(given):
        if not os.path.isfile(given):
            raise FileNotFoundError(f"There is no file {given}. Check the mask's path.")
        return read_mask(Path(given))
    return zones_on(scene, given, "mask") if vectors.is_vector(given) else given
