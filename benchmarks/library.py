"""Class fractions from a library, beside MESMA, FCLS and a random forest."""

import argparse
import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scene_data
from common import RESULTS, show, timed, unmix
from priors import fcls, rmse
from sklearn.ensemble import RandomForestRegressor

import bhmix
from bhmix import metrics, plots, simulate

BERLIN = "envi/library_berlin.sli"


def mixtures(
    spectra: np.ndarray, classes: np.ndarray, n: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of 1 to 3 classes, shaded by 0.6 to 1, at 30 dB; and their fractions."""
    rng, p = (
        np.random.default_rng(seed),
        simulate.proportions(classes.max() + 1, n, "sparse", seed=seed),
    )
    parts = [share[:, None] * rng.choice(spectra[classes == j], n) for j, share in enumerate(p.T)]
    clean = sum(parts) * rng.uniform(0.6, 1, (n, 1))
    return rng.normal(clean, np.sqrt(np.mean(clean**2)) * 10**-1.5), p


def mesma(data: np.ndarray, spectra: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Up to three classes and shade, with the package's limits on the fractions but not on the
    RMSE. Fractions are shade-normalised, and a pixel with no model gets equal ones."""
    from mesma.core.mesma import MesmaCore, MesmaModels

    models = MesmaModels()
    models.setup(classes)
    models.select_level(True, 4)
    for index in range(models.n_classes):
        models.select_class(True, index, 4)
    top = max(data.max(), spectra.max())
    found = MesmaCore(2).execute(
        data.T[..., None] / top,
        spectra.T / top,
        models.return_look_up_table(),
        models.em_per_class,
        (-0.05, 1.05, 0.0, 0.8, -9999, -9999, -9999),
        log=lambda *_, **__: None,
    )
    fractions = np.maximum(found[1][:-1, :, 0].T, 0) + 1e-9
    return fractions / fractions.sum(axis=1, keepdims=True)


def forest(data: np.ndarray, spectra: np.ndarray, classes: np.ndarray) -> np.ndarray:
    model = RandomForestRegressor(100, max_features="sqrt", n_jobs=2, random_state=0)
    return model.fit(*mixtures(spectra, classes, 3000, 99)).predict(data)


def halves(folder: Path) -> pd.DataFrame:
    spectra, rows = bhmix.read(folder / BERLIN).values / 1e4, []
    classes = pd.factorize(pd.read_csv((folder / BERLIN).with_suffix(".csv"))["level_3"])[0]
    for seed in range(10):
        order = pd.Series(classes).sample(frac=1, random_state=seed)
        own = order.groupby(order).cumcount().sort_index().to_numpy() % 2 == 0
        data, p = mixtures(spectra[~own], classes[~own], 500, seed)
        known = spectra[own], classes[own]
        fit, seconds = timed(unmix, data, library=known[0], classes=known[1])
        maps = fit.maps.sortby("vertex")
        held = np.mean((maps["lower"].values <= p) & (p <= maps["upper"].values))
        rows.append(
            ["bhmix", rmse(p, maps["proportion"]), seconds, held, maps["unexplained"].mean().item()]
        )
        peers = {
            "MESMA": mesma,
            "FCLS": lambda x, e, c: fcls(x, e) @ np.eye(c.max() + 1)[c],
            "forest": forest,
        }
        for name, peer in peers.items():
            found, seconds = timed(peer, data, *known)
            rows.append([name, rmse(p, found), seconds, np.nan, np.nan])
    table = pd.DataFrame(rows, columns=["method", "RMSE", "seconds", "coverage", "unexplained"])
    return table.groupby("method", sort=False).median()


def two_inputs(folder: Path) -> pd.DataFrame:
    cube = scene_data.load("Samson", folder, 0).pixels.reshape(95, 95, -1)
    inputs = {"left": cube[:, :47], "right": cube[:, 47:]}
    whole, both = (
        [unmix(x, 3, alpha=1, seed=s).vertices for s in range(5)] for x in (cube, inputs)
    )
    pairs = {
        "the whole, at two seeds": itertools.combinations(whole, 2),
        "the whole, and two halves": zip(whole, both, strict=True),
    }
    angles = {
        name: pd.Series(list(itertools.starmap(metrics.spectral_angle, p)))
        for name, p in pairs.items()
    }
    return pd.DataFrame(angles).agg(["median", "max"]).T.rename_axis("angle between")


def picture(folder: Path) -> pd.DataFrame:
    tile = folder / "geotiff/enmap_potsdam_tile_128_96.tif"
    print(fit := unmix(tile, library=folder / BERLIN, classes="level_2"))
    RESULTS.mkdir(exist_ok=True)
    plots.proportions(fit).savefig(RESULTS / "library.png", dpi=80)
    plt.close("all")
    return fit.maps[["proportion", "sd"]].mean(["y", "x"]).to_dataframe()


PARTS = {part.__name__: part for part in (halves, two_inputs, picture)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with envi/, geotiff/ and samson/")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    for title in arguments.only:
        show(title, PARTS[title](arguments.data))
