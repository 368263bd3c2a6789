"""The methods that are compared. Each maps (pixels, m, seed) to vertices and its own abundances."""

import warnings
from collections.abc import Callable

import numpy as np
from archetypes import AA
from common import unmix
from pymcr.constraints import ConstraintNonneg
from pymcr.mcr import McrAR
from pysptools.abundance_maps.amaps import FCLS
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

from bhmix import baselines

Result = tuple[np.ndarray, np.ndarray]


def fcls(pixels: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    # Its solver is tuned for values near 1.
    return FCLS(pixels / pixels.max(), vertices / pixels.max())


def run_bhmix(pixels: np.ndarray, m: int, seed: int) -> Result:
    fit = unmix(pixels, m, alpha="auto", seed=seed)
    return fit.vertices.values, fit.proportions.values


def run_archetypes(pixels: np.ndarray, m: int, seed: int) -> Result:
    unit = pixels / np.linalg.norm(pixels, axis=1, keepdims=True)
    model = AA(m, method="pgd", init="furthest_sum", random_state=seed)
    abundances = model.fit_transform(unit)
    return model.archetypes_, abundances


def run_pymcr(pixels: np.ndarray, m: int, seed: int) -> Result:
    """It needs a start, and gets VCA's."""
    start = baselines.vca(pixels, m, seed=seed, space="raw").vertices.values
    model = McrAR(c_constraints=[ConstraintNonneg()], st_constraints=[ConstraintNonneg()])
    model.fit(pixels, ST=np.maximum(start, 0))
    return model.ST_opt_, model.C_opt_


def run_vca(pixels: np.ndarray, m: int, seed: int) -> Result:
    vertices = baselines.vca(pixels, m, seed=seed, space="raw").vertices.values
    return vertices, fcls(pixels, vertices)


def run_nfindr(pixels: np.ndarray, m: int, seed: int) -> Result:
    vertices = baselines.nfindr(pixels, m, seed=seed, space="raw").vertices.values
    return vertices, fcls(pixels, vertices)


def run_nmf(pixels: np.ndarray, m: int, seed: int) -> Result:
    model = NMF(m, init="nndsvda", max_iter=500, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        abundances = model.fit_transform(np.maximum(pixels, 0) / pixels.max())
    return model.components_, abundances


METHODS: dict[str, Callable[[np.ndarray, int, int], Result]] = {
    "bhmix": run_bhmix,
    "archetypes": run_archetypes,
    "pymcr": run_pymcr,
    "VCA": run_vca,
    "N-FINDR": run_nfindr,
    "NMF": run_nmf,
}
