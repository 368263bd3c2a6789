"""The model's parameters, and the observations it describes."""

from typing import NamedTuple

import numpy as np

from bhmix.space.simplex import helmert


class Params(NamedTuple):
    """c = H p + e,  e ~ N(0, Σ_e),  p = ilr⁻¹(z),  z ~ N(μ, Σ_p)."""

    vertices: np.ndarray  # H (k, m)
    noise_cov: np.ndarray  # Σ_e (k, k)
    ilr_mean: np.ndarray  # μ (m − 1,)
    ilr_cov: np.ndarray  # Σ_p (m − 1, m − 1)


class Observations(NamedTuple):
    """Scores, with what is known about their noise before any parameter is.

    The noise of observation i is Student's t with `dof` degrees of freedom and the scale
    matrix scale_i² Σ_e. Scales of 1 and an infinite `dof` give Gaussian noise.
    """

    scores: np.ndarray  # (n, k)
    scale: np.ndarray  # (n,)
    dof: float

    @classmethod
    def gaussian(cls, scores: np.ndarray) -> "Observations":
        return cls(scores, np.ones(len(scores)), np.inf)

    def take(self, rows: np.ndarray | slice) -> "Observations":
        return Observations(self.scores[rows], self.scale[rows], self.dof)


def reorder(params: Params, order: np.ndarray) -> Params:
    """The same model, with vertex `order[j]` in place j."""
    basis = helmert(len(order))
    rotation = basis.T @ basis[order]
    return Params(
        params.vertices[:, order],
        params.noise_cov,
        rotation @ params.ilr_mean,
        rotation @ params.ilr_cov @ rotation.T,
    )
