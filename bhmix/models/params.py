"""The model's parameters, and the observations it describes."""

from typing import NamedTuple

import jax
import numpy as np

from bhmix.models.likelihoods import Full, Noise
from bhmix.models.priors import IlrNormal, Prior


class Params(NamedTuple):
    """c = H p + e,  e ~ N(0, Σ_e),  p = ilr⁻¹(z),  z ~ N(μ, Σ_p)."""

    vertices: np.ndarray  # H (k, m)
    noise_cov: np.ndarray  # Σ_e (k, k)
    ilr_mean: np.ndarray  # μ (m − 1,)
    ilr_cov: np.ndarray  # Σ_p (m − 1, m − 1)


class Parameters(NamedTuple):
    """What is estimated, with any choice of noise and prior."""

    vertices: np.ndarray  # H (k, m)
    noise: Noise
    prior: Prior
    # τ, where each mixture H p is multiplied by a brightness from N(1, τ²). Shapes have none.
    brightness_sd: float | None = None

    @classmethod
    def from_public(cls, params: Params, noise: type[Noise] = Full) -> "Parameters":
        prior = IlrNormal(params.ilr_mean, params.ilr_cov)
        return cls(params.vertices, noise(params.noise_cov), prior)

    @property
    def has_brightness(self) -> bool:
        return self.brightness_sd is not None

    def public(self) -> Params:
        return Params(self.vertices, self.noise.cov, *self.prior.moments())

    def reordered(self, order: np.ndarray) -> "Parameters":
        """The same model, with vertex `order[j]` in place j."""
        return self._replace(vertices=self.vertices[:, order], prior=self.prior.reordered(order))


def average(iterates: list[Parameters]) -> Parameters:
    return jax.tree.map(lambda *values: np.mean(values, axis=0), *iterates)


def checked_start(given: Params, k: int, m: int) -> Params:
    """A user's starting values, as a copy."""
    params = Params._make(np.array(part, dtype=float) for part in given)
    shapes = [(k, m), (k, k), (m - 1,), (m - 1, m - 1)]
    if [part.shape for part in params] != shapes:
        raise ValueError(f"start must have the shapes {shapes}. Set n_basis to match it.")
    if not all(np.isfinite(part).all() for part in params) or any(
        np.linalg.eigvalsh(cov)[0] <= 0 for cov in (params.noise_cov, params.ilr_cov)
    ):
        raise ValueError("start must be finite, with positive definite covariances.")
    return params


class Observations(NamedTuple):
    """Scores, with what is known about their noise before any parameter is.

    The noise of observation i is Student's t with `dof` degrees of freedom and the scale matrix
    scale_i² (Σ_e + σ² E_i). σ² is the mean of Σ_e's diagonal, and E_i, the `excess`, bears on the
    leading scores. Scales of 1, an infinite `dof` and no excess give the paper's noise.
    """

    scores: np.ndarray  # (n, k)
    scale: np.ndarray  # (n,)
    dof: float
    excess: np.ndarray | None = None  # (n, d, d)

    @classmethod
    def gaussian(cls, scores: np.ndarray) -> "Observations":
        return cls(scores, np.ones(len(scores)), np.inf)

    def take(self, rows: np.ndarray | slice) -> "Observations":
        excess = None if self.excess is None else self.excess[rows]
        if excess is not None and not excess.any():
            excess = None
        return Observations(self.scores[rows], self.scale[rows], self.dof, excess)

    def without_excess(self) -> "Observations":
        """With each scale raised to that of its noisiest direction, for closed-form M-steps."""
        if self.excess is None:
            return self
        worst = 1 + np.linalg.eigvalsh(self.excess)[:, -1]
        return Observations(self.scores, self.scale * np.sqrt(worst), self.dof)
