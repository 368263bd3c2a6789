"""The error of given sources, which all observations share, as draws of the vertices."""

import numpy as np

from bhmix.inference.em.errors_in_variables import regress_on_given
from bhmix.inference.posterior.irls import WeightedFit
from bhmix.inference.uncertainty.parameter_draws import ParameterDraws, of_vertices
from bhmix.models.sources import SourceCurves

DRAWS = 100  # which leave five beyond each end of a 90% interval


def like_the_noise(sources: SourceCurves, fit: WeightedFit, share: float) -> np.ndarray:
    """(m, band) the sd of the sources' errors, if those have `share` times the noise's variance."""
    amounts = fit.amounts.mean[:, : len(sources.curves)]
    squares = (amounts**2).sum(axis=1) * fit.precision_scale
    variance = share / ((squares @ fit.weight) / len(squares) + 1e-300)
    return np.sqrt(variance) / sources.relative_concentration(amounts.mean(axis=0))


def covariances(sources: SourceCurves, fit: WeightedFit) -> np.ndarray | None:
    """(m, m, m) of each true source, as a combination of all."""
    if sources.error_sd is None:
        return None
    amounts, usual = fit.amounts.mean[:, : len(sources.curves)], fit.usual(sources)
    variance = (sources.error_sd * sources.relative_concentration(amounts.mean(axis=0))) ** 2
    floor = 1e-8 * variance.max(axis=0) + 1e-6 * fit.variance.min(axis=0)  # for an exact value
    return regress_on_given(usual.curves, variance + floor, usual)[1]


def draw_shifts(cov: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, m, m) E, such that the true sources are H (I + E). They come in opposite pairs."""
    values, vectors = np.linalg.eigh((cov + cov.mT) / 2)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    half = np.einsum("jab,djb->daj", roots, rng.standard_normal((count // 2, *values.shape)))
    return np.stack([half, -half], axis=1).reshape(-1, *half.shape[1:])


def draw_sources(curves: np.ndarray, cov: np.ndarray | None, seed: int) -> ParameterDraws:
    """The vertices stay as they were given. Only the proportions feel their error `cov`."""
    m = len(curves)
    shifts = np.zeros((1, m, m))
    if cov is not None:
        shifts = draw_shifts(cov, DRAWS, np.random.default_rng(seed))
    return ParameterDraws(np.eye(m)[None], curves, of_vertices(shifts), cov is not None)
