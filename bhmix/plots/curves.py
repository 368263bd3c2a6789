"""The vertices, with their bands, over the data."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bhmix.plots.style import colour, legend, literal, literals, panels
from bhmix.prepare.later_data import open_for
from bhmix.results.fit import Fit

_MOST_CURVES = 150  # more would be a solid band
_MOST_NAMES = 25  # along the axis


def _some_curves(fit: Fit, data: Any) -> np.ndarray:
    encoder, (source, _) = fit._model.encoder, open_for(fit._model, data)
    _, rows = encoder.usable_rows(source.some_rows(_MOST_CURVES))
    return encoder.mixing.comparable(rows[:_MOST_CURVES])


def vertices(fit: Fit, data: Any = None, level: float = 0.9) -> Figure:
    """The vertices with their `level` bands, over some of the observations in `data`."""
    figure, (axis,) = panels(1, (9, 4.2))
    grid, curves, bands = fit._model.encoder.components.grid, fit.vertices, fit.vertex_bands(level)
    observed = None if data is None else _some_curves(fit, data)
    label = fit._model.encoder.mixing.quantity
    are_tracers = fit._model.bands.are_named and len(grid) <= _MOST_NAMES
    if are_tracers and not fit._model.encoder.mixing.is_closed:
        size = abs(curves).max("vertex").values  # since tracers share no unit
        size = np.where(size > 0, size, 1)
        curves, label = curves.copy(data=curves.values / size), "over the band's largest vertex"
        bands = bands / xr.DataArray(size, dims="band")
        observed = None if observed is None else observed / size
    handles: list[Any] = []
    for run in grid.runs():
        x, marker = grid.points[run], "." if len(run) == 1 else ""
        if observed is not None and len(observed):
            axis.plot(x, observed[:, run].T, color="0.6", linewidth=0.4, alpha=0.35, zorder=0)
        handles = []
        for j, curve in enumerate(curves.values):
            limits = bands["lower"].values[j, run], bands["upper"].values[j, run]
            axis.fill_between(x, *limits, color=colour(j), alpha=0.25, linewidth=0)
            handles += axis.plot(x, curve[run], color=colour(j), linewidth=1.6, marker=marker)
    units = curves["band"].attrs.get("units")
    axis.set(
        xscale=grid.scale, xlabel=literal(units or ("" if are_tracers else "grid")), ylabel=label
    )
    axis.set_ylim(1.3 * min(float(curves.min()), 0), 1.3 * max(float(curves.max()), 0))
    if "band_name" in curves.coords and len(grid) <= _MOST_NAMES and not units:
        axis.set_xticks(grid.points, literals(curves["band_name"].values), rotation=45, ha="right")
    axis.set_title(f"Vertices, with {level:.0%} bands", loc="left")
    legend(figure, handles, curves["vertex"].values)
    return figure
