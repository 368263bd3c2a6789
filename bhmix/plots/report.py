"""A fit as one self-contained HTML page."""

import base64
import functools
import io
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from html import escape
from importlib import resources
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.figure import Figure

from bhmix.alerts import DataWarning
from bhmix.io.atomic import replacing
from bhmix.plots import checks, curves, explorer, fields, populations, priors
from bhmix.prepare.inputs import join, open_inputs
from bhmix.results.fit import Fit

# The page may load nothing, whatever text it holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


class Picture(NamedTuple):
    name: str
    title: str
    caption: str
    png: bytes


def render(draw: Callable[[], Figure]) -> bytes:
    with warnings.catch_warnings():
        # The fit has said these already, and a missing glyph only shows as a box.
        warnings.simplefilter("ignore", DataWarning)
        warnings.filterwarnings("ignore", "Glyph")
        figure, buffer = draw(), io.BytesIO()
        figure.savefig(buffer, format="png", dpi=100)
    plt.close(figure)
    return buffer.getvalue()


# By file name: the title, the caption, and how to draw it from a fit.
_FIGURES: dict[str, tuple[str, str, Callable[[Any], Figure]]] = {
    "proportions": ("Proportions", "How much of each vertex there is.", fields.proportions),
    "uncertainty": ("Uncertainty", "Each proportion's standard deviation.", fields.uncertainty),
    "presence": ("Presence", "The probability that a vertex is there at all.", priors.presence),
    "cluster": ("Clusters", "Each observation's likeliest cluster.", priors.clusters),
    "neighbours": ("Neighbours", "Smaller steps share more information.", priors.neighbours),
    "residuals": ("Residuals", "Look for any that stand far above the rest.", fields.residuals),
    "unexplained": ("Unexplained", "Where a material seems to be missing.", priors.unexplained),
    "calibration": ("Calibration", "Each recipe, as the others predict it.", checks.calibration),
    "leftover": (
        "Left over",
        "The part of a missing material's curve that the vertices cannot stand in for.",
        lambda fit: checks.selection(fit.selection["leftover"]),
    ),
    "simplex": ("Simplex", "A blind vertex needs observations near it.", fields.simplex),
    "scree": (
        "Principal components",
        "With m vertices, no more than m should stand out.",
        checks.scree,
    ),
    "convergence": ("Convergence", "The fit stops under the dashed line.", checks.convergence),
}
# And not of each input.
_OF_THE_FIT = ("calibration", "leftover", "neighbours", "simplex", "scree", "convergence")
_CHOICES = ("alpha", "n_vertices", "smoothing", "known_proportions", "prior", "n_clusters")
NAMES = (
    "vertices",
    "groups",
    "trend",
    "sources",
    *_FIGURES,
    "check",
    *(f"choice_{option}" for option in _CHOICES),
)


def _of_the_population(
    fit: Fit, data: Any, by: Any, comparison: xr.Dataset | None
) -> Iterator[Picture]:
    has_data = data is not None or fit._sources is not None
    if comparison is not None:
        png = render(lambda: populations.groups(comparison))
        yield Picture("groups", "Groups", "Each group's mean proportions.", png)
    for place, each in enumerate(fit._model.covariates):
        png = render(functools.partial(populations.trend, fit, each.name))
        caption = "The population's mean proportions."
        yield Picture("" if place else "trend", f"By {each.name}", caption, png)
    if has_data and 2 <= fit._model.encoder.bands.sum() <= populations.MOST_TRACERS:
        png = render(lambda: populations.sources(fit, data, by))
        yield Picture("sources", "Sources", "Mixtures lie within the shaded hull.", png)


def pictures(
    fit: Fit, data: Any = None, by: Any = None, comparison: xr.Dataset | None = None
) -> Iterator[Picture]:
    """`comparison` is that of the groups `by`."""
    of_the_population = list(
        _of_the_population(fit, None if fit._sources else data, by, comparison)
    )
    if isinstance(data, dict):
        data = join(open_inputs(data), fit._model.has_unit)[0].array
    png = render(lambda: curves.vertices(fit, data))
    yield Picture("vertices", "Vertices", "The pure shapes that the data are mixed from.", png)
    yield from of_the_population
    optional = {name: name in fit._maps for name in ("presence", "cluster")}
    optional |= {
        "unexplained": bool(fit._maps.attrs.get("n_unexplained")),
        "calibration": "left_out" in fit.selection,
        "leftover": "leftover" in fit.selection,
        "neighbours": fit.settings["spatial"],
        "convergence": fit.history.sizes["iteration"] > 0,
    }
    for name, (title, caption, draw) in _FIGURES.items():
        if not optional.get(name, True):
            continue
        if name in _OF_THE_FIT or not isinstance(fit.maps, dict):
            yield Picture(name, title, caption, render(functools.partial(draw, fit)))
        else:
            for label, maps in fit.maps.items():
                yield Picture(
                    "", f"{title}: {label}", caption, render(functools.partial(draw, maps))
                )
    lacks_uncertainty = fit._model.takes_uncertainty and "uncertainty" not in getattr(
        data, "coords", ()
    )
    if data is not None and not lacks_uncertainty:
        caption = "Where the two differ, the model is an approximation, and so are its intervals."
        png = render(lambda: checks.predictive_check(fit, data))
        yield Picture("check", "Predictive check", caption, png)
    for option, table in fit.selection.items():
        if option not in _CHOICES:
            continue
        png, choice = render(functools.partial(checks.selection, table)), table.attrs["choice"]
        caption = f"The data chose {choice if isinstance(choice, str) else format(choice, 'g')}."
        yield Picture(f"choice_{option}", f"Choice of {next(iter(table.dims))}", caption, png)


def _image(png: bytes, title: str) -> str:
    return (
        f'<img alt="{escape(title)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    )


def _table(rows: Mapping[str, Any]) -> str:
    cells = (f"<tr><th>{escape(k)}</th><td>{escape(str(v))}</td></tr>" for k, v in rows.items())
    return f"<table>{''.join(cells)}</table>"


def _list(items: list[str], kind: str = "") -> str:
    return f'<ul class="{kind}">{"".join(f"<li>{escape(item)}</li>" for item in items)}</ul>'


def _asset(name: str) -> str:
    return resources.files("bhmix.plots").joinpath(name).read_text("utf-8")


def page(fit: Fit, shown: list[Picture], title: str, origin: Mapping[str, Any], data: Any) -> str:
    lines = fit._headlines() + fit.notes
    if not fit.warnings:
        lines.append("There are no warnings.")
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
        f"<style>{_asset('report.css')}</style><h1>{escape(title)}</h1>",
        f"<h2>Warnings</h2>{_list(fit.warnings, 'warnings')}" if fit.warnings else "",
        _list(lines),
        _asset("explorer.html"),
    ]
    for picture in shown:
        parts += [f"<h2>{escape(picture.title)}</h2><p>{picture.caption}</p>"]
        parts += [_image(picture.png, picture.title)]
    settings = {name: value for name, value in fit.settings.items() if value not in (None, [])}
    parts += ["<h2>Settings</h2>", _table({**origin, **settings})]
    parts += ["<h2>Versions</h2>", _table(fit._record.versions)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        parts.append(f'<script type="application/json" id="payload">{explorer.payload(fit, data)}')
    parts.append(f"</script><script>{_asset('explorer.js')}</script></html>")
    return "\n".join(parts)


def write_report(fit: Fit, path: str | os.PathLike, data: Any = None, by: Any = None) -> None:
    """Write one HTML file to explore the fit in.

    `data`, as it was fitted, adds its curves. `by` adds the groups of `Fit.compare`, which several
    inputs are by themselves.
    """
    comparison = None
    if by is not None or (isinstance(fit.maps, dict) and fit._sources):
        comparison = fit.compare(None if fit._sources else data, by, progress=False)
    with replacing(path) as scratch:
        text = page(fit, list(pictures(fit, data, by, comparison)), "Unmixing report", {}, data)
        scratch.write_text(text, "utf-8", "replace")
