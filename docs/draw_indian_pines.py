"""Draw the picture at the top of the README."""

from pathlib import Path

import matplotlib.pyplot as plt

import bhmix
from bhmix.plots.style import colour

if __name__ == "__main__":
    fit = bhmix.unmix(bhmix.datasets.indian_pines(), 4)
    grid = fit._model.encoder.components.grid
    figure, axes = plt.subplots(
        3, 4, figsize=(9.6, 6.3), height_ratios=[0.7, 1, 1], layout="constrained"
    )
    for j, (curve, *maps) in enumerate(axes.T):
        for run in grid.runs():
            curve.plot(grid.points[run], fit.vertices.values[:, run].T, color="0.85", linewidth=0.8)
            curve.plot(grid.points[run], fit.vertices.values[j, run], color=colour(j))
        curve.set(yticks=[], xticks=[500, 1500, 2500], ylim=0)
        curve.set_xticklabels(["500", "1500", "2500 nm"])
        curve.spines[["top", "right", "left"]].set_visible(False)
        for axis, field, cmap, top in zip(
            maps, ["proportion", "sd"], ["viridis", "magma"], [1, 0.25], strict=True
        ):
            axis.imshow(
                fit.maps[field][..., j], cmap=cmap, vmin=0, vmax=top, interpolation="nearest"
            )
            axis.set(xticks=[], yticks=[])
    for row, label in zip(axes, ["vertex", "proportion", "uncertainty (sd)"], strict=True):
        row[0].set_ylabel(label, fontsize="large")
        if row[0].images:
            figure.colorbar(row[0].images[0], ax=row, shrink=0.85, pad=0.015)
    figure.savefig(Path(__file__).with_name("indian-pines.png"), dpi=90)
