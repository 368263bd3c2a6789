"""Absent materials, clusters and neighbours, beside the plain fit and point estimates."""

import argparse
from pathlib import Path

import jax
import numpy as np
import numpyro
import pandas as pd
import scene_data
from common import show, unmix
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.fft import dctn, idctn
from scipy.optimize import nnls
from sklearn.metrics import roc_auc_score

import bhmix
from bhmix import metrics, simulate
from bhmix.models.score_model import model_of_scores

SEEDS = range(5)


def rmse(true: np.ndarray, found: np.ndarray) -> float:
    return float(np.sqrt(np.mean((true - np.asarray(found)) ** 2)))


def coverage(true: np.ndarray, fit: bhmix.Fit) -> float:
    return float(np.mean((fit.maps["lower"].values <= true) & (true <= fit.maps["upper"].values)))


def fcls(pixels: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    design = np.vstack([vertices.T, np.full(len(vertices), 1e3)])
    rows = [nnls(design, np.append(x, 1e3))[0] for x in pixels.reshape(-1, pixels.shape[-1])]
    return np.reshape(rows, (*pixels.shape[:-1], -1))


def total_variation(image: np.ndarray, vertices: np.ndarray, weight: float) -> np.ndarray:
    """FCLS with an L1 penalty on the differences between neighbours, by ADMM."""
    values, axes = np.linalg.eigh(vertices @ vertices.T)
    rho, target, m = max(10 * weight, values[1]), image @ vertices.T, len(vertices)
    down, across = (2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in image.shape[:2])
    divisor = values + rho * (1 + down[:, None, None] + across[:, None])
    p, dual = np.full(target.shape, 1 / m), np.zeros(target.shape)
    steps, duals = ([np.diff(p, axis=axis) for axis in (0, 1)] for _ in range(2))
    for _ in range(200):
        pull = sum(np.diff(steps[a] - duals[a], axis=a, prepend=0, append=0) for a in (0, 1))
        waves = dctn((target + rho * (p - dual - pull)) @ axes, axes=(0, 1), norm="ortho")
        free = idctn(waves / divisor, axes=(0, 1), norm="ortho") @ axes.T
        sums = -np.sort(-free - dual).cumsum(axis=-1)
        p = np.maximum(free + dual - ((sums - 1) / (np.arange(m) + 1)).max(-1, keepdims=True), 0)
        dual += free - p
        for axis in (0, 1):
            step = np.diff(free, axis=axis) + duals[axis]
            duals[axis] = np.clip(step, -weight / rho, weight / rho)
            steps[axis] = step - duals[axis]
    return p


def mixed(folder: Path, p: np.ndarray, snr: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Linear mixtures of USGS spectra that differ with the seed, and those spectra."""
    rng = np.random.default_rng(seed)
    clean = p @ (vertices := scene_data.materials(folder, p.shape[-1], rng))
    return rng.normal(clean, np.sqrt(np.mean(clean**2)) * 10 ** (-snr / 20)), vertices


def given(data: np.ndarray, vertices: np.ndarray, **options) -> bhmix.Fit:
    return unmix(data, len(vertices), mixing="linear", known_vertices=vertices, **options)


def medians(rows: list[dict]) -> pd.DataFrame:
    return pd.DataFrame(rows).agg(["median", "min", "max"]).T.rename_axis("figure")


def sparse(folder: Path) -> pd.DataFrame:
    rows = []
    for seed in SEEDS:
        data, vertices = mixed(
            folder, p := simulate.proportions(8, 2000, "sparse", seed=seed), 30, seed
        )
        fit, normal = (given(data, vertices, prior=prior) for prior in ("sparse", "normal"))
        said, there = fit.maps["presence"].values.ravel(), p.ravel() > 0
        gaps = pd.Series(said - there).groupby(np.minimum(said // 0.2, 4)).mean()
        rows.append(
            {
                "RMSE": (own := rmse(p, fit.proportions)),
                "over FCLS's": own / rmse(p, fcls(data, vertices)),
                "over the normal prior's": own / rmse(p, normal.proportions),
                "AUC of presence": roc_auc_score(there, said),
                "worst calibration in a fifth": gaps.abs().max(),
                "coverage": coverage(p, fit),
                "warnings": len(fit.warnings),
            }
        )
    return medians(rows)


def clusters(folder: Path) -> pd.DataFrame:
    rows = []
    for seed in range(10):
        p = simulate.proportions(3, 1500, "mixture", seed=seed)
        truth = simulate.mixtures(3, proportions=p, seed=seed)
        fits = [unmix(truth.data[:1000], 3, prior=prior) for prior in ("mixture", "normal")]
        held = [fit.log_likelihood(truth.data[1000:]).total / 500 for fit in fits]
        errors = [metrics.vertex_error(truth.vertices, fit.vertices) for fit in fits]
        one = unmix(simulate.mixtures(3, 1000, seed=seed).data, 3, prior="mixture")
        counts = [fit.settings["n_clusters"] for fit in (fits[0], one)]
        rows.append([seed, *counts, held[0] - held[1], *errors])
    columns = ["seed", "of three", "of one", "held-out gain", "vertex error", "normal prior's"]
    return pd.DataFrame(rows, columns=columns)


def _beside_plain(p: np.ndarray, data: np.ndarray, vertices: np.ndarray, seed: int) -> dict:
    order = np.random.default_rng(seed).permutation(p[..., 0].size)
    p_mixed, data_mixed = (x.reshape(len(order), -1)[order].reshape(x.shape) for x in (p, data))
    fit, plain = given(data, vertices, spatial=True), rmse(p, given(data, vertices).proportions)
    shuffled = given(data_mixed, vertices, spatial=True)
    return {
        "RMSE": (own := rmse(p, fit.proportions)),
        "over bhmix's without": own / plain,
        "coverage": coverage(p, fit),
        "shuffled, over bhmix's without": rmse(p_mixed, shuffled.proportions) / plain,
    }


def image(folder: Path) -> pd.DataFrame:
    p, rows = np.load(folder / "spatial/dc2_fractions.npz")["fractions"].astype(float), []
    for seed in SEEDS:
        row = _beside_plain(p, *(scene := mixed(folder, p, 20, seed)), seed)
        best = min(rmse(p, total_variation(*scene, w)) for w in (0.003, 0.006, 0.012, 0.025, 0.05))
        rows.append(row | {"over tuned total variation's": row["RMSE"] / best})
    return medians(rows)


def series(folder: Path) -> pd.DataFrame:
    truths = [simulate.proportions(4, 500, "spatial", seed=seed) for seed in SEEDS]
    return medians([_beside_plain(p, *mixed(folder, p, 20, s), s) for s, p in enumerate(truths)])


def harm(folder: Path) -> pd.DataFrame:
    """The RMSE against each scene's reference, and the error of HySU's areas."""
    rows = {}
    for name in scene_data.REAL:
        pixels, vertices, p = scene_data.load(name, folder, 0)
        cube, rows[name] = pixels.reshape(round(len(p) ** 0.5), -1, pixels.shape[1]), []
        for spatial in (False, True):
            fit = unmix(cube, len(vertices), alpha="auto", spatial=spatial)
            order = metrics.match_vertices(vertices, fit.vertices, by="angle")
            rows[name].append(rmse(p, fit.proportions.values.reshape(p.shape)[:, order]))
    true = np.loadtxt(folder / "hysu/DLR_HySU_SVC_ASCII.txt", skiprows=8)[:, 1:].T
    rows["HySU"] = []
    for spatial in (False, True):
        fit = unmix(folder / "hysu/All.hdr", 6, mixing="linear", spatial=spatial)
        order = metrics.match_vertices(true, fit.vertices, by="angle")
        rows["HySU"].append(np.abs(fit.proportions.values.sum((0, 1))[order][:5] / 29.2 - 1).mean())
    return pd.DataFrame(rows, ["without", "spatial=True"]).T.rename_axis("scene")


def approximation(folder: Path) -> pd.DataFrame:
    """A corner of a scene as its own image, beside NUTS on the whole model of it."""
    truth = simulate.mixtures(
        3, proportions=simulate.proportions(3, (40, 40), "spatial"), noise=0.03
    )
    fit = unmix(truth.data, 3, known_vertices=truth.vertices, spatial=True)
    tiny, model = truth.data[:6, :6], fit._model
    scores, scale, dof, _ = model.encoder.encode(tiny.values.reshape(36, -1), {}).observations

    def whole() -> None:
        with numpyro.handlers.trace() as sites:
            model_of_scores(model.params, scores, 36, scale, dof)
        model.neighbours.couple(sites["proportions"]["value"].reshape(6, 6, 3))

    maps = fit.infer(tiny, draws=2000, progress=False)
    start = init_to_value(values={"z": bhmix.space.ilr(maps["proportion"].values.reshape(36, 3))})
    sampler = NUTS(whole, init_strategy=start, max_tree_depth=8)
    mcmc = MCMC(sampler, num_warmup=1000, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = np.asarray(mcmc.get_samples()["proportions"]).reshape(-1, 6, 6, 3)
    figures = {
        "gap between the means, in NUTS's sd": abs(maps["proportion"] - draws.mean(0))
        / draws.std(0),
        "sd over NUTS's": maps["sd"] / draws.std(0),
        "bhmix's error": abs(maps["proportion"] - truth.proportions.values[:6, :6]),
        "NUTS's error": abs(draws.mean(0) - truth.proportions.values[:6, :6]),
        "NUTS's effective draws": numpyro.diagnostics.effective_sample_size(draws[None]),
    }
    table = {name: np.quantile(values, [0.5, 0.05, 0.95]) for name, values in figures.items()}
    return pd.DataFrame(table, ["median", "5%", "95%"]).T.rename_axis("figure")


PARTS = {part.__name__: part for part in (sparse, clusters, image, series, harm, approximation)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with usgs/, spatial/ and the scenes")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    for title in arguments.only:
        show(title, PARTS[title](arguments.data))
