"""The density of one observation's proportions, reduced to m − 1 whitened numbers.

With Q(p) = |y − A p|², Gaussian noise gives

    log p(c, z) = offset − ½ gain · Q(p(z)) + log prior(z)

and Student's t replaces gain · Q by tail · log(1 + gain · Q / tail). Nothing here depends on k.

All observations share one design A, unless their noise differs in more than its size. Then each
has an `OwnDesign`.

With a brightness there are m numbers, and it is integrated out. With f = A p and the stiffness κ,
gain · Q becomes the least gain · |y − (1 + δ) f|² + κ δ², and the density gains the factor
(1 + gain · |f|² / κ)^−½.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaln

from bhmix.compute import stacked
from bhmix.compute.backend import xp
from bhmix.compute.least_squares import barycentric
from bhmix.models.likelihoods import Noise
from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import Prior, Sparse
from bhmix.space.simplex import helmert

# So large a tail makes the t form equal the Gaussian one in float32, and one program serves both.
GAUSSIAN_TAIL = 1e18


class Shared(NamedTuple):
    """The part of the density that all observations have in common."""

    design: np.ndarray  # A (d, m), with d = m − 1; or (m, m) with a brightness
    tail: np.ndarray  # () degrees of freedom + k
    prior: Prior
    brightness_sd: float | None


class OwnDesign(NamedTuple):
    """An A for each observation, and the least-squares proportions that follow from it."""

    design: np.ndarray  # (r, m, n)
    proportions: np.ndarray  # (m, n) which may be negative
    variance: np.ndarray  # (m, n) of those, at a gain of 1


class Reduced(NamedTuple):
    shared: Shared
    y: np.ndarray  # (d, n)
    gain: np.ndarray  # (n,) relative precision of each observation
    offset: np.ndarray  # (n,)
    off_plane: np.ndarray  # (n,) squared whitened distance from the vertices' plane
    sum_precision: np.ndarray | None  # (n,) κ
    # (m − 1, m, n) N, where neighbours multiply the density by exp(−½ |N p|²).
    nearby: np.ndarray | None = None
    own: OwnDesign | None = None
    prior_mean_offset: np.ndarray | None = (
        None  # (m, n) by which covariates move a normal prior of log p
    )

    @property
    def shape(self) -> tuple[int, int]:
        """m − 1 and n."""
        return self.shared.design.shape[1] - 1, len(self.gain)

    @property
    def has_zeros(self) -> bool:
        """Whether parts can be exactly zero, which no chart of log-ratios can show."""
        return isinstance(self.shared.prior, Sparse)

    @property
    def designs(self) -> np.ndarray:
        """(n, r, m), or (1, r, m) if it is shared."""
        if self.own is None:
            return self.shared.design[None]
        return np.moveaxis(self.own.design, -1, 0)

    def take(self, rows: np.ndarray | slice) -> "Reduced":
        return Reduced(self.shared, *jax.tree.map(lambda part: part[..., rows], self[1:]))

    def mixed(self, proportions: np.ndarray) -> np.ndarray:
        """(..., n, r) A p, for proportions (..., n, m)."""
        if self.own is None:
            return proportions @ self.shared.design.T
        if proportions.ndim == 3:  # one product for each observation is several times as fast
            return (proportions.swapaxes(0, 1) @ self.own.design.T).swapaxes(0, 1)
        return np.einsum("ran,...na->...nr", self.own.design, proportions)

    def adjoint(self, residuals: np.ndarray) -> np.ndarray:
        """(..., n, m) Aᵀ r, for residuals (..., n, r)."""
        if self.own is None:
            return residuals @ self.shared.design
        return np.einsum("ran,...nr->...na", self.own.design, residuals)


def joined(parts: list[Reduced]) -> Reduced:
    """The observations of all the `parts`, which have one `Shared`."""
    own = jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *(part[1:] for part in parts))
    return Reduced(parts[0].shared, *own)


class Chunk(NamedTuple):
    """The parts of `Reduced` that compiled code needs, for some observations."""

    y: Any
    gain: Any
    sum_precision: Any
    nearby: Any
    own: Any
    prior_mean_offset: Any


def load_chunk(reduced: Reduced, rows: np.ndarray | slice) -> Chunk:
    whole = Chunk._make(getattr(reduced, name) for name in Chunk._fields)
    return jax.tree.map(lambda part: part[..., rows].astype("f4"), whole)


def least_squares_map(design: np.ndarray, brightness_sd: float | None) -> tuple[np.ndarray, ...]:
    """For A (..., r, m), proportions are intercept + unmixer · y, with the third as variance."""
    m = design.shape[-1]
    basis = helmert(m)
    if brightness_sd is not None:  # the sum of the parts is free too
        basis = xp.column_stack([basis, np.ones(m) * brightness_sd / m])
    times = stacked.product if design.ndim == 3 else xp.matmul
    in_plane = times(design, basis)
    # The ridge stands for 0 ≤ p ≤ 1, which bounds the variance however flat the simplex is.
    inverse = stacked.inverse(times(in_plane.mT, in_plane) + np.eye(len(basis.T)))
    covariance = times(times(basis, inverse), basis.T)
    unmixer = times(covariance, design.mT)
    intercept = 1 / m - times(unmixer, design.mean(axis=-1, keepdims=True))[..., 0]
    return unmixer, intercept, xp.diagonal(covariance, 0, -2, -1)


def with_tails(
    shared: Shared,
    y: np.ndarray,
    off_plane: np.ndarray,
    log_det: Any,
    k: float,
    scale: np.ndarray,
    dof: float,
) -> Reduced:
    """For k whitened values, with that `log_det` of their covariance."""
    surprise = off_plane / scale**2
    offset = -0.5 * log_det - k * xp.log(scale)
    if np.isinf(dof):
        gain = scale**-2.0
        offset = offset - 0.5 * (k * np.log(2 * np.pi) + surprise)
    else:
        tail = dof + k
        shared, gain = shared._replace(tail=np.asarray(tail)), tail / (dof + surprise) / scale**2
        offset += gammaln(tail / 2) - gammaln(dof / 2) - 0.5 * k * np.log(dof * np.pi)
        offset = offset - 0.5 * tail * xp.log1p(surprise / dof)
    sum_precision = (
        None if shared.brightness_sd is None else gain * (scale / shared.brightness_sd) ** 2
    )
    return Reduced(shared, y, gain, offset, off_plane, sum_precision)


def from_gram(
    shared: Shared, gram: np.ndarray, log_det: np.ndarray, k: float, scale: np.ndarray, dof: float
) -> Reduced:
    """With a design for each observation.

    `gram` (n, m + 1, m + 1) holds the products of the vertices and, last, the observation, under
    the observation's own precision. Without a brightness, all are less the vertices' mean.
    """
    m = gram.shape[1] - 1
    r = m - 1 if shared.brightness_sd is None else m
    inner = gram[:, :r, :r]
    # Fewer bands than vertices leave directions that nothing holds.
    ridge = 1e-9 + 1e-13 * xp.trace(inner, 0, 1, 2)
    root = stacked.cholesky(inner + ridge[:, None, None] * np.eye(r))
    design, y = root.mT, stacked.solve_lower(root, gram[:, :r, m:])
    if r < m:
        design = xp.concatenate([design, -design.sum(axis=2, keepdims=True)], axis=2)
    off_plane = xp.maximum(gram[:, m, m] - (y * y).sum(axis=(1, 2)), 0)
    unmixer, intercept, variance = least_squares_map(design, shared.brightness_sd)
    own = OwnDesign(
        xp.moveaxis(design, 0, -1), (intercept + stacked.product(unmixer, y)[..., 0]).T, variance.T
    )
    return with_tails(shared, y[..., 0].T, off_plane, log_det, k, scale, dof)._replace(own=own)


def _gram_with_excess(
    noise: Noise, corners: np.ndarray, white: np.ndarray, excess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of whitened vertices (m, k) and scores (n, k), by Woodbury; and what log det Σ gains."""
    (n, d, _), (m, k) = excess.shape, corners.shape
    leading = noise.whiten(np.eye(d, k))[0] * noise.variance**0.5
    gram, along = np.empty((n, m + 1, m + 1)), np.empty((n, d, m + 1))
    gram[:, :m, :m], gram[:, m, m] = corners @ corners.T, np.vecdot(white, white)
    gram[:, m, :m] = gram[:, :m, m] = white @ corners.T
    along[..., :m], along[..., m] = leading @ corners.T, white @ leading.T
    widened = np.eye(d) + excess @ (leading @ leading.T)
    return gram - along.mT @ np.linalg.solve(widened, excess @ along), np.linalg.slogdet(widened)[1]


def reduce(params: Parameters, observations: Observations) -> Reduced:
    """Project the whitened scores on the plane of the vertices."""
    scores, scale, dof, excess = observations
    k = scores.shape[1]
    centre = 0 if params.has_brightness else params.vertices.mean(axis=1)
    corners, log_det = params.noise.whiten(params.vertices.T - centre)
    white, _ = params.noise.whiten(scores - centre)
    plane = xp.linalg.qr((corners if params.has_brightness else corners[:-1]).T)[0]
    shared = Shared(
        plane.T @ corners.T, np.asarray(GAUSSIAN_TAIL), params.prior, params.brightness_sd
    )
    if excess is not None:
        gram, gained = _gram_with_excess(params.noise, corners, white, excess)
        return from_gram(shared, gram, log_det + gained, k, scale, dof)
    y = plane.T @ white.T
    off_plane = xp.maximum(xp.einsum("nk,nk->n", white, white) - (y * y).sum(axis=0), 0)
    return with_tails(shared, y, off_plane, log_det, k, scale, dof)


def likeliest_brightness(reduced: Reduced, proportions: np.ndarray) -> np.ndarray:
    """(..., n) 1 + δ, for proportions (..., n, m)."""
    if reduced.sum_precision is None:
        return np.ones(proportions.shape[:-1])
    f, slack = reduced.mixed(proportions), reduced.sum_precision / reduced.gain
    return (xp.vecdot(f, reduced.y.T) + slack) / (xp.vecdot(f, f) + slack)


def log_likelihood(reduced: Reduced, proportions: np.ndarray) -> np.ndarray:
    """log p(c_i | p) for proportions (..., n, m)."""
    shared, offset = reduced.shared, reduced.offset
    f, brightness = reduced.mixed(proportions), likeliest_brightness(reduced, proportions)
    misfit = reduced.gain * ((reduced.y.T - brightness[..., None] * f) ** 2).sum(axis=-1)
    if reduced.sum_precision is not None:
        misfit += reduced.sum_precision * (brightness - 1) ** 2
        offset = offset - 0.5 * np.log1p(reduced.gain * np.vecdot(f, f) / reduced.sum_precision)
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
