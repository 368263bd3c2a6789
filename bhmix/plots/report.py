"""A fit as one self-contained HTML page: the answer, the doubts, an explorer and the methods."""

import datetime
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from html import escape
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.alerts import DataWarning, FitWarning, heard, warn
from bhmix.inference.fitted import WeightedModel
from bhmix.inference.fitted.base import PosteriorOptions
from bhmix.inference.posterior.summaries import mixes_badly
from bhmix.io.atomic import replacing
from bhmix.io.source import Source
from bhmix.plots import answer, explorer, fields, markup, methods
from bhmix.plots.answer import Answers
from bhmix.plots.pictures import Picture, pictures, render
from bhmix.results import scenes
from bhmix.results.fit import Fit

# The page may load nothing, whatever text it holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_MOST_NAMED = 200  # samples in a warning
_MOST_TABULATED = 30  # bands of the sources

Drawn = list[tuple[Picture, bytes]]


class Call(NamedTuple):
    """What a page says of the call behind it."""

    title: str = "Unmixing report"
    command: str = ""
    in_own_terms: Callable[[str], str] = str  # rewords a message for this kind of user


def _asset(name: str) -> str:
    return resources.files("bhmix.plots").joinpath(name).read_text("utf-8")


def _concerned(fit: Fit, is_concerned: Callable[[xr.Dataset], np.ndarray]) -> str:
    """Samples by name, and pixels by place, with the worst fitted first."""
    found, count = list[str](), 0
    for name, maps in (fit.maps if isinstance(fit.maps, dict) else {"": fit.maps}).items():
        places, is_image = np.flatnonzero(is_concerned(maps)), fields.is_image(maps)
        count += len(places)
        worst = places[np.argsort(-maps["residual"].values.ravel()[places])][
            : 5 if is_image else _MOST_NAMED
        ]
        if is_image:
            width = maps["residual"].shape[1]
            labels = ["row {}, column {}".format(*divmod(place, width)) for place in worst]
        else:
            labels = fields.sample_names(maps)[worst].tolist()
        found += [f"{name}: {label}" if name else label for label in labels]
    return "; ".join(found) + (f"; and {count - len(found):,} more" if count > len(found) else "")


def _doubts(fit: Fit, found: Answers, call: Call) -> str:
    every, attrs = dict.fromkeys([*fit.warnings, *found.warnings]), fit._maps.attrs
    said, settings = list(map(call.in_own_terms, every)), PosteriorOptions().chain_settings
    if attrs.get("n_unexplained", 0) > len(attrs.get("unexplained_names", "").splitlines()):
        said.append("Unexplained: " + _concerned(fit, lambda maps: maps["unexplained"].values > 0))
    if attrs.get("n_poorly_mixed"):
        which = _concerned(
            fit, lambda maps: mixes_badly(maps["rhat"].values, maps["ess"].values, settings)
        )
        said.append(f"Sampled poorly: {which}")
    notes = list(map(call.in_own_terms, fit.notes))
    none = "The fit gave no warning." + " These notes say what was assumed of the data." * bool(
        notes
    )
    parts = [
        markup.items(said, "warnings") if said else markup.paragraph(none),
        markup.items(notes),
    ]
    return markup.section("Warnings and notes", *parts).replace(
        "<section", '<section id="doubts"', 1
    )


def _sources(fit: Fit) -> Iterator[str]:
    """Their values as they were used, where those fit in a table."""
    model, curves = fit._model, fit.vertices
    if not fit._record.n_placed or curves.sizes["band"] > _MOST_TABULATED:
        return
    cells, caption = np.char.mod("%.4g", curves.values), "As the fit used them"
    if "library_size" in fit.settings:
        caption = "The means of the library's classes"
    if isinstance(model, WeightedModel) and model.law.source_sd.any() and model.has_unit:
        sd = model.encoder.mixing.restore(model.law.source_sd)
        cells, caption = (
            np.char.add(cells, np.char.mod("\xa0±\xa0%.2g", sd)),
            caption + ", with their sd",
        )
    bands = (
        curves["band_name"].values
        if "band_name" in curves.coords
        else np.char.mod("%g", curves["band"])
    )
    rows = [[name, *row] for name, row in zip(model.names, cells, strict=True)]
    caption += ". Any discrimination has been added." if model.bands.are_tracers else "."
    yield markup.section(
        "The sources' values", markup.paragraph(caption), markup.table(["source", *bands], rows)
    )


def _methods(fit: Fit, found: Answers, call: Call) -> Iterator[str]:
    text, record = methods.paragraph(fit, found), fit._record
    settings = {name: value for name, value in fit.settings.items() if value not in (None, [])}
    options = "; ".join(
        f"{name} {f'{x:.4g}' if isinstance(x, float) else x}" for name, x in settings.items()
    )
    inputs = [
        f"{each['argument']}: {each['name']}"
        + (f", SHA-256 {each['sha256']}" if each["sha256"] else "")
        for each in record.inputs
    ]
    facts = {
        "Command": call.command,
        "Inputs": "; ".join(map(call.in_own_terms, inputs)) or "not recorded in this fit",
        "Options": options,
        "Versions": ", ".join(f"{name} {version}" for name, version in record.versions.items()),
    }
    yield markup.section(
        "Methods",
        markup.paragraph(text, "methods"),
        *(markup.paragraph(f"{name}: {value}.", "small") for name, value in facts.items() if value),
        markup.items(methods.references(text), "small"),
    )


def _figure(picture: Picture, png: bytes) -> str:
    image = markup.image(png, picture.title)
    return markup.section(picture.title, markup.paragraph(picture.caption), image, kind="figure")


def page(fit: Fit, drawn: Drawn, found: Answers, sources: Mapping[str, Source], call: Call) -> str:
    findings = answer.findings(fit, found)
    drawn = [each for each in drawn if each[0].is_shown]
    leading = {name for finding in findings for name in finding.pictures}
    count = len({*fit.warnings, *found.warnings})
    alarm = (
        f"Read the {'warning' if count == 1 else f'{count} warnings'} before you use these numbers."
    )
    summary = f"{fit._headlines()[0]}. Written on {datetime.date.today()}."
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>{escape(call.title)}</title>',
        f"<style>{_asset('report.css')}</style><h1>{escape(call.title)}</h1>",
        markup.paragraph(summary, "small"),
        f'<p class="warnings"><a href="#doubts">{alarm}</a></p>' if count else "",
    ]
    sections = []
    for title, html, names in findings:
        own = [(picture, png) for picture, png in drawn if picture.name in names]
        images = [
            markup.paragraph(p.title, "small") * (len(own) > 1) + markup.image(png, p.title)
            for p, png in own
        ]
        sections.append(markup.section(title, html, *images))
    # The samples' own proportions are the answer only where nothing else was asked.
    asked = max(len(sections) - 1, 1)
    parts += [
        *sections[:asked],
        _doubts(fit, found, call),
        *sections[asked:],
        _asset("explorer.html"),
    ]
    parts += [*_sources(fit), *(_figure(*each) for each in drawn if each[0].name not in leading)]
    parts += _methods(fit, found, call)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        parts.append(
            f'<script type="application/json" id="payload">{explorer.payload(fit, sources)}'
        )
    parts.append(f"</script><script>{_asset('explorer.js')}</script></html>")
    return "\n".join(parts)


def _answers(fit: Fit, data: Any, by: Any) -> Answers:
    given, level = None if fit._sources else data, fit._maps.attrs["level"]
    has_groups = by is not None or (isinstance(fit.maps, dict) and bool(fit._sources))
    is_scene = fit._sources is not None and scenes.are_images(fit._sources)
    has_areas = is_scene and (by is not None or not fit._model.encoder.mixing.is_closed)
    with heard() as said:
        comparison = fit.compare(given, by, level=level, progress=False) if has_groups else None
        areas = fit.areas(by=by, level=level, progress=False) if has_areas else None
    return Answers(comparison, areas, tuple(said))


def write_report(fit: Fit, path: str | os.PathLike, data: Any = None, by: Any = None) -> None:
    """Write one HTML file with the answer, the warnings, an explorer and a paragraph of methods.

    It holds the fitted data's curves. A loaded fit needs them as `data`, where samples match by
    name. `by` adds the groups of `Fit.compare`, which several inputs are by themselves.
    """
    found = _answers(fit, data, by)
    sources = fit._sources or explorer.matched(fit, data)
    drawn = [(each, render(each.draw)) for each in pictures(fit, data, by, found) if each.is_shown]
    with replacing(path) as scratch:
        scratch.write_text(page(fit, drawn, found, sources, Call()), "utf-8", "replace")
    for message in found.warnings:
        warn(message, FitWarning)
