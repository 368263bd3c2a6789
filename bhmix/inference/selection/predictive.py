"""Predictive checks: the data beside data that are simulated from the fitted model."""

import numpy as np
from scipy.special import rel_entr

from bhmix.compute.rows import SOME_ROWS
from bhmix.models.params import Observations, Parameters
from bhmix.models.reduced import free_proportions
from bhmix.space.simplex import ilr_inverse

# Bins are narrow near a face of the simplex, since the data there place the vertices.
_EDGES = np.array([0.01, 0.03, 0.07, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
REPLICATES = 8  # so that the simulation adds an eighth to the data's own variance


def add_noise(
    params: Parameters, p: np.ndarray, like: Observations, rng: np.random.Generator
) -> np.ndarray:
    """Scores (..., n, k) drawn around the mixtures `p` (..., n, m), with the scales of `like`."""
    scale = np.broadcast_to(like.scale, p.shape[:-1])
    mixtures = p @ params.vertices.T
    shading = None if params.brightness_sd is None else params.brightness_sd * mixtures
    return mixtures + params.noise.draw(rng, scale, like.dof, shading)


def replicate(params: Parameters, like: Observations, rng: np.random.Generator) -> np.ndarray:
    """Scores (n, k) of new observations, with new proportions."""
    return add_noise(params, ilr_inverse(params.prior.draw(rng, len(like.scale))), like, rng)


def divergence(observed: np.ndarray, replicated: np.ndarray) -> float:
    """How far least-squares proportions (n, m) are from those of data simulated from the fit.

    It is the Kullback-Leibler divergence of their histograms, summed over the vertices, less its
    mean and its standard deviation under the model. So it is mostly 0 where the model holds.
    """
    n, m = observed.shape
    expected, total = np.diff(_EDGES, prepend=0, append=1), 0.0
    for seen, simulated in zip(observed.T, replicated.T, strict=True):
        bins = np.searchsorted(np.quantile(simulated, _EDGES), seen)
        total += rel_entr(np.bincount(bins, minlength=len(expected)) / n, expected).sum()
    dof, unit = m * len(_EDGES), (1 / n + 1 / len(replicated)) / 2
    return float(max(total - unit * (dof + np.sqrt(2 * dof)), 0))


def compare(
    params: Parameters, observations: Observations, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares proportions of the observations, and of several times as many simulated."""
    n = len(observations.scale)
    # A small table gets more, or else the seed would decide how large its misfit seems.
    like = observations._replace(excess=None).take(np.arange(REPLICATES * max(n, SOME_ROWS)) % n)
    simulated = replicate(params, like, rng)
    return free_proportions(params, observations.scores), free_proportions(params, simulated)
