"""A fit as one self-contained HTML page."""

import base64
import functools
import io
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from html import escape
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bhmix.api.alerts import DataWarning
from bhmix.api.applying import open_for
from bhmix.api.fit import Fit
from bhmix.api.inputs import open_inputs
from bhmix.io.atomic import replacing
from bhmix.plots import checks, curves, fields, priors

_STYLE = """
body {font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; max-width: 66rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere}
h2 {margin: 2.2rem 0 0.2rem; font-size: 1.2rem}
img {max-width: 100%}
table {border-collapse: collapse}
th, td {text-align: left; padding: 0.15rem 1.5rem 0.15rem 0; border-bottom: 1px solid #ddd}
th {font-weight: 500; white-space: nowrap}
.warnings {background: #fff4e0; border-left: 4px solid #d55e00; padding: 0.6rem 2rem}
"""
_ROWS_TO_CHECK = 4096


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


def _some_rows(fit: Fit, data: Any) -> Any:
    source = open_for(fit._model, data)
    if source.size <= 8 * _ROWS_TO_CHECK:
        return data
    blocks = source.blocks(_ROWS_TO_CHECK // 32)
    rows = np.concatenate([source.load(block) for block in blocks[:: -(-len(blocks) // 32)]])
    # Labelled, since they are densities already and plain values would be divided again.
    return xr.DataArray(rows, {"band": source.grid.points}, ("sample", "band"))


# By file name: the title, the caption, and how to draw it from a fit.
_FIGURES: dict[str, tuple[str, str, Callable[[Any], Figure]]] = {
    "proportions": ("Proportions", "How much of each vertex there is.", fields.proportions),
    "uncertainty": ("Uncertainty", "Each proportion's standard deviation.", fields.uncertainty),
    "presence": ("Presence", "The probability that a vertex is there at all.", priors.presence),
    "cluster": ("Clusters", "Each observation's likeliest cluster.", priors.clusters),
    "neighbours": ("Neighbours", "Smaller steps share more information.", priors.neighbours),
    "residuals": ("Residuals", "No mixture explains the large ones.", fields.residuals),
    "unexplained": ("Unexplained", "Where the library lacks a material.", priors.unexplained),
    "simplex": ("Simplex", "A vertex is well placed if observations are near it.", fields.simplex),
    "scree": (
        "Principal components",
        "The simplex should hold those that stand out.",
        checks.scree,
    ),
    "convergence": ("Convergence", "The fit stops under the dashed line.", checks.convergence),
}
_OF_THE_FIT = ("neighbours", "simplex", "scree", "convergence")  # and not of each input
_CHOICES = ("alpha", "n_vertices", "smoothing", "known_proportions", "prior", "n_clusters")
NAMES = ("vertices", *_FIGURES, "check", *(f"choice_{option}" for option in _CHOICES))


def pictures(fit: Fit, data: Any = None) -> Iterator[Picture]:
    if isinstance(data, dict):
        data = open_inputs(data, None, None, None, fit.settings["mixing"] == "linear")[0].array
    png = render(lambda: curves.vertices(fit, data))
    yield Picture("vertices", "Vertices", "The pure shapes that the data are mixed from.", png)
    optional = {name: name in fit._maps for name in ("presence", "cluster", "unexplained")}
    optional |= {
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
    if data is not None:
        caption = "Where the two differ, the model is an approximation, and so are its intervals."
        png = render(lambda: checks.predictive_check(fit, _some_rows(fit, data)))
        yield Picture("check", "Predictive check", caption, png)
    for option, table in fit.selection.items():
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


def page(fit: Fit, shown: list[Picture], title: str, origin: Mapping[str, Any]) -> str:
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        _list(fit._headlines() + fit.notes),
        "<h2>Warnings</h2>",
        _list(fit.warnings, "warnings") if fit.warnings else "<p>None.</p>",
    ]
    for picture in shown:
        parts += [f"<h2>{escape(picture.title)}</h2><p>{picture.caption}</p>"]
        parts += [_image(picture.png, picture.title)]
    settings = {name: value for name, value in fit.settings.items() if value not in (None, [])}
    parts += ["<h2>Settings</h2>", _table({**origin, **settings})]
    parts += ["<h2>Versions</h2>", _table(fit._account.versions), "</html>"]
    return "\n".join(parts)


def write_report(fit: Fit, path: str | os.PathLike, data: Any = None) -> None:
    """Write the figures, warnings and settings as one HTML file. `data` adds the observations."""
    with replacing(path) as scratch:
        scratch.write_text(page(fit, list(pictures(fit, data)), "Unmixing report", {}), "utf-8")
