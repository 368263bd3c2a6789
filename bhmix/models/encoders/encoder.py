"""From rows of raw values to the scores that the model describes, and back."""

from typing import NamedTuple

import numpy as np

from bhmix.models.encoders.base import Transform, is_usable
from bhmix.models.noise.base import NoiseScale
from bhmix.models.params import Observations
from bhmix.space.components import Components
from bhmix.space.grid import Grid
from bhmix.space.threads import by_rows


class Encoder(NamedTuple):
    grid: Grid  # of the input
    bands: np.ndarray  # (band,) True for those in use
    transform: Transform
    components: Components  # on the bands in use
    n_leading: int  # the components that the mixtures span
    noise_scale: NoiseScale | None
    dof: float

    def usable_rows(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return usable_rows(values, self.bands, self.transform)

    def curves(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Usable rows as curves, and (n,) the factor by which missing bands raise their noise."""
        return self.transform.curves(rows, self.components.truncate(self.n_leading))

    def encode(self, rows: np.ndarray) -> tuple[Observations, np.ndarray]:
        """Usable rows as scores, and (n,) their squared norms outside the basis."""

        def work(some: np.ndarray) -> tuple[np.ndarray, ...]:
            curves, scale = self.curves(some)
            if self.noise_scale is not None:
                scale = scale * self.noise_scale(curves)
            return *self.components.split(curves), scale

        scores, leftover, scale = by_rows(work, rows)
        return Observations(scores, scale, self.dof), leftover

    def decode(self, scores: np.ndarray) -> np.ndarray:
        """Scores (..., k) as curves on the bands in use."""
        return self.transform.restore(self.components.expand(scores))


def usable_rows(
    values: np.ndarray, bands: np.ndarray, transform: Transform | type[Transform]
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows of `values` can be unmixed, and those rows on the `bands` in use."""
    values = values if bands.all() else values[:, bands]
    usable = is_usable(values, transform)
    return usable, values if usable.all() else values[usable]
