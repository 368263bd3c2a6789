"""What the user states of a file that does not say it itself: its bands, and its scale."""

from typing import Any

import numpy as np
import xarray as xr

from bhmix.alerts import DataWarning, warn
from bhmix.io.arrays import band_coords, rescaled
from bhmix.io.rasters.band_files import NO_METADATA

_LARGEST_IN_MICRONS = 30.0

OPTIONS = ("wavelengths", "fwhm", "scale", "offset")


def _for_each_band(name: str, given: Any, count: int, may_be_one: bool = True) -> np.ndarray:
    try:
        values = np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, not {given!r}.") from None
    if len(values) not in (count, 1 if may_be_one else count):
        raise ValueError(f"{name} has {len(values)} values for {count} bands. Give one for each.")
    is_signed = name == "offset"
    if not (np.isfinite(values) & (is_signed | (values > 0))).all():
        raise ValueError(f"{name} must be {'finite' if is_signed else 'positive'} numbers.")
    return np.broadcast_to(values, count).copy()


def applied(
    array: xr.DataArray, wavelengths: Any, fwhm: Any, scale: Any, offset: Any
) -> xr.DataArray:
    count, notes = array.sizes["band"], array.attrs.get("notes", "").splitlines()
    lacking = [note for note in notes if note.startswith(NO_METADATA)]
    if wavelengths is not None:
        points = _for_each_band("wavelengths", wavelengths, count, may_be_one=False)
        units = "µm" if points.max() < _LARGEST_IN_MICRONS else "nm"
        array = array.drop_vars(["fwhm", "bin_width"], errors="ignore")
        array = array.assign_coords(band_coords(points, units))
    if fwhm is not None:
        if "band" not in array.coords:
            raise ValueError(
                "fwhm needs the bands' centres, which this file lacks. Give wavelengths too."
            )
        array = array.assign_coords(fwhm=("band", _for_each_band("fwhm", fwhm, count)))
    if scale is None and offset is None:
        for note in lacking:
            warn(note, DataWarning)
        return array
    if "product" in array.attrs and not lacking:
        raise ValueError(
            f"This {array.attrs['product']} product states its own scale and offset, which are "
            "applied. Leave scale and offset out."
        )
    scale = _for_each_band("scale", 1 if scale is None else scale, count)
    offset = _for_each_band("offset", 0 if offset is None else offset, count)
    notes = [note for note in notes if note not in lacking] + [
        "The stated scale and offset were applied."
    ]
    return rescaled(array, scale, offset).assign_attrs(notes="\n".join(notes))
