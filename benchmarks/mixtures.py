"""Blind fits: warnings on real and on simulated mixtures, and small targets beside grass."""

import argparse
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import RESULTS, show, unmix
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.cross_decomposition import PLSRegression
from textbook import on_simplex as fcls

import bhmix
from bhmix import baselines, metrics, simulate

SETS = ("sugars", "tissues", "liquids", "powders")
ROUNDING = 0.005  # of the recipes
SEEDS = range(3)
HYSU_AREAS = {"All": 29.2, "Large": 18.37}  # of each target material, in pixels


class Mixtures(NamedTuple):
    data: np.ndarray
    grid: np.ndarray
    fractions: np.ndarray
    baseline: int | None

    def fit(self, **options) -> bhmix.Fit:
        return unmix(self.data, 3, self.grid, mixing="linear", baseline=self.baseline, **options)


def load(folder: Path, name: str) -> Mixtures:
    with np.load(folder / "measured" / f"{name}.npz") as file:
        arrays = (file[key].astype(float) for key in ("data", "grid", "fractions"))
        return Mixtures(*arrays, 0 if name == "liquids" else None)


def matched(true: np.ndarray, found: np.ndarray) -> np.ndarray:
    return linear_sum_assignment(cdist(true.T, found.T, "sqeuclidean"))[1]


def inside(true: np.ndarray, maps) -> np.ndarray:
    return (maps["lower"].values - ROUNDING <= true) & (true <= maps["upper"].values + ROUNDING)


def model_warnings(fit: bhmix.Fit) -> list[str]:
    return [w for w in fit.warnings if "did not converge" not in w and "mix badly" not in w]


def recipe_numbers(fractions: np.ndarray) -> np.ndarray:
    return np.unique(fractions.round(6), axis=0, return_inverse=True)[1].ravel()


def split(fractions: np.ndarray, seed: int) -> np.ndarray:
    """The observations of a random third of the recipes, drawn until they span the simplex."""
    numbers, rng = recipe_numbers(fractions), np.random.default_rng(seed)
    count = numbers.max() + 1
    while True:
        known = np.isin(numbers, rng.choice(count, round(count / 3), replace=False))
        if np.linalg.svd(np.unique(fractions[known], axis=0), compute_uv=False)[-1] > 0.1:
            return known


def pls(values: np.ndarray, fractions: np.ndarray, known: np.ndarray) -> np.ndarray:
    """With the rank that does best when one recipe at a time is left out."""
    left, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    values = left * sizes  # a rotation, which PLS does not see
    x, y, numbers = values[known], fractions[known], recipe_numbers(fractions[known])
    folds = [numbers == number for number in np.unique(numbers)]

    def error(rank: int) -> float:
        fits = ((PLSRegression(rank, scale=False).fit(x[~out], y[~out]), out) for out in folds)
        return sum(((fit.predict(x[out]) - y[out]) ** 2).sum() for fit, out in fits)

    ranks = range(1, min(16, min((~out).sum() for out in folds)))
    return PLSRegression(min(ranks, key=error), scale=False).fit(x, y).predict(values)


def calibrated(mixtures: Mixtures, known: np.ndarray) -> bhmix.Fit:
    return mixtures.fit(known_proportions=np.where(known[:, None], mixtures.fractions, np.nan))


def warnings(folder: Path) -> pd.DataFrame:
    rows = []
    for name in SETS:
        data, grid, true, baseline = load(folder, name)
        calls = [{}, {"alpha": "auto"}, {"mixing": "linear"}]
        for options in calls + [{"mixing": "linear", "baseline": 0}] * (baseline == 0):
            fits, found = [unmix(data, 3, grid, seed, **options) for seed in SEEDS], []
            for fit in fits:
                maps = fit.maps.isel(vertex=matched(true, fit.proportions.values))
                found.append(
                    [metrics.proportion_rmse(true, maps["proportion"]), inside(true, maps).mean()]
                )
            warned = np.array([bool(model_warnings(fit)) for fit in fits])
            silent = int((~warned & (np.array(found)[:, 1] < 0.75)).sum())
            first = "".join(model_warnings(fits[0])[-1:])
            rows.append(
                [name, str(options), *np.median(found, axis=0), warned.sum(), silent, first[:150]]
            )
    columns = ["set", "call", "RMSE", "coverage", "warned of 3", "silent failures", "says"]
    return pd.DataFrame(rows, columns=columns)


def simulated(folder: Path) -> pd.DataFrame:
    """Data from the model, which should raise no warning. It needs no files."""
    rows = []
    for n in (30, 100, 500):
        for seed in range(20):
            truth, rng = simulate.mixtures(3, n, seed=seed), np.random.default_rng(seed)
            vertices = truth.vertices.values * rng.uniform(0.5, 2, (3, 1))
            p = rng.dirichlet(np.full(3, (0.3, 1.0)[seed % 2]), n)
            values = rng.normal(1, (0.0, 0.15)[seed // 2 % 2], (n, 1)) * (p @ vertices)
            values += rng.normal(0, 10 ** rng.uniform(-2.5, -1), values.shape)
            fits = {
                "shape": (unmix(truth.data, 3), truth.proportions.values),
                "linear": (unmix(values, 3, mixing="linear"), p),
            }
            for mixing, (fit, true) in fits.items():
                maps = fit.maps.isel(vertex=matched(true, fit.proportions.values))
                held = (maps["lower"].values <= true) & (true <= maps["upper"].values)
                rows.append([mixing, n, bool(model_warnings(fit)), not fit.converged, held.mean()])
    table = pd.DataFrame(rows, columns=["mixing", "n", "warned of 20", "unconverged", "coverage"])
    return table.groupby(["mixing", "n"]).agg(
        {"warned of 20": "sum", "unconverged": "sum", "coverage": "mean"}
    )


def hysu(folder: Path) -> pd.DataFrame:
    true, rows = np.loadtxt(folder / "hysu/DLR_HySU_SVC_ASCII.txt", skiprows=8)[:, 1:].T, []
    for name, area in HYSU_AREAS.items():
        pixels = bhmix.read(folder / f"hysu/{name}.hdr")
        flat = pixels.values.reshape(-1, pixels.sizes["band"]).astype(float)
        for seed in SEEDS:
            corners = baselines.nfindr(flat, 6, seed=seed, space="raw").vertices.values
            results = {"N-FINDR and FCLS": (corners, fcls(flat, corners))}
            for options in ({"alpha": "auto"}, {"mixing": "linear"}):
                fit = unmix(pixels, 6, seed=seed, **options)
                results[str(options)] = fit.vertices.values, fit.proportions.values.reshape(-1, 6)
            for method, (vertices, p) in results.items():
                areas = p.sum(axis=0)[metrics.match_vertices(true, vertices, by="angle")][:5]
                rows.append(
                    [
                        name,
                        method,
                        metrics.spectral_angle(true, vertices),
                        np.abs(areas / area - 1).mean(),
                    ]
                )
    table = pd.DataFrame(rows, columns=["scene", "method", "SAD", "error of the areas"])
    return table.groupby(["scene", "method"], sort=False).median()


def picture(folder: Path) -> None:
    figure, axes = plt.subplots(
        2, 4, figsize=(11, 5.9), sharex=True, sharey=True, layout="constrained"
    )
    for column, name in zip(axes.T, SETS, strict=True):
        mixtures = load(folder, name)
        true, known = mixtures.fractions, split(mixtures.fractions, 0)
        fit = mixtures.fit()
        panels = {
            "blind" + ", warned" * bool(model_warnings(fit)): (
                true,
                fit.maps.isel(vertex=matched(true, fit.proportions.values)),
            ),
            "a third known": (true[~known], calibrated(mixtures, known).maps.isel(sample=~known)),
        }
        for axis, (title, (x, maps)) in zip(column, panels.items(), strict=True):
            axis.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
            for j, colour in enumerate(("#0072B2", "#D55E00", "#009E73")):
                part = maps.isel(vertex=j)
                axis.vlines(x[:, j], part["lower"], part["upper"], color=colour, alpha=0.25)
                axis.plot(x[:, j], part["proportion"], ".", color=colour, markersize=4)
            axis.set_title(f"{name}: {title}", fontsize="medium")
    figure.supxlabel("true proportion", fontsize="medium")
    figure.supylabel("found, with its 90% interval", fontsize="medium")
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "mixtures.png", dpi=90)


PARTS = {part.__name__: part for part in (warnings, simulated, hysu, picture)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with measured/ and hysu/")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    for title in arguments.only:
        if (result := PARTS[title](arguments.data)) is not None:
            show(title, result)
