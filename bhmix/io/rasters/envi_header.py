"""ENVI headers. GDAL's and spectral's parsers each refuse forms that are common in the wild."""

import contextlib
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from bhmix.io.arrays import band_coords, coords_from_labels
from bhmix.io.rasters.placement import as_crs
from bhmix.io.text import decode

_ENTRY = re.compile(r"^[ \t]*([^=\n{}]+?)[ \t]*=[ \t]*(?:\s*\{([^}]*)(\}?)|([^\n]*))", re.MULTILINE)
_MAP_KEYS = ("map info", "coordinate system string", "projection info", "geo points")
_NO_UNITS = ("", "unknown", "index", "<unspecified>")
# PROJ's name, the EPSG code in degrees, that of UTM zone 0, and the last zone with a code.
_DATUMS = {
    **dict.fromkeys(("wgs-84", "wgs84"), ("WGS84", 4326, 32600, 60)),
    **dict.fromkeys(("northamerica1983", "nad83", "nad-83"), ("NAD83", 4269, 26900, 23)),
    **dict.fromkeys(("northamerica1927", "nad27", "nad-27"), ("NAD27", 4267, 26700, 22)),
}
_LENGTHS = {"feet": "ft", "km": "km", "yards": "yd", "miles": "mi"}

Header = dict[str, str]


def parse(text: str, file: object = "The header") -> Header:
    """Keys in lower case, and values without their braces."""
    if not text.lstrip().upper().startswith("ENVI"):
        raise ValueError(f"{file} does not begin with 'ENVI', so it is not an ENVI header.")
    header = {}
    for key, braced, closed, bare in _ENTRY.findall(re.sub(r"(?m)^[ \t]*;.*$", "", text)):
        name = " ".join(key.lower().split())
        if braced and not closed:
            raise ValueError(f"{file} is cut short: the braces of '{name}' never close.")
        header[name] = (braced or bare.split(";")[0]).strip()
    return header


def load(path: Path, encoding: str | None) -> tuple[Header, list[str]]:
    """With a note if the encoding had to be assumed and names depend on it."""
    text, notes = decode(path.read_bytes(), path, encoding)
    header = parse(text, path)
    plain = all(header.get(key, "").isascii() for key in ("spectra names", "band names"))
    return header, [] if plain else notes


def integer(header: Header, key: str, default: int | None = None) -> int:
    text = header.get(key) or ("" if default is None else str(default))
    if not re.fullmatch(r"\+?\d+(\.0*)?", text):
        found = f"is {text!r}" if text else "is missing"
        raise ValueError(f"The ENVI header's '{key}' {found}. It must be a whole number.")
    return int(text.partition(".")[0])


def names(header: Header, key: str) -> list[str]:
    text = header.get(key, "").rstrip(", \n")
    return [" ".join(name.split()) for name in text.split(",")] if text else []


def numbers(header: Header, key: str, count: int) -> np.ndarray | None:
    text = re.sub(r";.*", "", header.get(key, "")).replace(",", " ")
    try:
        values = np.array(text.split(), dtype=float)
    except ValueError as error:
        raise ValueError(f"The ENVI header's '{key}' must hold numbers. Correct it.") from error
    if len(values) not in (0, count):
        raise ValueError(
            f"The ENVI header's '{key}' has {len(values)} values where {count} are needed. "
            "Correct or remove it."
        )
    return values if len(values) else None


def bands(header: Header, count: int) -> dict[str, Any]:
    """The coordinates of the bands."""
    labels, wavelengths = names(header, "band names"), numbers(header, "wavelength", count)
    coords: dict[str, Any] = {}
    if wavelengths is not None:
        units = header.get("wavelength units", "")
        coords = band_coords(wavelengths, None if units.lower() in _NO_UNITS else units)
    elif len(labels) == count:
        coords = coords_from_labels(labels)
    if len(labels) == count:
        coords["band_name"] = ("band", labels)
    if wavelengths is not None and len(names(header, "fwhm")) == count:
        with contextlib.suppress(ValueError):  # the widths only refine resampling
            coords["fwhm"] = ("band", numbers(header, "fwhm", count))
    if (good := numbers(header, "bbl", count)) is not None:
        coords["good_band"] = ("band", good != 0)
    return coords


def frame_offsets(header: Header, kind: str) -> tuple[int, int]:
    """The bytes before and after each "minor" or "major" frame."""
    found = numbers(header, f"{kind} frame offsets", 2)
    if found is not None and not (np.isfinite(found) & (found >= 0)).all():
        raise ValueError(f"The ENVI header's '{kind} frame offsets' must count bytes. Correct it.")
    return (0, 0) if found is None else (int(found[0]), int(found[1]))


def scaling(header: Header, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each band, value = stored · gain + offset."""
    # Plain gains lead to radiance, so those to reflectance come first.
    data = "data reflectance" if header.get("data reflectance gain values") else "data"
    gain, offset = (numbers(header, f"{data} {part} values", count) for part in ("gain", "offset"))
    factor = numbers(header, "reflectance scale factor", 1)
    divisor = factor[0] if factor is not None and factor[0] else 1.0
    return (
        (np.ones(count) if gain is None else gain) / divisor,
        (np.zeros(count) if offset is None else offset) / divisor,
    )


def _crs(words: list[str]) -> str | None:
    """That of `map info`, in lower case and without spaces, if it is UTM or geographic."""
    datum = next((_DATUMS[word] for word in words if word in _DATUMS), None)
    if datum is None:
        return None
    name, geographic, zones, last_zone = datum
    if words[0].startswith("geographic"):
        return f"EPSG:{geographic}"
    if words[0] != "utm" or not re.fullmatch(r"[0-9]{1,2}", words[7]):
        return None
    zone, south = int(words[7]), "south" in words
    unit = next((unit for word, unit in _LENGTHS.items() if f"units={word}" in words), "m")
    if unit == "m" and zone <= last_zone and (name == "WGS84" or not south):
        return f"EPSG:{zones + 100 * south + zone}"
    return f"+proj=utm +zone={zone}{' +south' * south} +datum={name} +units={unit}"


def georeference(header: Header) -> dict[str, Any]:
    """The header's own entries, to copy into maps, and the CRS and transform that they give."""
    fields = names(header, "map info")
    copied = "".join(f"{key} = {{{header[key]}}}\n" for key in _MAP_KEYS if key in header)
    attrs: dict[str, Any] = {"map_info": copied} if copied else {}
    if not fields:
        return attrs
    try:
        column, row, east, north, width, height = map(float, fields[1:7])
        turn = re.search(r"rotation\s*=\s*([-+.\deE]+)", header["map info"], re.IGNORECASE)
        angle = math.radians(float(turn[1])) if turn else 0.0
    except ValueError as error:
        raise ValueError(
            "The ENVI header's 'map info' is incomplete. Correct or remove it."
        ) from error
    cos, sin = math.cos(angle), math.sin(angle)
    # The image turns about its tie point.
    left = east - width * (cos * (column - 1) + sin * (row - 1))
    top = north - height * (sin * (column - 1) - cos * (row - 1))
    attrs["transform"] = (cos * width, sin * width, left, sin * height, -cos * height, top)
    words = [field.lower().replace(" ", "") for field in fields]
    if crs := header.get("coordinate system string") or _crs(words):
        attrs["crs"] = crs
    return attrs


def braces(values: Any) -> str:
    """A list as a header's value. Its syntax has no escapes, so look-alikes stand in for it."""
    table = str.maketrans({",": ";", "{": "(", "}": ")", "=": ":"})
    return (
        "{"
        + ",\n ".join(" ".join(str(v).translate(table).split()).lstrip("; ") for v in values)
        + "}"
    )


def map_info(attrs: dict[str, Any]) -> str:
    """The header's entries for an image that was placed by another format."""
    if "transform" not in attrs:
        return ""
    width, b, west, d, height, north = attrs["transform"]
    if b or d or height > 0:
        raise ValueError("ENVI's header cannot hold this rotated grid. Write a GeoTIFF.")
    entries = f"map info = {{Arbitrary, 1, 1, {west!r}, {north!r}, {width!r}, {-height!r}}}\n"
    if attrs.get("crs"):
        entries += (
            f"coordinate system string = {{{as_crs(attrs['crs']).to_wkt(version='WKT1_ESRI')}}}\n"
        )
    return entries
