"""Time and memory of whole jobs. Memory is measured as Linux reports it."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import linear_mixtures, show, timed, unmix
from scipy.optimize import nnls

import bhmix

COLD = """
import bhmix
bhmix.unmix(bhmix.datasets.indian_pines(), 4, seed={seed}, device={device!r}, progress=False)
"""
TABLE = """
import bhmix
vertices = bhmix.simulate.beta_vertices(3, n_bins=1000)
bhmix.unmix(bhmix.simulate.mixtures(vertices, 50).data, 3, progress=False)
"""
# A child inherits its parent's peak, so a small process in between does the measuring.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20)
"""


def python(*arguments: object, **environment: str) -> tuple[str, float]:
    """What a fresh process prints, and the seconds that it takes."""
    command = [sys.executable, "-W", "ignore", *map(str, arguments)]
    return timed(subprocess.check_output, command, env=os.environ | environment, text=True)


def vectorised_fcls(pixels: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Least squares on each face of the simplex, for all pixels at once. The best inside wins."""
    basis, m = np.linalg.qr(vertices.T)[0], len(vertices)
    scores, corners = basis.T @ pixels.T, basis.T @ vertices.T
    best, errors = np.zeros((m, len(pixels))), np.full(len(pixels), np.inf)
    for code in range(1, 2**m):
        *others, last = (j for j in range(m) if code >> j & 1)
        edges, offsets = corners[:, others] - corners[:, [last]], scores - corners[:, [last]]
        shares = np.zeros_like(best)
        shares[others] = solved = np.linalg.pinv(edges) @ offsets
        shares[last] = 1 - solved.sum(axis=0)
        offsets -= edges @ solved
        own = np.einsum("an,an->n", offsets, offsets)
        wins = (own < errors) & (shares.min(axis=0) >= 0)
        best, errors = np.where(wins, shares, best), np.where(wins, own, errors)
    return best.T


def few_bands(device: str) -> pd.DataFrame:
    """`infer` on 300,000 pixels of 6 bands and 4 covers, once compiled. Medians of 3."""
    rng, rows = np.random.default_rng(0), {}
    covers = rng.uniform(0.03, 0.4, (4, 6)) * [[1], [1], [1], [0.1]]
    pixels = rng.dirichlet(np.full(4, 0.5), 300_000) @ covers * rng.normal(1, 0.05, (300_000, 1))
    pixels = rng.normal(pixels, 0.004)
    library = dict(enumerate(covers[:, None] * rng.lognormal(0, 0.08, (4, 10, 6))))
    for name, known in {"known_vertices": covers, "library": library}.items():
        fit = unmix(pixels[:5000], mixing="linear", device=device, **{name: known})
        rounds = [
            (
                timed(vectorised_fcls, pixels, covers)[1],
                timed(fit.infer, pixels, device=device, progress=False)[1],
            )
            for _ in range(4)
        ]
        rows[name] = np.median(rounds[1:], axis=0)
    table = pd.DataFrame(rows, ["FCLS in NumPy", "infer"]).T.rename_axis("with")
    return table.assign(ratio=table["infer"] / table["FCLS in NumPy"])


def indian_pines(device: str) -> pd.DataFrame:
    from peers import fcls

    scene = bhmix.datasets.indian_pines()
    pixels = scene.values.reshape(-1, 200).astype(float)
    given = bhmix.baselines.nfindr(pixels, 4, space="raw").vertices.values
    unmix(scene, 4, device=device)
    # In turn, so that a slow spell of the machine falls on all of them.
    rounds = [
        {
            "FCLS alone": timed(fcls, pixels, given)[1],
            "FCLS in NumPy": timed(vectorised_fcls, pixels, given)[1],
            "unmix, compiled": timed(unmix, scene, 4, seed=seed, device=device)[1],
            "unmix, cold process": python("-c", COLD.format(seed=seed, device=device))[1],
        }
        for seed in range(5)
    ]
    seconds = pd.DataFrame(rounds).median().to_dict()
    table = pd.Series(seconds, name="seconds").rename_axis("job").to_frame()
    return table.assign(ratio=table.seconds / seconds["FCLS alone"])


def small_tables(device: str) -> pd.DataFrame:
    """Medians of 5, after a first fit."""
    rng, rows = np.random.default_rng(0), {}
    rows["50 x 1,000, m = 3, cold process"] = [python("-c", TABLE)[1] for _ in range(6)]
    for m in (3, 6):
        vertices = np.exp(np.cumsum(rng.normal(0, 0.05, (m, 1000)), axis=1))
        tables = (bhmix.simulate.mixtures(vertices, 50, seed=seed).data for seed in range(6))
        rows[f"50 x 1,000, m = {m}"] = [timed(unmix, data, m)[1] for data in tables]
    sources = pd.DataFrame(rng.uniform(1, 10, (5, 8)), columns=list("abcdefgh"))
    samples = (rng.dirichlet(np.ones(5), 6) @ sources) * rng.normal(1, 0.03, (6, 8))
    rows["one sample, five sources"] = [
        timed(unmix, samples[j : j + 1], mixing="linear", known_vertices=sources)[1]
        for j in range(6)
    ]
    return pd.DataFrame(rows)[1:].median().rename_axis("job").to_frame("seconds")


def beside_nnls(device: str) -> pd.DataFrame:
    """`infer` on 100,000 pixels of 200 bands at 40 dB, or of about 10,000 counts."""
    rng, rows = np.random.default_rng(0), []
    for m in (4, 9):
        vertices, data = linear_mixtures(m, 100_000)
        sd = 0.01 * data.mean() * rng.uniform(0.7, 1.4, data.shape)
        rates = vertices * 10_000 / data.sum(axis=1).mean()
        counts = rng.poisson(rng.dirichlet(np.ones(m), len(data)) @ rates)
        cases = {
            "linear": (data, vertices, {}),
            "shapes": (data, vertices, {"mixing": "shape", "alpha": 1}),
            "uncertainty": (data, vertices, {"uncertainty": sd[:2000]}),
            "counts": (counts, rates, {"noise": "counts"}),
        }
        for name, (values, known, options) in cases.items():
            options = {"mixing": "linear", "known_vertices": known, "device": device} | options
            fit = unmix(values[:2000], **options)
            given = {"uncertainty": sd} if name == "uncertainty" else {}
            rounds = [
                (
                    timed(list, map(functools.partial(nnls, known.T), values))[1],
                    timed(fit.infer, values, device=device, progress=False, **given)[1],
                )
                for _ in range(3)
            ]
            loop, own = np.median(rounds, axis=0)
            rows.append([m, name, loop, own, own / loop])
    return pd.DataFrame(rows, columns=["m", "model", "nnls, seconds", "infer, seconds", "ratio"])


def reading(device: str) -> pd.DataFrame:
    """Seconds for tables of 200 bands, and for cubes, at two sizes."""
    rng, rows = np.random.default_rng(0), {}
    with tempfile.TemporaryDirectory() as name:
        for n in (2000, 20_000):
            frame = pd.DataFrame(rng.random((n, 200)).round(5), columns=range(400, 600))
            frame.to_csv(points := Path(name, "points.csv"))
            frame.to_csv(commas := Path(name, "commas.csv"), sep=";", decimal=",")
            write_scene(cube := Path(name, "cube.img"), frame.values, n // 100)
            for kind, path in (("CSV", points), ("CSV, decimal commas", commas), ("ENVI", cube)):
                seconds = min(timed(lambda p=path: bhmix.read(p).values)[1] for _ in range(2))
                rows.setdefault(kind, []).append(seconds)
    table = pd.DataFrame(rows, ["2,000 rows or 20,000 pixels", "ten times as many"]).T
    return table.assign(ratio=table.iloc[:, 1] / table.iloc[:, 0]).rename_axis("file")


def write_scene(path: Path, pixels: np.ndarray, lines: int) -> None:
    """Lines of 1,000 of the pixels, drawn at random and with fresh noise."""
    rng = np.random.default_rng(0)
    with open(path, "wb") as file:
        for _ in range(lines):
            line = rng.choice(pixels, 1000)
            (line * rng.normal(1, 0.002, line.shape)).T.astype("<f4").tofile(file)
    header = f"ENVI\nsamples = 1000\nlines = {lines}\nbands = 200\n"
    header += "data type = 4\ninterleave = bil\nbyte order = 0\n"
    path.with_suffix(".hdr").write_text(header)


def streaming(device: str) -> pd.DataFrame:
    """A million pixels from a cold process. The library is ten pixels of each of four covers."""
    scene, rows = bhmix.datasets.indian_pines(), {}
    library = {
        code: scene.values[scene["label"].values == code][::9][:10] for code in (2, 6, 14, 16)
    }
    fits = {
        "apply": unmix(scene, 4),
        "apply, 3 clusters": unmix(scene, 4, prior="mixture", n_clusters=3),
        "apply, library": unmix(scene, library=library),
        "apply, spatial": unmix(scene, 4, spatial=True),
        "apply, sparse": unmix(scene, 4, prior="sparse"),
    }
    with tempfile.TemporaryDirectory() as name:
        write_scene(image := Path(name, "scene.img"), scene.values.reshape(-1, 200), 1000)

        def run(*words: object) -> list[float]:
            words += ("--device", device, "--overwrite", "-qo", f"{name}/out")
            command = "-c", MEASURE, sys.executable, "-m", "bhmix", *words
            peak, seconds = python(*command, BHMIX_CACHE="")
            return [seconds, float(peak)]

        for label, fit in fits.items():
            fit.save(saved := Path(name, "fit.nc"))
            rows[label] = run("apply", saved, image)
        rows["unmix"] = run("unmix", image, "-m", 4)
    table = pd.DataFrame(rows, ["seconds", "peak GiB"]).T.rename_axis("command")
    return table.assign(ratio=table["seconds"] / table["seconds"].iloc[0])


def _calls(n: int, bands: int) -> dict[str, tuple[np.ndarray, dict]]:
    """Data of three peaked vertices, and the options, for each kind of fit."""
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, bands)
    vertices = 0.1 + 0.6 * np.exp(-(((grid - [[0.3], [0.5], [0.7]]) / 0.08) ** 2))
    p = rng.dirichlet(np.ones(3), n)
    data, known = rng.normal(p @ vertices, 0.005), {"known_vertices": vertices}
    recipes = np.where(np.arange(n)[:, None] < 20, p, np.nan)
    return {
        "blind": (data, {"n_vertices": 3}),
        "known vertices": (data, known),
        "counts": (rng.poisson(50 * p @ vertices), known | {"noise": "counts"}),
        "uncertainty": (data, known | {"uncertainty": np.full(data.shape, 0.005)}),
        "vertex_sd": (data, known | {"vertex_sd": 0.01 * vertices}),
        "recipes": (data, {"known_proportions": recipes}),
        "intimate": (data, known | {"mixing": "intimate"}),
        "shift": (data, known | {"shift": True}),
        "covariates": (data, known | {"covariates": {"x": rng.normal(p[:, 0])}}),
    }


def growth(device: str) -> pd.DataFrame:
    """Seconds for `unmix` on 5,000 x 100, and how many times as long ten times either takes."""

    def seconds(n: int, bands: int) -> pd.Series:
        usual = {"mixing": "linear", "device": device}
        calls = _calls(n, bands).items()
        return pd.Series({name: timed(unmix, x, **usual | own)[1] for name, (x, own) in calls})

    seconds(5000, 100)  # which compiles
    base, rows, bands = seconds(5000, 100), seconds(50_000, 100), seconds(5000, 1000)
    table = {"seconds": base, "observations": rows / base, "bands": bands / base}
    return pd.DataFrame(table).rename_axis("option")


PARTS = {
    part.__name__: part
    for part in (indian_pines, few_bands, small_tables, beside_nnls, growth, reading, streaming)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    arguments = parser.parse_args()
    for part in arguments.only:
        show(part, PARTS[part](arguments.device))
