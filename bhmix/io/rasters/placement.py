"""Where an image's pixels lie on the ground, and how large they are."""

import base64
import zlib
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.io.extras import require

ATTRIBUTES = ("crs", "transform", "map_info", "gcps", "source_format")
OF_A_SWATH = ("lookup_table", "lookup_transform", "raster_shape")
_ACROSS, _DOWN = ("x", "lon", "longitude", "easting"), ("y", "lat", "latitude", "northing")
_RADIUS, _ECCENTRICITY = 6378137.0, 0.0818191908426  # of WGS 84
_TRUE_SCALE = 0.01  # a projection that distorts areas by less, as UTM does, is taken at its word
_PROBES = 33  # along a side, between which a projection's distortion is interpolated


class Placement(NamedTuple):
    crs: str | None
    transform: tuple[float, ...]  # (a, b, c, d, e, f), from a column and a row to x and y
    shape: tuple[int, ...]  # of that grid
    # For a swath: which of its pixels each cell of that grid shows, by flat index, or −1 for none.
    lookup: np.ndarray | None = None

    def offset_in(self, other: "Placement") -> tuple[int, int] | None:
        """The row and column of its first pixel on the `other`'s grid, if they have one lattice."""
        if self.lookup is not None or other.lookup is not None:
            is_same = np.array_equal(np.asarray(self.lookup), np.asarray(other.lookup))
            return (0, 0) if is_same and self.transform == other.transform else None
        own, theirs = (np.reshape(each.transform, (2, 3)) for each in (self, other))
        column, row = np.linalg.solve(theirs[:, :2], own[:, 2] - theirs[:, 2])
        is_whole = np.allclose([row, column], np.round([row, column]), 0, 0.01)
        if is_whole and np.allclose(own[:, :2], theirs[:, :2], 1e-6, 0) and _same_crs(self, other):
            return round(row), round(column)
        return None


def _same_crs(first: Placement, second: Placement) -> bool:
    if first.crs == second.crs or None in (first.crs, second.crs):
        return first.crs == second.crs
    return bool(as_crs(first.crs) == as_crs(second.crs))


def as_crs(text: Any) -> Any:
    return require("rasterio.crs", "io", "A coordinate system").CRS.from_user_input(text)


def pack_lookup(lookup: np.ndarray) -> str:
    """As text, which any attribute can hold. Its steps compress well."""
    steps = np.diff(np.append(lookup.shape, lookup), prepend=0).astype("<i4")
    return base64.b64encode(zlib.compress(steps.tobytes())).decode()


def _unpack_lookup(text: str) -> np.ndarray:
    values = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i4").cumsum(dtype="i4")
    return values[2:].reshape(values[:2])


def image_dims(array: xr.DataArray) -> list[Any]:
    """The last two dimensions that are not of bands or vertices."""
    return [dim for dim in array.dims if dim not in ("band", "vertex")][-2:]


def _crs_of(array: xr.DataArray) -> str | None:
    """From the attributes, a grid mapping as CF and rioxarray have it, or the axes' names."""
    mappings = (
        each.attrs.get("crs_wkt") or each.attrs.get("spatial_ref") for each in array.coords.values()
    )
    if found := array.attrs.get("crs") or next(filter(None, mappings), None):
        return str(found)
    return (
        "EPSG:4326"
        if {str(dim).lower()[:3] for dim in image_dims(array)} == {"lat", "lon"}
        else None
    )


def _transform_of(array: xr.DataArray) -> tuple[float, ...] | None:
    """From the pixels' centres if those are even, which also serves a part of a scene."""
    given, dims = array.attrs.get("transform"), image_dims(array)
    is_whole = tuple(array.attrs.get("raster_shape", ())) in (
        (),
        tuple(array.sizes[d] for d in dims),
    )
    if not all(dim in array.coords and array[dim].dtype.kind in "iuf" for dim in dims):
        return tuple(given[:6]) if given is not None and is_whole else None
    axes = []
    for dim, place in zip(dims, (4, 0), strict=True):
        centres = array[dim].values.astype(float)
        step = np.diff(centres).mean() if len(centres) > 1 else given and given[place]
        if not step or not np.allclose(np.diff(centres), step, 0.02, 0):
            return None
        axes.append((float(step), float(centres[0] - step / 2)))
    (down, first), (across, left) = axes
    if str(dims[0]).lower() in _ACROSS and str(dims[1]).lower() in _DOWN:
        return 0.0, down, first, across, 0.0, left
    own = across, 0.0, left, 0.0, down, first
    return tuple(given[:6]) if given and np.allclose(own, given[:6], 0, 1e-3 * abs(across)) else own


def placement_of(array: xr.DataArray) -> Placement | None:
    """None for an image that is not georeferenced, and for a table."""
    dims, attrs = image_dims(array), array.attrs
    if len(dims) < 2:
        return None
    shape, crs = tuple(array.sizes[dim] for dim in dims), _crs_of(array)
    if "lookup_table" in attrs:
        if tuple(attrs["raster_shape"]) != shape:
            return None
        lookup = _unpack_lookup(attrs["lookup_table"])
        return Placement(crs, tuple(attrs["lookup_transform"]), lookup.shape, lookup)
    transform = _transform_of(array) if crs or "transform" in attrs else None
    return None if transform is None else Placement(crs, transform, shape)


def control_points(array: xr.DataArray) -> dict[str, Any]:
    """The attributes of a swath that has only a latitude and a longitude for each pixel."""
    dims = tuple(image_dims(array))
    named = {str(name).lower()[:3]: c for name, c in array.coords.items() if c.dims == dims}
    if not {"lat", "lon"} <= set(named):
        return {}
    rows, columns = (np.unique(np.linspace(0, array.sizes[d] - 1, 12).astype(int)) for d in dims)
    lon, lat = (named[name].values for name in ("lon", "lat"))
    points = [
        [r + 0.5, c + 0.5, float(lon[r, c]), float(lat[r, c]), 0.0] for r in rows for c in columns
    ]
    return {"crs": "EPSG:4326", "gcps": [point for point in points if np.isfinite(point).all()]}


def _from_equator(latitude: np.ndarray) -> np.ndarray:
    """The ellipsoid's area up to that latitude, in m² for each degree of longitude."""
    e, sine = _ECCENTRICITY, np.sin(np.radians(np.clip(latitude, -90, 90)))
    zone = sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e
    return np.radians(1) * _RADIUS**2 * (1 - e**2) * zone / 2


def _on_the_ellipsoid(place: Placement, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(row, column) the areas of those cells, from their diagonals in an equal-area projection."""
    corners = np.array([[0, 1, 1, 0], [0, 1, 0, 1]])[:, None, None]
    cells = np.array(np.meshgrid(columns, rows))[..., None] + corners
    x, y = np.tensordot(np.reshape(place.transform, (2, 3)), [*cells, np.ones(cells.shape[1:])], 1)
    if not as_crs(place.crs).is_geographic:
        warp = require("rasterio.warp", "io", "An area")
        x, y = np.reshape(
            warp.transform(place.crs, "EPSG:4326", x.ravel(), y.ravel()), (2, *x.shape)
        )
    across = (x[..., 1::2] - x[..., ::2] + 180) % 360 - 180
    up = _from_equator(y[..., 1::2]) - _from_equator(y[..., ::2])
    return np.abs(across[..., 0] * up[..., 1] - across[..., 1] * up[..., 0]) / 2


def cell_areas(place: Placement, rows: np.ndarray) -> np.ndarray:
    """(row, column) in m², for those `rows` of its grid."""
    crs, (a, b, _, d, e, _), shape = as_crs(place.crs), place.transform, (len(rows), place.shape[1])
    if crs.is_geographic and not (b or d):
        return np.broadcast_to(_on_the_ellipsoid(place, rows, np.zeros(1)), shape)
    probes = [np.linspace(0, max(size - 1, 1), _PROBES) for size in place.shape]
    nominal = abs(a * e - b * d) * (crs.linear_units_factor[1] ** 2 if crs.is_projected else 1)
    if not (crs.is_projected or crs.is_geographic):  # a local grid, in metres
        return np.full(shape, nominal)
    true = _on_the_ellipsoid(place, *probes)
    if crs.is_projected and not np.abs(true / nominal - 1).max() > _TRUE_SCALE:
        return np.full(shape, nominal)
    along = np.transpose([np.interp(rows, probes[0], each) for each in true.T])
    return np.array([np.interp(range(shape[1]), probes[1], each) for each in along])


def with_placed_fields(maps: xr.Dataset) -> xr.Dataset:
    """Each field with the Dataset's georeference, so that it can be written on its own."""
    shared = {name: maps.attrs[name] for name in (*ATTRIBUTES, *OF_A_SWATH) if name in maps.attrs}
    for field in maps.data_vars.values():
        field.attrs.update(shared)
    return maps


def with_bare_fields(maps: xr.Dataset) -> xr.Dataset:
    """For a file, which holds the georeference once."""
    found = maps.copy()
    for field in found.data_vars.values():
        field.attrs = {
            name: x for name, x in field.attrs.items() if name not in (*ATTRIBUTES, *OF_A_SWATH)
        }
    return found
