"""The paper's simulation studies A, B and C. An interrupted run resumes where it stopped."""

import argparse
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import RESULTS, journalled, show, unmix

from bhmix import Params, baselines, metrics, simulate, space

STUDIES = {
    "A": ("noise", (0.0001, 0.001, 0.01, 0.05, 0.1, 0.2, 0.5)),
    "B": ("mean", (0.0, 0.5, 1.0, 2.0)),
    "C": ("m", (3, 5, 8)),
}
BASE = {"mixture": "Bayes Hilbert", "noise": 0.01, "mean": 0.0, "m": 3}
METHODS = ("paper", "default", "N-FINDR", "VCA", "floor")


def floor(truth: simulate.Simulation) -> np.ndarray:
    """The vertices that regression on the true proportions gives."""
    grid = truth.data["band"].values
    curves = np.linalg.lstsq(truth.proportions.values, space.clr(truth.data, grid), rcond=None)[0]
    return space.clr_inverse(curves, grid)


def readings(seed: int) -> list[dict[str, Any]]:
    """The paper's method under other readings of its text, in the studies' base setting."""
    truth = simulate.mixtures(3, seed=seed)
    components = space.sfpca(truth.data, truth.data["band"].values).truncate(3)
    scaled = components.expand(np.diag(components.variances[:3] ** 0.5))
    probe = unmix(truth.data, 3, method="paper", max_iterations=1)
    k, uniform = len(probe.params.vertices), np.ones(truth.data.sizes["band"])
    unit = np.eye(k, 3) + probe.coefficients([uniform]).values.T
    options: dict[str, dict[str, Any]] = {
        "as built": {},
        "Σ_e starts at the next eigenvalue": {
            "start": Params(unit, components.variances[3] * np.eye(k), np.zeros(2), np.eye(2))
        },
        "start at the data's centre and scale": {
            "start": space.clr_inverse(scaled, components.grid)
        },
        "one batch for each iteration": {"batch_per": "iteration"},
        "all observations in each batch": {"batch_fraction": 1},
    }
    fits = {
        name: unmix(truth.data, 3, seed=seed, method="paper", **option)
        for name, option in options.items()
    }
    return [
        {
            "reading": name,
            "error": metrics.vertex_error(truth.vertices, fit.vertices),
            "iterations": fit.history.sizes["iteration"],
        }
        for name, fit in fits.items()
    ]


def replicate(mixture: str, noise: float, mean: float, m: int, seed: int) -> list[dict[str, Any]]:
    ilr_mean = np.append(np.zeros(m - 2), mean)
    truth = simulate.mixtures(
        m, noise=noise, ilr_mean=ilr_mean, alpha=float(mixture == "linear"), seed=seed
    )
    data, grid = truth.data, truth.data["band"].values
    fits = {
        "paper": unmix(data, m, seed=seed, method="paper"),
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
    parser.add_argument("--replicates", type=int, default=20)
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
            for method in ("paper", "default"):
                own = rows[rows.method == method].groupby(factor)
                table[f"{method}, unconverged"] = own.unconverged.sum()
            show(f"Study {study}, {mixture} mixtures: median (interquartile range)", table)
            draw(grid[row, column], rows, factor, f"{study}: {mixture} mixtures")
            grid[row, 0].set_ylabel("vertex error")
    grid[1, 2].set_axis_off()
    grid[1, 2].legend(*grid[0, 0].get_legend_handles_labels(), loc="center", frameon=False)
    figure.savefig(arguments.output / "studies.png", dpi=90)
    seeds = ({"seed": seed} for seed in range(min(arguments.replicates, 20)))
    rows = journalled(arguments.output / "readings.jsonl", seeds, readings)
    show("Readings of the paper: medians", rows.drop(columns="seed").groupby("reading").median())


if __name__ == "__main__":
    main()
