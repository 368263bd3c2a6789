"""New data, brought to the bands and the unit that a fit was made on."""

from dataclasses import replace
from typing import Any

import numpy as np

from bhmix.inference.fitted import Model
from bhmix.io.labels import find_axis
from bhmix.io.matching import listed
from bhmix.io.source import Source, open_source
from bhmix.models.effects import Design
from bhmix.prepare import covariates, detection, references
from bhmix.prepare.columns import with_bands_as_labels
from bhmix.prepare.together import read_together
from bhmix.prepare.uncertainty import with_uncertainty

_SUSPECT_RATIO = 5.0  # a mixture of m peaks is still 1 / √m as large as each


def in_fits_unit(model: Model, source: Source, rows: np.ndarray) -> tuple[Source, list[str]]:
    """Judged by some of its `rows`. Bands that are all fill in those are marked as bad."""
    encoder = model.encoder
    usable = references.usable_bands(rows[model.encoder.mixing.has_signal(rows)])
    is_fill = ~usable & (np.fmax.reduce(rows, initial=-np.inf) < 0)
    source = source.with_only(~is_fill) if is_fill.any() else source
    if not model.has_unit:
        return source, []
    ratio = references.size_ratio(rows[:, encoder.bands], model.mix(np.eye(len(model.names))))
    factor = references.factor_for(ratio)
    notes = references.note_on_factor(factor, "The input")
    if not 1 / _SUSPECT_RATIO < ratio * factor < _SUSPECT_RATIO:
        notes.append(
            f"The input is {ratio * factor:.2g} times as large as the fit's vertices. If it is in "
            "another unit, convert it, or the proportions will be wrong."
        )
    return replace(source, factor=source.factor * factor), notes


def read_for(model: Model, data: Any, uncertainty: Any) -> tuple[Any, Any]:
    """The fit's bands say which way the tables lie."""
    found = read_together({"data": data, "uncertainty": uncertainty, "fit": model.bands})
    return found["data"], found["uncertainty"]


def open_for(
    model: Model, data: Any, mask: Any = None, uncertainty: Any = None
) -> tuple[Source, list[str]]:
    """`data` as a source like the fit's own, and notes. Dask chunks are judged when read."""
    bands, used = model.bands, model.encoder.bands
    data, uncertainty = read_for(model, data, uncertainty)
    source = open_source(data, mask=mask)
    source = with_bands_as_labels(source, [each.name for each in model.covariates])
    if uncertainty is not None and not model.takes_uncertainty:
        raise ValueError(
            "This fit was made without uncertainty. Fit again with it, or leave it out."
        )
    source = with_uncertainty(source, uncertainty)
    bins = None if "band" in source.array.coords else find_axis(bands.names)
    needed = np.array(bands.names)[used].tolist() if bands.names else []
    if not bands.has_positions or references.are_of_one_sensor(source.bands, bands):
        references.check_product(source, needed, "the fit")
    source, notes = references.on_bands(source, bands, "The input")
    source = detection.with_limits(source, model.detection)
    lacking = used & ~source.good_bands
    if bands.names and not bands.has_grid and lacking.any() and notes:
        raise ValueError(
            f"These data lack the band {listed(np.array(bands.names)[lacking].tolist())}, and have "
            "others that the fit does not. Rename them, or remove the others."
        )
    if 2 * lacking.sum() > used.sum():
        raise ValueError("These data cover under half of the fit's bands. Fit again with them.")
    notes += references.note_on_lack(bands, lacking, "The input")
    if bins and bins.widths is not None and len(bins.widths) == len(bands.grid):
        # Plain values are amounts in the bins, as those of the fit's table were.
        source = replace(source, array=source.array.assign_coords(bin_width=("band", bins.widths)))
    if source.array.chunks is not None:
        return source, notes
    rows = source.some_rows()
    source, more = in_fits_unit(model, source, rows)
    model.check(source.factor * np.where(source.good_bands, rows, np.nan)[:, used])
    return source, notes + more


def open_with_covariates(
    model: Model, data: Any, mask: Any, uncertainty: Any, given: Any
) -> tuple[Source, list[str]]:
    """As `open_for`. Covariates that are not `given` are looked for among the data's columns."""
    if not model.covariates:
        if given is not None:
            raise ValueError("This fit was made without covariates. Fit again, or leave them out.")
        return open_for(model, data, mask, uncertainty)
    data, uncertainty = read_for(model, data, uncertainty)
    frame, source = covariates.load(given, open_source(data), model.covariates)
    source, notes = open_for(model, source.array, mask, uncertainty)
    return covariates.with_prior_offset(model, source, frame), notes


def design_of(model: Model, data: Any, given: Any) -> Design | None:
    """Of the covariates that `open_with_covariates` has checked, if the fit has any."""
    if not model.covariates:
        return None
    data = read_for(model, data, None)[0]
    frame, _ = covariates.load(given, open_source(data), model.covariates)
    return covariates.design_for(frame, model.covariates)
