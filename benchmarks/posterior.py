"""The maps of `infer` beside a long run of NumPyro's NUTS kernel, pixel by pixel."""

import numpy as np
import pandas as pd
from common import linear_mixtures, show, unmix

import bhmix

PIXELS, COPIES, DRAWS = 256, 8, 3000


def summary(draws: np.ndarray) -> np.ndarray:
    """The mean and the interval's ends (3, pixel, vertex) of `draws` (draw, pixel, vertex)."""
    return np.stack([draws.mean(axis=0, dtype=float), *np.quantile(draws, [0.05, 0.95], axis=0)])


def within(found: np.ndarray, exact: np.ndarray, sd: np.ndarray) -> list[float]:
    """The percentages of pixels with every mean within 0.1 sd, and every end within 0.2 sd."""
    gaps = (np.abs(found - exact) / sd).max(axis=-1)
    return [100 * np.mean(gaps[0] < 0.1), 100 * np.mean(gaps[1:].max(axis=0) < 0.2)]


def compare(fit: bhmix.Fit, data: np.ndarray) -> list[float]:
    pixels = np.random.default_rng(0).permutation(data.reshape(-1, data.shape[-1]))[:PIXELS]
    chains = fit.sample(np.tile(pixels, (COPIES, 1)), DRAWS, 1, "nuts").posterior["proportions"]
    draws = chains.values.reshape(DRAWS, COPIES, PIXELS, -1)
    halves = [summary(np.concatenate(half)) for half in np.split(draws.swapaxes(0, 1), 2)]
    draws = np.concatenate(draws)
    exact, sd, scores = summary(draws), draws.std(axis=0, dtype=float), []
    for seed in range(5):
        maps = fit.infer(pixels, seed=seed, vertex_uncertainty=False, progress=False)
        scores.append(
            within(maps[["proportion", "lower", "upper"]].to_dataarray().values, exact, sd)
        )
    long = fit.infer(pixels, draws=10_000, vertex_uncertainty=False, progress=False)
    long = within(long[["proportion", "lower", "upper"]].to_dataarray().values, exact, sd)
    # Half the gap between its halves is as large as the error of the whole run.
    return [*np.median(scores, axis=0), *long, *within(*halves, 2 * sd)]


if __name__ == "__main__":
    rows, scene = {}, bhmix.datasets.indian_pines()
    for noise in (0.01, 0.3):
        data = bhmix.simulate.mixtures(3, 2000, noise=noise).data.values
        rows[f"Simulated shapes, m = 3, noise {noise}"] = compare(unmix(data, 3), data)
    for m in (4, 9):
        vertices, data = linear_mixtures(m, 2000)
        fit = unmix(data, m, known_vertices=vertices, mixing="linear")
        rows[f"Linear mixtures at 40 dB, m = {m}"] = compare(fit, data)
    rows["Indian Pines, m = 4"] = compare(unmix(scene, 4), scene.values)
    sources = "infer", "draws=10,000", "NUTS's own error"
    columns = [f"{source}: {part}" for source in sources for part in ("means", "ends")]
    show("% of pixels", pd.DataFrame(rows, columns).T.rename_axis("data"))
