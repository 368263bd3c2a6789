"""Pairs of methods that do one job: the time that each takes, and the error that it leaves."""

from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from common import linear_mixtures, show, timed, unmix

import bhmix
from bhmix import metrics, simulate
from bhmix.inference.posterior import normal_summary

POSTERIOR = "bhmix.inference.posterior."
# The prior, the function that chooses, and what it returns to take the more general method.
PAIRS = {
    "Gibbs, against add, delete and swap moves": (
        "sparse",
        "bhmix.inference.samplers.gibbs.needs_swaps",
        lambda reduced: True,
    ),
    "The lattice, against HMC": (
        "normal",
        POSTERIOR + "summaries._suits_a_lattice",
        lambda settings: False,
    ),
    "A normal summary, against the lattice": (
        "normal",
        POSTERIOR + "normal_summary.is_clear_of_faces",
        lambda tables, chunk, own=normal_summary.is_clear_of_faces: own(tables, chunk) & False,
    ),
}


def infer(fit: bhmix.Fit, truth: Any) -> tuple[float, float]:
    """The seconds once compiled, and the RMSE."""
    fit.infer(truth.data, progress=False)
    maps, seconds = timed(fit.infer, truth.data, progress=False)
    return seconds, metrics.proportion_rmse(truth.proportions, maps["proportion"])


def cost_of_own_designs() -> float:
    """The time of a fit if the BIC may not choose one variance, over its usual time."""
    vertices, data = linear_mixtures(4, 30_000)

    def seconds() -> float:
        options = {"known_vertices": vertices, "mixing": "linear"}
        return min(timed(unmix, data, **options)[1] for _ in range(3))

    with mock.patch("bhmix.inference.em.variance_components.gain_over_even", return_value=np.inf):
        own = seconds()
    return own / seconds()


def main() -> None:
    rows = {}
    for name, (prior, target, general) in PAIRS.items():
        for m in (3, 6):
            p = simulate.proportions(m, 4000, "sparse") if prior == "sparse" else None
            truth = simulate.mixtures(m, 4000, proportions=p, ilr_cov=1.0, noise=0.002)
            fit = unmix(
                truth.data[:200], known_vertices=truth.vertices, prior=prior, noise="isotropic"
            )
            own = infer(fit, truth)
            with mock.patch(target, general):
                other = infer(fit, truth)
            rows[name, m] = dict(zip(("time", "error"), np.divide(other, own), strict=True))
    table = pd.DataFrame.from_dict(rows, "index").rename_axis(["pair", "vertices"])
    show("The second method over the first", table)
    print(f"\nA design for each observation takes {cost_of_own_designs():.1f} times as long.")


if __name__ == "__main__":
    main()
