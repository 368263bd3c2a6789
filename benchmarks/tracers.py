"""Few tracers: how often the 90% intervals of samples and of groups cover simulated diets.

The sources lie at random. Each consumer has a draw of its own from each, and their means come
from 10 replicates or are exact. No law of the diets is the prior.
"""

import argparse
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
from common import RESULTS, journalled, show, unmix
from scipy.special import softmax

import bhmix

N, SD, REPLICATES = 40, 0.8, 10


def _two_kinds(rng: np.random.Generator, m: int) -> np.ndarray:
    centres = rng.dirichlet(np.full(m, 2.0), 2)
    return np.vstack([rng.dirichlet(40 * each + 0.2, N // 2) for each in centres])


LAWS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "one diet": lambda rng, m: np.tile(rng.dirichlet(np.full(m, 2.0)), (N, 1)),
    "logistic normal": lambda rng, m: softmax(rng.normal(rng.normal(0, 0.8, m), 0.5, (N, m)), 1),
    "two kinds": _two_kinds,
    "one main food": lambda rng, m: rng.dirichlet(rng.permutation([6, *[1] * (m - 1)]), N),
    "specialists": lambda rng, m: rng.dirichlet(np.full(m, 0.4), N),
}


def run(m: int, tracers: int, law: str, seed: int, has_error: bool) -> list[dict[str, float]]:
    rng = np.random.default_rng([m, tracers, list(LAWS).index(law), seed])
    means, true = rng.uniform(-8, 8, (m, tracers)), LAWS[law](rng, m)
    columns, names = list("abcd"[:tracers]), list("ABCDEFG"[:m])
    data = np.einsum("nj,njb->nb", true, rng.normal(means, SD, (N, m, tracers)))
    given = {"known_vertices": pd.DataFrame(means, names, columns), "vertex_sd": SD}
    if has_error:
        rows = rng.normal(np.tile(means, (REPLICATES, 1)), SD)
        given = {"known_vertices": bhmix.Sources(pd.DataFrame(rows, names * REPLICATES, columns))}
    fit = unmix(pd.DataFrame(data, columns=columns), mixing="linear", **given)
    found = {"warned": float(bool(fit.warnings))}
    for name, table, wanted in (
        ("samples", fit.maps, true),
        ("groups", fit.compare(progress=False), true.mean(axis=0)),
    ):
        lower, upper = table["lower"].values, table["upper"].values
        found[f"{name} covered"] = float(np.mean((lower <= wanted) & (wanted <= upper)))
        found[f"{name}' width"] = float(np.mean(upper - lower))
    return [found]


def study(seeds: int = 2, has_error: bool = False) -> pd.DataFrame:
    jobs = (
        {"m": m, "tracers": tracers, "law": law, "seed": seed, "has_error": has_error}
        for m, tracers, law, seed in itertools.product(range(3, 8), range(1, 5), LAWS, range(seeds))
    )
    table = journalled(RESULTS / "tracers.jsonl", jobs, run).drop(columns=["seed", "has_error"])
    return table.assign(enough=table["tracers"] >= table["m"] - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    seeds = parser.parse_args().seeds
    for title, has_error in (("Exact means", False), ("Means of replicates", True)):
        table = study(seeds, has_error)
        for by in ("enough", "law", "m"):
            show(
                title,
                table.drop(columns={"m", "tracers", "law", "enough"} - {by}).groupby(by).mean(),
            )


if __name__ == "__main__":
    main()
