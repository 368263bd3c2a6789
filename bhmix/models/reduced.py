"""The density of one observation's proportions, reduced to m − 1 whitened numbers.

With Q(p) = |y − A p|², Gaussian noise gives

    log p(c, z) = offset − ½ gain · Q(p(z)) + log prior(z)

and Student's t replaces gain · Q by tail · log(1 + gain · Q / tail). Nothing here depends on k.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import Prior

# So large a tail makes the t form equal the Gaussian one in float32, and one program serves both.
_GAUSSIAN_TAIL = 1e18


class Shared(NamedTuple):
    """The part of the density that all observations have in common."""

    design: np.ndarray  # A (d, m), with d = m − 1
    tail: np.ndarray  # () degrees of freedom + k
    prior: Prior


class Reduced(NamedTuple):
    shared: Shared
    y: np.ndarray  # (d, n)
    gain: np.ndarray  # (n,) relative precision of each observation
    offset: np.ndarray  # (n,)
    off_plane: np.ndarray  # (n,) squared whitened distance from the vertices' plane


def reduce(params: Parameters, observations: Observations) -> Reduced:
    """Project the whitened scores on the plane of the vertices."""
    scores, scale, dof = observations
    k = scores.shape[1]
    centre = params.vertices.mean(axis=1)
    white, log_det = params.noise.whiten(np.vstack([params.vertices.T, scores]) - centre)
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
    shared = Shared(plane.T @ corners.T, np.asarray(tail), params.prior)
    return Reduced(shared, y, gain, offset, off_plane)


def log_likelihood(reduced: Reduced, proportions: np.ndarray) -> np.ndarray:
    """log p(c_i | p) for proportions (..., n, m)."""
    shared = reduced.shared
    misfit = reduced.gain * ((reduced.y.T - proportions @ shared.design.T) ** 2).sum(axis=-1)
    return reduced.offset - 0.5 * shared.tail * np.log1p(misfit / shared.tail)
