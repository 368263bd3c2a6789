"""The density of one observation's proportions, reduced to m − 1 whitened numbers.

With Q(p) = |y − A p|², Gaussian noise gives

    log p(c, z) = offset − ½ gain · Q(p(z)) + log N(z; μ, Σ_p)

and Student's t replaces gain · Q by tail · log(1 + gain · Q / tail). Nothing here depends on k.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln

from bhmix.models.params import Observations, Params

# So large a tail makes the t form equal the Gaussian one in float32, and one program serves both.
_GAUSSIAN_TAIL = 1e18


class Shared(NamedTuple):
    """The part of the density that all observations have in common."""

    design: np.ndarray  # A (d, m), with d = m − 1
    tail: np.ndarray  # () degrees of freedom + k
    ilr_mean: np.ndarray  # (d,)
    ilr_precision: np.ndarray  # (d, d)


class Reduced(NamedTuple):
    shared: Shared
    y: np.ndarray  # (d, n)
    gain: np.ndarray  # (n,) relative precision of each observation
    offset: np.ndarray  # (n,)
    off_plane: np.ndarray  # (n,) squared whitened distance from the vertices' plane


def whiten(values: np.ndarray, noise_cov: np.ndarray) -> tuple[np.ndarray, float]:
    """Rows (..., k) in units of the noise, and log det Σ_e."""
    variances = np.diag(noise_cov)
    if np.count_nonzero(noise_cov) == len(variances):
        return values / np.sqrt(variances), float(np.log(variances).sum())
    root = np.linalg.cholesky(noise_cov)
    inverse = solve_triangular(root, np.eye(len(root)), lower=True)
    return values @ inverse.T, 2 * float(np.log(np.diag(root)).sum())


def reduce(params: Params, observations: Observations) -> Reduced:
    """Project the whitened scores on the plane of the vertices."""
    scores, scale, dof = observations
    k = scores.shape[1]
    centre = params.vertices.mean(axis=1)
    white, log_det = whiten(np.vstack([params.vertices.T, scores]) - centre, params.noise_cov)
    corners, white = np.split(white, [params.vertices.shape[1]])
    plane = np.linalg.qr(corners[:-1].T)[0]
    y = plane.T @ white.T
    off_plane = np.maximum(np.einsum("ik,ik->i", white, white) - (y**2).sum(axis=0), 0)
    surprise = off_plane / scale**2

    offset = -0.5 * log_det - k * np.log(scale)
    if np.isinf(dof):
        tail, gain = _GAUSSIAN_TAIL, scale**-2.0
        offset += -0.5 * (k * np.log(2 * np.pi) + surprise)
    else:
        tail = dof + k
        gain = tail / (dof + surprise) / scale**2
        offset += gammaln(tail / 2) - gammaln(dof / 2) - 0.5 * k * np.log(dof * np.pi)
        offset -= 0.5 * tail * np.log1p(surprise / dof)
    precision = np.linalg.inv(params.ilr_cov)
    shared = Shared(plane.T @ corners.T, np.asarray(tail), params.ilr_mean, precision)
    return Reduced(shared, y, gain, offset, off_plane)


def log_likelihood(reduced: Reduced, proportions: np.ndarray) -> np.ndarray:
    """log p(c_i | p) for proportions (..., n, m)."""
    shared = reduced.shared
    misfit = reduced.gain * ((reduced.y.T - proportions @ shared.design.T) ** 2).sum(axis=-1)
    return reduced.offset - 0.5 * shared.tail * np.log1p(misfit / shared.tail)
