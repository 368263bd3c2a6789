"""A user's own DataArray in the form that the readers return."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from bhmix.io.arrays import BAND_NAMES, WAVELENGTH_NAMES, band_coords, coords_from_labels, with_note
from bhmix.io.matching import listed
from bhmix.io.tables.frames import RESERVED, plain

_OF_A_BAND = re.compile(
    r"(\w+_)?((b|band)_?\d+a?|coastal(_aerosol)?|blue|green|yellow|red|red_?edge_?\d?|(nir|swir)_?\d*|nir_narrow)",
    re.IGNORECASE,
)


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


def band_variables(variables: Mapping[Any, xr.DataArray]) -> list[Any]:
    """Those that are each one band of an image, by their names; none if some array is a cube."""
    names = [
        n for n, each in variables.items() if each.ndim and _OF_A_BAND.fullmatch(str(each.name))
    ]
    if len(names) < 2 or max(each.ndim for each in variables.values()) > variables[names[0]].ndim:
        return []
    if len({variables[name].dims for name in names}) > 1:
        raise ValueError(
            f"The bands {listed(names)} are not on one grid. Resample them, or pick some."
        )
    return names


def note_on_variables(bands: list[Any], variables: Mapping[Any, xr.DataArray]) -> str:
    dims = variables[bands[0]].dims
    others = [name for name, each in variables.items() if each.dims == dims and name not in bands]
    unused = f" These were not used: {listed(others)}." if others else ""
    return f"The {len(bands)} variables from {bands[0]} on were read as the bands.{unused}"


def from_dataset(dataset: xr.Dataset) -> xr.DataArray:
    variables = dict(dataset.data_vars)
    if not (names := band_variables(variables)):
        raise ValueError(
            f"Give one variable of the Dataset: one of {list(dataset.data_vars)}. If each is a "
            "band, give dataset.to_dataarray('band')."
        )
    scalars = [name for name, each in variables.items() if not each.ndim]  # such as a grid mapping
    cube = dataset.set_coords(scalars)[names].to_dataarray("band").transpose(..., "band")
    cube.attrs = variables[names[0]].attrs | dataset.attrs
    return with_note(standardise(cube, "band"), note_on_variables(names, variables))
