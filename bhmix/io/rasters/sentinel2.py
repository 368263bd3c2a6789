"""Sentinel-2 Level 2A: a SAFE folder, or band files beside their MTD_MSIL2A.xml.

    reflectance = (stored + BOA_ADD_OFFSET) / BOA_QUANTIFICATION_VALUE

Products before processing baseline 04.00 have no offset.
"""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.arrays import with_note
from bhmix.io.rasters import band_files
from bhmix.io.rasters.band_files import BandFile, QualityFile

METADATA = "MTD_MSIL2A.xml"
# Centres and widths in nm, of Sentinel-2A, in the order of the metadata's band_id. Those of the
# later satellites are a few nm off, and one table lets their scenes share a fit.
BANDS = {
    "B1": (442.7, 21),
    "B2": (492.4, 66),
    "B3": (559.8, 36),
    "B4": (664.6, 31),
    "B5": (704.1, 15),
    "B6": (740.5, 15),
    "B7": (782.8, 20),
    "B8": (832.8, 106),
    "B8A": (864.7, 21),
    "B9": (945.1, 20),
    "B10": (1373.5, 31),
    "B11": (1613.7, 91),
    "B12": (2202.4, 175),
}
_OF_THE_ATMOSPHERE = ("B1", "B9", "B10")
_FILLS = (0, 65535)  # no data, and saturated
# Of the scene classification: no data, defective, cloud shadow, two kinds of cloud, and cirrus.
_BAD_CLASSES = (0, 1, 3, 8, 9, 10)
_FILE = re.compile(
    r"(?!MSK_)(?:(?P<scene>.*)_)?(?P<layer>B0?[1-9]|B1[0-2]|B8A|SCL)(?:_(?P<step>\d+)m)?\.(jp2|tiff?)",
    re.IGNORECASE,
)
_MARKS = re.compile(r"T\d\d[A-Z]{3}_\d{8}|_[126]0m\.|B8A|SCL")


def files_in(folder: Path) -> list[Path]:
    """The images of a SAFE folder, or of one of its granules or their IMG_DATA."""
    patterns = "GRANULE/*/IMG_DATA/R*m/*", "IMG_DATA/R*m/*", "R[126]0m/*"
    return sorted(file for pattern in patterns for file in folder.glob(pattern))


def _metadata(file: Path) -> Path | None:
    """Beside the file, or at the top of its SAFE folder."""
    folders = [file.parent]
    if "IMG_DATA" in file.resolve().parts[-3:]:
        folders += file.resolve().parents[1:5]
    return next((path for folder in folders for path in sorted(folder.glob(f"*{METADATA}"))), None)


def _scaling(path: Path) -> tuple[float, dict[str, float]]:
    """The quantification value, and each band's offset."""
    text = path.read_text("utf-8", "replace")
    divisor = re.search(r"BOA_QUANTIFICATION_VALUE\b[^>]*>\s*([1-9][\d.]*)\s*<", text)
    offsets = re.findall(r"BOA_ADD_OFFSET\s+band_id=\W(\d+)\W[^>]*>\s*([-+]?[\d.]+)\s*<", text)
    root = re.search(r"<([\w:-]+)[\s>]", text)
    if divisor is None or root is None or f"</{root[1]}" not in text:
        raise ValueError(
            f"{path} is cut short, or has no BOA_QUANTIFICATION_VALUE. Download it again."
        )
    names = dict(enumerate(BANDS))
    return float(divisor[1]), {names.get(int(number), ""): float(x) for number, x in offsets}


def _is_bad(classes: np.ndarray) -> np.ndarray:
    return np.isin(classes, _BAD_CLASSES)


def read(files: list[Path]) -> xr.DataArray | None:
    """None if the `files` are not of such a product."""
    found = {file: match for file in files if (match := _FILE.fullmatch(file.name))}
    layers = {file: match["layer"].upper().replace("B0", "B") for file, match in found.items()}
    if not (paths := [file for file, layer in layers.items() if layer != "SCL"]):
        return None
    metadata = _metadata(paths[0])
    is_renamed = any(len(match["layer"]) == 2 for match in found.values())  # B2 for B02
    if metadata is None and (is_renamed or not any(_MARKS.search(file.name) for file in found)):
        return None
    if len(scenes := sorted({match["scene"] or "" for match in found.values()})) > 1:
        raise ValueError(
            f"These files are of several scenes, {scenes[0]} and {scenes[1]}. Give each a folder "
            "of its own, and the folders as several inputs."
        )
    divisor, offsets = (1.0, {}) if metadata is None else _scaling(metadata)
    bands = [
        BandFile(
            path,
            name,
            *BANDS[name],
            1 / divisor,
            offsets.get(name, 0) / divisor,
            name not in _OF_THE_ATMOSPHERE,
        )
        for path, name in ((path, layers[path]) for path in paths)
    ]
    beside = (
        _FILE.fullmatch(file.name) and file
        for file in sorted(paths[0].parent.glob(f"{scenes[0]}*SCL*"))
    )
    classes = [file for file, layer in layers.items() if layer == "SCL"] or list(
        filter(None, beside)
    )
    quality = [QualityFile(file, _is_bad) for file in sorted(classes, key=lambda f: f.name)[:1]]
    cube, notes = band_files.read("Sentinel-2 L2A", bands, quality, _FILLS)
    absent = [name for name in BANDS if name not in (*layers.values(), *_OF_THE_ATMOSPHERE)]
    return with_note(
        cube,
        band_files.note_on_metadata("Sentinel-2 L2A", METADATA, metadata is not None),
        *notes,
        band_files.note_on_quality("SCL", bool(quality)),
        *band_files.note_on_absence(absent),
    )
