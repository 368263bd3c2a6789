"""The fits that the ablation repeats: measured mixtures, scenes and simulations."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import measured
import numpy as np
import pandas as pd
import scene_data
from common import unmix
from mixtures import inside, matched
from scipy import stats

import bhmix
from bhmix import metrics, simulate

SEEDS = range(3)
AXIS = np.linspace(0, 1, 40)


class Trial(NamedTuple):
    data: Any
    options: dict[str, Any]
    judge: Callable[[bhmix.Fit], tuple[float, float]]  # the error, and the coverage or NaN


Tasks = Iterator[tuple[str, list[Trial]]]


def by_proportions(data: Any, true: np.ndarray, scored: Any = slice(None), **options: Any) -> Trial:
    def judge(fit: bhmix.Fit) -> tuple[float, float]:
        maps, wanted = fit.maps.isel(sample=scored), true[scored]
        if "n_vertices" in options:
            maps = maps.isel(vertex=matched(wanted, maps["proportion"].values))
        error = metrics.proportion_rmse(wanted, maps["proportion"].values)
        return max(error, measured.FINEST), inside(wanted, maps).mean()

    return Trial(data, {"mixing": "linear"} | options, judge)


def by_angle(data: Any, true: np.ndarray, **options: Any) -> Trial:
    def judge(fit: bhmix.Fit) -> tuple[float, float]:
        return metrics.spectral_angle(true, fit.vertices.values), np.nan

    return Trial(data, {"n_vertices": len(true)} | options, judge)


def measured_mixtures(folder: Path) -> Tasks:
    for group, build in measured.GROUPS.items():
        for name, cases in build(folder):
            trials = [by_proportions(c.data, c.true, c.scored, **c.options) for c in cases[:3]]
            yield f"{name}, {group}", trials


def with_pure_samples_as_sources(folder: Path) -> Tasks:
    for name, options in {"tissues": {}, "liquids": {"baseline": 0}}.items():
        found = measured.load(folder, name)
        true = found["fractions"] / found["fractions"].sum(axis=1, keepdims=True)
        pure = np.array([found["data"][part > 0.999].mean(axis=0) for part in true.T])
        yield (
            f"{name}, pure samples",
            [by_proportions(found["data"], true, known_vertices=pure, **options)],
        )


def age_distributions(folder: Path) -> Tasks:
    """They have no known truth, so the error is the difference between two seeds."""
    people, places = (
        pd.read_table(folder / "tables" / name) for name in ("popF.txt", "UNlocations.txt")
    )
    countries = people[people.country_code.isin(places.country_code[places.location_type == 4])]

    def trial(year: str) -> Trial:
        table = countries.pivot(index="name", columns="age", values=year)[people.age.unique()]

        def judge(fit: bhmix.Fit) -> tuple[float, float]:
            first, second = fit.proportions.values, unmix(table, 3, seed=1).proportions.values
            return metrics.proportion_rmse(first, second[:, matched(first, second)]), np.nan

        return Trial(table, {"n_vertices": 3}, judge)

    yield "ages", [trial(year) for year in ("1990", "2020")]


def scenes(folder: Path) -> Tasks:
    synthetic = "m = 3, 20 dB, no pure", "m = 3, 30 dB, shading", "m = 3, 30 dB, outliers"
    for name in (*scene_data.REAL, *synthetic, "m = 6, 30 dB, rare"):
        pixels, vertices, _ = scene_data.load(name, folder, 0)
        yield name, [by_angle(pixels, vertices, alpha="auto")]
    pixels, vertices, _ = scene_data.load("m = 6, 30 dB, rare", folder, 4)
    yield "rare and dark", [by_angle(pixels, vertices, alpha="auto")]
    yield "rare and dark, linear", [by_angle(pixels, vertices, mixing="linear")]
    true = np.loadtxt(folder / "hysu/DLR_HySU_SVC_ASCII.txt", skiprows=8)[:, 1:].T
    yield "HySU", [by_angle(bhmix.read(folder / "hysu/All.hdr"), true, mixing="linear")]


def peaks(width: float, floor: float) -> np.ndarray:
    return floor + np.exp(-(((AXIS - np.array([[0.2], [0.5], [0.8]])) / width) ** 2))


def shapes(n: int, seed: int, outliers: np.ndarray | None = None, **options: Any) -> Trial:
    truth = simulate.mixtures(3, n, seed=seed, **options)
    data, count = truth.data.copy(), 0 if outliers is None else len(outliers)
    data[:count] = 0 if outliers is None else outliers
    true = truth.proportions.values
    return by_proportions(data, true, slice(count, None), n_vertices=3, mixing="shape")


def linear(
    pure: np.ndarray, concentration: Any, n: int, noise: float, seed: int, **options: Any
) -> Trial:
    rng = np.random.default_rng(seed)
    true = rng.dirichlet(np.broadcast_to(concentration, len(pure)), n)
    return by_proportions(rng.normal(true @ pure, noise), true, **options)


def variable_background(seed: int) -> Trial:
    """Two small targets that are alike, on a background whose own spectrum varies."""
    rng = np.random.default_rng(seed)
    waves = np.cos(np.pi * np.arange(1, 31)[:, None] * np.linspace(0, 1, 100))
    target = 0.6 - 0.3 * waves[1]
    pure = np.array([1 + 0.6 * waves[0], target, target + 0.1 * waves[2]])
    p = np.tile([1.0, 0, 0], (800, 1))
    share = np.resize([1, 1, 0.8, 0.5], 30)[:, None]
    p[:30], p[30:60] = (share * np.eye(3)[j] + (1 - share) * np.eye(3)[0] for j in (1, 2))
    variation = rng.normal(size=(800, 27)) * 0.016 / np.arange(1, 28) @ waves[3:]
    return by_angle(rng.normal(p @ pure + p[:, :1] * variation, 1e-3), pure, mixing="linear")


def dark_targets(seed: int) -> Trial:
    waves = np.cos(np.pi * np.arange(1, 5)[:, None] * np.linspace(0, 1, 150))
    pure = (1 + 0.4 * waves) * np.array([[1], [0.8], [0.15], [0.1]])
    p = np.zeros((600, 4))
    for j in (1, 2, 3):
        p[12 * j : 12 * j + 12, j] = np.resize([1, 0.75, 0.5], 12)
    p[:, 0] = 1 - p.sum(axis=1)
    return by_angle(np.random.default_rng(seed).normal(p @ pure, 0.02), pure, alpha=1)


def scarce_sources(seed: int) -> Trial:
    """Receptor data: profiles with many zeros, and amounts of which some are always small."""
    rng = np.random.default_rng(seed)
    pure = rng.exponential(size=(4, 30)) * (rng.random((4, 30)) < 0.5)
    pure[:, ~pure.any(axis=0)] = 0.1
    pure /= pure.sum(axis=1, keepdims=True)
    amounts = rng.lognormal([0, 0, -1.5, -2], 0.7, (200, 4))
    sd = 0.04 * amounts @ pure + 1e-3
    true = amounts / amounts.sum(axis=1, keepdims=True)
    return by_proportions(rng.normal(amounts @ pure, sd), true, n_vertices=4, uncertainty=sd)


def few_of_eight(seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    pure = (1 + np.cumsum(rng.normal(0, 0.02, (8, 60)), axis=1)) * rng.uniform(0.1, 1, (8, 1))
    true = simulate.proportions(8, 200, "sparse", seed=seed)
    data = rng.normal(true @ pure, 0.015)
    return by_proportions(data, true, known_vertices=pure, prior="sparse")


def one_favourite_food(seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    foods = pd.DataFrame({"c": [-10, -29, -10, -12.0], "n": [10, 8, 15, 13.0]})
    true = rng.dirichlet([0.5, 12, 0.5, 0.5], 80)
    sd = 0.6 * np.linalg.norm(true, axis=1, keepdims=True)
    birds = pd.DataFrame(rng.normal(true @ foods.values, sd), columns=foods.columns)
    return by_proportions(birds, true, known_vertices=foods, vertex_sd=0.6)


def uneven_tracers(seed: int) -> Trial:
    """Each tracer has a precision of its own, which nobody states."""
    rng = np.random.default_rng(seed)
    pure, true = rng.lognormal(0, 0.7, (4, 12)), rng.dirichlet(np.ones(4), 80)
    data = true @ pure * rng.normal(1, rng.choice([0.02, 0.2], 12), (80, 12))
    data, pure = (pd.DataFrame(x, columns=list("abcdefghijkl")) for x in (data, pure))
    return by_proportions(data, true, known_vertices=pure)


def dilutions(seed: int) -> Trial:
    rng, pure = np.random.default_rng(seed), peaks(0.2, 0.1) * [[1], [3], [0.5]]
    amounts = rng.dirichlet([0.3] * 3, 90) * np.geomspace(0.1, 10, 90)[:, None]
    true = amounts * pure.sum(axis=1) / (amounts @ pure).sum(axis=1, keepdims=True)
    return by_proportions(rng.normal(amounts @ pure, 0.01), true, n_vertices=3)


def stray_counts(seed: int) -> Trial:
    """A few bands hold counts that no source gives."""
    rng = np.random.default_rng(seed)
    pure, true = rng.dirichlet(np.full(40, 0.1), 4), rng.dirichlet(np.full(4, 0.5), 60)
    counts = rng.poisson(1000 * true @ pure + 2 * (rng.random(40) < 0.2))
    return by_proportions(counts, true, known_vertices=pure, noise="counts")


def drifting_baseline(seed: int) -> Trial:
    """Six recipes, on a baseline that differs from one sample to the next."""
    rng, pure = np.random.default_rng(seed), peaks(0.1, 0)
    true = rng.dirichlet(np.ones(3), 50)
    data = rng.normal(true @ pure + rng.normal(0, 0.3, (50, 3)) @ AXIS ** np.c_[:3], 0.01)
    recipes = np.where(np.arange(50)[:, None] < 6, true, np.nan)
    return by_proportions(data, true, slice(6, None), known_proportions=recipes)


def noisy_rows(seed: int) -> Trial:
    """Some samples are measured far worse than others."""
    rng, pure = np.random.default_rng(seed), peaks(0.2, 0.3)
    true = rng.dirichlet(np.ones(3), 80)
    data = rng.normal(true @ pure, 0.03 * rng.lognormal(0, 0.7, (80, 1)))
    return by_proportions(data, true, known_vertices=pure)


def one_diet_of_four(seed: int) -> Trial:
    """Four sources on two tracers."""
    foods = pd.DataFrame({"c": [-25, -15, -15, -25.0], "n": [3, 3, 13, 13.0]})
    true = np.tile([0.4, 0.1, 0.4, 0.1], (40, 1))
    birds = np.random.default_rng(seed).normal(true @ foods.values, 0.5)
    return by_proportions(
        pd.DataFrame(birds, columns=foods.columns), true, known_vertices=foods, vertex_sd=0.8
    )


def dilute_waters(seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    waters = pd.DataFrame(rng.uniform(1, 10, (3, 6)) * [[0.02], [1], [1]], columns=list("abcdef"))
    true = rng.dirichlet([30, 1, 1], 40)
    return by_proportions(true @ waters + rng.normal(0, 0.03, (40, 6)), true, known_vertices=waters)


def one_stray_bird(seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    foods = pd.DataFrame({"c": [-11, -30, -14.0], "n": [6, 4, 11.5]})
    true = rng.dirichlet(np.ones(3), 6)
    birds = true @ foods + rng.normal(0, 0.3, (6, 2))
    birds.loc[0, "n"] = 18
    return by_proportions(birds, true, slice(1, None), known_vertices=foods)


def simulations(folder: Path) -> Tasks:
    grid = np.linspace(0, 1, 100)
    look_alikes = 1e-3 + stats.norm.pdf(grid, np.linspace(0.3, 0.5, 5)[:, None], 0.05)
    random = np.random.default_rng(0).lognormal(0, 3, (5, 100))
    narrow = 0.1 + stats.norm.pdf(np.linspace(0, 1, 600), [[0.3], [0.5], [0.7]], 0.1)
    overlapping = peaks(0.2, 0.3)
    kinds: dict[str, Callable[[int], Trial]] = {
        "30 shapes": lambda seed: shapes(30, seed),
        "200 shapes": lambda seed: shapes(200, seed),
        "shapes, none pure": lambda seed: shapes(200, seed, ilr_cov=0.4, noise=0.001),
        "random outliers": lambda seed: shapes(250, seed, random),
        "outliers that are alike": lambda seed: shapes(250, seed, look_alikes),
        "30 spectra": lambda seed: linear(overlapping, 0.5, 30, 0.02, seed, n_vertices=3),
        "quiet spectra": lambda seed: linear(overlapping, 1, 100, 1e-4, seed, n_vertices=3),
        "highly mixed": lambda seed: linear(peaks(0.2, 0), 8, 90, 0.002, seed, n_vertices=3),
        "peaks apart": lambda seed: linear(
            peaks(0.07, 0), [10, 10, 1.5], 90, 0.002, seed, n_vertices=3
        ),
        "short and wide": lambda seed: linear(narrow, 0.5, 20, 0.2, seed, n_vertices=3),
        "known spectra": lambda seed: linear(
            overlapping, 1, 60, 0.05, seed, known_vertices=overlapping
        ),
        "scarce sources": scarce_sources,
        "peaks on a floor": lambda seed: linear(
            peaks(0.07, 0.08), [10, 10, 1.5], 60, 0.002, seed, n_vertices=3
        ),
        "drifting baseline": drifting_baseline,
        "dilutions": dilutions,
        "stray counts": stray_counts,
        "noisy rows": noisy_rows,
        "few of eight": few_of_eight,
        "one favourite food": one_favourite_food,
        "uneven tracers": uneven_tracers,
        "one diet of four": one_diet_of_four,
        "dilute waters": dilute_waters,
        "one stray bird": one_stray_bird,
    }
    for name, build in kinds.items():
        yield name, [build(seed) for seed in SEEDS]
    yield "variable background", [variable_background(0)]
    yield "dark targets", [dark_targets(0)]


def all_tasks(folder: Path) -> dict[str, list[Trial]]:
    groups = measured_mixtures, with_pure_samples_as_sources, age_distributions, scenes, simulations
    return {name: trials for group in groups for name, trials in group(folder)}
