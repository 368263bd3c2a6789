"""Warnings that the data do not identify the vertices, in plain words."""

import numpy as np
from scipy.spatial.distance import pdist, squareform

from bhmix.inference.em.monte_carlo.multistart import RunnerUp
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.em.monte_carlo.start import NEAR
from bhmix.models.params import Parameters
from bhmix.models.reduced import free_proportions

_MANY = 30  # observations near a vertex
_APART = 4.0  # in standard deviations of the noise: a share then has an sd of a quarter
_THIN = 0.5  # in standard deviations of the noise
_NO_BETTER = 0.8  # an RMSE, over that of guessing the mean recipe
_POOR_RECIPES = 0.15  # as an RMSE
_FREE_BRIGHTNESS = 0.5  # as its sd about 1
_DIFFERENT = 0.2  # as a vertex error


def unreached(largest: np.ndarray, names: list[str]) -> list[str]:
    """A warning for each vertex whose `largest` proportion is far from 1."""
    return [
        f"No observation comes near vertex {name}: its largest proportion is {value:.2f}. Its "
        "shape is extrapolated from the model. Try fewer vertices, or a larger spread."
        for name, value in zip(names, largest, strict=True)
        if value < NEAR
    ]


def is_well_placed(problem: ScoreProblem, params: Parameters) -> bool:
    """Whether each vertex is known, or has many observations near it."""
    near = free_proportions(params, problem.observations.scores) > NEAR
    return bool((near.sum(axis=0)[problem.known.shape[1] :] >= _MANY).all())


def coinciding(params: Parameters, names: list[str]) -> list[str]:
    """A warning for each pair of vertices that lie within a few sd of the noise."""
    white, _ = params.noise.whiten(params.vertices.T)
    alike = squareform(pdist(white) < _APART)
    return [
        f"Vertices {names[first]} and {names[second]} nearly coincide, so their proportions "
        "cannot be told apart. Try fewer vertices."
        for first, second in zip(*np.nonzero(np.triu(alike)), strict=True)
    ]


def flat(params: Parameters, proportions: np.ndarray) -> list[str]:
    """Whether the fitted mixtures, with `proportions` (n, m), fill the simplex's dimensions."""
    white, _ = params.noise.whiten(params.vertices.T)
    mixtures = (proportions - proportions.mean(axis=0)) @ np.linalg.qr(white.T)[1].T
    spreads = np.linalg.svd(mixtures, compute_uv=False) / len(mixtures) ** 0.5
    if np.count_nonzero(spreads > _THIN) >= len(white) - 1:
        return []
    return [
        "The simplex is nearly flat: in one of its directions the mixtures vary less than the "
        "noise does, so one vertex is weakly determined. Try fewer vertices."
    ]


def disagreeing(runners_up: list[RunnerUp]) -> list[str]:
    """A warning if a restart reached other vertices with about the same objective."""
    close = [
        runner_up
        for runner_up in runners_up
        if runner_up.distance > _DIFFERENT and runner_up.is_tied
    ]
    if not close:
        return []
    return [
        f"Restarts disagree: other vertices, at an error of {close[0].distance:.2f} from these, "
        "fit about as well. Try fewer vertices, more restarts or known vertices."
    ]


def unpredictable(rmse: float, spread: float) -> list[str]:
    """A warning if the left-out recipes are off by nearly their own `spread`."""
    if rmse < min(_POOR_RECIPES, _NO_BETTER * spread):
        return []
    return [
        f"The known recipes predict one another poorly: one that is left out is off by "
        f"{rmse:.2g}. Check that they belong to these samples, give more of them, "
        "or try another mixing, alpha or baseline."
    ]


def wrong_units(params: Parameters) -> list[str]:
    """A warning if the brightness varies too much to tell the vertices' sizes."""
    if (params.brightness_sd or 0) < _FREE_BRIGHTNESS:
        return []
    return [
        "The observations' brightness is far from their mixtures', or varies widely, so a bright "
        "material cannot be told from much of a dim one. Give any known vertices in the data's "
        "units, or use alpha=1 for shares of shape."
    ]
