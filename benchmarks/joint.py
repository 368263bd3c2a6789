"""The joint posterior on simulations of 60 observations: coverage, mixing and time."""

import argparse
import warnings
from typing import Any

import arviz
import numpy as np
from common import RESULTS, journalled, show, timed, unmix

import bhmix
from bhmix import metrics, simulate

N = 60
PEAKS = 0.1 + np.exp(-(((np.linspace(0, 1, 30) - np.array([[0.2], [0.5], [0.8]])) / 0.2) ** 2))
KINDS = (
    "blind shapes",
    "blind linear",
    "blind counts",
    "known spectra",
    "known tracers",
)


def simulated(kind: str, seed: int) -> tuple[Any, np.ndarray, np.ndarray, dict[str, Any]]:
    """The data, the true proportions and vertices, and the options."""
    if kind == "blind shapes":
        truth = simulate.mixtures(3, N, seed=seed)
        return truth.data, truth.proportions.values, truth.vertices.values, {"n_vertices": 3}
    rng, pure, options = np.random.default_rng(seed), PEAKS, dict[str, Any](mixing="linear")
    p = rng.dirichlet(np.full(3, 0.5), N)
    if kind.endswith("counts"):
        pure, options = 50 * pure, options | {"noise": "counts", "totals": "fixed"}
        data = rng.poisson(p @ pure)
    elif kind.endswith("tracers"):
        pure, options["uncertainty"] = np.array([[1, 1], [11, 2], [4, 10.0]]), [0.7, 0.7]
        data = rng.normal(p @ pure, 0.7)
    else:
        data = rng.normal(p @ pure, 0.03)
    return (
        data,
        p,
        pure,
        options | ({"known_vertices": pure} if "known" in kind else {"n_vertices": 3}),
    )


def covered(draws: np.ndarray, true: np.ndarray) -> float:
    lower, upper = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return float(np.mean((lower <= true) & (true <= upper)))


def run(kind: str, seed: int) -> list[dict[str, Any]]:
    data, p, pure, options = simulated(kind, seed)
    fit, fit_seconds = timed(unmix, data, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bhmix.ConvergenceWarning)
        later = {"uncertainty": options.get("uncertainty")}
        draws, seconds = timed(fit.sample, data, joint=True, progress=False, **later)
    order = metrics.match_vertices(np.transpose(p), fit.proportions.values.T, by="angle")
    posterior, maps = draws["posterior"], fit.maps.isel(vertex=order)
    vertices = posterior["vertices"].values[:, :, order]
    rhat = float(arviz.rhat(draws, var_names=["proportions"])["proportions"].max())
    row = {
        "proportions covered": covered(posterior["proportions"].values[..., order], p),
        "by the default fit": float(
            ((maps["lower"].values <= p) & (p <= maps["upper"].values)).mean()
        ),
        "vertices covered": covered(vertices, pure) if "blind" in kind else np.nan,
        "R-hat under 1.05": rhat < 1.05,
        "warned": any(each.category is bhmix.ConvergenceWarning for each in caught),
        "seconds": seconds,
        "seconds of the fit": fit_seconds,
    }
    return [row]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    jobs = (
        {"kind": kind, "seed": seed} for seed in range(arguments.seeds) for kind in arguments.only
    )
    table = journalled(RESULTS / "joint.jsonl", jobs, run).drop(columns="seed")
    show("The joint posterior", table.groupby("kind", sort=False).mean())


if __name__ == "__main__":
    main()
