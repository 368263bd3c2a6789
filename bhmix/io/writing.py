"""Maps and vertices as files, in the kind that the data came in."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.matching import as_keys
from bhmix.io.rasters import envi, geotiff
from bhmix.io.storable import to_storable, write_netcdf

MAP_FILES = (
    *(
        f"{stem}.{suffix}"
        for stem in ("proportions", "uncertainty")
        for suffix in ("tif", "img", "hdr", "csv")
    ),
    "maps.nc",
)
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
    frame.to_csv(path, index=False, header=[str(_as_text(name)) for name, _ in columns])


def _layers(maps: xr.Dataset, fields: list[str]) -> list[tuple[str, np.ndarray]]:
    layers = []
    for field in fields:
        values, prefix = maps[field].values, "" if field == "proportion" else f"{field} "
        if "vertex" in maps[field].dims:
            layers += [
                (f"{prefix}{name}", values[..., j]) for j, name in enumerate(maps["vertex"].values)
            ]
        else:
            layers.append((field, values))
    return layers


def _grid_mapping(maps: xr.Dataset) -> xr.Variable:
    """In the attributes that GDAL and rioxarray look for."""
    attrs = {"spatial_ref": str(maps.attrs["crs"])}
    if "transform" in maps.attrs:
        order = (2, 0, 1, 5, 3, 4)
        attrs["GeoTransform"] = " ".join(str(float(maps.attrs["transform"][i])) for i in order)
    return xr.Variable((), 0, attrs)


def write_maps(folder: Path, maps: xr.Dataset) -> None:
    kind, dims = maps.attrs.get("source_format"), maps["residual"].dims
    if len(dims) != 1 and kind not in ("geotiff", "envi"):
        mapping = [name for name in maps.coords if _MAPPING & set(maps[name].attrs)]
        stored = to_storable(maps)
        if not mapping and "crs" in maps.attrs:
            stored, mapping = stored.assign_coords(spatial_ref=_grid_mapping(maps)), ["spatial_ref"]
        for field in stored.data_vars.values() if mapping else ():
            field.attrs["grid_mapping"] = mapping[0]
        write_netcdf(folder / "maps.nc", {None: stored})
        return
    others = [str(name) for name in maps.data_vars if name != "proportion"]
    for stem, fields in (("proportions", ["proportion"]), ("uncertainty", others)):
        layers = _layers(maps, fields)
        if kind == "geotiff":
            geotiff.write_image(folder / f"{stem}.tif", layers, maps.attrs)
        elif kind == "envi":
            envi.write_image(folder / f"{stem}.img", layers, maps.attrs)
        else:
            labels = [
                dims[0],
                *(name for name in maps.coords if maps[name].dims == dims and name != dims[0]),
            ]
            names = as_keys(maps[dims[0]].values)  # which one of the other labels may have given
            labels[1:] = [
                n for n in labels[1:] if not np.array_equal(as_keys(maps[n].values), names)
            ]
            write_csv(
                folder / f"{stem}.csv", [*((name, maps[name].values) for name in labels), *layers]
            )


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
