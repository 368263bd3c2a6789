"""`compare` and `expected` on simulations, where each observation says little."""

import argparse

import numpy as np
import pandas as pd
from common import show, unmix
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bhmix import simulate
from bhmix.space import ilr_inverse

N, SD = 60, 1.2  # observations in a group, and their sd in ilr coordinates
STEP = np.array([0.9, 0.4])  # from the middle to each group, or for each sd of the covariate
TRACERS = ["carbon", "nitrogen", "sulfur", "hydrogen", "oxygen", "strontium"]
# The noise, at which the plain average of posterior means finds about 0.7 of a difference.
CASES = {
    ("tracers", True): 1.5,
    ("tracers", False): 1.05,
    ("densities", True): 0.8,
    ("densities", False): 0.35,
}


def population_mean(centres: np.ndarray) -> np.ndarray:
    points = SD * np.random.default_rng(0).normal(size=(20_000, 1, 2))
    return ilr_inverse(centres + np.vstack([points, -points])).mean(axis=0)


def fitted(kind: str, is_known: bool, z: np.ndarray, seed: int, noise: float, **options):
    """A fit, its true proportions, and the order of its vertices."""
    rng, p = np.random.default_rng([seed, 7]), ilr_inverse(z)
    if kind == "tracers":
        vertices = pd.DataFrame(rng.uniform(2, 12, (3, len(TRACERS))), columns=TRACERS)
        data = pd.DataFrame(p @ vertices.values, columns=TRACERS)
        data, options = (
            data + rng.normal(0, noise, data.shape),
            options | {"mixing": "linear"},
        )
    else:
        data, vertices, _ = simulate.mixtures(3, proportions=p, noise=noise, seed=seed)
    fit = unmix(data, 3, known_vertices=vertices if is_known else None, seed=seed, **options)
    costs = cdist(p.T, fit.proportions.values.T, "correlation")
    return fit, p, np.arange(3) if is_known else linear_sum_assignment(costs)[1]


def holds(true: np.ndarray, lower, upper) -> float:
    return float(np.mean((lower.values <= true) & (true <= upper.values)))


def groups(kind: str, is_known: bool, seed: int, noise: float) -> dict[str, float]:
    rng, labels = np.random.default_rng(seed), np.repeat([0, 1], N)
    centres = np.outer([1, -1], STEP)
    fit, _, order = fitted(
        kind, is_known, centres[labels] + rng.normal(0, SD, (2 * N, 2)), seed, noise
    )
    means, found = (
        population_mean(centres),
        fit.compare(by=labels, progress=False).isel(vertex=order),
    )
    true, pair, p = (
        means[0] - means[1],
        found.sel(group=0, other=1),
        fit.proportions.values[:, order],
    )
    null = fit.compare(by=rng.permutation(labels), progress=False).sel(group=0, other=1)
    return {
        "plain average finds": (p[:N].mean(axis=0) - p[N:].mean(axis=0)) @ true / (true @ true),
        "compare finds": pair["difference"].values @ true / (true @ true),
        "difference covered": holds(true, pair["difference_lower"], pair["difference_upper"]),
        "means covered": holds(means, found["lower"], found["upper"]),
        "false differences": 1 - holds(0, null["difference_lower"], null["difference_upper"]),
    }


def trend(kind: str, is_known: bool, seed: int, noise: float) -> dict[str, float]:
    rng, at = np.random.default_rng(seed), np.array([-1.0, 0, 1])
    x = rng.normal(size=2 * N)
    z, errors = np.outer(x, STEP) + rng.normal(0, SD, (2 * N, 2)), []
    for options in ({}, {"covariates": {"x": x}}):
        fit, p, order = fitted(kind, is_known, z, seed, noise, **options)
        errors.append(np.sqrt(np.mean((fit.proportions.values[:, order] - p) ** 2)))
    found = fit.expected({"x": at}).isel(vertex=order)
    return {
        "expected covered": holds(
            population_mean(np.outer(at, STEP)), found["lower"], found["upper"]
        ),
        "error with x, over that without": errors[1] / errors[0],
    }


def study(seeds: int = 24, cases=CASES, parts=(groups, trend)) -> pd.DataFrame:
    rows = {
        f"{kind}, {'known' if is_known else 'blind'}": pd.concat(
            pd.DataFrame([part(kind, is_known, seed, noise) for seed in range(seeds)]).mean()
            for part in parts
        )
        for (kind, is_known), noise in cases.items()
    }
    return pd.DataFrame(rows).T.rename_axis("data")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=24)
    show("Groups and trends", study(parser.parse_args().seeds))
