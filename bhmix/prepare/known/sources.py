"""`Sources`: known sources with their variation, their error and their concentrations."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bhmix.alerts import DataWarning, warn
from bhmix.inference.estimators.problem import pooled_sd, standard_error
from bhmix.io.kinds import identify
from bhmix.io.matching import listed
from bhmix.io.names import count_shared, find_names
from bhmix.io.tables.named import read_frame
from bhmix.prepare.known import source_tables
from bhmix.prepare.known.source_tables import SourceTable

_LARGEST_FILE = 2**20  # bytes; a larger one is a library of spectra, and is not read twice


def _places(own: pd.Index, wanted: pd.Index, what: str, kind: str) -> np.ndarray:
    """Of the `wanted` sources or tracers. Those that have no names are taken in order."""
    if isinstance(own, pd.RangeIndex) and len(own) == 1:
        return np.zeros(len(wanted), int)
    if isinstance(own, pd.RangeIndex) and len(own) == len(wanted):
        if not own.equals(wanted):
            warn(f"{what} does not name its {kind}s, so they were taken in order.", DataWarning)
        return np.arange(len(own))
    places = find_names(list(map(str, own)), list(map(str, wanted)))
    if (places < 0).any():
        raise ValueError(
            f"{what} lacks the {kind} {listed(wanted[places < 0])}. It has {listed(own)}. Add it, "
            "or correct the spelling."
        )
    if len(repeated := own[own.duplicated()]):
        raise ValueError(f"{what} repeats the {kind} {listed(repeated.unique())}. Give it once.")
    return places


def _like(means: pd.DataFrame, given: Any, what: str) -> pd.DataFrame:
    """From one number, one for each tracer or for each source by name, or a table."""
    is_flat = isinstance(given, Mapping) and all(np.isscalar(x) for x in given.values())
    if is_flat or isinstance(given, pd.Series):
        given = pd.Series(given)
        names = [list(map(str, each)) for each in (given.index, means.index, means.columns)]
        if count_shared(names[0], names[1]) > count_shared(names[0], names[2]):
            given = pd.DataFrame(dict.fromkeys(means.columns, given))
        else:
            given = given.to_frame().T.reset_index(drop=True)
    elif isinstance(given, int | float | np.number | list | tuple | np.ndarray):
        try:
            return 0 * means + np.broadcast_to(np.asarray(given, float), means.shape)
        except ValueError:
            raise ValueError(
                f"{what} has the shape {np.shape(given)}, for {len(means)} sources and "
                f"{means.shape[1]} tracers. Give a table with their names."
            ) from None
    else:
        given = source_tables.parse(given, what).values
    return _aligned(means, given, what)


def _aligned(means: pd.DataFrame, table: pd.DataFrame, what: str) -> pd.DataFrame:
    rows = _places(table.index, means.index, what, "source")
    columns = _places(table.columns, means.columns, what, "tracer")
    return pd.DataFrame(table.to_numpy(float)[np.ix_(rows, columns)], means.index, means.columns)


def _checked(table: pd.DataFrame, what: str, least: float = -np.inf) -> pd.DataFrame:
    for row, column in np.argwhere(~(np.isfinite(table) & (table >= least)).to_numpy()):
        value, needed = table.iat[row, column], "" if np.isinf(least) else f" of at least {least:g}"
        raise ValueError(
            f"{what} is {'missing' if np.isnan(value) else format(value, 'g')} for the source "
            f"{str(table.index[row])!r} and the tracer {str(table.columns[column])!r}. Give a "
            f"number{needed}."
        )
    return table


def _levels_within_sources(labels: pd.DataFrame) -> list[str]:
    """The columns, such as a region, that divide the rows of a source into groups."""
    return [str(name) for name in labels if labels[name].groupby(level=0).nunique().max() > 1]


def _summarised(table: SourceTable, what: str) -> SourceTable:
    """With a row for each source. Replicates give their means, their sd and their number."""
    if table.values.index.is_unique:
        return table
    factors = _levels_within_sources(table.labels)
    if table.sd is not None:
        repeated = listed(table.values.index[table.values.index.duplicated()].unique())
        if not factors:
            raise ValueError(f"{what} gives {repeated} more than once. Give each source one row.")
        raise ValueError(
            f"The sources in {what} differ by {factors[0]!r}, and a fit has one set of sources. "
            f"Split that table and the samples by {factors[0]!r}, and fit each part on its own."
        )
    for name in factors:
        if table.labels[name].groupby(level=0).value_counts().median() > 1:
            warn(
                f"The replicates of each source were pooled over {name!r}. If the sources differ "
                "by it, split them and the samples by it, and fit each part on its own.",
                DataWarning,
            )
    groups, concentration = table.values.groupby(level=0, sort=False), table.concentration
    if concentration is not None:
        concentration = concentration.groupby(level=0, sort=False).mean()
    n = groups.count()
    sd = 0 * n + pooled_sd(groups.var().to_numpy(), n.to_numpy())
    return SourceTable(groups.mean(), sd, concentration, n, table.labels)


class Sources:
    """Known sources as an ecologist has them, to give to `unmix` as `known_vertices`.

    Tables have a row for each source and a column for each tracer, and match by name. Each may be a
    DataFrame or a path. The other arguments may also be one number, or a dict with one for each
    tracer or each source. They take the place of the table's own columns.

    Args:
        table: The sources' means; or replicates, under repeated names; or MixSIAR's columns, such
            as Meand13C, SDd13C, Concd13C and n.
        sd: How much the members of each source vary.
        n: How many members each mean is of. Its error, sd / √n, is shared by all the samples.
            Without n, the means are taken as exact.
        concentration: Of each tracer's element in each source, in any one unit. The tracers are
            then ratios of isotopes, which mix by their element (Phillips and Koch, 2002).
        discrimination: What is added to each tracer between a food and its consumer. A table may
            have MixSIAR's columns Mean… and SD…, and also n for the error of those means.
        discrimination_sd: How much that varies. It adds to the sources' own variation.
    """

    def __init__(
        self,
        table: Any,
        *,
        sd: Any = None,
        n: Any = None,
        concentration: Any = None,
        discrimination: Any = None,
        discrimination_sd: Any = None,
    ) -> None:
        own = _summarised(source_tables.parse(table, "table"), "table")
        means = _checked(own.values, "The mean")
        self._sd, self._error_sd = _variation(means, own, sd, n, "")
        self._concentration = _given_or_own(
            means, concentration, own.concentration, "concentration"
        )
        if self._concentration is not None:
            totals = _checked(self._concentration, "concentration", 0).sum()
            if not totals.all():
                raise ValueError(
                    f"No source has a concentration of {listed(totals.index[totals == 0])} above "
                    "0. Correct it, or leave that tracer out."
                )
        self._means = means
        if discrimination is not None:
            self._add_discrimination(discrimination, discrimination_sd)
        elif discrimination_sd is not None:
            raise ValueError("discrimination_sd is the spread of discrimination. Give that too.")

    def _add_discrimination(self, given: Any, sd: Any = None) -> None:
        means, own = self._means, SourceTable(self._means, None, None, None, self._means)
        if isinstance(given, pd.DataFrame | str | os.PathLike):
            own = _summarised(source_tables.parse(given, "discrimination"), "discrimination")
            shift = _aligned(means, own.values, "discrimination")
        else:
            shift = _like(means, given, "discrimination")
        self._means = means + _checked(shift, "discrimination")
        spread, error = _variation(means, own, sd, None, "discrimination_")
        self._sd, self._error_sd = _in_squares(self._sd, spread), _in_squares(self._error_sd, error)

    def __repr__(self) -> str:
        parts = {
            "mean": self._means,
            "sd": self._sd,
            "error of the mean": self._error_sd,
            "concentration": self._concentration,
        }
        table = pd.concat({name: x for name, x in parts.items() if x is not None}, axis=1)
        text = table.to_string(float_format="{:.3g}".format)
        return f"bhmix.Sources, with any discrimination added:\n{text}"


def _in_squares(first: pd.DataFrame | None, second: pd.DataFrame | None) -> pd.DataFrame | None:
    if first is None or second is None:
        return second if first is None else first
    return (first**2 + second**2) ** 0.5


def _given_or_own(means: pd.DataFrame, given: Any, own: Any, what: str) -> pd.DataFrame | None:
    if given is not None:
        return _like(means, given, what)
    if isinstance(own, pd.Series):
        own = pd.DataFrame(dict.fromkeys(means.columns, own))
    return None if own is None else _aligned(means, own, f"The table's {what}")


def _variation(
    means: pd.DataFrame, own: SourceTable, sd: Any, n: Any, prefix: str
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """The sd of the members, and that of their means."""
    if isinstance(n, list | tuple | np.ndarray) and np.shape(n) == (len(means),):
        n = np.reshape(n, (-1, 1))
    elif isinstance(n, pd.DataFrame | str | os.PathLike):
        n = source_tables.as_frame(n, "n").squeeze("columns")
    sd = _given_or_own(means, sd, own.sd, f"{prefix}sd")
    n = _given_or_own(means, n, own.n, "n")
    if sd is None and n is not None:
        raise ValueError(f"n tells the error of the means only with their sd. Give {prefix}sd too.")
    if sd is None:
        return None, None
    _checked(sd, f"{prefix}sd", 0)
    return sd, None if n is None else 0 * sd + standard_error(sd.values, _checked(n, "n", 1).values)


def in_mixsiar_layout(given: Any, band_names: tuple[str, ...]) -> bool:
    """Whether `known_vertices` is such a table, and the data's own bands are not named so."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        is_small = path.is_file() and path.stat().st_size < _LARGEST_FILE
        try:
            given = (
                read_frame(path) if is_small and identify(path) in ("text", "workbook") else None
            )
        except ValueError:  # the usual reader has more to say of it
            return False
    return (
        isinstance(given, pd.DataFrame)
        and source_tables.has_mixsiar_layout(given.columns)
        and not source_tables.has_mixsiar_layout(band_names)
    )
