"""Scenes with references: two real ones, and linear mixtures of USGS spectra."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

REAL = {
    "Samson": ("samson/Samson.mat", "V", "samson/Samson_GT.mat"),
    "Jasper Ridge": ("jasper/jasperRidge2_R198.mat", "Y", "jasper/Jasper_GT.mat"),
}
_LEAST_ANGLE = 0.08  # between two materials of a scene, in radians


class Scene(NamedTuple):
    pixels: np.ndarray  # (n, band)
    vertices: np.ndarray  # (m, band)
    abundances: np.ndarray  # (n, m) of the vertices at a peak of 1; NaN for outliers


class Recipe(NamedTuple):
    m: int
    snr: int  # in dB
    kind: str


SYNTHETIC = {
    f"m = {recipe.m}, {recipe.snr} dB, {recipe.kind}": recipe
    for recipe in [
        *(
            Recipe(m, snr, kind)
            for m in (3, 6, 9)
            for kind in ("pure", "no pure")
            for snr in (20, 40)
        ),
        *(Recipe(m, 30, kind) for m in (3, 6, 9) for kind in ("shading", "outliers")),
        Recipe(6, 30, "rare"),
    ]
}


def materials(folder: Path, m: int, rng: np.random.Generator) -> np.ndarray:
    table = loadmat(folder / "usgs/USGS_1995_Library.mat")["datalib"]
    spectra = table[np.argsort(table[:, 0]), 3:].T
    spectra = spectra[(spectra > 0.01).all(axis=1)]
    while True:
        chosen = spectra[rng.choice(len(spectra), m, replace=False)]
        unit = chosen / np.linalg.norm(chosen, axis=1, keepdims=True)
        if (unit @ unit.T - np.eye(m)).max() < np.cos(_LEAST_ANGLE):
            return chosen


def _fractions(m: int, kind: str, rng: np.random.Generator, n: int = 2500) -> np.ndarray:
    if kind == "no pure":
        fractions = rng.dirichlet(np.ones(m), 2 * n)
        return fractions[fractions.max(axis=1) < 0.8][:n]
    if kind == "rare":  # five materials each cover 3% of a background, and few pixels are pure
        fractions, rows = np.eye(m)[np.zeros(1200, int)], np.arange(36 * (m - 1))
        share = np.resize([1, 0.75, 0.75, 0.5, 0.5, 0.5, 0.25, 0.25, 0.25], len(rows))
        fractions[rows, 1 + rows // 36], fractions[rows, 0] = share, 1 - share
        return fractions
    return np.vstack([np.eye(m), rng.dirichlet(np.full(m, 0.3), n - m)])


def load(name: str, folder: Path, seed: int) -> Scene:
    """A synthetic scene has other materials for each seed."""
    if name in REAL:
        file, variable, reference = REAL[name]
        truth = loadmat(folder / reference)
        return Scene(loadmat(folder / file)[variable].T.astype(float), truth["M"].T, truth["A"].T)
    (m, snr, kind), rng = SYNTHETIC[name], np.random.default_rng([seed, SYNTHETIC[name].m])
    vertices = materials(folder, m, rng)
    fractions = _fractions(m, kind, rng)
    pixels = fractions @ vertices
    if kind == "shading":
        pixels *= rng.uniform(0.3, 1, (len(pixels), 1))
    pixels += rng.normal(0, np.sqrt(np.mean(pixels**2)) * 10 ** (-snr / 20), pixels.shape)
    abundances = fractions * vertices.max(axis=1)
    if kind == "outliers":
        count = len(pixels) // 100
        pixels[-count:], abundances[-count:] = rng.uniform(0, 1, (count, pixels.shape[1])), np.nan
    return Scene(pixels, vertices, abundances / abundances.sum(axis=1, keepdims=True))
