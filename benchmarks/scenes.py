"""bhmix beside other unmixing tools, on scenes with references. An interrupted run resumes."""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np
import scene_data
from common import RESULTS, journalled, show, timed
from peers import METHODS
from scipy.optimize import nnls

from bhmix import metrics

SLOW = ("archetypes", "NMF")  # which run on the real scenes alone, with one seed


def rmse(true: np.ndarray, abundances: np.ndarray) -> float:
    shares = abundances / np.maximum(abundances.sum(axis=1, keepdims=True), 1e-300)
    known = ~np.isnan(true[:, 0])
    return metrics.proportion_rmse(true[known], shares[known])


def common_read_out(pixels: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Non-negative least squares on the vertices, each scaled to a peak of 1."""
    q, r = np.linalg.qr((vertices / vertices.max(axis=1, keepdims=True)).T)
    return np.array([nnls(r, pixel, maxiter=1000)[0] for pixel in pixels @ q])


def score(folder: Path, scene: str, method: str, seed: int) -> list[dict[str, Any]]:
    pixels, true_vertices, true_abundances = scene_data.load(scene, folder, seed)
    (vertices, own), seconds = timed(METHODS[method], pixels, len(true_vertices), seed)
    vertices = vertices + 1e-12 * vertices.max()  # a vertex that vanished still gets a score
    order = metrics.match_vertices(true_vertices, vertices, by="angle")
    row = {
        "SAD": metrics.spectral_angle(true_vertices, vertices),
        "RMSE, common": rmse(true_abundances, common_read_out(pixels, vertices[order])),
        "RMSE, own": rmse(true_abundances, own[:, order]),
        "seconds": seconds,
    }
    return [row]


def median_and_worst(values: Any) -> str:
    digits = 1 if values.name == "seconds" else 4
    return f"{values.median():.{digits}f} ({values.max():.{digits}f})"


def main() -> None:
    names = [*scene_data.REAL, *scene_data.SYNTHETIC]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with samson/, jasper/ and usgs/")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("-o", "--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    jobs = (
        {"scene": scene, "method": method, "seed": seed}
        for scene in names
        for method in arguments.methods
        for seed in range(arguments.seeds)
        if method not in SLOW or (scene in scene_data.REAL and seed == 0)
    )
    rows = journalled(
        arguments.output / "scenes.jsonl", jobs, functools.partial(score, arguments.data)
    )
    scores = ["SAD", "RMSE, common", "RMSE, own", "seconds"]
    table = rows.groupby(["scene", "method"], sort=False)[scores].agg(median_and_worst)
    show("Real scenes: median (worst)", table.loc[list(scene_data.REAL)])
    quick = [method for method in arguments.methods if method not in SLOW]
    for name in scores:
        wide = table[name].unstack().loc[list(scene_data.SYNTHETIC), quick]
        show(f"Synthetic scenes, {name}: median (worst)", wide)
    medians = rows[rows.scene.isin(scene_data.SYNTHETIC)].pivot_table(
        "SAD", "scene", "method", "median"
    )
    print("\nSettings with the lowest median SAD:", medians.idxmin(axis=1).value_counts().to_dict())


if __name__ == "__main__":
    main()
