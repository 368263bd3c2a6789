"""Maps and vertices as files, in the kind that the data came in."""

import functools
import importlib.util
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.arrays import Window, lazy
from bhmix.io.atomic import replacing
from bhmix.io.matching import as_keys
from bhmix.io.rasters import envi, geotiff, placement
from bhmix.io.storable import to_storable, write_netcdf

MAP_FILES = (
    *(
        f"{stem}.{suffix}"
        for stem in ("proportions", "uncertainty")
        for suffix in ("tif", "img", "hdr", "csv")
    ),
    "maps.nc",
)
FORMATS = {"geotiff": ".tif", "envi": ".img", "netcdf": ".nc", "csv": ".csv"}
_SUFFIXES = {".tiff": ".tif", ".hdr": ".img", ".dat": ".img", ".nc4": ".nc"}
VERTEX_FILES = ("vertices.csv", "vertices.sli", "vertices.hdr")
_MAPPING = {"crs_wkt", "grid_mapping_name", "spatial_ref"}
_SPECTRAL_UNITS = re.compile(r"n(ano)?m|[µμu]m|micro|wavenumber|cm", re.IGNORECASE)


def _as_text(value: object) -> object:
    """A leading apostrophe stops spreadsheets from running a name as a formula."""
    risky = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
    return f"'{value}" if risky and not re.fullmatch(r"-?\d+\.?\d*", str(value)) else value


def write_csv(path: Path, columns: list[tuple[object, np.ndarray]]) -> None:
    def safe(values: np.ndarray) -> object:
        return list(map(_as_text, values.tolist())) if values.dtype.kind in "UOT" else values

    frame = pd.DataFrame({i: safe(values) for i, (_, values) in enumerate(columns)})
    with replacing(path) as scratch:
        frame.to_csv(scratch, index=False, header=[str(_as_text(name)) for name, _ in columns])


def _grid_mapping(maps: xr.Dataset) -> xr.Variable:
    """In the attributes that GDAL and rioxarray look for."""
    attrs = {"spatial_ref": str(maps.attrs["crs"])}
    if "transform" in maps.attrs:
        order = (2, 0, 1, 5, 3, 4)
        attrs["GeoTransform"] = " ".join(str(float(maps.attrs["transform"][i])) for i in order)
    return xr.Variable((), 0, attrs)


def _layers(maps: xr.Dataset, fields: list[str]) -> list[tuple[str, xr.Variable]]:
    """One for each vertex of a field, and for each date of a stack. They are not yet read."""
    layers = []
    for field in fields:
        image = placement.image_dims(maps[field])
        others = [dim for dim in maps[field].dims if dim not in image]
        labels = [
            as_keys(maps[dim].values) if dim != "vertex" else maps[dim].values for dim in others
        ]
        for place in np.ndindex(*map(len, labels)):
            words = [] if field == "proportion" and others else [field]
            words += [str(own[at]) for own, at in zip(labels, place, strict=True)]
            layers.append(
                (" ".join(words), maps[field].variable.isel(dict(zip(others, place, strict=True))))
            )
    return layers


def _on_the_map(layer: xr.Variable, lookup: np.ndarray, window: Window) -> np.ndarray:
    return np.append(layer.values, np.nan)[lookup[window]]


def _write_raster(path: Path, maps: xr.Dataset, fields: list[str]) -> None:
    first = maps[fields[0]].copy(deep=False)
    first.attrs = maps.attrs | first.attrs
    if len(placement.image_dims(first)) < 2:
        raise ValueError(
            f"{path.name} would be an image, and these maps are a table. Write .csv or .nc."
        )
    layers: list[tuple[str, Any]] = _layers(maps, fields)
    attrs = {name: x for name, x in first.attrs.items() if name in ("crs", "gcps", "map_info")}
    if (place := placement.placement_of(first)) is None:
        attrs = attrs if "gcps" in attrs else attrs | placement.control_points(first)
    else:
        (a, b, left, d, e, top), lookup = place.transform, place.lookup
        if lookup is not None:
            layers = [
                (
                    name,
                    xr.Variable(
                        ("y", "x"),
                        lazy(lookup.shape, "f4", functools.partial(_on_the_map, each, lookup)),
                    ),
                )
                for name, each in layers
            ]
        elif not a and not e:  # the first axis runs east
            layers, (a, b, d, e) = [(name, each.T) for name, each in layers], (b, a, e, d)
        if e > 0 and not (b or d):  # a GIS expects north at the top
            layers = [(name, each[::-1]) for name, each in layers]
            top, e = top + e * layers[0][1].shape[0], -e
        if (transform := (a, b, left, d, e, top)) != tuple(first.attrs.get("transform", ())):
            attrs.pop("map_info", None)
        attrs |= {"crs": place.crs, "transform": transform}
    (geotiff if path.suffix == ".tif" else envi).write_image(path, layers, attrs)


def _write_netcdf(path: Path, maps: xr.Dataset) -> None:
    maps = placement.with_bare_fields(maps)
    mapping = [name for name in maps.coords if _MAPPING & set(maps[name].attrs)]
    if "lookup_table" in maps.attrs:  # whose CRS is not that of the swath
        maps.attrs = {
            n: x for n, x in maps.attrs.items() if n not in ("crs", *placement.OF_A_SWATH)
        }
    stored = to_storable(maps)
    if not mapping and "crs" in maps.attrs:
        stored, mapping = stored.assign_coords(spatial_ref=_grid_mapping(maps)), ["spatial_ref"]
    for field in stored.data_vars.values() if mapping else ():
        field.attrs["grid_mapping"] = mapping[0]
    write_netcdf(path, {None: stored})


def _write_table(path: Path, maps: xr.Dataset, fields: list[str]) -> None:
    dims = tuple(dim for dim in maps[fields[0]].dims if dim != "vertex")
    if len(dims) != 1:  # a row for each pixel
        maps = maps.assign_coords({dim: maps[dim] for dim in dims}).expand_dims(
            [] if dims else "sample"
        )
        maps = maps.stack(pixel=dims or ["sample"]).reset_index("pixel").transpose("pixel", ...)
        dims = ("pixel",)
    labels = [
        dims[0],
        *(name for name in maps.coords if maps[name].dims == dims and name != dims[0]),
    ]
    names = as_keys(maps[dims[0]].values)  # which one of the other labels may have given
    labels[1:] = [n for n in labels[1:] if not np.array_equal(as_keys(maps[n].values), names)]
    layers = [(name, layer.values) for name, layer in _layers(maps, fields)]
    write_csv(path, [*((name, maps[name].values) for name in labels), *layers])


def write_fields(path: Path, maps: xr.Dataset, fields: list[str]) -> None:
    """In the format of the suffix, which is one of those in `FORMATS`."""
    if path.suffix == ".nc":
        _write_netcdf(path, maps[fields])
    else:
        (_write_table if path.suffix == ".csv" else _write_raster)(path, maps, fields)


def write(maps: xr.Dataset | xr.DataArray, path: str | os.PathLike) -> None:
    """Write maps to one file, whose suffix gives its format. It appears only once it is whole.

    Args:
        maps: `Fit.maps`, what `Fit.infer` returns, or one field such as `Fit.proportions`.
        path: Ending in .tif for a GeoTIFF, .img for ENVI, .nc for netCDF or .csv for a table. A
            raster has a named band for each field and vertex, and lies where the input did.
    """
    path = Path(path).expanduser()
    suffix = _SUFFIXES.get(path.suffix.lower(), path.suffix.lower())
    if suffix not in FORMATS.values():
        raise ValueError(f"{path.name} must end in one of {', '.join(FORMATS.values())}.")
    if isinstance(maps, xr.DataArray):
        maps = maps.to_dataset(name=maps.name or "value").assign_attrs(maps.attrs)
    if not isinstance(maps, xr.Dataset):
        raise ValueError(
            "maps must be a Dataset or a DataArray, such as fit.maps. Of several inputs, give one."
        )
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent}. Make it first.")
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as folder:
        write_fields(
            whole := Path(folder, path.stem + suffix), maps, list(map(str, maps.data_vars))
        )
        for file in sorted(Path(folder).iterdir(), key=lambda each: each != whole):
            is_named = file == whole and path.suffix.lower() != ".hdr"
            os.replace(file, path if is_named else path.with_name(file.name))


def suffixes_for(maps: xr.Dataset, asked: str | None) -> list[str]:
    """As asked, or those of the input's own kind. Beside netCDF, a GIS needs a GeoTIFF."""
    kind, first = asked or maps.attrs.get("source_format"), maps["proportion"]
    if kind in FORMATS and (asked or first.ndim > 2):
        return [FORMATS[kind]]
    if first.ndim == 2:
        return [".csv"]
    place = placement.placement_of(first)
    has_crs = bool(place.crs if place else first.ndim > 2 and placement.control_points(first))
    return [".nc", ".tif"] if has_crs and importlib.util.find_spec("rasterio") else [".nc"]


def write_maps(folder: Path, maps: xr.Dataset, asked: str | None = None) -> None:
    others = [str(name) for name in maps.data_vars if name != "proportion"]
    for suffix in suffixes_for(maps, asked):
        if suffix == ".nc":
            _write_netcdf(folder / "maps.nc", maps)
            continue
        for stem, fields in (("proportions", ["proportion"]), ("uncertainty", others)):
            write_fields(folder / f"{stem}{suffix}", maps, fields)


def write_areas(path: Path, areas: xr.Dataset) -> None:
    """A row for each input, zone and vertex. What is in m² is also given in hectares."""
    dims = list(areas["area"].dims)
    frame = areas.to_dataframe(dims).reset_index()
    columns = [(name, frame[name].to_numpy()) for name in (*dims, *areas.data_vars, "mapped")]
    columns.append(("unit", np.full(len(frame), areas.attrs["units"].replace("²", "2"))))
    if areas.attrs["units"] != "pixels":
        columns += [(f"{name}_ha", frame[name].to_numpy() / 1e4) for name in areas.data_vars]
    write_csv(path, list(columns))


def write_vertices(folder: Path, vertices: xr.DataArray, is_image: bool, are_named: bool) -> None:
    points, units = vertices["band"].values, vertices["band"].attrs.get("units", "")
    labels = vertices["band_name"].values.tolist() if are_named else points.tolist()
    columns = zip(labels, vertices.values.T, strict=True)
    write_csv(folder / "vertices.csv", [("vertex", vertices["vertex"].values), *columns])
    if is_image or _SPECTRAL_UNITS.match(units) or (not units and 300 <= points.min() <= 1000):
        envi.write_library(folder / "vertices.sli", vertices)


def write_groups(path: Path, comparison: xr.Dataset) -> None:
    """A row for each group, other group and vertex. A group's own fields repeat."""
    frame = comparison.to_dataframe(["group", "other", "vertex"]).reset_index()
    if comparison.sizes["group"] > 1:
        frame = frame[frame["group"] != frame["other"]]
    order = ["group", "vertex", "count", "proportion", "lower", "upper", "other"]
    order += [name for name in frame if name not in order]
    write_csv(path, [(name, frame[name].to_numpy()) for name in order])
