"""Every pair of options through a fit's whole life, with the fast posterior beside the model's own.

A pair is either refused with a ValueError when it is fitted, or must work to the end. The tests run
a few of the pairs.
"""

import argparse
import itertools
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from common import RESULTS, journalled, show, unmix
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from scipy.special import logsumexp

import bhmix
from bhmix import plots

N, CHECKED, DRAWS = 48, 3, 20_000
SD, AXIS, RNG = 4.0, np.linspace(0, 1, 16), np.random.default_rng(0)
PURE = 12 + 30 * np.exp(-(((AXIS - np.array([[0.15], [0.5], [0.85]])) / 0.2) ** 2))
TRUE = RNG.dirichlet(np.ones(3), N)
DATA = np.maximum(RNG.normal(TRUE @ PURE, SD).round(), 1)
LIBRARY = {
    name: RNG.normal(each, 1.5, (4, len(AXIS))) for name, each in zip("abc", PURE, strict=True)
}
SIZE = np.log(TRUE[:, 0] / TRUE[:, 1]) + RNG.normal(size=N)

SOURCES = bhmix.Sources(
    pd.DataFrame(PURE, list("abc"), AXIS), sd=SD, n=20, concentration=[[1], [1.2], [0.9]]
)
# "gaps" and "limits" change the data. The others are arguments of `unmix`.
OPTIONS: dict[str, dict[str, Any]] = {
    "shapes": {"mixing": "shape"},
    "alpha": {"mixing": "shape", "alpha": 0.5},
    "intimate": {"mixing": "intimate"},
    "known": {"known_vertices": PURE},
    "partly known": {"known_vertices": PURE[:1], "n_vertices": 3},
    "vertex_sd": {"known_vertices": PURE, "vertex_sd": np.full(PURE.shape, SD)},
    "concentration": {"known_vertices": SOURCES},
    "stated prior": {"known_vertices": PURE, "prior": {"v1": 2, "v2": 1, "v3": 0.5}},
    "library": {"library": LIBRARY},
    "recipes": {"known_proportions": np.where(np.arange(N)[:, None] >= N - 12, TRUE, np.nan)},
    "counts": {"noise": "counts"},
    "diagonal": {"noise": "diagonal"},
    "uncertainty": {"uncertainty": SD},
    "baseline": {"baseline": 0},
    "free totals": {"totals": "free"},
    "sparse": {"prior": "sparse"},
    "clusters": {"prior": "mixture", "n_clusters": 2},
    "covariates": {"covariates": {"size": SIZE}},
    "spatial": {"spatial": True},
    "gaps": {},
    "limits": {},
}


def arguments(pair: tuple[str, str]) -> tuple[Any, dict[str, Any]] | None:
    """The data and the options, or None if the two set one argument in different ways."""
    first, second = (OPTIONS[name] for name in pair)
    if any(first[key] is not second[key] for key in first.keys() & second.keys()):
        return None
    options, data = {"mixing": "linear"} | first | second, DATA.copy()
    if not {"known_vertices", "library"} & options.keys():
        options["n_vertices"] = 3
    if "gaps" in pair:
        data[::5, 6] = np.nan
    if "limits" in pair:
        return pd.DataFrame(np.where(data < 10, "<10", data.astype(object)), columns=AXIS), options
    return pd.DataFrame(data, columns=AXIS), options


def by_importance(model: Callable[[], None]) -> tuple[np.ndarray, ...]:
    """(n, m) posterior means and sds, and (n,) log marginals and ESS, from the prior's draws."""

    def weighted(key: Any) -> Any:
        sites = handlers.trace(handlers.seed(model, key)).get_trace()
        observed = sites["observed"]
        return sites["proportions"]["value"], observed["fn"].log_prob(observed["value"])

    keys = jax.random.split(jax.random.key(0), DRAWS)
    p, logs = (np.asarray(each, float) for each in jax.jit(jax.vmap(weighted))(keys))
    weights = np.exp(logs - logsumexp(logs, axis=0))[..., None]
    mean = (weights * p).sum(axis=0)
    sd = np.sqrt((weights * (p - mean) ** 2).sum(axis=0))
    return mean, sd, logsumexp(logs, axis=0) - np.log(DRAWS), 1 / (weights**2).sum(axis=(0, 2))


def gaps_to_the_model(fit: bhmix.Fit, data: Any, later: dict[str, Any]) -> dict[str, float]:
    """The largest of each kind, beyond three Monte Carlo standard errors."""
    mean, sd, marginal, ess = by_importance(fit.model(data, **later))
    maps = fit.infer(data, draws=1000, vertex_uncertainty=False, progress=False, **later)
    likelihood, error = fit.log_likelihood(data, draws=2000, **later), 3 / np.sqrt(ess)
    gaps = {
        "mean, in sd": (np.abs(maps["proportion"].values - mean) / sd).max(axis=1),
        "log sd": np.abs(np.log(maps["sd"].values.mean(axis=1) / sd.mean(axis=1))),
        "log-likelihood": np.abs(likelihood.pointwise.values - marginal),
    }
    return {name: float(np.maximum(gap - error, 0).max()) for name, gap in gaps.items()} | {
        "least ESS": float(ess.min())
    }


def whole_life(pair: tuple[str, str], folder: Path, with_report: bool = True) -> dict[str, Any]:
    """Raises whatever a step raises. Everything after the fit is done with its saved copy."""
    if (given := arguments(pair)) is None:
        return {"outcome": "no pair"}
    data, options = given
    try:
        bhmix.unmix(data, progress=False, **options).save(folder / "fit.nc")
    except ValueError as error:
        return {"outcome": "refused", "reason": str(error)}
    fit, some = bhmix.load(folder / "fit.nc"), data[:CHECKED]
    stated = {"uncertainty": SD} if "uncertainty" in pair else {}
    later = stated | ({"covariates": {"size": SIZE[:CHECKED]}} if "covariates" in pair else {})
    groups = fit.compare(data, np.arange(N) % 2, progress=False, **stated)
    wanted = dict.fromkeys(("posterior_predictive", "prior_predictive", "vertex_uncertainty"), True)
    draws = fit.sample(some, 20, **wanted, **later)
    for each in (fit.proportions, groups["proportion"], draws["posterior"]["proportions"]):
        np.testing.assert_allclose(each.sum("vertex", skipna=False), 1, atol=1e-3)
    if with_report:
        plots.write_report(fit, folder / "report.html")
    if "spatial" in pair:  # whose observations cannot be weighted one by one
        sites = handlers.trace(handlers.seed(fit.model(some, **later), 0)).get_trace()
        assert np.isfinite(sites["edges_0"]["fn"].log_factor)
        return {"outcome": "works"}
    return {"outcome": "works"} | gaps_to_the_model(fit, some, later)


def discrete_kernel() -> pd.DataFrame:
    """The kernel that `Fit.model` recommends for discrete sites, beside the maps."""
    gaps = {}
    for name in ("library", "sparse"):
        options = OPTIONS[name] | (OPTIONS["known"] if name == "sparse" else {})
        fit = unmix(DATA, mixing="linear", **options)
        kernel = DiscreteHMCGibbs(NUTS(fit.model(DATA[:CHECKED])), random_walk=True)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=500, progress_bar=False)
        mcmc.run(jax.random.key(0))
        means = np.mean(mcmc.get_samples()["proportions"], axis=0)
        gaps[name] = [np.abs(means - fit.proportions.values[:CHECKED]).max()]
    return pd.DataFrame(gaps)


def run(first: str, second: str) -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return [whole_life((first, second), Path(folder))]
        except Exception as error:
            return [{"outcome": "FAILED", "reason": repr(error)}]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jobs = ({"first": a, "second": b} for a, b in itertools.combinations(OPTIONS, 2))
    table = journalled(RESULTS / "pairs.jsonl", jobs, run).set_index(["first", "second"])
    show("Outcomes", table["outcome"].value_counts().to_frame())
    gaps = table.drop(columns=["outcome", "reason"]).dropna()
    show("Gaps to the model", gaps.quantile([0.05, 0.5, 0.95, 1]).rename_axis("quantile"))
    show("The largest", gaps.nlargest(8, "mean, in sd"))
    show("The largest gap of a proportion under DiscreteHMCGibbs", discrete_kernel())
    show("Failures", table.loc[table["outcome"] == "FAILED", ["reason"]])


if __name__ == "__main__":
    main()
