"""Effective draws a second on Indian Pines, beside NumPyro's NUTS on the plain model."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
from common import show, timed, unmix
from numpyro.infer import MCMC, NUTS

import bhmix
from bhmix.inference.posterior import chart
from bhmix.inference.posterior.chunks import CPU_CHUNK, load_chunk
from bhmix.inference.posterior.diagnostics import rhat_and_ess
from bhmix.inference.samplers import base, hmc
from bhmix.models.params import Observations
from bhmix.models.reduced import reduce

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


def plain_nuts(fit: bhmix.Fit, scores: np.ndarray) -> dict:
    @jax.jit  # around the whole run, so that the second call compiles nothing
    def run(key: jax.Array) -> jax.Array:
        kernel = NUTS(lambda: bhmix.mixture_model(fit.params, scores))
        mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()["proportions"]

    compiled = run.lower(jax.random.key(0)).compile()
    # One thread for each chain, so that it has both cores too.
    with ThreadPoolExecutor(CHAINS) as pool:
        keys = list(map(jax.random.key, range(CHAINS)))
        draws, seconds = timed(
            lambda: np.stack(list(pool.map(lambda key: np.asarray(compiled(key)), keys)))
        )
    return describe("NumPyro NUTS, plain model", draws, seconds)


def gradient_share(fit: bhmix.Fit, scores: np.ndarray) -> float:
    """The time of the gradients that a block of draws needs, over the time of that block."""
    reduced = reduce(fit._model.params, Observations.gaussian(scores))
    site = chart.locate_afresh(
        chart.tabulate(reduced.shared), load_chunk(reduced, np.arange(CPU_CHUNK))
    )
    state = base.start_chains(np.zeros(2, "u4"), np.arange(CPU_CHUNK, dtype="u4"), len(reduced.y))
    count = int(hmc.LEAPFROGS.sum())

    @jax.jit
    def gradients(where: chart.Chart, u: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, count, lambda _, at: at - 1e-4 * where.rough_gradient(at), u)

    calls = (
        lambda: gradients(site.chart, site.frame.mode),
        lambda: hmc.advance(site.chart, site.frame, state, 0, hmc.LEAPFROGS),
    )
    bare, block = (
        min(timed(lambda call=call: jax.block_until_ready(call()))[1] for _ in range(200))
        for call in calls
    )
    return bare / block


if __name__ == "__main__":
    scene = bhmix.datasets.indian_pines()
    fit = unmix(scene, 4, noise="full", n_basis=10)
    pixels = scene.values.reshape(-1, scene.sizes["band"])
    some = np.random.default_rng(0).permutation(pixels)
    scores = fit.coefficients(some[:CPU_CHUNK]).values
    rows = [plain_nuts(fit, scores[:PLATE])]
    for name, data in (("hmc", pixels), ("nuts", some[:2048]), ("importance", some[:2048])):
        fit.sample(some[:2], DRAWS, CHAINS, name)
        result, seconds = timed(fit.sample, data, DRAWS, CHAINS, name)
        rows.append(
            describe(f'fit.sample, "{name}"', result.posterior["proportions"].values, seconds)
        )
    table = pd.DataFrame(rows)
    table["ratio"] = (
        (table["effective draws a second"] / rows[0]["effective draws a second"])
        .round()
        .astype(int)
    )
    show("Effective draws", table)
    print(f"\nBare gradient evaluations take {gradient_share(fit, scores):.0%} of the time of HMC.")
