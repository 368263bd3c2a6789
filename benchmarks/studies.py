"""The paper's simulation studies A, B and C. An interrupted run resumes where it stopped."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import RESULTS, journalled, show, unmix

from bhmix import baselines, metrics, simulate, space

STUDIES = {
    "A": ("noise", (0.01, 0.05, 0.1, 0.2, 0.5)),
    "B": ("mean", (0.0, 0.5, 1.0, 2.0)),
    "C": ("m", (3, 5, 8)),
}
BASE = {"mixture": "Bayes Hilbert", "noise": 0.01, "mean": 0.0, "m": 3}
METHODS = ("paper", "paper, scaled start", "default", "N-FINDR", "VCA", "floor")


def floor(truth: simulate.Simulation) -> np.ndarray:
    """The vertices that regression on the true proportions gives."""
    grid = truth.data["band"].values
    curves = np.linalg.lstsq(truth.proportions.values, space.clr(truth.data, grid), rcond=None)[0]
    return space.clr_inverse(curves, grid)


def scaled_start(truth: simulate.Simulation, m: int) -> np.ndarray:
    """Another reading of the paper's start: components at the data's own centre and scale."""
    components = space.sfpca(truth.data, truth.data["band"].values).truncate(m)
    return space.clr_inverse(
        components.expand(np.diag(components.variances[:m] ** 0.5)), components.grid
    )


def replicate(mixture: str, noise: float, mean: float, m: int, seed: int) -> list[dict[str, Any]]:
    ilr_mean = np.append(np.zeros(m - 2), mean)
    truth = simulate.mixtures(
        m, noise=noise, ilr_mean=ilr_mean, alpha=float(mixture == "linear"), seed=seed
    )
    data, grid = truth.data, truth.data["band"].values
    fits = {
        "paper": unmix(data, m, seed=seed, method="paper"),
        "paper, scaled start": unmix(
            data, m, seed=seed, method="paper", start=scaled_start(truth, m)
        ),
        "default": unmix(data, m, seed=seed),
    }
    vertices = {name: fit.vertices.values for name, fit in fits.items()} | {
        "N-FINDR": baselines.nfindr(data, m, seed=seed, space="clr").vertices.values,
        "VCA": baselines.vca(data, m, seed=seed, space="clr").vertices.values,
        "floor": floor(truth),
    }
    return [
        {
            "method": name,
            "error": metrics.vertex_error(truth.vertices, found, grid),
            "l2": metrics.l2_error(truth.vertices, found, grid),
            "unconverged": name in fits and not fits[name].converged,
            "iterations": fits[name].history.sizes["iteration"] if name in fits else 0,
        }
        for name, found in vertices.items()
    ]


def summarise(values: pd.Series) -> str:
    return f"{values.median():.3f} ({values.quantile(0.75) - values.quantile(0.25):.3f})"


def draw(axis: Any, rows: pd.DataFrame, factor: str, title: str) -> None:
    for method in METHODS:
        quartiles = (
            rows[rows.method == method].groupby(factor).error.quantile([0.25, 0.5, 0.75]).unstack()
        )
        (line,) = axis.plot(
            quartiles.index,
            quartiles[0.5],
            "o--" if method == "floor" else "o-",
            label=method,
            markersize=3,
        )
        axis.fill_between(
            quartiles.index,
            quartiles[0.25],
            quartiles[0.75],
            color=line.get_color(),
            alpha=0.15,
            linewidth=0,
        )
    axis.set(
        yscale="log", xlabel=factor, title=title, xscale="log" if factor == "noise" else "linear"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("-o", "--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    figure, grid = plt.subplots(2, 3, figsize=(11, 6.5), sharey=True, layout="constrained")
    for column, (study, (factor, levels)) in enumerate(STUDIES.items()):
        for row, mixture in enumerate(["Bayes Hilbert", "linear"][: 1 if study == "C" else 2]):
            seeds = range(arguments.replicates)
            jobs = (
                BASE | {"mixture": mixture, factor: level, "seed": s}
                for level in levels
                for s in seeds
            )
            rows = journalled(arguments.output / "studies.jsonl", jobs, replicate)
            table = rows.pivot_table("error", factor, "method", summarise)[list(METHODS)]
            table["paper, L² error"] = (
                rows[rows.method == "paper"].groupby(factor).l2.agg(summarise)
            )
            table["unconverged"] = rows.groupby(factor).unconverged.sum()
            show(f"Study {study}, {mixture} mixtures: median (interquartile range)", table)
            draw(grid[row, column], rows, factor, f"{study}: {mixture} mixtures")
            grid[row, 0].set_ylabel("vertex error")
    grid[1, 2].set_axis_off()
    grid[1, 2].legend(*grid[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(arguments.output / "studies.png", dpi=90)


if __name__ == "__main__":
    main()
