"""What a notebook shows of a fit: a summary, a short table and a sketch, as plain HTML."""

from html import escape

import numpy as np
import xarray as xr

from bhmix.space.grid import Grid

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
_WIDTH, _HEIGHT = 640, 200
_MOST_POINTS = 1500  # of a curve


def _path(x: np.ndarray, y: np.ndarray, runs: list[np.ndarray]) -> str:
    step = -(-len(x) // _MOST_POINTS)
    return " ".join("M" + " ".join(f"{x[i]:.1f},{y[i]:.1f}" for i in run[::step]) for run in runs)


def _table(maps: xr.Dataset) -> str:
    dims, p = maps["residual"].dims, maps["proportion"]
    columns = p["vertex"].values, p.mean(dims), p.max(dims), maps["sd"].mean(dims)
    rows = (
        f'<tr><th><span style="color: {COLOURS[j % len(COLOURS)]}">━</span> {escape(str(name))}'
        + "".join(f"<td>{float(number):.3f}</td>" for number in numbers)
        for j, (name, *numbers) in enumerate(zip(*columns, strict=True))
    )
    return f"<table><tr><th>vertex<th>mean proportion<th>largest<th>mean sd{''.join(rows)}</table>"


def html(summary: str, vertices: xr.DataArray, maps: xr.Dataset, grid: Grid) -> str:
    values, runs = vertices.values, grid.runs()
    x = np.interp(grid.axis, (grid.axis.min(), grid.axis.max()), (0, _WIDTH))
    heights = np.interp(values, (min(values.min(), 0), values.max()), (_HEIGHT - 2, 2))
    paths = [
        f'<path d="{_path(x, y, runs)}" stroke="{COLOURS[j % len(COLOURS)]}"/>'
        for j, y in enumerate(heights)
    ]
    units = escape(vertices["band"].attrs.get("units", ""))
    return (
        f'<div><pre style="white-space: pre-wrap">{escape(summary)}</pre>{_table(maps)}'
        f'<svg role="img" aria-label="Vertices" viewBox="0 0 {_WIDTH} {_HEIGHT}" fill="none" '
        f'stroke-width="1.5" style="max-width: {_WIDTH}px">{"".join(paths)}</svg>'
        f"<p>The vertices, from {grid.points.min():g} to {grid.points.max():g} {units}</p>"
        "</div>"
    )
