"""Polygons and points from GeoJSON, GeoPackage and Shapefile, through pyogrio and Shapely."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bhmix.io.extras import require
from bhmix.io.matching import listed

# By suffix, how each begins. GDAL goes by the content, and other formats can name any address.
_OPENINGS = {".geojson": b"{", ".json": b"{", ".gpkg": b"SQLite format 3", ".shp": b"\0\0\x27\x0a"}
_SELECTED = re.compile(r"(.+?\.(?:geojson|json|gpkg|shp))((?::[^:]+){0,2})", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(ogc_)?[fg]?id|objectid|index|no|nr", re.IGNORECASE)


class Features(NamedTuple):
    name: str  # for messages
    shapes: list[Any]  # as GeoJSON's geometries
    crs: str | None
    table: pd.DataFrame
    column: str | None  # that was asked for


def split_selection(given: Any) -> tuple[Path, list[str]] | None:
    """The path of a vector file, and what follows it as ":layer" or ":column"."""
    found = _SELECTED.fullmatch(str(given)) if isinstance(given, str | Path) else None
    return found and (Path(found[1]).expanduser(), found[2].split(":")[1:])


def is_vector(given: Any) -> bool:
    return split_selection(given) is not None or hasattr(type(given), "__geo_interface__")


def _layer(path: Path, asked: list[str], pyogrio: Any) -> str:
    layers = [name for name, kind in pyogrio.list_layers(path) if kind is not None]
    chosen = [name for name in asked if name in layers] or layers
    if len(chosen) != 1:
        raise ValueError(
            f"{path} has the layers {listed(layers) or 'none'}. Name one, as in "
            f"{path.name}:{(layers or ['layer'])[0]}."
        )
    return chosen[0]


def read(given: Any) -> Features:
    """From a path, or from a GeoDataFrame."""
    if (selection := split_selection(given)) is None:
        features, crs = given.__geo_interface__["features"], getattr(given, "crs", None)
        table = pd.DataFrame([each["properties"] for each in features], range(len(features)))
        return Features(
            "The table", [each["geometry"] for each in features], crs and str(crs), table, None
        )
    path, asked = selection
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    with open(path, "rb") as file:
        start = file.read(4096).removeprefix(b"\xef\xbb\xbf").lstrip()
    if not start.startswith(_OPENINGS[path.suffix.lower()]) or b"<OGRVRT" in start:
        raise ValueError(f"{path} is not what its suffix says. Export it again from your GIS.")
    pyogrio, shapely = (require(name, "io", "Reading polygons") for name in ("pyogrio", "shapely"))
    try:
        layer = _layer(path, asked, pyogrio)
        meta, _, shapes, columns = pyogrio.raw.read(path, layer=layer, force_2d=True)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise ValueError(f"{path} could not be read ({error}). Export it again.") from error
    table = pd.DataFrame(dict(zip(meta["fields"], columns, strict=True)), range(len(shapes)))
    column = next((name for name in asked[::-1] if name != layer or name in table), None)
    geometries = [
        None if each is None or each.is_empty else each.__geo_interface__
        for each in shapely.from_wkb(shapes)
    ]
    return Features(str(path), geometries, meta["crs"], table, column)


def labels_of(features: Features, what: str) -> pd.Series:
    """The column that was asked for, or the only one of words, or the only one of whole numbers."""
    table, names = features.table.dropna(axis=1, how="all"), list(features.table)
    if features.column is not None:
        if features.column not in names:
            raise ValueError(
                f"{features.name} has no attribute {features.column!r}. It has "
                f"{listed(names) or 'none'}."
            )
        return features.table[features.column]
    is_whole = [
        each.dtype.kind in "iuf" and not (each.dropna() % 1).any() for _, each in table.items()
    ]
    words = [name for name in table if table[name].dtype.kind in "OT"]
    kinds = [words, list(table.columns[np.array(is_whole, bool)])]
    # An identifier is the last resort.
    kinds = [[name for name in kind if not _IDENTIFIER.fullmatch(name)] for kind in kinds] + kinds
    able = next(filter(None, kinds), None)
    if able is None:
        return pd.Series(np.arange(1, len(table) + 1))
    if len(able) > 1:
        raise ValueError(
            f"{features.name} has several attributes that {what} could mean: {listed(able)}. Name "
            f"one after a colon, as in {Path(features.name).name}:{able[0]}."
        )
    return table[able[0]]
