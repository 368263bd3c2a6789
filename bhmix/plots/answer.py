"""The numbers that answer a call: groups, trends, left-out predictions, areas or proportions."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.plots import fields, markup, populations
from bhmix.results.fit import Fit

_MOST_SHOWN = 12  # vertices
_MOST_SAMPLES = 40
_MOST_FINDINGS = 6


class Answers(NamedTuple):
    """What was found after the maps."""

    comparison: xr.Dataset | None = None
    areas: xr.Dataset | None = None
    warnings: tuple[str, ...] = ()


class Finding(NamedTuple):
    title: str
    html: str
    pictures: tuple[str, ...]  # that go with it


def _decimals(lower: Any, upper: Any, most: int) -> int:
    """Enough to tell an interval's ends apart."""
    width = float(upper - lower)
    return int(np.clip(1 - np.floor(np.log10(width)), 0, most)) if width > 0 else most


def _interval(value: Any, lower: Any, upper: Any, sign: str = "", most: int = 3) -> str:
    if np.isnan(value):
        return "none"
    form = f"{sign},.{_decimals(lower, upper, most)}f"
    ends = "\xa0to\xa0".join(format(float(end), form) for end in (lower, upper))
    return f"{float(value):{form}} ({ends})".replace("-", "−")


def _cells(
    table: Any, row: Any, shown: np.ndarray, names: tuple[str, ...], sign: str = ""
) -> list[str]:
    parts = [np.asarray(table[name])[row] for name in names]
    return [_interval(value, low, high, sign) for value, low, high in np.transpose(parts)[shown]]


def _shown(values: Any) -> tuple[np.ndarray, str]:
    """The largest vertices, and a remark if there are others."""
    sizes = np.nan_to_num(np.asarray(values)).reshape(-1, np.shape(values)[-1]).max(axis=0)
    remark = f" The largest {_MOST_SHOWN} of {len(sizes)} vertices are shown."
    return np.sort(np.argsort(-sizes)[:_MOST_SHOWN]), remark * (len(sizes) > _MOST_SHOWN)


def _chance(probability: float) -> str:
    return (
        "over 0.99"
        if probability > 0.99
        else "under 0.01"
        if probability < 0.01
        else f"{probability:.2f}"
    )


_MEAN = ("proportion", "lower", "upper")
_DIFFERENCE = ("difference", "difference_lower", "difference_upper")


def _differences(table: xr.Dataset, shown: np.ndarray) -> tuple[list[str], str]:
    """The clearest in words, and all as a table."""
    groups, names, rows, clear = table["group"].values, table["vertex"].values, [], []
    for a, b in populations.pairs_of(table):
        for j, cell in zip(shown, _cells(table, (a, b), shown, _DIFFERENCE, "+"), strict=True):
            difference, low, high, chance = (
                float(table[x][a, b, j]) for x in (*_DIFFERENCE, "probability")
            )
            rows.append([f"{groups[a]} − {groups[b]}", names[j], cell, _chance(chance)])
            if low > 0 or high < 0:
                more, less = groups[[a, b] if difference > 0 else [b, a]]
                if groups.dtype.kind in "iuf":  # a bare number would read as an amount
                    more, less = f"Group {more}", f"group {less}"
                words = (
                    f"{more} has more {names[j]} than {less}, by {abs(difference):.2f}, with a "
                    f"probability of {_chance(max(chance, 1 - chance))}."
                )
                clear.append((-abs(difference), words))
    said = [words for _, words in sorted(clear)[:_MOST_FINDINGS]]
    if len(clear) > _MOST_FINDINGS:
        said.append(
            f"The intervals of {len(clear) - _MOST_FINDINGS} smaller differences miss 0 too."
        )
    head = ["groups", "vertex", "difference", "probability that it is above 0"]
    unclear = "Every difference's interval holds 0, so the data do not show that the groups differ."
    return said or [unclear], markup.table(head, rows, "Fit.compare and groups.csv have all.")


def _groups(table: xr.Dataset) -> Iterator[Finding]:
    (shown, remark), level = _shown(table["proportion"]), table.attrs["level"]
    rows = [
        [name, f"{int(table['count'][g]):,}", *_cells(table, g, shown, _MEAN)]
        for g, name in enumerate(table["group"].values)
    ]
    caption = markup.paragraph(
        f"Each group's mean proportions, with {level:.0%} intervals.{remark}"
    )
    means = caption + markup.table(["group", "n", *table["vertex"].values[shown]], rows)
    if len(rows) < 2:
        yield Finding("Groups", means, ("groups",))
        return
    said, differences = _differences(table, shown)
    yield Finding("Groups", markup.items(said, "findings") + means, ("groups",))
    yield Finding("Differences between the groups", differences, ("differences",))


def _trends(fit: Fit, level: float) -> Iterator[Finding]:
    for place, each in enumerate(fit._model.covariates):
        x, found = populations.along(fit, each, level)
        shown, remark = _shown(found["proportion"])
        rows = range(len(x)) if each.levels else np.linspace(0, len(x) - 1, 4).astype(int)
        labels = (
            x
            if each.levels
            else x.strftime("%Y-%m-%d")
            if each.is_date
            else [f"{v:.4g}" for v in x]
        )
        held = " The other covariates are at their means or first levels." * (
            len(fit._model.covariates) > 1
        )
        caption = f"The population's mean proportions, with {level:.0%} intervals.{held}{remark}"
        table = markup.table(
            [each.name, *np.array(fit._model.names)[shown]],
            [[labels[row], *_cells(found, row, shown, _MEAN)] for row in rows],
        )
        yield Finding(
            f"By {each.name}", markup.paragraph(caption) + table, (f"trend{place or ''}",)
        )


def are_given(fit: Fit, maps: xr.Dataset) -> np.ndarray:
    """(n,) the observations whose proportions are their recipes, and no estimates."""
    if not fit.settings.get("n_known_proportions"):
        return np.zeros(maps["residual"].size, bool)
    return (maps["sd"].values == 0).all(axis=-1).ravel()


def left_out(fit: Fit) -> dict[int, np.ndarray]:
    """By their place, what the others predict of the observations that have a recipe."""
    if "left_out" not in fit.selection:
        return {}
    table, p = fit.selection["left_out"], fit._maps["proportion"].values
    table = table.sel(vertex=fit._model.names)
    places, found = np.flatnonzero(are_given(fit, fit._maps)), {}
    recipes = p.reshape(-1, p.shape[-1])[places]
    for known, predicted in zip(table["known"].values, table["found"].values, strict=True):
        # Replicates have one recipe, and both tables hold them in the data's order.
        same = places[np.abs(recipes - known).max(axis=1) < 1e-5].tolist()
        if (place := next((each for each in same if each not in found), None)) is not None:
            found[place] = predicted
    return dict(sorted(found.items()))


def _calibration(fit: Fit) -> Iterator[Finding]:
    table, names = fit.selection["left_out"], fields.sample_names(fit._maps)
    errors = ((table["found"] - table["known"]) ** 2).mean("observation") ** 0.5
    each = ", ".join(f"{name} {float(error):.2g}" for name, error in errors.to_series().items())
    caption = (
        f"Each of {table.attrs['n_recipes']} recipes was left out in turn, and predicted from the "
        f"others. The RMSE of the proportions is {each}."
    )
    p = fit._maps["proportion"].values.reshape(len(names), -1)
    rows = [
        [
            names[place],
            *(f"{x:.3f} (given {known:.3f})" for x, known in zip(found, p[place], strict=True)),
        ]
        for place, found in left_out(fit).items()
    ]
    html = markup.table(["left out", *fit._model.names], rows, 'Fit.selection["left_out"] has all.')
    yield Finding(
        "How well the calibration predicts", markup.paragraph(caption) + html, ("calibration",)
    )


def _areas(table: xr.Dataset) -> Iterator[Finding]:
    factor, unit = (1e-4, "hectares") if table.attrs["units"] == "m²" else (1, "pixels")
    level, (shown, remark) = table.attrs["level"], _shown(table["area"])
    table = factor * (table if "input" in table.dims else table.expand_dims(input=[""]))
    inputs, zones, names = (table[dim].values for dim in ("input", "group", "vertex"))

    def tabulated(own: tuple[str, ...], sign: str, first: int) -> str:
        rows = [
            [
                ", ".join(filter(None, [str(zone), str(inputs[i])])),
                *_cells(table, (i, g), shown, own, sign),
            ]
            for g, zone in enumerate(zones)
            for i in range(first, len(inputs))
        ]
        return markup.table(["zone", *names[shown]], rows, "Fit.areas and areas.csv have all.")

    caption = markup.paragraph(f"In {unit}, with {level:.0%} intervals.{remark}")
    yield Finding("Areas", caption + tabulated(("area", "lower", "upper"), "", 0), ("areas",))
    if len(inputs) > 1:
        changes = tabulated(("change", "change_lower", "change_upper"), "+", 1)
        yield Finding(f"Change from {inputs[0]}", caption + changes, ())


def _samples(fit: Fit) -> Iterator[Finding]:
    maps = fit._maps
    if isinstance(fit.maps, dict) or maps["residual"].ndim > 1:
        yield Finding("Proportions", "", ("proportions",))
        return
    maps = maps if maps["residual"].ndim else maps.expand_dims("sample")
    (shown, remark), names = _shown(maps["proportion"]), fields.sample_names(maps)
    places = np.flatnonzero(~are_given(fit, maps))
    head, rows = ["sample", *maps["vertex"].values[shown]], []
    for place in places[:_MOST_SAMPLES]:
        is_odd = "unexplained" in maps and maps["unexplained"].values[place] > 0
        rows.append(
            [names[place] + " (unexplained)" * bool(is_odd), *_cells(maps, place, shown, _MEAN)]
        )
        if "amount" in maps:
            rows.append(["as amounts", *(f"{x:.4g}" for x in maps["amount"].values[place, shown])])
    caption = f"Each sample's proportions, with {maps.attrs['level']:.0%} intervals.{remark}"
    if len(places) > _MOST_SAMPLES or not len(places):
        means = np.nanmean(maps["proportion"].values, axis=0)[shown]
        caption = (
            f"The mean over {len(names):,} samples. Find any one of them under Explore.{remark}"
        )
        rows = [["all", *(f"{mean:.3f}" for mean in means)]]
    yield Finding(
        "Proportions", markup.paragraph(caption) + markup.table(head, rows), ("proportions",)
    )


def findings(fit: Fit, found: Answers) -> list[Finding]:
    """The most particular first."""
    return [
        *(() if found.areas is None else _areas(found.areas)),
        *(() if found.comparison is None else _groups(found.comparison)),
        *_trends(fit, fit._maps.attrs["level"]),
        *(_calibration(fit) if "left_out" in fit.selection else ()),
        *_samples(fit),
    ]
