"""Detection limits that a table does not state. Those of the fitted data hold for later ones."""

from dataclasses import replace

import numpy as np

from bhmix.inference.fitted.base import DetectionLimits
from bhmix.io.matching import listed
from bhmix.io.source import Source
from bhmix.io.tables.limits import UNKNOWN


def learn(sources: list[Source]) -> DetectionLimits | None:
    """Each band's guess, or else the largest limit that it states, or its least positive value."""
    tables = [each for each in sources if len(each.dims) == 1]
    if not tables or not (tables[0].bands.are_named or "limit" in tables[0].stated(range(1))):
        return None
    found = []
    for table in tables:
        rows, coords = table.some_rows() * table.exposure, table.array.coords
        limit = np.fmin.reduce(np.where(rows > 0, rows, np.nan), initial=np.nan)
        if "detection_limit" in coords:
            stated = np.fmax.reduce(coords["detection_limit"].transpose(..., "band").values)
            guess = np.asarray(coords.get("guessed_limit", np.nan))
            own = table.factor * np.where(np.isnan(guess), stated, guess)
            limit = np.where(np.isnan(own), limit, own)
        found.append(limit)
    return DetectionLimits(np.fmin.reduce(found))


def with_limits(source: Source, limits: DetectionLimits | None) -> Source:
    """On the fit's bands. A fit that has no `limits` leaves the table's own guesses."""
    array = source.array
    if not {"detection_limit", "guessed_limit"} <= set(array.coords):
        return source
    guess, limit = array["guessed_limit"], array["detection_limit"]
    own = guess if limits is None else guess.copy(data=limits.limit).fillna(guess)
    if (is_unknown := (own == UNKNOWN).values & source.good_bands).any():
        names = listed(np.array(source.bands.names)[is_unknown].tolist())
        raise ValueError(
            f"All values of {names} lie below a limit that is not known. Write it, as in <0.05."
        )
    is_guessed = (limit == guess).variable
    values = array.variable.where(~is_guessed, own.variable / 2)
    array = array.copy(data=values.transpose(*array.dims).values).assign_coords(
        detection_limit=limit.variable.where(~is_guessed, own.variable), guessed_limit=own.variable
    )
    return replace(source, array=array)
