"""What an array's attributes say of its stored numbers, in CF's words and in those of products."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bhmix.io.arrays import to_float

GOOD_BANDS = ("good_wavelengths", "bbl", "good_band", "good_bands")
POSITIONS = ("lat", "lon", "latitude", "longitude")
_FILLS = ("_fillvalue", "missing_value", "data_ignore_value")
# What netCDF puts where nothing was written. Those of floats are past the 1e30 of `to_float`.
_NETCDF_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}


class Packing(NamedTuple):
    fills: tuple[float, ...]
    low: float  # of the valid stored numbers
    high: float
    scale: float
    offset: float
    is_unsigned: bool  # although netCDF 3 stores it with a sign

    def unpack(self, raw: np.ndarray) -> np.ndarray:
        if self.is_unsigned and raw.dtype.kind == "i":
            raw = raw.astype(f"u{raw.itemsize}")
        values = to_float(raw, None, self.scale, self.offset)
        with np.errstate(over="ignore"):
            fills = np.array(self.fills, raw.dtype if raw.dtype.kind == "f" else float)
        values[np.isin(raw, fills) | (raw < self.low) | (raw > self.high)] = np.nan
        return values


def _numbers(value: Any) -> list[float]:
    try:
        return np.ravel(value).astype(float).tolist()
    except (TypeError, ValueError):
        return []


def packing(attrs: Mapping[Any, Any], dtype: np.dtype, is_netcdf: bool = False) -> Packing:
    named = {str(name).lower(): value for name, value in attrs.items()}

    def first(name: str, default: float) -> float:
        return next(iter(_numbers(named.get(name, []))), default)

    fills = [fill for name in _FILLS for fill in _numbers(named.get(name, []))]
    if (
        is_netcdf
        and not {"_fillvalue", "_unsigned"} & set(named)
        and dtype.str[1:] in _NETCDF_FILLS
    ):
        fills.append(_NETCDF_FILLS[dtype.str[1:]])
    scale, offset = first("scale_factor", 1.0), first("add_offset", 0.0)
    if "Scale_Factor" in attrs and scale > 1:  # NEON gives what to divide by
        scale = 1 / scale
    limits = _numbers(named.get("valid_range", []))
    if len(limits) != 2:
        limits = [first("valid_min", -np.inf), first("valid_max", np.inf)]
    # CF wants the limits in stored numbers. Limits of floats on packed integers are in values.
    given = next((named[n] for n in ("valid_range", "valid_min", "valid_max") if n in named), 0)
    if dtype.kind in "iu" and np.asarray(given).dtype.kind == "f" and scale:
        limits = sorted((limit - offset) / scale for limit in limits)
    is_unsigned = dtype.kind == "i" and "true" in str(named.get("_unsigned")).lower()
    if is_unsigned:
        fills, limits = (
            [x + 256**dtype.itemsize if -np.inf < x < 0 else x for x in each]
            for each in (fills, limits)
        )
    return Packing(tuple(fills), limits[0], limits[1], scale, offset, is_unsigned)
