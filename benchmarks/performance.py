"""Time and memory of whole jobs. Memory is measured as Linux reports it."""

import argparse
import collections
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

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
bhmix.unmix(bhmix.simulate.mixtures(vertices, 50, seed={seed}).data, 3, progress=False)
"""
COMPILATION = """
import jax, numpy, bhmix
seconds = []
def listen(event, duration, **_):
    seconds.append(duration * ("backend_compile" in event or "to_mlir" in event))
jax.monitoring.register_event_duration_secs_listener(listen)
vertices = numpy.exp(numpy.random.default_rng(0).normal(size=({m}, 100)))
data = bhmix.simulate.mixtures(vertices, 2000, noise=0.001, n_splines=None).data
fit = bhmix.unmix(data, {m}, device={device!r}, progress=False)
draws = fit.sample(data, device={device!r}).posterior["proportions"].values
from bhmix.inference.posterior.diagnostics import rhat_and_ess
rhat, _ = rhat_and_ess(draws.transpose(2, 3, 0, 1))
print(sum(seconds), *(100 * (r > 1.05).mean() for r in (fit.maps["rhat"].values, rhat.max(axis=1))))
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
            "unmix, compiled": timed(unmix, scene, 4, seed=seed, device=device)[1],
            "unmix, cold process": python("-c", COLD.format(seed=seed, device=device))[1],
        }
        for seed in range(5)
    ]
    seconds = pd.DataFrame(rounds).median().to_dict()
    with tempfile.TemporaryDirectory() as folder:
        demo = [
            "-m",
            "bhmix",
            "demo",
            "-q",
            "--overwrite",
            "--device",
            device,
            "-o",
            f"{folder}/out",
        ]
        for name in ("bhmix demo, first run", "bhmix demo, with its cache"):
            seconds[name] = python(*demo, BHMIX_CACHE=f"{folder}/cache")[1]
    table = pd.Series(seconds, name="seconds").rename_axis("job").to_frame()
    return table.assign(ratio=table.seconds / seconds["FCLS alone"])


def stages(device: str) -> pd.DataFrame:
    """Where the compiled fit of Indian Pines spends its time, as medians of 5 seeds."""
    from bhmix.inference.checks import alternatives
    from bhmix.inference.em import estimate
    from bhmix.inference.estimators import blind, finishing, posing
    from bhmix.inference.posterior import summaries
    from bhmix.models.encoder import Encoder
    from bhmix.prepare import training

    watched = {
        "The basis and the noise scales": [
            (training, "collect"),
            (posing, "balanced"),
            (posing, "pose_blind"),
        ],
        "EM: the probe for the spread": [(blind, "choose_spread")],
        "EM: the restarts": [(estimate, "_restart")],
        "EM: all after the probe": [(blind, "run_em")],
        "The vertices' own error": [(finishing, "draw_ensemble")],
        "Checks of the model": [(alternatives, "doubts")],
        "The maps: encoding": [(Encoder, "encode")],
        "The maps: the lattice": [(summaries, "_from_lattice")],
        "The maps: lattice and chains": [(summaries, "summarise")],
    }
    scene, rounds = bhmix.datasets.indian_pines(), []

    def clocked(stage: str, work, *arguments):
        result, seconds = timed(work, *arguments)
        rounds[-1][stage] += seconds
        return result

    with contextlib.ExitStack() as stack, tempfile.TemporaryDirectory() as folder:
        for stage, places in watched.items():
            for module, name in places:
                clock = functools.partial(clocked, stage, getattr(module, name))
                stack.enter_context(mock.patch.object(module, name, clock))
        write_scene(cube := Path(folder, "cube.img"), scene.values.reshape(-1, 200), 21)
        for seed in range(-1, 5):
            rounds.append(spent := collections.Counter())
            spent["All"] = timed(unmix, scene, 4, seed=abs(seed), device=device)[1]
            spent["Reading a cube of that size"] = timed(lambda: bhmix.read(cube).values)[1]
            spent["EM: ranking, and the last run"] = (
                spent.pop("EM: all after the probe") - spent["EM: the restarts"]
            )
            spent["The maps: chains"] = (
                spent.pop("The maps: lattice and chains") - spent["The maps: the lattice"]
            )
    return pd.DataFrame(rounds[1:]).median().rename_axis("stage").to_frame("seconds")


def beside_nnls(device: str) -> pd.DataFrame:
    """`infer` on 100,000 pixels of 200 bands at 40 dB, with the vertices given."""
    rows = []
    for m in (4, 9):
        vertices, data = linear_mixtures(m, 100_000)
        for options in ({"mixing": "linear"}, {"alpha": 1}):
            fit = unmix(data[:2000], m, known_vertices=vertices, device=device, **options)
            rounds = [
                (
                    timed(list, map(functools.partial(nnls, vertices.T), data))[1],
                    timed(fit.infer, data, device=device, progress=False)[1],
                )
                for _ in range(5)
            ]
            loop, own = np.median(rounds, axis=0)
            rows.append([m, str(options), loop, own, own / loop])
    return pd.DataFrame(rows, columns=["m", "options", "nnls, seconds", "infer, seconds", "ratio"])


def beside_release(device: str) -> pd.DataFrame:
    """From cold processes. RELEASE names a checkout of the commit to compare with."""
    paths = {"this": "", "release": os.environ.get("RELEASE", "")}
    rounds = [
        {
            (job, name): python("-P", "-c", code.format(seed=seed, device=device), PYTHONPATH=path)[
                1
            ]
            for job, code in (("table of 50 x 1,000", TABLE), ("Indian Pines", COLD))
            for name, path in paths.items()
        }
        for seed in range(5)
    ]
    table = pd.Series(pd.DataFrame(rounds).median().to_dict()).unstack().rename_axis("job")
    return table.assign(ratio=table["this"] / table["release"])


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
    scene, rows = bhmix.datasets.indian_pines(), []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        unmix(scene, 4).save(folder / "fit.nc")
        for lines in (100, 1000):
            write_scene(image := folder / f"scene{lines}.img", scene.values.reshape(-1, 200), lines)
            for command in (["apply", folder / "fit.nc", image], ["unmix", image, "-m", 4]):
                words = [
                    "-m",
                    "bhmix",
                    *command,
                    "-q",
                    "--device",
                    device,
                    "-o",
                    folder / f"{command[0]}{lines}",
                ]
                peak, seconds = python("-c", MEASURE, sys.executable, *words, BHMIX_CACHE="")
                report = words[-1] / "report.html"
                size = report.stat().st_size / 1e6 if report.exists() else np.nan
                rows.append([command[0], f"{1000 * lines:,}", seconds, float(peak), size])
    return pd.DataFrame(
        sorted(rows, key=lambda row: row[0]),
        columns=["command", "pixels", "seconds", "peak GiB", "report MB"],
    )


def streaming_options(device: str) -> pd.DataFrame:
    """`bhmix apply` with each further model. The library is ten pixels of each of four covers."""
    scene, rows = bhmix.datasets.indian_pines(), []
    library = {
        code: scene.values[scene["label"].values == code][::9][:10] for code in (2, 6, 14, 16)
    }
    fits = {
        "sparse": unmix(scene, 4, prior="sparse"),
        "3 clusters": unmix(scene, 4, prior="mixture", n_clusters=3),
        "spatial": unmix(scene, 4, spatial=True),
        "library": unmix(scene, library=library),
    }
    with tempfile.TemporaryDirectory() as name:
        for lines in (100, 1000):
            write_scene(image := Path(name, "scene.img"), scene.values.reshape(-1, 200), lines)
            for label, fit in fits.items():
                fit.save(saved := Path(name, "fit.nc"))
                words = ["-m", "bhmix", "apply", saved, image, "--overwrite", "-qo", f"{name}/out"]
                peak, seconds = python("-c", MEASURE, sys.executable, *words, "--device", device)
                rows.append([label, f"{1000 * lines:,}", seconds, float(peak)])
    return pd.DataFrame(sorted(rows), columns=["model", "pixels", "seconds", "peak GiB"])


def compilation(device: str) -> pd.DataFrame:
    rows = [
        [m, *map(float, python("-c", COMPILATION.format(m=m, device=device))[0].split())]
        for m in (4, 12)
    ]
    return pd.DataFrame(
        rows, columns=["m", "seconds compiling", "% R-hat > 1.05, infer", "% R-hat > 1.05, sample"]
    )


def scaling(device: str) -> pd.DataFrame:
    cases = [(n, 4, 200) for n in (1000, 10_000, 100_000)]
    cases += [(10_000, m, 200) for m in (8, 12, 20)] + [(10_000, 4, bands) for bands in (50, 1000)]
    rows = []
    for n, m, bands in cases:
        vertices = np.exp(np.random.default_rng(0).normal(size=(m, bands)))
        data = bhmix.simulate.mixtures(vertices, n, noise=0.001, n_splines=None).data
        unmix(data[:1000], m, device=device, max_iterations=4)
        fit, whole = timed(unmix, data, m, device=device)
        rows.append(
            [f"{n:,}", m, bands, whole, timed(fit.infer, data, device=device, progress=False)[1]]
        )
    return pd.DataFrame(rows, columns=["n", "m", "bands", "unmix, seconds", "infer alone"])


_PARTS = indian_pines, stages, beside_nnls, beside_release, reading, streaming, streaming_options
PARTS = {part.__name__: part for part in (*_PARTS, compilation, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--device", choices=("cpu", "gpu"), default="cpu")
    arguments = parser.parse_args()
    for part in arguments.only:
        show(part, PARTS[part](arguments.device))
