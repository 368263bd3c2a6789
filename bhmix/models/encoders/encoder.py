"""From rows of raw values to the scores that the model describes, and back."""

from typing import NamedTuple

import numpy as np

from bhmix.models.noise.robust import NoiseScale
from bhmix.models.params import Observations
from bhmix.space import power_family
from bhmix.space.components import Components
from bhmix.space.grid import Grid
from bhmix.space.zeros import relative


class Encoder(NamedTuple):
    grid: Grid  # of the input
    bands: np.ndarray  # (band,) True for those in use
    floor: float  # stands in for zeros, relative to an observation's mean
    alpha: float
    components: Components  # on the bands in use
    n_leading: int  # m − 1, the components that the mixtures span
    noise_scale: NoiseScale | None
    dof: float

    def curves(self, relatives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """T_α of positive rows, and (n,) the factor by which missing bands raise their noise."""
        filled, loss = fill_gaps(relatives, self.components.truncate(self.n_leading), self.alpha)
        return power_family.transform(filled, self.components.grid, self.alpha), loss

    def encode(self, relatives: np.ndarray) -> tuple[Observations, np.ndarray]:
        """The rows that `usable_rows` gives as scores, and (n,) squared norms outside the basis."""
        curves, scale = self.curves(np.where(relatives <= 0, self.floor, relatives))
        scores, leftover = self.components.split(curves)
        if self.noise_scale is not None:
            scale = scale * self.noise_scale(curves)
        return Observations(scores, scale, self.dof), leftover

    def decode(self, scores: np.ndarray) -> np.ndarray:
        """Scores (..., k) as densities on the bands in use."""
        curves = self.components.expand(scores)
        return power_family.to_densities(curves, self.components.grid, self.alpha)


def usable_rows(values: np.ndarray, grid: Grid, bands: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a positive value and at least half of the bands, and those over their means."""
    relatives = relative(values if bands.all() else values[:, bands], grid.select(bands))
    usable = 2 * np.isnan(relatives).sum(axis=1) <= relatives.shape[1]
    return usable, relatives if usable.all() else relatives[usable]


def fill_gaps(
    relatives: np.ndarray, leading: Components, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Missing bands from the least-squares fit of the `leading` components to the others.

    Also gives (n,) the factor by which the least well determined score became noisier.
    """
    loss = np.ones(len(relatives))
    rows = np.flatnonzero(np.isnan(relatives).any(axis=1))
    if not len(rows):
        return relatives, loss
    # An observation's own constant is unknown too: it adds to log g, and multiplies g^α.
    level = 1 + alpha * leading.mean
    root = np.sqrt(leading.grid.weights)
    design, _ = np.linalg.qr(np.column_stack([level, leading.curves.T]) * root[:, None])
    seen = ~np.isnan(relatives[rows])
    known = np.where(seen, relatives[rows], 1)
    targets = known**alpha if alpha else np.log(known) - leading.mean
    size = design.shape[1]
    gram = (seen @ (design[:, :, None] * design[:, None]).reshape(-1, size**2)).reshape(
        -1, size, size
    )
    gram += 1e-9 * np.eye(size)
    solution = np.linalg.solve(gram, ((targets * seen * root) @ design)[:, :, None])[:, :, 0]
    fitted = solution @ design.T / root
    guess = np.maximum(fitted, 1e-6) ** (1 / alpha) if alpha else np.exp(fitted + leading.mean)
    filled = relatives.copy()
    filled[rows] = np.where(seen, known, np.clip(guess, 1e-100, 1e100))
    loss[rows] = np.linalg.eigvalsh(gram)[:, 0] ** -0.5
    return filled, loss
