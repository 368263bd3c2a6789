"""From the user's covariates to a design, and to what that says of each observation."""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api import types

from bhmix.compute.rows import SOME_ROWS
from bhmix.inference.estimators.problem import FitOptions
from bhmix.inference.fitted import Model, WeightedModel
from bhmix.inference.fitted.vertices import MOST_FOR_COVARIATES
from bhmix.inference.groups import means
from bhmix.io.matching import as_keys, listed, warn_of_spellings
from bhmix.io.source import Source
from bhmix.models.effects import Block, Covariate, Design
from bhmix.prepare import columns, picking

MOST_LEVELS = 200  # a stated limit; more are probably identifiers
_COLLINEAR = 1e-3  # what the other columns leave of one, over its sd


def _as_table(given: Any) -> Mapping[Any, Any]:
    """By name. None stands for a column of the data."""
    if isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.isfile(given)):
        given = columns.from_file(given)
    if isinstance(given, str):
        return {given: None}
    if isinstance(given, list | tuple) and all(isinstance(each, str) for each in given):
        return dict.fromkeys(given)
    if isinstance(given, pd.DataFrame) and not given.columns.is_unique:
        raise ValueError("covariates has two columns of one name. Rename or remove one.")
    if isinstance(given, pd.DataFrame | Mapping):
        return {name: given[name] for name in given}
    if isinstance(given, pd.Series | xr.DataArray):
        return {"x1" if given.name is None else given.name: given}
    values = np.asarray(given)
    if values.ndim not in (1, 2):
        raise ValueError(
            "covariates must be a table, a dict of arrays, or names of the data's columns."
        )
    return {f"x{j}": each for j, each in enumerate(values.reshape(len(values), -1).T, 1)}


def _lacking(name: str, table: Mapping[str, Any]) -> ValueError:
    return ValueError(
        f"The fit has the covariate {name!r}, which is missing among "
        f"{listed(list(table)) or 'none'}. Give it for each observation."
    )


def load(
    given: Any, source: Source, wanted: Sequence[Covariate] = ()
) -> tuple[pd.DataFrame, Source]:
    """A row for each observation, and the data less any bands that were covariates.

    With `wanted`, the table has those columns, and the data's own fill in for what is not given.
    """
    table = {} if given is None else {str(name): each for name, each in _as_table(given).items()}
    if wanted and list(table) == [f"x{j + 1}" for j in range(len(wanted))]:
        table = dict(zip((each.name for each in wanted), table.values(), strict=True))
    for name in (each.name for each in wanted):
        if name not in table and name not in columns.own_names(source):
            raise _lacking(name, table)
    names = [each.name for each in wanted] or list(table)
    if not names:
        raise ValueError("covariates has no column. Give one, or leave it out.")
    found = {
        name: columns.own_column(source, name, "covariates")
        if table.get(name) is None
        else columns.for_each(source, table[name], f"The covariate {name!r}")
        for name in names
    }
    return pd.DataFrame(found), columns.with_bands_as_labels(source, names)


def as_points(table: Any, covariates: Sequence[Covariate]) -> pd.DataFrame:
    """Values of the covariates that belong to no observation."""
    if not isinstance(table, pd.DataFrame):
        named = {name: np.atleast_1d(each) for name, each in _as_table(table).items()}
        table = pd.DataFrame(dict(zip(named, np.broadcast_arrays(*named.values()), strict=True)))
    table = table.rename(columns=str).infer_objects()
    if list(table) == [f"x{j + 1}" for j in range(len(covariates))]:
        table = table.set_axis([each.name for each in covariates], axis=1)
    for name in (each.name for each in covariates):
        if name not in table:
            raise _lacking(name, dict(table))
    return table[[each.name for each in covariates]]


def _is_date(column: pd.Series) -> bool:
    present = column.dropna()
    is_iso = (
        isinstance(present.iloc[0], str)
        and present.str.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?").all()
    )
    return bool(is_iso or isinstance(present.iloc[0], datetime.date))


def _numbers(column: pd.Series, is_date: bool) -> np.ndarray:
    try:
        if is_date:
            times = pd.to_datetime(column, utc=True, format="ISO8601")
            column = (times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        return pd.to_numeric(column).to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError) as error:
        kind = "dates" if is_date else "numbers"
        raise ValueError(
            f"The covariate {column.name!r} must hold {kind} ({error}). Correct it."
        ) from error


def _describe(column: pd.Series) -> Covariate:
    name, present = str(column.name), column.dropna()
    if present.nunique() < 2:
        raise ValueError(
            f"The covariate {name!r} is constant, so it explains nothing. Leave it out."
        )
    is_category = isinstance(column.dtype, pd.CategoricalDtype) or types.is_bool_dtype(column)
    is_date = not is_category and _is_date(column)
    if is_date or (types.is_numeric_dtype(column) and not is_category):
        x = _numbers(present, is_date)
        x = x[np.isfinite(x)]
        centre, scale, low, high = map(float, (x.mean(), x.std(), x.min(), x.max()))
        return Covariate(name, [], centre, scale, low, high, is_date)
    levels = pd.unique(as_keys(present)).tolist()
    words = [level for level in levels if np.isnan(pd.to_numeric(level, errors="coerce"))]
    if not is_category and 0 < 4 * len(words) < len(levels):
        raise ValueError(
            f"The covariate {name!r} holds numbers, and also {listed(words)}. Correct those, or "
            "make it a pandas category."
        )
    if len(levels) > MOST_LEVELS:
        raise ValueError(
            f"The covariate {name!r} has {len(levels):,} categories, and the limit is "
            f"{MOST_LEVELS}. Merge some, or give numbers."
        )
    return Covariate(name, levels)


def design_for(frame: pd.DataFrame, covariates: Sequence[Covariate]) -> Design:
    """Its values are NaN where a covariate is missing."""
    design = [Block.of_numbers(np.ones(len(frame)))]
    for each in covariates:
        column = frame[each.name]
        if not each.levels:
            x = (_numbers(column, each.is_date) - each.centre) / each.scale
            design.append(Block.of_numbers(np.where(np.isfinite(x), x, np.nan)))
            continue
        codes, seen = pd.factorize(column)
        places = pd.Index(each.levels).get_indexer(pd.Index(as_keys(seen)))
        if (places < 0).any():
            raise ValueError(
                f"The covariate {each.name!r} has the unknown category {listed(seen[places < 0])}. "
                f"The fit knows {listed(each.levels)}. Correct it, or fit again with it."
            )
        values = np.where(codes < 0, np.nan, 1.0)
        design.append(Block(np.append(places, 0)[codes], values, len(each.levels), each.is_pooled))
    return design


def check_complete(design: Design, covariates: Sequence[Covariate], needed: Any = True) -> None:
    for block, each in zip(design[1:], covariates, strict=True):
        if len(rows := np.flatnonzero(np.isnan(block.values) & needed)):
            raise ValueError(
                f"The covariate {each.name!r} is missing or infinite in {len(rows):,} rows, first "
                f"in row {rows[0] + 1}. Fill it in, or mask those observations."
            )


def _gaps(design: Design) -> np.ndarray:
    return np.isnan([block.values for block in design]).any(axis=0)


def _check_where_needed(
    design: Design, covariates: Sequence[Covariate], sources: Sequence[Source]
) -> None:
    """An observation that is masked or empty needs no covariates."""
    needed, first = _gaps(design), 0
    for source in sources:
        for block in source.blocks():
            if (part := needed[first + block.start : first + block.stop]).any():
                part &= (np.abs(source.load(block)) > 0).any(axis=1)
        first += source.size
    check_complete(design, covariates, needed)


def _check_rank(design: Design, covariates: Sequence[Covariate]) -> None:
    """Pooled levels may nest in other covariates, since their prior tells them apart."""
    complete = np.flatnonzero(~_gaps(design))
    rows = np.random.default_rng(0).permutation(complete)[: 2**15]
    spanned, names = np.ones((len(rows), 1)), list[str]()
    for block, each in zip(design[1:], covariates, strict=True):
        if block.is_pooled:
            continue
        own = block.take(rows).dense()
        own = own[:, own.any(axis=0)][:, int(bool(each.levels)) :]
        left = own - spanned @ np.linalg.lstsq(spanned, own)[0]
        if own.size and np.linalg.svdvals(left / np.linalg.norm(own, axis=0))[-1] < _COLLINEAR:
            raise ValueError(
                f"The covariate {each.name!r} is collinear with {listed(names) or 'a constant'}, "
                "so their effects cannot be told apart. Leave one out."
            )
        spanned, names = np.hstack([spanned, own]), [*names, each.name]


def check_options(options: FitOptions, has_spectral_library: bool) -> None:
    clash = "a library of spectra" if has_spectral_library else None
    if options.prior in ("sparse", "mixture", "auto"):
        clash = f"prior={options.prior!r}"
    if (options.n_vertices or 0) > MOST_FOR_COVARIATES:
        clash = f"over {MOST_FOR_COVARIATES} vertices"
    if clash:
        raise ValueError(
            f"covariates cannot be used with {clash}: they move the mean of one normal law of all "
            "the vertices. Leave one out. fit.compare(by=...) compares groups under any fit."
        )


def describe(
    frame: pd.DataFrame, sources: Sequence[Source]
) -> tuple[tuple[Covariate, ...], Design]:
    covariates = tuple(_describe(frame[name]) for name in frame)
    for each in covariates:
        warn_of_spellings(each.levels, f"the covariate {each.name!r}")
    design = design_for(frame, covariates)
    _check_where_needed(design, covariates, sources)
    _check_rank(design, covariates)
    return covariates, design


def learn(
    model: Model,
    sources: Sequence[Source],
    described: tuple[tuple[Covariate, ...], Design],
    seed: int,
    tick: Callable[[], object],
) -> tuple[Model, list[str]]:
    """The model with its effects, and any doubt. A sample of the rows favours rare categories."""
    covariates, design = described
    commonness = np.min([np.bincount(block.columns)[block.columns] for block in design], axis=0)
    rank = np.random.default_rng(seed).random(len(commonness)) * commonness
    rank[_gaps(design)] = np.inf
    places, rows = picking.pick(model.encoder, sources, rank, SOME_ROWS)
    if (reduced := model.smooth_likelihood(rows)) is None:
        raise ValueError(
            f"covariates go with at most {MOST_FOR_COVARIATES} vertices. Set n_vertices."
        )
    identified = model.identification if isinstance(model, WeightedModel) else None
    unseen = None if identified is None else identified.unseen
    effects, mixing = means.sample_effects(
        model, rows, reduced, [b.take(places) for b in design], seed, tick, unseen
    )
    return replace(model, covariates=covariates, effects=effects), mixing.warnings


def with_prior_offset(model: Model, source: Source, frame: pd.DataFrame) -> Source:
    assert model.effects is not None
    design = design_for(frame, model.covariates)
    _check_where_needed(design, model.covariates, [source])
    return source.with_prior_mean_offset(np.nan_to_num(model.effects.prior_mean_offset(design)))
