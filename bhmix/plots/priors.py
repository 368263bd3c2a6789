"""What the sparse prior, the clusters, the neighbours and a library add."""

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from bhmix.compute.rows import evenly
from bhmix.models.neighbours import LADDER
from bhmix.plots import fields
from bhmix.plots.style import colour, legend, literals, panels
from bhmix.results.fit import Fit


def _with(result: Fit | xr.Dataset, field: str, option: str) -> xr.Dataset:
    if field not in (maps := fields.maps_of(result)):
        raise ValueError(f"These maps have no {field!r}. Fit with {option}.")
    return maps


def presence(result: Fit | xr.Dataset) -> Figure:
    """The probability that each vertex is there at all."""
    maps = _with(result, "presence", "prior='sparse'")
    if fields.is_image(maps):
        return fields.images(maps["presence"], "probability of presence", "viridis", 1)
    return fields.bars(maps, "presence", "presence", stacked=False)


def clusters(result: Fit | xr.Dataset) -> Figure:
    """The observations in the simplex by their likeliest cluster, and an image's map of those."""
    maps = _with(result, "cluster", "prior='mixture'")
    labels, is_image = maps["cluster"].values, fields.is_image(maps)
    colours = [colour(k) for k in range(int(np.nanmax(labels, initial=0)) + 1)]
    figure, axes = panels(1 + is_image, (4.6, 4.2))
    fields.scatter_in_simplex(axes[0], maps, colours)
    if is_image:
        step = -(-max(labels.shape) // fields.MOST_PIXELS)
        style = {"vmin": -0.5, "vmax": len(colours) - 0.5, "interpolation": "nearest"}
        axes[1].imshow(labels[::step, ::step], cmap=ListedColormap(colours), **style)
        axes[1].set_axis_off()
    legend(figure, [Patch(color=c) for c in colours], [f"cluster {k}" for k in range(len(colours))])
    return figure


def neighbours(fit: Fit) -> Figure:
    """The learned law of the step between neighbours, beside that between any two observations."""
    if (law := fit._model.neighbours) is None:
        raise ValueError("This fit has no neighbours. Fit with spatial=True.")
    figure, (axis,) = panels(1, (5.6, 3.2))
    laws = [shares + (1 - shares.sum()) * law.strangers for shares in law.shares]
    dims = fit._maps["residual"].dims
    names = [
        f"neighbours along {d}" for d in (dims if len(dims) == len(laws) else range(len(laws)))
    ]
    for j, (shares, name) in enumerate(
        zip([*laws, law.strangers], [*names, "any two"], strict=True)
    ):
        shade = colour(j) if j < len(laws) else "0.5"
        axis.step(LADDER[::-1] ** 0.5, shares[::-1].cumsum(), where="post", color=shade, label=name)
    axis.set(
        xscale="log", xlabel="sd of the step in a proportion", ylabel="share with at most that"
    )
    axis.legend(frameon=False)
    return figure


def unexplained(result: Fit | xr.Dataset) -> Figure:
    """The observations that the fit cannot explain: a map, or the residuals with those marked."""
    maps = _with(result, "unexplained", "this version")
    if fields.is_image(maps):
        return fields.images(maps["unexplained"], "unexplained", "cividis", 1)
    figure, (axis,) = panels(1, (8.5, 3.4))
    residual = maps["residual"].values.ravel()
    odd, some = np.flatnonzero(maps["unexplained"].values.ravel() > 0), evenly(len(residual), 5000)
    axis.plot(np.arange(len(residual))[some], residual[some], ".", color="0.6", markersize=4)
    axis.plot(odd, residual[odd], "o", color="crimson", markersize=5)
    worst = odd[np.argsort(-residual[odd])[:8]]
    for place, name in zip(worst, literals(fields.sample_names(maps)[worst], 20), strict=True):
        axis.annotate(
            name, (place, residual[place]), (5, 3), textcoords="offset points", fontsize=8
        )
    axis.set(xlabel="samples, in the table's order", ylabel="residual (rms)")
    axis.margins(0.08)
    return figure
