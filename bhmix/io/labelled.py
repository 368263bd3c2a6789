"""A user's own DataArray in the form that the readers return."""

from collections.abc import Hashable
from typing import Any

import pandas as pd
import xarray as xr

from bhmix.io.arrays import BAND_NAMES, WAVELENGTH_NAMES, band_coords, coords_from_labels
from bhmix.io.tables.frames import RESERVED, plain


def find_band_dim(array: xr.DataArray) -> Hashable | None:
    """The dimension that its name, or a coordinate of wavelengths, marks as the bands."""
    named = [dim for dim in array.dims if str(dim).lower() in BAND_NAMES]
    named += [
        coordinate.dims[0]
        for name, coordinate in array.coords.items()
        if coordinate.ndim == 1 and str(name).lower() in WAVELENGTH_NAMES
    ]
    return named[0] if named else None


def standardise(array: xr.DataArray, dim: Hashable | None = None) -> xr.DataArray:
    """Name the band dimension "band", and give it its positions as its coordinate."""
    if array.ndim == 0:
        raise ValueError("The data must have a dimension for the bands.")
    dim = dim or find_band_dim(array) or array.dims[-1]
    if taken := {name: f"{name}_" for name in array.dims if name in RESERVED and name != dim}:
        array = array.rename(taken)
    stacked = [d for d in array.dims if isinstance(array.indexes.get(d), pd.MultiIndex)]
    array = array.reset_index(stacked) if stacked else array
    along = [name for name, coordinate in array.coords.items() if coordinate.dims == (dim,)]
    named = [name for name in along if str(name).lower() in WAVELENGTH_NAMES]
    coords: dict[str, Any] = {}
    if named or dim in along:
        labels = array[named[0] if named else dim]
        if labels.dtype.kind in "iuf":
            coords = band_coords(labels.values, labels.attrs.get("units"))
        else:
            coords = coords_from_labels(plain(labels.values).astype(str).tolist())
    array = array.drop_vars([dim, "band"], errors="ignore")
    return (array if dim == "band" else array.rename({dim: "band"})).assign_coords(coords)
