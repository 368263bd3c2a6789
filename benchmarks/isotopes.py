"""Diets from two isotopes, beside MixSIAR's published means and JAGS (which must be on the PATH).

The likelihood is that of Stock and Semmens (2016): each isotope is normal about the mixture of the
sources' means, with the variance ξ Σ p² ω². Each animal has its own proportions, as in Parnell and
others (2013), under the priors of `bhmix.models.effects`. bhmix holds p in that variance at its
posterior mean, and so do the peers, but for one run in which it follows each draw as published.
"""

import argparse
import functools
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from common import show, timed, unmix
from numpyro.infer import MCMC, NUTS

import bhmix
from bhmix.inference.posterior.convergence import rhat_and_ess
from bhmix.models.priors.normal import UNIFORM_VARIANCE
from bhmix.space import ilr_inverse
from bhmix.space.simplex import helmert

ISOTOPES = ["d13C", "d15N"]
# Σ = s (A Aᵀ)⁻¹ by Bartlett's factor. JAGS hardly moves if the animals' own terms are centred.
MODEL = """model {
  for (i in 1:n) {
    for (j in 1:m) {
      e[i, j] <- exp(min(inprod(V[j, ], z[i, ]), 300))
      p[i, j] <- e[i, j] / sum(e[i, ])
    }
    for (k in 1:2) {
      y[i, k] ~ dnorm(inprod(p[i, ], mu[, k]), 1 / (xi * inprod(held[i, ]^2, omega[, k]^2)))
    }
    for (a in 1:d) {
      own[i, a] ~ dnorm(0, 1)
      z[i, a] <- inprod(X[i, ], B[, a]) + sqrt(s) * inprod(own[i, ], R[, a])
    }
  }
  for (a in 1:d) {
    square[a] ~ dchisqr(d + 3 - a)
    R[a, a] <- 1 / sqrt(square[a])
    for (b in 1:(a - 1)) {
      A[a, b] ~ dnorm(0, 1)
      R[a, b] <- -R[a, a] * inprod(A[a, b:(a - 1)], R[b:(a - 1), b])
      R[b, a] <- 0
    }
  }
  for (a in 1:d) { for (b in 1:d) { S[a, b] <- s * inprod(R[, a], R[, b]) } }
  for (c in 1:q) { for (a in 1:d) { B[c, a] ~ dnorm(0, 1 / v) } }
  xi ~ dunif(1, 4)
  s ~ dexp(1)
}"""
FILES = "consumer", "sources", "discrimination"
SALMON = "Chinook", "Chum", "Coho", "Sockeye", "Steelhead"
FAECES = dict(zip(SALMON, (3.571, 0.357, 0.01, 0.01, 1.071), strict=True))
WHALES, WITH_FAECES = (
    {name: [mean] for name, mean in zip(SALMON, means, strict=True)}
    for means in ((0.351, 0.124, 0.2, 0.077, 0.248), (0.505, 0.063, 0, 0.003, 0.43))
)
GEESE = {
    "Grass": [0.120, 0.201, 0.429, 0.130, 0.154, 0.386, 0.770, 0.874],
    "Zostera": [0.573, 0.158, 0.062, 0.495, 0.137, 0.083, 0.065, 0.069],
}
PUBLISHED = (
    ("geese", "geese", {}, "Group", GEESE),
    ("killer whales", "killerwhale", {}, None, WHALES),
    ("with a prior", "killerwhale", {"prior": FAECES}, None, WITH_FAECES),
)


def sources(folder: Path, own: str, added: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Their means and sd, with the trophic discrimination."""
    tables = [pd.read_csv(folder / name, index_col=0) for name in (own, added)]
    means = sum(table[[f"Mean{x}" for x in ISOTOPES]] for table in tables)
    sd = sum(table[[f"SD{x}" for x in ISOTOPES]] ** 2 for table in tables) ** 0.5
    return means.set_axis(ISOTOPES, axis=1), sd.set_axis(ISOTOPES, axis=1)


def as_r(name: str, value) -> str:
    array = np.asarray(value, float)
    numbers = f"c({', '.join(map(repr, array.ravel('F').tolist()))})"
    shape = ", ".join(map(str, array.shape))
    return f"{name} <- " + (f"structure({numbers}, .Dim = c({shape}))" if array.ndim else numbers)


def jags(y, means, sd, design, at, held, iterations: int) -> tuple[np.ndarray, float]:
    """The population's mean proportions `at` (row, column), and their least effective draws."""
    (n, q), d = design.shape, len(means) - 1
    data = {"n": n, "m": d + 1, "d": d, "q": q, "y": y, "mu": means, "omega": sd}
    data |= {"V": helmert(d + 1), "v": UNIFORM_VARIANCE, "held": held}
    data |= {"X": design}
    script = [
        'model in "model.txt"',
        'data in "data.R"',
        "compile, nchains(2)",
        *(f'parameters in "{chain}.R", chain({chain})' for chain in (1, 2)),
        "initialize",
        "adapt 500",
        f"update {iterations // 5}",
        *(f"monitor {name}, thin({iterations // 500})" for name in "BS"),
        f"update {iterations}",
        "coda *\n",
    ]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "model.txt").write_text(MODEL)
        (folder / "data.R").write_text("\n".join(as_r(*each) for each in data.items()))
        for chain in (1, 2):
            seeding = f'`.RNG.name` <- "base::Mersenne-Twister"\n`.RNG.seed` <- {chain}\n'
            (folder / f"{chain}.R").write_text(seeding)
        (folder / "run.txt").write_text("\n".join(script))
        ran = subprocess.run(["jags", "run.txt"], cwd=folder, capture_output=True, text=True)
        if ran.returncode:
            raise RuntimeError(ran.stdout + ran.stderr)
        chains = [np.loadtxt(folder / f"CODAchain{chain}.txt")[:, 1] for chain in (1, 2)]
    draws = np.hstack([chain.reshape(q * d + d * d, -1) for chain in chains]).T
    coefficients = draws[:, : q * d].reshape(-1, d, q).mT
    return summarised(at @ coefficients, draws[:, q * d :].reshape(-1, d, d))


def nuts(y, means, sd, design, at, held=None) -> tuple[np.ndarray, float]:
    """The same from NumPyro, since JAGS's chains can fail to cross a ridge."""
    (n, q), d = design.shape, len(means) - 1

    def model() -> None:
        squares = numpyro.sample("squares", dist.Chi2(d + 2.0 - np.arange(d)))
        lower = jnp.tril(numpyro.sample("lower", dist.Normal().expand([d, d])), -1)
        root = jnp.linalg.inv(lower + jnp.diag(squares**0.5))
        root *= numpyro.sample("s", dist.Exponential()) ** 0.5
        numpyro.deterministic("S", root.T @ root)
        z = design @ numpyro.sample("B", dist.Normal(0, UNIFORM_VARIANCE**0.5).expand([q, d]))
        z += numpyro.sample("own", dist.Normal().expand([n, d])) @ root
        p = jax.nn.softmax(z @ helmert(d + 1).T)
        variance = (p if held is None else held) ** 2 @ sd.values**2
        variance *= numpyro.sample("xi", dist.Uniform(1, 4))
        numpyro.sample("y", dist.Normal(p @ means.values, variance**0.5), obs=y.values)

    chains = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000, **chains)
    mcmc.run(jax.random.key(0))
    drawn = jax.tree.map(np.asarray, mcmc.get_samples())
    return summarised(at @ drawn["B"], drawn["S"].astype(float))


def summarised(centres: np.ndarray, cov: np.ndarray) -> tuple[np.ndarray, float]:
    """Of the draws of two chains."""
    normal = np.random.default_rng(0).normal(size=(200, cov.shape[-1]))
    spread = np.vstack([normal, -normal]) @ np.linalg.cholesky(cov).mT
    p = ilr_inverse(centres[:, :, None] + spread[:, None]).mean(axis=2)
    ess = rhat_and_ess(p.reshape(2, len(p) // 2, -1).transpose(2, 0, 1))[1]
    return p.mean(axis=0), float(ess.min())


def beside(name: str, ours, problem: tuple, iterations: int) -> list[dict]:
    ((held, found), seconds), rows = timed(ours), []
    peers = {
        "JAGS": functools.partial(jags, held=held, iterations=iterations),
        "NUTS": functools.partial(nuts, held=held),
        "NUTS, as published": nuts,
    }
    for peer, sample in peers.items():
        (theirs, ess), slow = timed(sample, *problem)
        rows.append(
            {
                "set": name,
                "peer": peer,
                "largest gap": np.abs(found["proportion"].values - theirs).max(),
                "seconds": seconds,
                "effective draws": round(found.attrs["ess"]),
                "the peer's seconds": slow,
                "its effective draws": round(ess),
                "time for one draw, over its": seconds / found.attrs["ess"] / (slow / ess),
            }
        )
    return rows


def published(folder: Path) -> pd.DataFrame:
    """Beside the means in MixSIAR's manual (Stock and Semmens, 2016), from its own files."""
    rows = []
    for title, name, options, by, means in PUBLISHED:
        data, foods, added = (folder / f"{name}_{part}.csv" for part in FILES)
        given = bhmix.Sources(foods, discrimination=added)
        fit, seconds = timed(unmix, data, known_vertices=given, **options)
        found, more = timed(fit.compare, by=by, progress=False)
        for source, theirs in means.items():
            ours = found["proportion"].sel(vertex=source).values
            rows.append(
                {
                    "set": title,
                    "source": source,
                    "MixSIAR": " ".join(f"{x:.2f}" for x in theirs),
                    "bhmix": " ".join(f"{x:.2f}" for x in ours),
                    "mean gap": np.abs(ours - theirs).mean(),
                    "effective draws": round(found.attrs["ess"]),
                    "seconds": seconds + more,
                }
            )
    return pd.DataFrame(rows)


def alligators(folder: Path, iterations: int) -> list[dict]:
    animals = pd.read_csv(folder / "alligator_consumer.csv")
    means, sd = sources(folder, "alligator_sources_simplemean.csv", "alligator_TEF.csv")
    length = animals["Length"]
    at = np.linspace(length.min(), length.max(), 9)

    def ours():
        options = {"known_vertices": means, "vertex_sd": sd, "covariates": length}
        fit = unmix(animals[ISOTOPES], mixing="linear", **options)
        return fit.proportions.values, fit.expected({"Length": at})

    design, points = (np.vander((x - length.mean()) / length.std(ddof=0), 2) for x in (length, at))
    return beside("alligators", ours, (animals[ISOTOPES], means, sd, design, points), iterations)


def study(data: Path, iterations: int = 10_000) -> pd.DataFrame:
    folder = data / "isotopes"
    return pd.DataFrame(alligators(folder, iterations))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with isotopes/")
    parser.add_argument("--iterations", type=int, default=10_000, help="of each JAGS chain")
    arguments = parser.parse_args()
    show("Beside MixSIAR", published(arguments.data / "isotopes"))
    show("Beside JAGS", study(arguments.data, arguments.iterations))
