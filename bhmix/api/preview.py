"""What a notebook shows of a fit: its summary and a sketch of the vertices, as plain HTML."""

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


def html(summary: str, vertices: xr.DataArray, grid: Grid) -> str:
    values, runs = vertices.values, grid.runs()
    x = np.interp(grid.axis, (grid.axis.min(), grid.axis.max()), (0, _WIDTH))
    heights = np.interp(values, (min(values.min(), 0), values.max()), (_HEIGHT - 2, 2))
    paths, names = [], []
    for j, (name, y) in enumerate(zip(vertices["vertex"].values, heights, strict=True)):
        colour = COLOURS[j % len(COLOURS)]
        paths.append(f'<path d="{_path(x, y, runs)}" stroke="{colour}"/>')
        names.append(f'<span style="color: {colour}">━</span> {escape(str(name))}')
    units = escape(vertices["band"].attrs.get("units", ""))
    return (
        f'<div><pre style="white-space: pre-wrap">{escape(summary)}</pre>'
        f'<svg role="img" aria-label="Vertices" viewBox="0 0 {_WIDTH} {_HEIGHT}" fill="none" '
        f'stroke-width="1.5" style="max-width: {_WIDTH}px">{"".join(paths)}</svg>'
        f"<p>{' '.join(names)}, from {grid.points.min():g} to {grid.points.max():g} {units}</p>"
        "</div>"
    )
