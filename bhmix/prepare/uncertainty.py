"""The standard deviations that users state, put beside the values that they belong to."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.alerts import DataWarning, warn
from bhmix.io.arrays import with_note
from bhmix.io.matching import in_order_of, listed
from bhmix.io.source import Source, open_source
from bhmix.prepare import references


def with_uncertainty(source: Source, given: Any) -> Source:
    """`given` is one number, one for each band, or anything that the data can be."""
    if given is None:
        return source
    if isinstance(given, int | float | np.number):
        given = np.full(len(source.grid), given)
    own, said = references.on_bands(opened := open_source(given), source.bands, "uncertainty")
    notes = [note for note in said if references.IN_ORDER in note]
    is_table = references.is_table(given)
    if is_table and source.bands.are_named and not opened.bands.names:
        notes.append(f"uncertainty does not name its bands, {references.IN_ORDER}.")
    if (lacking := source.good_bands & ~own.good_bands).any():
        names = source.bands.names or source.grid.points
        raise ValueError(
            f"uncertainty lacks the bands {listed(np.array(names)[lacking].tolist())}. It has "
            f"{listed(opened.bands.names or opened.grid.points.tolist())}. Give it a column for "
            "each of the data's."
        )
    sd = own.array.variable.transpose(*own.dims, "band")
    if own.sample_names is not None and source.sample_names is not None:
        places = pd.Series(np.arange(own.size), own.array[own.dims[0]].values)
        sd = sd[in_order_of(source.sample_names, places, "uncertainty").to_numpy()]
        if is_table and not np.isin(own.sample_names, source.sample_names).any():
            notes.append(
                f"uncertainty shares no sample's name with the data, {references.IN_ORDER}."
            )
    if not own.dims:
        sd = sd.set_dims(dict(source.array.sizes))
    elif sd.shape[:-1] != source.shape:
        raise ValueError(
            f"uncertainty has the shape {sd.shape[:-1]} without its bands, and the data have "
            f"{source.shape}. Give one sd for each value, or one for each band."
        )
    else:
        is_by_name = set(own.dims) == set(source.dims)
        renaming = {} if is_by_name else dict(zip(own.dims, source.dims, strict=True))
        sd = xr.DataArray(sd).rename(renaming).variable
    array = source.array.assign_coords(uncertainty=sd.transpose(*source.array.dims))
    for note in notes:
        warn(note, DataWarning)
    return replace(source, array=with_note(array, *notes))


def for_input(given: Any, name: Any) -> Any:
    """With several inputs, an argument is one for all or a dict with one for each."""
    if not isinstance(given, dict):
        return given
    each = {str(key): value for key, value in given.items()}
    if str(name) not in each:
        raise ValueError(
            f"The input {str(name)!r} has no entry among {listed(list(each))}. Add one."
        )
    return each[str(name)]
