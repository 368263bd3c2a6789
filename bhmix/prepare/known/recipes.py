"""Proportions that the user knows: checked, and matched with the observations."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.matching import as_keys, is_in_order, listed
from bhmix.io.source import Source
from bhmix.io.tables.named import read_named
from bhmix.prepare.columns import own_names, with_bands_as_labels

_ROUNDING = 0.025  # how far a recipe's sum may be from the whole


class Recipes(NamedTuple):
    names: list[str]  # of the vertices; empty if the columns have none
    rows: np.ndarray  # rising flat indices of the observations
    values: np.ndarray  # (row, m) shares
    totals: np.ndarray  # (row,) the sums as they were given, which is 0 for a blank
    are_amounts: bool  # and not shares of one whole

    @property
    def notes(self) -> list[str]:
        if not self.are_amounts:
            return []
        return [
            f"The recipes sum to between {self.totals.min():.4g} and {self.totals.max():.4g}, so "
            "they were taken as amounts, and the proportions are shares of their sum."
        ]

    def led_by(self, known: list[str]) -> "Recipes":
        """With the columns of the `known` vertices first."""
        if not self.names or not known:
            return self
        if missing := [name for name in known if name not in self.names]:
            raise ValueError(
                f"The known vertices {listed(missing)} are no columns of known_proportions, which "
                f"has {listed(self.names)}. Give them the same names."
            )
        names = known + [name for name in self.names if name not in known]
        return self._replace(names=names, values=self.values[:, list(map(self.names.index, names))])

    def written_into(self, maps: xr.Dataset) -> xr.Dataset:
        """`maps` with the recipes in place of what was inferred for those observations."""
        places = np.unravel_index(self.rows, maps["residual"].shape)
        used = ~np.isnan(maps["residual"].values[places])
        ordered = self.led_by(maps["vertex"].values.tolist()).values
        if "amount" in maps:
            amounts = ordered * self.totals[:, None]
            maps["amount"].values[tuple(index[used] for index in places)] = amounts[used]
        used &= self.totals > 0
        places = tuple(index[used] for index in places)
        for field in ("proportion", "mode", "lower", "upper"):
            maps[field].values[places] = ordered[used]
        maps["sd"].values[places] = 0
        if "presence" in maps:
            maps["presence"].values[places] = ordered[used] > 0
        return maps


def _numbers(frame: pd.DataFrame) -> pd.DataFrame:
    text = frame.astype(object).map(lambda v: v.strip(" %") or None if isinstance(v, str) else v)
    numbers = text.apply(pd.to_numeric, errors="coerce").astype(float)
    wrong = np.argwhere((numbers.isna() & text.notna()).to_numpy())
    if len(wrong):
        row, column = wrong[0]
        raise ValueError(
            f"known_proportions holds {frame.iat[row, column]!r} for '{frame.index[row]}' under "
            f"'{frame.columns[column]}', which is not a number. Give one column of numbers for "
            "each vertex, with the samples' names as the index."
        )
    return numbers


def _match(frame: pd.DataFrame, source: Source) -> np.ndarray:
    """(n, m) the rows of `frame` in the places of the samples that its index names."""
    keys, names, values = as_keys(frame.index), source.sample_names, frame.to_numpy()
    if names is None:
        names = np.arange(source.size).astype(str)
    if is_in_order(frame.index, names):
        return values
    if unknown := sorted(set(keys) - set(names)):
        raise ValueError(
            f"known_proportions names samples that the data do not have: {listed(unknown)}. The "
            f"data's samples are {listed(names.tolist())}. Correct the names, or remove those rows."
        )
    distinct = frame.set_axis(keys).dropna(how="all")
    distinct = distinct[~distinct.reset_index(allow_duplicates=True).duplicated().to_numpy()]
    if distinct.index.has_duplicates:
        repeated = distinct.index[distinct.index.duplicated()].unique().tolist()
        raise ValueError(f"known_proportions gives {listed(repeated)} two recipes. Keep one.")
    return distinct.reindex(names).to_numpy()


def _own_columns(columns: list[str], source: Source) -> tuple[pd.DataFrame, Source]:
    """The columns of the data's own table that hold the recipes, and the data without them."""
    if missing := [name for name in columns if name not in own_names(source)]:
        raise ValueError(
            f"known_proportions is neither a file nor columns of the data: there is no "
            f"{listed(missing)}. The data's named columns are "
            f"{listed(own_names(source)) or 'none'}."
        )
    source = with_bands_as_labels(source, columns)
    frame = pd.DataFrame({name: np.ravel(source.array[name]) for name in columns})
    return frame, replace(source, array=source.array.drop_vars(columns))


def _table(given: Any, source: Source) -> tuple[np.ndarray, Any, Source]:
    """(n, m) values, the columns' labels, and the data without any columns of recipes."""
    if isinstance(given, str | os.PathLike):
        given = read_named(given)
    elif isinstance(given, list | tuple) and given and all(isinstance(c, str) for c in given):
        frame, source = _own_columns(list(given), source)
        return _numbers(frame).to_numpy(), frame.columns, source
    elif isinstance(given, xr.DataArray):
        last = next((dim for dim in given.dims if dim not in source.dims), given.dims[-1])
        last = "vertex" if "vertex" in given.dims else last
        given = given.transpose(*(dim for dim in source.dims if dim in given.dims), ..., last)
        if given.ndim != 2:
            own = {dim: source.array[dim] for dim in source.dims if dim in source.array.indexes}
            given = given.reindex({dim: c for dim, c in own.items() if dim in given.indexes})
            return _table(given.values, source)[0], given[last].values, source
        given = given.to_pandas()
    if isinstance(given, pd.DataFrame):
        names = source.sample_names
        down, across = (
            np.isin(as_keys(side), [] if names is None else names) for side in given.axes
        )
        if across.all() and not down.any() and given.index.dtype.kind not in "iuf":
            given = given.T  # a column for each sample
        return _match(_numbers(given), source), given.columns, source
    try:
        values = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "known_proportions must be an array (..., vertex), a DataFrame, the path of a table, "
            "or a list of the data's columns."
        ) from error
    if values.shape[:-1] != source.shape:
        raise ValueError(
            f"known_proportions has the shape {values.shape}, but needs the observations' shape "
            f"{source.shape} and then the vertices. Use NaN for the unknown ones."
        )
    return values.reshape(source.size, -1), [], source


def _are_amounts(values: np.ndarray, labels: np.ndarray) -> bool:
    """Or else fractions or percentages, among which a row that does not close is a mistake."""

    def refuse(wrong: np.ndarray, fault: str, remedy: str) -> None:
        if wrong.any():
            first = np.array2string(values[wrong][0], precision=4, separator=", ")
            raise ValueError(
                f"The known_proportions of {listed(labels[wrong].tolist())} {fault}: the first "
                f"is {first}. {remedy}"
            )

    refuse(np.isnan(values).any(axis=1), "are partly missing", "Write 0 for what is absent.")
    refuse((values < 0).any(axis=1), "are negative", "Correct them, or leave those rows empty.")
    sums = values.sum(axis=1)
    refuse(np.isinf(sums) | (sums.max() == 0), "are infinite, or all zero", "Correct them.")
    whole = 100 if np.median(sums) > 10 else 1
    closes = np.abs(sums / whole - 1) <= _ROUNDING
    if 2 * (closes | (np.abs(sums - 1) <= _ROUNDING)).sum() <= len(sums) and closes.mean() < 0.5:
        return True
    refuse(
        ~closes,
        f"do not sum to {'100 (percent)' if whole > 1 else 'one'} as the others do",
        "Give a column for every material, all in fractions or all in percent.",
    )
    return False


def load_recipes(given: Any, source: Source) -> tuple[Recipes | None, Source]:
    """Also gives the data back, less any columns that held the recipes."""
    if given is None:
        return None, source
    values, columns, source = _table(given, source)
    names = [] if list(columns) == list(range(len(columns))) else list(map(str, columns))
    if values.shape[1] < 2 or len(set(names)) < len(names):
        raise ValueError(
            "known_proportions needs a column of its own for each of 2 or more vertices."
        )
    rows, labels = np.flatnonzero(~np.isnan(values).all(axis=1)), source.sample_names
    if not len(rows):
        raise ValueError("known_proportions holds no recipe: all of it is missing. Leave it out.")
    values = values[rows]
    are_amounts, totals = (
        _are_amounts(values, rows if labels is None else labels[rows]),
        values.sum(axis=1),
    )
    values = np.where(totals[:, None] > 0, values, 1)
    return Recipes(
        names, rows, values / values.sum(axis=1, keepdims=True), totals, are_amounts
    ), source


def count_vertices(n_vertices: Any, recipes: Recipes | None, has_known: bool) -> Any:
    """`n_vertices` as given, or as the recipes settle it."""
    if recipes is None:
        if n_vertices is None and not has_known:
            raise ValueError("Give n_vertices (-m): a number, or 'auto'. Or give known_vertices.")
        return n_vertices
    m = recipes.values.shape[1]
    if n_vertices not in (None, "auto", m):
        raise ValueError(
            f"n_vertices is {n_vertices!r}, but known_proportions has {m} columns. Leave it "
            "out, or give a column for each vertex."
        )
    return m
