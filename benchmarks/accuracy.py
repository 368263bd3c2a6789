"""Accuracy, calibration and the automatic choices, on simulated data."""

import argparse

import numpy as np
import pandas as pd
from common import show, unmix
from scipy import stats
from studies import floor

import bhmix
from bhmix import baselines, metrics, simulate

CASES = (  # m, Σ_p as a multiple of I, noise, μ, and the most that the median error may be
    (3, 4.0, 0.01, 0, 0.06),
    (3, 4.0, 0.1, 0, 0.18),
    (3, 4.0, 0.01, (0, 2), 0.08),
    (3, 1.0, 0.01, 0, 0.08),
    (3, 0.4, 0.001, 0, 0.16),
    (5, 4.0, 0.01, 0, 0.11),
)


def errors() -> pd.DataFrame:
    rows = []
    for m, cov, noise, mean, ceiling in CASES:
        found = []
        for seed in range(20):
            truth = simulate.mixtures(m, ilr_cov=cov, ilr_mean=mean, noise=noise, seed=seed)
            nfindr = baselines.nfindr(truth.data, m, space="clr").vertices
            estimates = unmix(truth.data, m).vertices, nfindr, floor(truth)
            found.append([metrics.vertex_error(truth.vertices, v) for v in estimates])
        rows.append([m, cov, noise, str(mean), ceiling, *np.median(found, axis=0)])
    return pd.DataFrame(
        rows, columns=["m", "Σ_p", "noise", "μ", "ceiling", "bhmix", "N-FINDR", "floor"]
    )


def calibration() -> pd.DataFrame:
    rows = []
    for m in (3, 4):
        for seed in range(10):
            truth = simulate.mixtures(m, 2000, ilr_cov=2.0, seed=seed)
            fit = unmix(truth.data, m)
            order = metrics.match_vertices(truth.vertices, fit.vertices)
            wider = fit.infer(truth.data, vertex_uncertainty=True, progress=False)
            pairs = {
                "intervals": (fit.maps, truth.proportions),
                "intervals with vertex_uncertainty": (wider, truth.proportions),
                "vertex bands": (fit.vertex_bands(), truth.vertices),
            }
            for name, (bounds, true) in pairs.items():
                lower, upper = (
                    bounds[side].isel(vertex=order).values for side in ("lower", "upper")
                )
                rows.append([m, name, np.mean((lower <= true.values) & (true.values <= upper))])
    table = pd.DataFrame(rows, columns=["m", "90% of", "coverage"])
    return table.groupby(["m", "90% of"]).coverage.agg(["mean", "min", "max"])


def vertices() -> pd.DataFrame:
    rows = []
    for m in (3, 4):
        data = (simulate.mixtures(m, 2000, ilr_cov=2.0, seed=seed).data for seed in range(10))
        chosen = [bhmix.select(one, progress=False).attrs["choice"] for one in data]
        rows.append([m, str(chosen)])
    return pd.DataFrame(rows, columns=["true m", "chosen in 10 data sets"])


def smoothing() -> pd.DataFrame:
    grid = np.linspace(0.02, 0.98, 100)
    smooth = np.exp(
        [np.sin(2 * np.pi * grid), np.cos(2 * np.pi * grid), 2 * np.sin(3 * np.pi * grid) * grid]
    )
    found = []
    for seed in range(10):
        truth = simulate.mixtures(smooth, grid=grid, noise=0.1, n_splines=None, seed=seed)
        fits = (unmix(truth.data, 3, smoothing=value) for value in (0.0, "auto"))
        found.append([metrics.vertex_error(truth.vertices, fit.vertices) for fit in fits])
    return pd.DataFrame(found, columns=["0", "auto"]).agg(["median", "max"]).rename_axis("error")


def alpha() -> pd.DataFrame:
    rows = []
    for true in (0.0, 0.5, 1.0):
        data = (simulate.mixtures(3, alpha=true, seed=seed).data for seed in range(10))
        rows.append([true, str([unmix(one, 3, alpha="auto").alpha for one in data])])
    return pd.DataFrame(rows, columns=["true α", "chosen in 10 data sets"])


def outliers() -> pd.DataFrame:
    rows = []
    for seed in range(10):
        truth, rng = simulate.mixtures(3, 1000, seed=seed), np.random.default_rng(seed)
        grid = truth.data["band"].values
        kinds = {
            "none": truth.data.values[:10],
            "random values": rng.lognormal(0, 2, (10, 100)),
            "spikes": truth.data.values[:10] * np.where(rng.random((10, 100)) < 0.05, 1e3, 1),
            "narrow peaks": 1e-3 + stats.norm.pdf(grid, rng.random((10, 1)), 0.05),
            "Beta densities": 1e-3 + stats.beta.pdf(grid, *rng.uniform(1, 20, (2, 10, 1))),
            "one other shape": np.tile(np.exp(np.sin(25 * grid)), (10, 1)),
        }
        for kind, values in kinds.items():
            data = np.vstack([values, truth.data.values[10:]])
            fits = (unmix(data, 3, grid, noise=noise) for noise in ("robust", "isotropic"))
            rows.append(
                [kind, *(metrics.vertex_error(truth.vertices, fit.vertices) for fit in fits)]
            )
    return (
        pd.DataFrame(rows, columns=["1% outliers", "robust", "isotropic"])
        .groupby("1% outliers", sort=False)
        .median()
    )


PARTS = {
    part.__name__: part for part in (errors, calibration, vertices, smoothing, alpha, outliers)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    for name in parser.parse_args().only:
        show(name, PARTS[name]())
