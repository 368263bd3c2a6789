"""Effective draws a second on Indian Pines, beside NumPyro's NUTS on the plain model."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
from common import show, timed, unmix
from numpyro.infer import MCMC, NUTS

import bhmix
from bhmix.inference.posterior.convergence import rhat_and_ess

CHAINS, DRAWS, WARMUP, PLATE = 2, 200, 200, 256


def describe(name: str, draws: np.ndarray, seconds: float) -> dict:
    """`draws` is (chain, draw, pixel, vertex). A pixel counts by its worst vertex."""
    rhat, ess = rhat_and_ess(np.ascontiguousarray(draws.transpose(2, 3, 0, 1)))
    return {
        "sampler": name,
        "pixels": draws.shape[2],
        "seconds": seconds,
        "effective draws a second": round(float(np.nanmin(ess, axis=1).sum() / seconds)),
        "% with R-hat > 1.05": 100 * float(np.mean(np.nanmax(rhat, axis=1) > 1.05)),
    }


def plain_nuts(fit: bhmix.Fit, scores: np.ndarray) -> Callable[[int], dict]:
    @jax.jit  # around the whole run, so that the second call compiles nothing
    def run(key: jax.Array) -> jax.Array:
        kernel = NUTS(lambda: bhmix.mixture_model(fit.params, scores))
        mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()["proportions"]

    compiled = run.lower(jax.random.key(0)).compile()

    def measure(seed: int) -> dict:
        keys = jax.random.split(jax.random.key(seed), CHAINS)
        # One thread for each chain, so that it has both cores too.
        with ThreadPoolExecutor(CHAINS) as pool:
            draws, seconds = timed(
                lambda: np.stack(list(pool.map(lambda key: np.asarray(compiled(key)), keys)))
            )
        return describe("NumPyro NUTS, plain model", draws, seconds)

    return measure


def own(fit: bhmix.Fit, pixels: np.ndarray, name: str, seed: int) -> dict:
    fit.sample(pixels[:2], DRAWS, CHAINS, name)
    result, seconds = timed(fit.sample, pixels, DRAWS, CHAINS, name, seed=seed)
    return describe(f'fit.sample, "{name}"', result.posterior["proportions"].values, seconds)


if __name__ == "__main__":
    scene = bhmix.datasets.indian_pines()
    fit = unmix(scene, 4, noise="full", n_basis=10)
    pixels = np.random.default_rng(0).permutation(scene.values.reshape(-1, scene.sizes["band"]))
    plain, rows = plain_nuts(fit, fit.coefficients(pixels[:PLATE]).values), []
    for seed in range(5):  # in turn, so that a slow spell of the machine falls on both
        rows += [plain(seed), own(fit, pixels, "hmc", seed)]
    rows += [own(fit, pixels[:2048], name, 0) for name in ("nuts", "importance")]
    table = pd.DataFrame(rows).groupby("sampler", sort=False).median()
    rates = table["effective draws a second"]
    show("Effective draws", table.assign(ratio=(rates / rates.iloc[0]).round().astype(int)))
