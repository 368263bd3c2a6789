"""Tables that describe sources: plain ones, and MixSIAR's with columns Mean…, SD…, Conc… and n."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bhmix.alerts import DataWarning, warn
from bhmix.io.matching import as_keys, listed
from bhmix.io.tables import frames
from bhmix.io.tables.layout import TOTAL
from bhmix.io.tables.named import read_frame

_KINDS = "mean|sd|std|stdev|conc"
_TITLES = (
    re.compile(rf"(?P<kind>{_KINDS})[ ._-]*(?P<tracer>.+)", re.IGNORECASE),
    re.compile(rf"(?P<tracer>.+?)[ ._(-]+(?P<kind>{_KINDS})\)?", re.IGNORECASE),
)
_COUNT = re.compile(r"n|(sample[ ._]?size|n[ ._]?(samples|obs))", re.IGNORECASE)
_OF_SOURCES = re.compile(r"(source|food|prey|name|species|group|code)s?", re.IGNORECASE)


class SourceTable(NamedTuple):
    """Each has the sources' names as its index, or is numbered if the table has none."""

    values: pd.DataFrame  # (row, tracer) means, or replicates
    sd: pd.DataFrame | None
    concentration: pd.DataFrame | None
    n: pd.Series | None
    labels: pd.DataFrame  # the other columns


def _split(title: object) -> tuple[str, str] | None:
    found = next(filter(None, (each.fullmatch(str(title).strip()) for each in _TITLES)), None)
    if found is None:
        return None
    kind = found["kind"].lower()
    return kind if kind in ("mean", "conc") else "sd", found["tracer"]


def has_mixsiar_layout(titles: Iterable[object]) -> bool:
    """Whether some tracer has a column of means and one of sd."""
    parts = set(filter(None, map(_split, titles)))
    return any(kind == "mean" and ("sd", tracer) in parts for kind, tracer in parts)


def _with_names_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    """From the first column of words. R writes the rows' numbers before it."""
    if not pd.api.types.is_integer_dtype(frame.index) or frame.index.name:
        return frame.set_axis(pd.Index(as_keys(frame.index)))
    titles = [str(title) for title in frame.columns]
    are_words = [
        pd.to_numeric(frame.iloc[:, i], errors="coerce").isna().all() for i in range(len(titles))
    ]
    named = [i for i, title in enumerate(titles) if _OF_SOURCES.fullmatch(title)]
    named += [i for i, is_words in enumerate(are_words) if is_words]
    is_numbered = titles[0] in ("", "Unnamed: 0")
    if not (named or is_numbered):
        return frame.reset_index(drop=True)
    place = named[0] if named else 0
    others = [i for i in range(is_numbered, len(titles)) if i != place]
    return frame.iloc[:, others].set_axis(pd.Index(as_keys(frame.iloc[:, place])))


def _without_remarks(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Less a row of units under the header, and a last row of totals."""
    has_number = frame.apply(pd.to_numeric, errors="coerce").notna().any(axis=1)
    frame = frame[has_number | (frame.index != "")]
    if len(frame) > 2 and TOTAL.fullmatch(str(frame.index[-1])):
        warn(f"The last row of {what} is a total, and was skipped.", DataWarning)
        return frame[:-1]
    return frame


def as_frame(given: Any, what: str) -> pd.DataFrame:
    """With a row for each source or replicate."""
    if isinstance(given, str | os.PathLike):
        given = read_frame(Path(given).expanduser())
    elif isinstance(given, Mapping):
        given = pd.DataFrame.from_dict(dict(given), orient="index")
    elif hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if not isinstance(given, pd.DataFrame) or given.empty:
        raise ValueError(
            f"{what} must be a table with a row for each source and a column for each tracer, or "
            "the path of one."
        )
    return _without_remarks(_with_names_as_index(given.dropna(axis=1, how="all")), what)


def _numbers(frame: pd.DataFrame, what: str) -> pd.DataFrame:
    found = frame.apply(pd.to_numeric, errors="coerce").astype(float)
    for row, column in zip(*(found.isna() & frame.notna()).to_numpy().nonzero(), strict=True):
        raise ValueError(
            f"{what} holds {frame.iat[row, column]!r} for {str(frame.index[row])!r} in "
            f"{str(frame.columns[column])!r}, which is not a number. Correct it."
        )
    return found


def parse(given: Any, what: str) -> SourceTable:
    """`what` names the table in errors."""
    frame = as_frame(given, what)
    if not frame.columns.is_unique:
        repeated = listed(frame.columns[frame.columns.duplicated()])
        raise ValueError(f"{what} has the column {repeated} twice. Remove one.")
    parts = {title: part for title in frame.columns if (part := _split(title))}
    means = {title: tracer for title, (kind, tracer) in parts.items() if kind == "mean"}
    # Beside other elements, a capital N is nitrogen.
    counts = [t for t in frame.columns if _COUNT.fullmatch(str(t)) and (means or t != "N")]
    tracers = set(means.values() if means else map(str, frame.columns))
    others = {
        t: part for t, part in parts.items() if t not in means and (means or part[1] in tracers)
    }
    if not means:
        rest = frame.drop(columns=[*others, *counts])
        typed = rest.apply(pd.to_numeric, errors="coerce")
        typed = typed.loc[:, 2 * typed.count() > rest.count()]
        means = {
            title: title for title in typed.columns[frames.band_columns(typed, frames.Roles())]
        }
    if not means:
        raise ValueError(f"{what} has no column of numbers. Give it one for each tracer.")

    def columns(names: dict[Any, Any]) -> pd.DataFrame | None:
        return _numbers(frame[list(names)], what).rename(columns=names) if names else None

    sd, concentration = (
        columns({title: tracer for title, (own, tracer) in others.items() if own == kind})
        for kind in ("sd", "conc")
    )
    return SourceTable(
        _numbers(frame[list(means)], what).rename(columns=means),
        sd,
        concentration,
        _numbers(frame[counts[:1]], what).iloc[:, 0] if counts else None,
        frame.drop(columns=[*means, *others, *counts]),
    )
