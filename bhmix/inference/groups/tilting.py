"""Exponential tilting: a group's law as the fit's own prior times exp(λ · p).

This serves priors that have no normal form. The likeliest λ makes the law's mean equal to that of
the group's posteriors, so it undoes their shrinkage toward the whole. For pure observations this is
the adjustment of class frequencies by Saerens, Latinne and Decaestecker (2002).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

_USUAL_TILT = 10.0  # the sd of λ, which can take a uniform share to 0.1 or 0.9


class Tilted(NamedTuple):
    weights: np.ndarray  # (n, draw) of the posterior draws
    prior_weights: np.ndarray  # (prior draw,)
    error_root: np.ndarray  # (m, m) of the covariance that λ's error gives the group's mean


def tilt(draws: np.ndarray, prior_draws: np.ndarray) -> Tilted:
    """From a group's posterior `draws` (n, draw, m), and `prior_draws` (draw, m)."""
    n, _, m = draws.shape

    def cost(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        own, law = draws @ slopes, prior_draws @ slopes
        value = logsumexp(own, axis=1).sum() - n * logsumexp(law)
        score = softmax(own, axis=1).ravel() @ draws.reshape(-1, m) - n * softmax(law) @ prior_draws
        return slopes @ slopes / 2 / _USUAL_TILT**2 - value, slopes / _USUAL_TILT**2 - score

    slopes = minimize(cost, np.zeros(m), jac=True, method="L-BFGS-B").x
    weights, prior_weights = softmax(draws @ slopes, axis=1), softmax(prior_draws @ slopes)
    offsets = (draws - weights[:, None] @ draws).reshape(-1, m)
    within = (offsets.T * weights.ravel()) @ offsets / n
    between, axes = np.linalg.eigh(np.cov(prior_draws.T, aweights=prior_weights, ddof=0) - within)
    sd = (n * np.maximum(between, 0) + _USUAL_TILT**-2) ** -0.5
    return Tilted(weights, prior_weights, within @ axes * sd)
