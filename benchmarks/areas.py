"""Areas and their change: coverage on simulated scenes with varying endmembers, and HySU's targets.

Each endmember is bent in each pixel by a few smooth curves, whose amounts are random fields of a
given range. Half of that variation stays from one date to the next. The zones are the quadrants.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import RESULTS, journalled, show, unmix
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

import bhmix

SIDE, VARIATION, NOISE = 48, 0.04, 0.004
KINDS = "known", "library", "blind"
ZONES = np.add.outer(np.arange(SIDE) // (SIDE // 2) * 2, np.arange(SIDE) // (SIDE // 2))


def covers(nm: np.ndarray) -> np.ndarray:
    """Plants, soil and a roof."""
    edge = 0.4 / (1 + np.exp((720 - nm) / 20)) * np.exp(-((nm / 1800) ** 4))
    return np.array([0.04 + edge, 0.36 - 0.28 * np.exp((400 - nm) / 800), 0.22 - nm / 25_000])


def fields(rng: np.random.Generator, count: int, reach: float) -> np.ndarray:
    """(row, column, count) standard normal."""
    weights = gaussian_filter(np.pad([[1.0]], SIDE), reach)
    white = rng.normal(size=(3 * SIDE, 3 * SIDE, count))
    smooth = gaussian_filter(white, (reach, reach, 0))[SIDE:-SIDE, SIDE:-SIDE]
    return smooth / np.linalg.norm(weights)


def run(kind: str, bands: int, reach: float, seed: int) -> list[dict[str, float]]:
    rng, nm = np.random.default_rng([bands, int(reach), seed]), np.linspace(450, 2300, bands)
    pure, bends = covers(nm), np.exp(-(((nm - np.linspace(400, 2400, 7)[:, None]) / 350) ** 2))
    logits, lasting = 3 * fields(rng, 3, 4), fields(rng, 21, reach)
    true = softmax([logits, logits + [-0.5, 0.5, 0] + 0.5 * fields(rng, 3, 4)], axis=-1)
    dates = {}
    for name, p in zip(("before", "after"), true, strict=True):
        amounts = VARIATION * (lasting + fields(rng, 21, reach)) / 2**0.5
        own = pure * np.exp(amounts.reshape(SIDE, SIDE, 3, 7) @ bends)
        light = np.exp(0.05 * fields(rng, 1, 2))
        dates[name] = rng.normal(light * np.einsum("yxa,yxab->yxb", p, own), NOISE)
    library = {
        f"v{j + 1}": each * np.exp(rng.normal(0, VARIATION, (12, 7)) @ bends)
        for j, each in enumerate(pure)
    }
    options = {
        "known": {"known_vertices": pure},
        "library": {"library": library},
        "blind": {"n_vertices": 3},
    }
    fit = unmix(dates, grid=nm, mixing="linear", **options[kind])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit.areas(by=ZONES)
    found = found.isel(
        vertex=np.asarray(
            bhmix.metrics.match_vertices(pure, np.abs(fit.vertices.values), by="angle")
        )
    )
    area = np.array([[p[zone == ZONES].sum(axis=0) for zone in range(4)] for p in true])
    change, later = area[1] - area[0], found.isel(input=1)
    row = {"warned": float(bool(caught or fit.warnings))}
    for name, wanted, (middle, lower, upper) in (
        ("area", area, (found[n].values for n in ("area", "lower", "upper"))),
        ("change", change, (later[n].values for n in ("change", "change_lower", "change_upper"))),
    ):
        row[f"{name} covered"] = float(np.mean((lower <= wanted) & (wanted <= upper)))
        row[f"{name}'s width over 3.3 RMSE"] = float(
            np.mean(upper - lower) / 3.3 / np.sqrt(np.mean((middle - wanted) ** 2))
        )
    return [row]


def simulated(seeds: int) -> pd.DataFrame:
    settings = itertools.product(KINDS, (6, 50), (0.0, 3.0, 12.0), range(seeds))
    jobs = (dict(zip(("kind", "bands", "reach", "seed"), each, strict=True)) for each in settings)
    return journalled(RESULTS / "areas.jsonl", jobs, run).drop(columns="seed")


def hysu(folder: Path) -> pd.DataFrame:
    """The five targets of 3 m, of 18.37 pixels each, from the field spectra and blind."""
    table = np.loadtxt(folder / "hysu/DLR_HySU_SVC_ASCII.txt", skiprows=8)
    scene, names = (
        bhmix.read(folder / "hysu/Large.hdr"),
        ["bitumen", "red metal", "blue", "red", "green", "grass"],
    )
    field = table[:, 1:].T
    scene.attrs = {}  # so that the areas are in pixels
    blind = unmix(scene, 6, mixing="linear")
    order = bhmix.metrics.match_vertices(field, blind.vertices.values, by="angle")
    fits = {
        "field spectra": unmix(scene, mixing="linear", known_vertices=field / 10_000),
        "blind": blind,
    }
    rows = {}
    for (name, fit), places in zip(fits.items(), (range(6), order), strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = fit.areas().isel(group=0, vertex=list(places)[:5]).to_dataframe()
        cells = [
            f"{row.area:.1f} ({row.lower:.1f} to {row.upper:.1f})" for row in found.itertuples()
        ]
        rows[name] = [*cells, len(caught) + len(fit.warnings)]
    return pd.DataFrame.from_dict(rows, "index", columns=[*names[:5], "warnings"]).rename_axis(
        "vertices"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with hysu/")
    parser.add_argument("--seeds", type=int, default=4)
    arguments = parser.parse_args()
    show("HySU's areas, in pixels", hysu(arguments.data))
    table = simulated(arguments.seeds)
    show("Simulated scenes", table.groupby(["kind", "bands", "reach"], sort=False).mean())
    show("By kind", table.drop(columns=["bands", "reach"]).groupby("kind", sort=False).mean())
