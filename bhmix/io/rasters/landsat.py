"""Landsat Collection 2 Level 2: the files SR_B*, with QA_PIXEL and the MTL in any of its forms."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.arrays import with_note
from bhmix.io.rasters import band_files
from bhmix.io.rasters.band_files import BandFile, QualityFile

# Each band's range in nm, by its number.
_OLI = {1: (435, 451), 2: (452, 512), 3: (533, 590), 4: (636, 673), 5: (851, 879)}
_OLI |= {6: (1566, 1651), 7: (2107, 2294)}
_ETM = {
    1: (441, 514),
    2: (519, 601),
    3: (631, 692),
    4: (772, 898),
    5: (1547, 1749),
    7: (2064, 2345),
}
_TM = {1: (450, 520), 2: (520, 600), 3: (630, 690), 4: (760, 900), 5: (1550, 1750), 7: (2080, 2350)}
_SENSORS = {4: _TM, 5: _TM, 7: _ETM, 8: _OLI, 9: _OLI}
_BAD_BITS = 0b11111  # of QA_PIXEL: fill, dilated cloud, cirrus, cloud and cloud shadow
_FILE = re.compile(
    r"(?P<scene>L[COET]0(?P<satellite>[45789])_L2S[PR]_.*)_SR_B(?P<band>\d)\.tiff?", re.IGNORECASE
)
_GROUP = re.compile(r"LEVEL2_SURFACE_REFLECTANCE_PARAMETERS(.*?)(?:LEVEL\d_|\Z)", re.DOTALL)


def _scaling(path: Path, numbers: list[int]) -> dict[int, list[float]]:
    """Each band's gain and offset. Level 1 has entries of the same names, in another group."""
    group = _GROUP.search(path.read_text("utf-8", "replace"))
    entries = re.findall(
        r"REFLECTANCE_(MULT|ADD)_BAND_(\d+)[\s\"=:>]+([-+.\deE]+)", group[1] if group else ""
    )
    found = {(kind, int(band)): float(value) for kind, band, value in entries}
    try:
        return {number: [found[kind, number] for kind in ("MULT", "ADD")] for number in numbers}
    except KeyError as error:
        raise ValueError(
            f"{path} has no Level 2 scale for band {error.args[0][1]}. Download it again."
        ) from None


def _is_bad(flags: np.ndarray) -> np.ndarray:
    return flags.astype("u2") & _BAD_BITS > 0


def _is_saturated(flags: np.ndarray) -> np.ndarray:
    return flags != 0


def read(files: list[Path]) -> xr.DataArray | None:
    """None if the `files` are not of such a product."""
    if not (found := {file: match for file in files if (match := _FILE.fullmatch(file.name))}):
        return None
    if len(scenes := sorted({match["scene"] for match in found.values()})) > 1:
        raise ValueError(
            f"These files are of several scenes, {scenes[0]} and {scenes[1]}. Give each a folder "
            "of its own, and the folders as several inputs."
        )
    first, match = next(iter(found.items()))
    ranges = _SENSORS[int(match["satellite"])]
    paths = {int(each["band"]): file for file, each in found.items() if int(each["band"]) in ranges}
    beside = {
        file.name.upper().removeprefix(f"{scenes[0].upper()}_"): file
        for file in first.parent.iterdir()
    }
    metadata = next((beside[n] for n in ("MTL.TXT", "MTL.XML", "MTL.JSON") if n in beside), None)
    scaling = {} if metadata is None else _scaling(metadata, list(paths))
    bands = [
        BandFile(path, f"B{n}", (low + high) / 2, high - low, gain, offset)
        for n, path in paths.items()
        for (low, high), (gain, offset) in [(ranges[n], scaling.get(n, [1, 0]))]
    ]
    layers = {"QA_PIXEL.TIF": _is_bad, "QA_RADSAT.TIF": _is_saturated}
    quality = [
        QualityFile(beside[name], is_bad) for name, is_bad in layers.items() if name in beside
    ]
    cube, notes = band_files.read("Landsat Level 2", bands, quality, (0,))
    return with_note(
        cube,
        band_files.note_on_metadata("Landsat Level 2", "MTL file", metadata is not None),
        *notes,
        band_files.note_on_quality("QA_PIXEL", "QA_PIXEL.TIF" in beside),
        *band_files.note_on_absence([f"B{n}" for n in ranges if n not in paths]),
    )
