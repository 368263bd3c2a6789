"""Slow, direct computations to test the fast ones against."""

import numpy as np
from scipy import special, stats

from bhmix import Params

HELMERT = np.array([[-1, 1, 0] / np.sqrt(2), [-1, -1, 2] / np.sqrt(6)])


def example_params(noise_sd, k=4):
    rng = np.random.default_rng(0)
    root = np.eye(k) + 0.3 * rng.normal(size=(k, k))
    cov = np.array([[3.0, 0.8], [0.8, 2.0]])
    return Params(rng.normal(size=(k, 3)), noise_sd**2 * root @ root.T, np.array([0.3, -0.4]), cov)


def quadrature(params, score, scale=1.0, dof=np.inf, size=700):
    """Proportions on a dense grid in z, their posterior weights, and log p(c)."""
    axis = np.linspace(-11, 11, size)
    z = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    p = special.softmax(z @ HELMERT, axis=1)
    cov = scale**2 * params.noise_cov
    noise = (
        stats.multivariate_normal(cov=cov)
        if np.isinf(dof)
        else stats.multivariate_t(shape=cov, df=dof)
    )
    logs = noise.logpdf(score - p @ params.vertices.T)
    logs += stats.multivariate_normal(params.ilr_mean, params.ilr_cov).logpdf(z)
    return p, special.softmax(logs), special.logsumexp(logs) + 2 * np.log(axis[1] - axis[0])
