"""A prior that the user states: Dirichlet concentrations by name, or the prior of another fit."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.io.matching import listed
from bhmix.io.names import find_names
from bhmix.io.tables.named import read_frame
from bhmix.models.priors import SAVED_PRIORS, Dirichlet, Prior, name_of

_RANGE = (1e-3, 1e5)  # of a concentration, within which float32 can hold its density


class StatedPrior(NamedTuple):
    prior: Prior
    names: list[str] | None  # of its parts

    @property
    def kind(self) -> str:
        """The option that would learn such a law."""
        return {"recipes": "normal"}.get(name := name_of(self.prior), name)


def _from_file(path: Path) -> pd.Series:
    """Names beside numbers in two columns, or above them in one row."""
    frame = read_frame(path)
    if frame.shape[1] == 2 and (len(frame) > 1 or isinstance(frame.iat[0, 0], str)):
        found = frame.set_index(frame.columns[0]).iloc[:, 0]
        first = pd.to_numeric(str(frame.columns[1]).replace(",", "."), errors="coerce")
        return (
            found if np.isnan(first) else pd.concat([pd.Series({frame.columns[0]: first}), found])
        )
    if len(frame) == 1:
        return frame.select_dtypes("number").iloc[0]
    raise ValueError(f"{path} must have two columns: each source's name, and its concentration.")


def parse(given: Any) -> StatedPrior | None:
    """None for what is no stated prior, such as the name of one to learn."""
    if isinstance(given, StatedPrior):
        return given
    if isinstance(given, tuple(SAVED_PRIORS.values())):
        return StatedPrior(cast(Prior, given), getattr(given, "names", None))
    if isinstance(given, os.PathLike):
        given = _from_file(Path(given))
    if not isinstance(given, Mapping | pd.Series):
        return None
    for name, value in (values := dict(given)).items():
        if not isinstance(value, int | float | np.number) or not _RANGE[0] <= value <= _RANGE[1]:
            raise ValueError(
                f"prior gives {str(name)!r} the concentration {value!r}. Give a number from "
                f"{_RANGE[0]:g} to {_RANGE[1]:,.0f}: 1 says nothing, and 0.01 that it is all but "
                "absent."
            )
    return StatedPrior(Dirichlet(np.array(list(values.values()), float)), list(map(str, values)))


def _check(problem: UnmixingProblem) -> None:
    if not problem.all_are_known:
        raise ValueError(
            "A stated prior needs all the vertices to be known, as known_vertices: an unknown one "
            "has no name, and could take any part's place. Give them, or name a prior to learn."
        )
    clashes = problem.options_for_scores + ["known_proportions"] * (
        problem.training.recipes is not None
    )
    if clashes:
        raise ValueError(
            f"A stated prior cannot be used with {clashes[0]}, which belongs to a fit that learns "
            "its prior. Leave one of them out."
        )


def in_order(stated: StatedPrior, problem: UnmixingProblem) -> tuple[Prior, list[str]]:
    """With its parts in the order of the problem's vertices, and notes."""
    _check(problem)
    prior, own, names = stated.prior, stated.names, problem.known.names
    if own is None:
        if (count := len(prior.moments()[0]) + 1) != len(names):
            raise ValueError(
                f"prior has {count} parts for {len(names)} vertices. Give one for each."
            )
        return prior, ["prior has no names, so its parts were taken in the vertices' order."]
    places = find_names(own, names)
    if (places < 0).any() or len(own) > len(names):
        spare = [name for place, name in enumerate(own) if place not in places]
        lacking = np.array(names)[places < 0].tolist()
        fault = (
            f"lacks {listed(lacking)}" if lacking else f"has {listed(spare)}, which is no source"
        )
        raise ValueError(
            f"prior {fault}. The sources are {listed(names)}. Give one number for each."
        )
    return prior.reordered(places), []
