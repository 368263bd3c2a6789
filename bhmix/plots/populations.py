"""Figures of a population: by group, along a covariate, and among its sources."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull

from bhmix.compute.rows import SOME_ROWS, evenly
from bhmix.inference.fitted import Model, WeightedModel
from bhmix.io.matching import listed
from bhmix.io.source import open_source
from bhmix.models.effects import Block, Covariate
from bhmix.plots.style import colour, legend, literal, literals, panels
from bhmix.prepare.columns import with_bands_as_labels
from bhmix.prepare.later_data import open_for
from bhmix.results import groups as tables
from bhmix.results.fit import Fit

_MOST_SHOWN = 12  # vertices
_MOST_CROSSED = 5  # groups, of which all pairs are shown
MOST_TRACERS = 3  # whose pairs fit in one row of panels


def _largest(proportions: np.ndarray) -> np.ndarray:
    return np.sort(np.argsort(-proportions.max(axis=0))[:_MOST_SHOWN])


def _intervals(
    names: Any, vertices: Any, fields: Any, level: float, label: str = "mean proportion"
) -> Figure:
    mean, lower, upper = (np.asarray(fields[name]) for name in ("proportion", "lower", "upper"))
    shown, places = _largest(np.abs(np.nan_to_num(mean))), np.arange(len(names))
    size = (2.6, min(1.3 + 0.28 * len(names), 20))
    figure, axes = panels(len(shown), size, sharex=True, sharey=True)
    for axis, j in zip(axes, shown, strict=True):
        axis.hlines(places, lower[:, j], upper[:, j], color=colour(j), linewidth=2)
        axis.plot(mean[:, j], places, "o", color=colour(j))
        axis.set_title(literals(vertices, 24)[j], fontsize="medium")
        axis.grid(axis="x", color="0.9")
        if (lower < 0).any():
            axis.axvline(0, color="0.3", linewidth=0.8)
    axes[0].set_yticks(places, literals(names))
    axes[0].set(ylim=(len(names) - 0.5, -0.5), xlim=(None if (lower < 0).any() else 0, None))
    figure.supxlabel(f"{label}, with its {level:.0%} interval", fontsize="medium")
    return figure


def groups(result: Fit | xr.Dataset, by: Any = None) -> Figure:
    """Each group's mean proportions: of what `Fit.compare` returned, or of a fit's groups `by`."""
    table = result.compare(by=by) if isinstance(result, Fit) else result
    return _intervals(table["group"].values, table["vertex"].values, table, table.attrs["level"])


def pairs_of(table: xr.Dataset) -> list[tuple[int, int]]:
    """Each group with each earlier one, or with the one before it where they are many."""
    count = table.sizes["group"]
    return [
        (b, a)
        for a, b in itertools.combinations(range(count), 2)
        if count <= _MOST_CROSSED or b == a + 1
    ]


def differences(table: xr.Dataset) -> Figure:
    """Between the groups of `Fit.compare`. Intervals of means may overlap though these miss 0."""
    first, second = np.transpose(pairs_of(table))
    names = np.array(literals(table["group"].values, 15))
    own = {"proportion": "difference", "lower": "difference_lower", "upper": "difference_upper"}
    fields = {name: table[field].values[first, second] for name, field in own.items()}
    labels = [
        f"{a} − {b}".replace(r"\$", "$") for a, b in zip(names[first], names[second], strict=True)
    ]
    return _intervals(labels, table["vertex"].values, fields, table.attrs["level"], "difference")


def areas(table: xr.Dataset) -> Figure:
    """Of `Fit.areas`, by zone and input."""
    dims = [dim for dim in ("group", "input") if dim in table["area"].dims]
    rows, unit = table.stack(row=dims).transpose("row", ...), table.attrs["units"]
    factor, unit = (1e-4, "ha") if unit == "m²" else (1, unit)
    own = {"proportion": "area", "lower": "lower", "upper": "upper"}
    fields = {name: factor * rows[field].values for name, field in own.items()}
    labels = [", ".join(map(str, each)) for each in rows["row"].values]
    return _intervals(
        labels, table["vertex"].values, fields, table.attrs["level"], f"area ({unit})"
    )


def along(fit: Fit, varied: Covariate, level: float) -> tuple[Any, dict[str, np.ndarray]]:
    """With the other numbers at their means, and the other categories at their first level."""
    x = np.linspace(varied.low, varied.high, len(varied.levels) or 40)
    design = [Block.of_numbers(np.ones(len(x)))]
    for each in fit._model.covariates:
        if each.levels:
            design.append(Block.of_levels(np.arange(len(x)) * (each is varied), len(each.levels)))
        else:
            design.append(Block.of_numbers((x - each.centre) / each.scale * (each is varied)))
    places = pd.to_datetime(x, unit="D") if varied.is_date else x
    return varied.levels or places, tables.at_design(fit._model, design, level)


def trend(fit: Fit, covariate: str | None = None, level: float = 0.9) -> Figure:
    """The population's mean proportions along a covariate, by default the first numeric one."""
    known = {
        each.name: each for each in sorted(fit._model.covariates, key=lambda c: bool(c.levels))
    }
    if not known or covariate not in (None, *known):
        raise ValueError(
            f"The fit's covariates are {listed(list(known)) or 'none'}. Name one of them."
        )
    varied, names = known[covariate or next(iter(known))], fit._model.names
    x, fields = along(fit, varied, level)
    if varied.levels:
        figure = _intervals(x, names, fields, level)
    else:
        figure, (axis,) = panels(1, (7, 3.8))
        handles: list[Any] = []
        for j in range(len(names)):
            band = fields["lower"][:, j], fields["upper"][:, j]
            axis.fill_between(x, *band, color=colour(j), alpha=0.2, linewidth=0)
            handles += axis.plot(x, fields["proportion"][:, j], color=colour(j))
        axis.set(xlabel=literal(varied.name), ylim=(0, 1), xlim=(x[0], x[-1]))
        axis.set_ylabel(f"mean proportion, with its {level:.0%} band")
        legend(figure, handles, names)
    held = [
        f"{c.name}: {c.levels[0] if c.levels else 'mean'}"
        for c in known.values()
        if c is not varied
    ]
    if held:
        figure.suptitle(literal("at " + ", ".join(held), 80), fontsize="medium")
    return figure


def _samples(fit: Fit, data: Any, by: Any) -> tuple[np.ndarray, tables.Groups, np.ndarray]:
    if data is None and fit._sources is None:
        raise ValueError("A loaded fit does not hold its data. Give them as data.")
    inputs = data if isinstance(data, dict) else {"": data}
    given = fit._sources if data is None else {str(n): open_source(x) for n, x in inputs.items()}
    assert given is not None
    (names, codes), model = tables.groups_of(by, given), fit._model
    is_name = isinstance(by, str) and by not in model.bands.names
    arrays = [with_bands_as_labels(each, [by] if is_name else []).array for each in given.values()]
    values = np.vstack([open_for(model, each)[0].load() for each in arrays])
    usable, rows = model.encoder.usable_rows(values)
    some = evenly(len(rows), SOME_ROWS)
    places = np.flatnonzero(usable)[some]
    return model.encoder.mixing.comparable(rows[some]), tables.Groups(names, codes[places]), places


def _reach(model: Model) -> list[np.ndarray]:
    """Polygons (point, band) that together hold all the mixtures, if concentrations bend them."""
    eye, steps = np.eye(len(model.names)), np.linspace(0, 1, 25)[:, None]
    if not isinstance(model, WeightedModel) or model.sources.concentration is None:
        return []
    polygons = []
    for corners in itertools.combinations(eye, min(len(eye), 3)):
        sides = itertools.pairwise([*corners, corners[0]])
        polygons.append(model.mix(np.vstack([a + steps * (b - a) for a, b in sides])))
    return polygons


def _bars(model: Model) -> list[tuple[np.ndarray, float]]:
    """(m, band) lengths and their line widths: the sources' sd, and the error of their means."""
    if not isinstance(model, WeightedModel) or not len(model.law.source_sd):
        return []
    bars = [(model.law.source_sd, 1.0), (model.sources.error_sd, 3.5)]
    return [
        (sd * model.encoder.mixing.residual_unit, width) for sd, width in bars if sd is not None
    ]


def sources(fit: Fit, data: Any = None, by: Any = None) -> Figure:
    """For two or three tracers, the samples among their sources, with any discrimination added.

    Thin bars are the sources' sd, and thick ones the error of their means. Mixtures lie in the
    shade. Samples that the fit cannot explain are circled.
    """
    model, corners = fit._model, fit.vertices
    count = corners.sizes["band"]
    if not 2 <= count <= MOST_TRACERS:
        raise ValueError(f"This plot is for two or three tracers, not {count}. Use plots.simplex.")
    labels = corners["band_name" if "band_name" in corners.coords else "band"].values
    (values, (names, codes), places), at = _samples(fit, data, by), corners.values
    is_odd = np.zeros(len(values), bool)
    if data is None and "unexplained" in fit._maps:
        is_odd = fit._maps["unexplained"].values.ravel()[places] > 0
    pairs = list(zip(*np.triu_indices(count, 1), strict=True))
    figure, axes = panels(len(pairs), (6.2, 4.6) if count == 2 else (4, 3.8))
    for axis, (a, b) in zip(axes, pairs, strict=True):
        handles = [
            axis.scatter(
                *values[codes == k][:, [a, b]].T,
                16,
                marker="osD^vP*X"[k % 8],
                linewidths=0,
                color=colour(len(at) + k) if len(names) > 1 else "0.35",
                alpha=0.7,
            )
            for k in range(len(names))
        ]
        axis.scatter(*values[is_odd][:, [a, b]].T, 130, facecolors="none", edgecolors="crimson")
        hull = at[ConvexHull(at[:, [a, b]], qhull_options="QJ").vertices] if len(at) > 2 else at
        for polygon in _reach(model) or [hull]:
            axis.fill(*polygon[:, [a, b]].T, color="0.93", zorder=0)
        for j, name in enumerate(literals(model.names, 20)):
            axis.plot(at[j, a], at[j, b], "o", color=colour(j), markersize=6)
            for sd, width in _bars(model):
                axis.errorbar(
                    at[j, a], at[j, b], sd[j, b], sd[j, a], color=colour(j), elinewidth=width
                )
            axis.annotate(name, at[j, [a, b]], (6, 6), textcoords="offset points")
        axis.set(xlabel=literal(labels[a]), ylabel=literal(labels[b]))
        axis.margins(0.12)
    if 1 < len(names) <= _MOST_SHOWN:
        legend(figure, handles, names)
    return figure
