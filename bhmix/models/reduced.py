"""The density of one observation's proportions, reduced to m − 1 whitened numbers.

With Q(p) = |y − A p|², Gaussian noise gives

    log p(c, z) = offset − ½ gain · Q(p(z)) + log prior(z)

and Student's t replaces gain · Q by tail · log(1 + gain · Q / tail). Nothing here depends on k.

With a brightness there are m numbers, and it is integrated out. With f = A p and the stiffness κ,
gain · Q becomes the least gain · |y − (1 + δ) f|² + κ δ², and the density gains the factor
(1 + gain · |f|² / κ)^−½.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import gammaln

from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import Prior, Sparse
from bhmix.space.backend import xp
from bhmix.space.least_squares import barycentric

# So large a tail makes the t form equal the Gaussian one in float32, and one program serves both.
_GAUSSIAN_TAIL = 1e18


class Shared(NamedTuple):
    """The part of the density that all observations have in common."""

    design: np.ndarray  # A (d, m), with d = m − 1; or (m, m) with a brightness
    tail: np.ndarray  # () degrees of freedom + k
    prior: Prior
    brightness_sd: float | None


class Reduced(NamedTuple):
    shared: Shared
    y: np.ndarray  # (d, n)
    gain: np.ndarray  # (n,) relative precision of each observation
    offset: np.ndarray  # (n,)
    off_plane: np.ndarray  # (n,) squared whitened distance from the vertices' plane
    stiffness: np.ndarray | None  # (n,) κ
    # (m − 1, m, n) N, where neighbours multiply the density by exp(−½ |N p|²).
    nearby: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """m − 1 and n."""
        return self.shared.design.shape[1] - 1, len(self.gain)

    @property
    def has_zeros(self) -> bool:
        """Whether parts can be exactly zero, which no chart of log-ratios can show."""
        return isinstance(self.shared.prior, Sparse)

    def take(self, rows: np.ndarray) -> "Reduced":
        return Reduced(self.shared, *jax.tree.map(lambda part: part[..., rows], self[1:]))


def reduce(params: Parameters, observations: Observations) -> Reduced:
    """Project the whitened scores on the plane of the vertices."""
    scores, scale, dof = observations
    k = scores.shape[1]
    centre = 0 if params.has_brightness else params.vertices.mean(axis=1)
    corners, log_det = params.noise.whiten(params.vertices.T - centre)
    white, _ = params.noise.whiten(scores - centre)
    plane = xp.linalg.qr((corners if params.has_brightness else corners[:-1]).T)[0]
    y = plane.T @ white.T
    off_plane = xp.maximum(xp.einsum("nk,nk->n", white, white) - (y * y).sum(axis=0), 0)
    surprise = off_plane / scale**2

    offset = -0.5 * log_det - k * xp.log(scale)
    if np.isinf(dof):
        tail, gain = _GAUSSIAN_TAIL, scale**-2.0
        offset += -0.5 * (k * np.log(2 * np.pi) + surprise)
    else:
        tail = dof + k
        gain = tail / (dof + surprise) / scale**2
        offset += gammaln(tail / 2) - gammaln(dof / 2) - 0.5 * k * np.log(dof * np.pi)
        offset -= 0.5 * tail * xp.log1p(surprise / dof)
    shared = Shared(plane.T @ corners.T, np.asarray(tail), params.prior, params.brightness_sd)
    stiffness = None if params.brightness_sd is None else gain * (scale / params.brightness_sd) ** 2
    return Reduced(shared, y, gain, offset, off_plane, stiffness)


def likeliest_brightness(reduced: Reduced, proportions: np.ndarray) -> np.ndarray:
    """(..., n) 1 + δ, for proportions (..., n, m)."""
    if reduced.stiffness is None:
        return np.ones(proportions.shape[:-1])
    f, slack = proportions @ reduced.shared.design.T, reduced.stiffness / reduced.gain
    return (xp.vecdot(f, reduced.y.T) + slack) / (xp.vecdot(f, f) + slack)


def log_likelihood(reduced: Reduced, proportions: np.ndarray) -> np.ndarray:
    """log p(c_i | p) for proportions (..., n, m)."""
    shared, offset = reduced.shared, reduced.offset
    f, brightness = proportions @ shared.design.T, likeliest_brightness(reduced, proportions)
    misfit = reduced.gain * ((reduced.y.T - brightness[..., None] * f) ** 2).sum(axis=-1)
    if reduced.stiffness is not None:
        misfit += reduced.stiffness * (brightness - 1) ** 2
        offset = offset - 0.5 * np.log1p(reduced.gain * np.vecdot(f, f) / reduced.stiffness)
    return offset - 0.5 * shared.tail * np.log1p(misfit / shared.tail)


def free_proportions(params: Parameters, scores: np.ndarray) -> np.ndarray:
    """(n, m) least-squares proportions, which sum to 1 but may be negative."""
    if params.brightness_sd is None:
        return barycentric(params.vertices, scores)
    m = params.vertices.shape[1]
    white, _ = params.noise.whiten(np.vstack([params.vertices.T, scores]))
    lifted = np.column_stack([white, np.full(len(white), 1 / params.brightness_sd)])
    amounts = lifted[m:] @ np.linalg.pinv(lifted[:m])
    amounts /= np.maximum(amounts.sum(axis=1, keepdims=True), 0.01)
    return amounts + (1 - amounts.sum(axis=1, keepdims=True)) / m
