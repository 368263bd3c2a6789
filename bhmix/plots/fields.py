"""A value for each observation: maps for images, bars for tables, and the simplex."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bhmix.compute.rows import evenly
from bhmix.plots.style import colour, legend, literal, literals, panels
from bhmix.results.fit import Fit

MOST_PIXELS = 700  # along a side
_MOST_NAMED = 80  # samples whose names fit along an axis
_MOST_BARS = 1000  # about a figure's pixels
_MOST_POINTS = 6000  # more would be a solid cloud


def maps_of(result: Fit | xr.Dataset) -> xr.Dataset:
    return result._maps if isinstance(result, Fit) else result


def is_image(maps: xr.Dataset) -> bool:
    return maps["residual"].ndim == 2 and min(maps["residual"].shape) > 1


def sample_names(maps: xr.Dataset) -> np.ndarray:
    """As text, for the flattened observations."""
    dims = maps["residual"].dims
    has_names = len(dims) == 1 and dims[0] in maps.coords
    return (maps[dims[0]].values if has_names else np.arange(maps["residual"].size)).astype(str)


def images(field: xr.DataArray, label: str, cmap: str, top: float | None = None) -> Figure:
    step = -(-max(field.shape[:2]) // MOST_PIXELS)
    values = np.atleast_3d(field[::step, ::step].values)
    if top is None:
        top = float(np.nanquantile(values, 0.99)) if np.isfinite(values).any() else 1.0
    aspect = np.clip(values.shape[0] / values.shape[1], 0.4, 1.8)
    width = 3.0 if "vertex" in field.dims else 4.6
    figure, axes = panels(values.shape[2], (width, 2.8 * aspect + 0.3))
    for j, axis in enumerate(axes):
        image = axis.imshow(values[:, :, j], cmap=cmap, vmin=0, vmax=top, interpolation="nearest")
        axis.set(xticks=[], yticks=[], facecolor="0.85")
        axis.spines[:].set_visible(False)
        if "vertex" in field.dims:
            axis.set_title(literals(field["vertex"].values)[j], color=colour(j))
    figure.colorbar(image, ax=axes, label=label, shrink=0.85)
    return figure


def bars(maps: xr.Dataset, name: str, label: str, stacked: bool) -> Figure:
    """Rows keep their order while they can be named. More of them are sorted by their mixture."""
    p = maps["proportion"].values.reshape(-1, maps.sizes["vertex"])
    values = np.nan_to_num(maps[name].values.reshape(len(p), -1))
    named = len(p) <= _MOST_NAMED
    order = np.arange(len(p))
    if not named:
        order, is_kept = np.argsort(p @ np.arange(p.shape[1])), np.zeros(len(p), bool)
        is_kept[evenly(len(p), _MOST_BARS)] = True
        if not stacked:  # the largest are what one looks for
            is_kept[np.argsort(values[order].max(axis=1))[-20:]] = True
        order = order[is_kept]
    count = 1 if stacked else values.shape[1]
    size = (8.5 / count if count > 1 or stacked else 6, 1.2 + 0.17 * len(p) if named else 4.5)
    figure, axes = panels(count, (max(size[0], 1.6), size[1]), columns=8, sharex=True, sharey=True)
    place, left, handles = np.arange(len(order)), np.zeros(len(order)), []
    for j, column in enumerate(values[order].T):
        axis, fill = axes[0 if stacked else j], colour(j) if "vertex" in maps[name].dims else "0.4"
        if named:
            handles.append(axis.barh(place, column, left=left, color=fill))
        else:
            handles.append(
                axis.fill_betweenx(place, left, left + column, step="mid", color=fill, linewidth=0)
            )
        if stacked:
            left = left + column
        axis.set(xlabel=label, ylim=(len(order) - 0.5, -0.5))
    dims = maps["residual"].dims
    if named and len(dims) == 1:
        axes[0].set_yticks(place, literals(maps[dims[0]].values), fontsize=8)
    else:
        axes[0].set(yticks=[], ylabel="" if named else "observations, sorted by their mixture")
    axes[0].set_xlim(0, 1 if stacked else None)
    if "vertex" in maps[name].dims:
        legend(figure, handles, maps["vertex"].values)
    return figure


def proportions(result: Fit | xr.Dataset) -> Figure:
    """Posterior mean proportions of a fit, or of what `Fit.infer` returned."""
    maps = maps_of(result)
    if is_image(maps):
        return images(maps["proportion"], "proportion", "viridis", 1)
    return bars(maps, "proportion", "proportion", stacked=True)


def uncertainty(result: Fit | xr.Dataset) -> Figure:
    """Posterior standard deviations of the proportions."""
    maps = maps_of(result)
    if is_image(maps):
        return images(maps["sd"], "posterior sd", "magma")
    return bars(maps, "sd", "posterior sd", stacked=False)


def residuals(result: Fit | xr.Dataset) -> Figure:
    """How far each observation is from its mixture."""
    maps = maps_of(result)
    if is_image(maps):
        return images(maps["residual"], "residual (rms)", "cividis")
    return bars(maps, "residual", "residual (rms)", stacked=False)


def _corners(axis: Any, positions: np.ndarray, names: Any) -> None:
    for j, position in enumerate(positions):
        for other in positions[:j]:
            axis.plot(*np.array([position, other]).T, color="0.7", linewidth=0.7, zorder=0)
        axis.plot(*position, "o", color=colour(j))
        above = position[1] >= positions[:, 1].mean()
        axis.annotate(
            literals(names, 24)[j],
            position,
            (0, 7 if above else -15),
            textcoords="offset points",
            ha="center",
            color=colour(j),
        )


def scatter_in_simplex(axis: Any, maps: xr.Dataset, by_cluster: list[Any] | None = None) -> None:
    names, p = maps["vertex"].values, maps["proportion"].values.reshape(-1, maps.sizes["vertex"])
    rows = np.random.default_rng(0).choice(len(p), min(len(p), 20 * _MOST_POINTS), replace=False)
    rows = rows[~np.isnan(p[rows, 0])][:_MOST_POINTS]
    angles = 2 * np.pi * np.arange(len(names)) / len(names)
    positions, few = np.column_stack([np.sin(angles), np.cos(angles)]), len(rows) < 400
    shades = by_cluster and [by_cluster[int(k)] for k in maps["cluster"].values.ravel()[rows]]
    style = {"s": 14 if few else 4, "alpha": 0.7 if few else 0.25, "linewidths": 0}
    axis.scatter(*(p[rows] @ positions).T, color=shades or "0.2", **style)
    _corners(axis, positions, names)
    axis.set_aspect("equal", "datalim")
    axis.margins(0.14)
    axis.set_axis_off()


def simplex(result: Fit | xr.Dataset) -> Figure:
    """The observations among the vertices. Past 3 vertices, the picture is a projection."""
    maps = maps_of(result)
    if maps.sizes["vertex"] > 2:
        figure, (axis,) = panels(1, (5.2, 4.8))
        scatter_in_simplex(axis, maps)
        return figure
    figure, (axis,) = panels(1, (6, 3))
    second = maps["proportion"].values[..., 1]
    axis.hist(second[~np.isnan(second)], np.linspace(0, 1, 31), color="0.4")
    axis.set(xlabel=f"proportion of {literal(maps['vertex'].values[1])}", ylabel="observations")
    return figure
