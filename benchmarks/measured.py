"""bhmix beside each field's textbook method, on mixtures of known composition."""

import argparse
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import textbook
from common import RESULTS, show, timed, unmix
from mixtures import ROUNDING, matched, pls, recipe_numbers
from scipy import special, stats
from textbook import shares

from bhmix import space

FINEST = 0.002  # no recipe is known better


class Comparison(NamedTuple):
    data: Any
    true: np.ndarray
    options: dict[str, Any]
    peer: str
    theirs: Callable[[], np.ndarray]
    scored: Any = slice(None)


def load(folder: Path, name: str) -> dict[str, Any]:
    """Also the data and the references as "x" and "v", with named bands as tables."""
    with np.load(folder / "measured" / f"{name}.npz") as file:
        found = {k: v.astype(float) if v.dtype.kind in "fiu" else v for k, v in file.items()}
    if found["grid"].dtype.kind == "U":
        for key, short in (("data", "x"), ("vertices", "v"), ("library", "v")):
            if key in found:
                index = found["names"] if key == "vertices" else None
                found[short] = pd.DataFrame(found[key], index, found["grid"])
    return found


def histograms(mixing: str, fewest: int, most: int, seed: int) -> Comparison:
    """The peer is the posterior mean under the true vertices and prior, which nothing can beat."""
    rng, grid = np.random.default_rng(seed), np.linspace(0.01, 0.99, 50)
    pure = 0.02 + stats.beta.pdf(grid, [[2], [5], [7]], [[6], [5], [2]])
    true, others = np.split(space.ilr_inverse(rng.normal(0, 2, (50_200, 2))), [200])

    def chances(p: np.ndarray) -> np.ndarray:
        return shares(np.exp(p @ np.log(pure)) if mixing == "shape" else p @ shares(pure))

    counts = rng.multinomial(np.geomspace(fewest, most, 200).astype(int), chances(true))
    options = {"n_vertices": 3, "grid": grid, "mixing": mixing, "noise": "counts"}
    logs = np.log(chances(others)).T
    return Comparison(
        counts, true, options, "the floor", lambda: special.softmax(counts @ logs, 1) @ others
    )


def counted(x: Any, v: Any, true: np.ndarray, **options: Any) -> Comparison:
    peer = functools.partial(textbook.multinomial, np.asarray(x, float), np.asarray(v))
    options |= {"known_vertices": v, "noise": "counts"}
    return Comparison(x, true, options, "multinomial ML", peer, true.max(axis=1) < 0.999)


def on_grid(s: dict, peer: str, theirs: Callable[[], np.ndarray], **options: Any) -> Comparison:
    return Comparison(
        s["data"], shares(s["fractions"]), options | {"grid": s["grid"]}, peer, theirs
    )


def less_mean(x: np.ndarray) -> np.ndarray:
    return x - x.mean(axis=1, keepdims=True)


def floored(sd: np.ndarray) -> np.ndarray:
    return np.maximum(sd, np.quantile(sd, 0.1, axis=0))


def with_known_sources(folder: Path) -> Iterator[tuple[str, list[Comparison]]]:
    s = load(folder, "soils")
    groups = s["v"].groupby(s["classes"], sort=False)
    sd, means = (s["v"] - groups.transform("mean")).std().values, groups.mean().values
    peer = functools.partial(textbook.on_simplex, s["data"] / sd, means / sd)
    options = {"library": s["v"], "classes": s["classes"].tolist()}
    yield "soils", [Comparison(s["x"], s["fractions"], options, "scaled FCLS", peer)]

    s = load(folder, "air")
    found = shares(textbook.least_squares(s["data"], s["vertices"], floored(s["uncertainty"])))
    options = {"known_vertices": s["v"], "uncertainty": s["uncertainty"]}
    yield "air", [Comparison(s["x"], s["fractions"], options, "weighted NNLS", found.copy)]

    s = load(folder, "blood")
    peer = functools.partial(textbook.proportional_errors, s["data"], s["vertices"])
    yield (
        "blood",
        [Comparison(s["x"], s["fractions"], {"known_vertices": s["v"]}, "reweighted NNLS", peer)],
    )

    for name in ("organs", "donors"):
        s = load(folder, name)
        peer = functools.partial(textbook.multinomial, s["data"], s["vertices"])
        options = {"known_vertices": s["v"]}
        yield name, [Comparison(s["x"], s["fractions"], options, "Poisson ML", peer)]

    s = load(folder, "organs")
    peer = functools.partial(textbook.multinomial, s["data"][:1], s["vertices"])
    options = {"known_vertices": s["v"]}
    yield "one organ", [Comparison(s["x"][:1], s["fractions"][:1], options, "Poisson ML", peer)]

    for name in ("rna", "mutations"):
        s = load(folder, name)
        yield name, [counted(s["x"], s["v"], s["fractions"])]

    v, rng = load(folder, "signatures")["v"], np.random.default_rng(1)
    present = rng.random((60, len(v))).argsort(axis=1) < rng.integers(3, 6, (60, 1))
    true = shares(present * rng.exponential(size=present.shape))
    x = rng.multinomial(np.geomspace(500, 5000, 60).astype(int), shares(true @ v.values))
    yield "86 signatures", [counted(pd.DataFrame(x, columns=v.columns), v, true)]

    def each(
        name: str,
        peer: str,
        solve: Callable[..., np.ndarray],
        change: Callable = np.asarray,
        **options: Any,
    ) -> tuple[str, list[Comparison]]:
        s = load(folder, name)
        theirs = functools.partial(solve, change(s["data"]), change(s["vertices"]))
        return name, [on_grid(s, peer, theirs, known_vertices=s["vertices"], **options)]

    yield each(
        "zircons",
        "FCLS, cumulative",
        textbook.on_simplex,
        lambda x: shares(x).cumsum(axis=1),
        noise="counts",
    )
    yield each("grains", "FCLS", textbook.on_simplex)
    yield each("sugars", "FCLS", textbook.on_simplex, less_mean, baseline=0)
    yield each(
        "minerals", "FCLS on albedo", textbook.on_simplex, textbook.albedo, mixing="intimate"
    )
    for name in ("diffraction", "metabolites"):
        grid = load(folder, name)["grid"]
        yield each(name, "aligned NNLS", functools.partial(textbook.aligned, grid), shift=True)


def with_recipes(folder: Path) -> Iterator[tuple[str, list[Comparison]]]:
    """Seven random thirds of the recipes."""
    calls = {
        "dough": {"baseline": 1},
        "tissues": {},
        "liquids": {"baseline": 0},
        "powders": {"mixing": "intimate"},
    }
    for name, options in calls.items():
        s, splits, rng = load(folder, name), [], np.random.default_rng(1)
        true = shares(s["fractions"])
        numbers, m = recipe_numbers(true), true.shape[1]
        while len(splits) < 7:
            given = rng.permutation(numbers.max() + 1)[numbers] < max(numbers.max() // 3, m) + 1
            if np.linalg.matrix_rank(true[given], tol=1e-3) == m:
                recipes = np.where(given[:, None], true, np.nan)
                theirs = functools.partial(pls, s["data"], true, given)
                splits.append(
                    on_grid(s, "PLS", theirs, known_proportions=recipes, **options)._replace(
                        scored=~given
                    )
                )
        yield name, splits


def blind(folder: Path) -> Iterator[tuple[str, list[Comparison]]]:
    s = load(folder, "air")
    peer = functools.partial(textbook.factorised, s["data"], 6, floored(s["uncertainty"]))
    options = {"n_vertices": 6, "uncertainty": s["uncertainty"]}
    yield "air", [Comparison(s["x"], s["fractions"], options, "PMF", peer)]

    s = load(folder, "rna")
    true, peer = (
        shares(s["fractions"] * s["vertices"].sum(axis=1)),
        functools.partial(textbook.factorised, s["data"], 3, None),
    )
    yield "rna", [Comparison(s["x"], true, {"n_vertices": 3, "noise": "counts"}, "KL-NMF", peer)]

    s = load(folder, "grains")
    yield (
        "grains",
        [
            on_grid(
                s, "MCR-ALS", functools.partial(textbook.alternating, s["data"], 3), n_vertices=3
            )
        ],
    )

    for name, baseline in {"sugars": None, "tissues": None, "liquids": 0}.items():
        s = load(folder, name)
        peer = functools.partial(
            textbook.purest, s["data"] if baseline is None else less_mean(s["data"]), 3
        )
        yield name, [on_grid(s, "N-FINDR", peer, n_vertices=3, baseline=baseline)]

    s = load(folder, "minerals")
    s |= {
        "data": np.vstack([s["data"], s["vertices"]]),
        "fractions": np.vstack([s["fractions"], np.eye(3)]),
    }
    peer = functools.partial(textbook.purest, textbook.albedo(s["data"]), 3)
    yield "minerals", [on_grid(s, "N-FINDR on albedo", peer, n_vertices=3, mixing="intimate")]


def small_samples(folder: Path) -> Iterator[tuple[str, list[Comparison]]]:
    """Three data sets each."""
    kinds = {
        "of 50": ("shape", 50, 50),
        "of 500": ("shape", 500, 500),
        "uneven": ("shape", 20, 2000),
        "pooled": ("linear", 20, 2000),
    }
    for name, kind in kinds.items():
        yield name, [histograms(*kind, seed) for seed in range(3)]


GROUPS = {
    "known sources": with_known_sources,
    "recipes": with_recipes,
    "blind": blind,
    "histograms": small_samples,
}


def score(case: Comparison, theirs: np.ndarray) -> dict[str, float]:
    fit, seconds = timed(unmix, case.data, **{"mixing": "linear"} | case.options)
    true, maps = case.true[case.scored], fit.maps.isel(sample=case.scored)
    theirs = shares(np.maximum(theirs[case.scored], 0))
    if "n_vertices" in case.options:
        maps = maps.isel(vertex=matched(true, maps["proportion"].values))
        theirs = theirs[:, matched(true, theirs)]
    ours, peer = (
        max(np.std(true - p, mean=0), FINEST) for p in (maps["proportion"].values, theirs)
    )
    lower, upper = maps["lower"].values, maps["upper"].values
    inside = (lower - ROUNDING <= true) & (true <= upper + ROUNDING)
    trial = fit.selection.get("known_proportions")
    return {
        "RMSE": ours,
        "ratio": ours / peer,
        "cover": min(inside.mean(), inside[true > ROUNDING].mean()),
        "width": np.mean(upper - lower) / (3.29 * ours),
        "own estimate": np.nan if trial is None else trial.attrs["rmse"] / ours,
        "warned": float(bool(fit.warnings)),
        "seconds": seconds,
    }


def compare(folder: Path, groups: list[str]) -> pd.DataFrame:
    rows = []
    for group in groups:
        for name, cases in GROUPS[group](folder):
            scores = pd.DataFrame([score(case, case.theirs()) for case in cases])
            found = scores.median().to_dict() | {"cover": scores["cover"].mean()}
            rows.append({"given": group, "set": name, "peer": cases[0].peer} | found)
    return pd.DataFrame(rows)


def draw(table: pd.DataFrame) -> None:
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9, 7), sharey=True, width_ratios=[2, 1], layout="constrained"
    )
    places = np.arange(len(table)) + 0.8 * pd.factorize(table["given"])[0]
    left.barh(
        places, table["ratio"] - 1, left=1, color=np.where(table["ratio"] > 1, "#D55E00", "#0072B2")
    )
    left.axvline(1, color="0.2", linewidth=0.8)
    labels = table["given"] + ": " + table["set"] + " (" + table["peer"] + ")"
    left.set(xscale="log", xlabel="error over the textbook method's", ylim=(places[-1] + 1, -1))
    left.set_xticks([0.25, 0.5, 1, 1.5], ["0.25", "0.5", "1", "1.5"])
    left.minorticks_off()
    left.set_yticks(places, labels, fontsize="small")
    for is_warned, face, label in ((False, "0.2", None), (True, "white", "with a warning")):
        rows = (table["warned"] > 0.5) == is_warned
        right.plot(
            table["cover"][rows], places[rows], "o", color="0.2", markerfacecolor=face, label=label
        )
    right.axvline(0.9, color="0.6", linestyle="--")
    right.set(xlabel="inside the 90% intervals", xlim=(0, 1.03))
    figure.legend(loc="outside upper right", frameon=False)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / "measured.png", dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with measured/")
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    arguments = parser.parse_args()
    show("measured", result := compare(arguments.data, arguments.only))
    print(f"\nThe geometric mean of the ratios: {stats.gmean(result['ratio']):.2f}")
    draw(result)
