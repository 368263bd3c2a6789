"""Diets from two isotopes, beside the same hierarchical model in JAGS (which must be on the PATH).

The likelihood is that of Stock and Semmens (2016): each isotope is normal about the mixture of the
sources' means, with the variance ξ Σ p² ω². Each animal has its own proportions, as in Parnell and
others (2013), under the priors of `bhmix.models.effects`.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import show, timed, unmix

from bhmix.inference.posterior.diagnostics import rhat_and_ess
from bhmix.models.priors.normal import UNIFORM_VARIANCE
from bhmix.space import ilr_inverse
from bhmix.space.simplex import helmert

ISOTOPES = ["d13C", "d15N"]
MODEL = """model {
  for (i in 1:n) {
    %s
    for (j in 1:m) { e[i, j] <- exp(inprod(V[j, ], z[i, ])); p[i, j] <- e[i, j] / sum(e[i, ]) }
    for (k in 1:2) {
      y[i, k] ~ dnorm(inprod(p[i, ], mu[, k]), 1 / (xi * inprod(p[i, ]^2, omega[, k]^2)))
    }
    for (a in 1:d) { z[i, a] <- inprod(X[i, ], B[, a]) + own[i, a] }
  }
  for (c in 1:q) { for (a in 1:d) { B[c, a] ~ dnorm(0, 1 / v) } }
  xi ~ dunif(1, 4)
  s ~ dexp(1)
  %s
}"""
# JAGS has no Wishart law in one dimension.
SEVERAL = "own[i, 1:d] ~ dmnorm(rep(0, d), W)", "W ~ dwish(s * I, d + 2)"
ONE = "own[i, 1] ~ dnorm(0, W)", "W ~ dgamma(1.5, s / 2)"


def sources(folder: Path, own: str, added: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Their means and sd, with the trophic discrimination."""
    tables = [pd.read_csv(folder / name, index_col=0) for name in (own, added)]
    means = sum(table[[f"Mean{x}" for x in ISOTOPES]] for table in tables)
    sd = sum(table[[f"SD{x}" for x in ISOTOPES]] ** 2 for table in tables) ** 0.5
    return means.set_axis(ISOTOPES, axis=1), sd.set_axis(ISOTOPES, axis=1)


def as_r(name: str, value) -> str:
    array = np.asarray(value, float)
    numbers = f"c({', '.join(map(repr, array.ravel('F').tolist()))})"
    return f"{name} <- " + (
        f"structure({numbers}, .Dim = c{array.shape})" if array.ndim else numbers
    )


def jags(y, means, sd, design, at, iterations: int) -> tuple[np.ndarray, float]:
    """The population's mean proportions `at` (row, column), and their least effective draws."""
    (n, q), d = design.shape, len(means) - 1
    data = {"n": n, "m": d + 1, "d": d, "q": q, "y": y, "mu": means, "omega": sd, "X": design}
    data |= {"V": helmert(d + 1), "v": UNIFORM_VARIANCE} | ({"I": np.eye(d)} if d > 1 else {})
    script = [
        'model in "model.txt"',
        'data in "data.R"',
        "compile, nchains(2)",
        *(f'parameters in "{chain}.R", chain({chain})' for chain in (1, 2)),
        "initialize",
        "adapt 500",
        f"update {iterations // 5}",
        *(f"monitor {name}, thin({iterations // 500})" for name in "BW"),
        f"update {iterations}",
        "coda *\n",
    ]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "model.txt").write_text(MODEL % (SEVERAL if d > 1 else ONE))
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
    centres = at @ draws[:, : q * d].reshape(-1, d, q).mT
    cov = np.linalg.inv(draws[:, q * d :].reshape(-1, d, d))
    spread = np.random.default_rng(0).normal(size=(200, d)) @ np.linalg.cholesky(cov).mT
    spread = np.concatenate([spread, -spread], axis=1)
    p = ilr_inverse(centres[:, :, None] + spread[:, None]).mean(axis=2)
    return p.mean(axis=0), float(
        rhat_and_ess(p.reshape(2, len(p) // 2, -1).transpose(2, 0, 1))[1].min()
    )


def row(ours, theirs, ess: float, seconds: float, their_ess: float, their_seconds: float) -> dict:
    return {
        "largest gap": np.abs(ours - theirs).max(),
        "seconds": seconds,
        "effective draws": round(ess),
        "seconds, JAGS": their_seconds,
        "effective draws, JAGS": round(their_ess),
        "time for one draw, over JAGS's": seconds / ess / (their_seconds / their_ess),
    }


def geese(folder: Path, iterations: int) -> dict:
    birds = pd.read_csv(folder / "geese_consumer.csv")
    means, sd = sources(folder, "geese_sources.csv", "geese_discrimination.csv")

    def ours():
        fit = unmix(birds[ISOTOPES], mixing="linear", known_vertices=means, vertex_sd=sd)
        return fit.compare(by=birds["Group"], progress=False)

    found, seconds = timed(ours)
    design = pd.get_dummies(birds["Group"]).to_numpy(float)
    (theirs, ess), slow = timed(jags, birds[ISOTOPES], means, sd, design, np.eye(8), iterations)
    return row(found["proportion"].values, theirs, found.attrs["ess"], seconds, ess, slow)


def alligators(folder: Path, iterations: int) -> dict:
    animals = pd.read_csv(folder / "alligator_consumer.csv")
    means, sd = sources(folder, "alligator_sources_simplemean.csv", "alligator_TEF.csv")
    length = animals["Length"]
    at = np.linspace(length.min(), length.max(), 9)

    def ours():
        options = {"known_vertices": means, "vertex_sd": sd, "covariates": length}
        return unmix(animals[ISOTOPES], mixing="linear", **options).expected({"Length": at})

    found, seconds = timed(ours)
    design, points = (np.vander((x - length.mean()) / length.std(ddof=0), 2) for x in (length, at))
    (theirs, ess), slow = timed(jags, animals[ISOTOPES], means, sd, design, points, iterations)
    return row(found["proportion"].values, theirs, found.attrs["ess"], seconds, ess, slow)


def study(data: Path, iterations: int = 10_000) -> pd.DataFrame:
    rows = {part.__name__: part(data / "isotopes", iterations) for part in (geese, alligators)}
    return pd.DataFrame(rows).T.rename_axis("set")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with isotopes/")
    parser.add_argument("--iterations", type=int, default=10_000, help="of each JAGS chain")
    arguments = parser.parse_args()
    show("Beside JAGS", study(arguments.data, arguments.iterations))
