"""From rows of raw values to the scores that the model describes, and back."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bhmix.compute.threads import by_rows, by_slices
from bhmix.models.alignment import Alignment, bridged, moved_back, nearest_bands
from bhmix.models.likelihoods.base import NoiseScale
from bhmix.models.likelihoods.variance_law import Stated
from bhmix.models.mixing.base import MixingLaw, excess_of_gaps, is_usable
from bhmix.models.params import Observations
from bhmix.space.components import Components


class EncodedRows(NamedTuple):
    """The usable rows of a block."""

    usable: np.ndarray  # (row of the block,)
    values: np.ndarray  # (n, band) on the bands in use
    observations: Observations
    leftover: np.ndarray  # (n,) their squared norms outside the basis
    stated: Stated
    shift: np.ndarray  # (n,) by which each was displaced, and has been moved back
    prior_mean_offset: np.ndarray | None = None  # (n, m) what its covariates add to log p

    def take(self, rows: np.ndarray | slice) -> "EncodedRows":
        """Some of the usable ones, as a block of their own."""
        leftover, observations = self.leftover[rows], self.observations.take(rows)
        usable, stated = np.ones(len(leftover), bool), self.stated.take(rows)
        prior_mean_offset = None if self.prior_mean_offset is None else self.prior_mean_offset[rows]
        return EncodedRows(
            usable,
            self.values[rows],
            observations,
            leftover,
            stated,
            self.shift[rows],
            prior_mean_offset,
        )


class Encoder(NamedTuple):
    bands: np.ndarray  # (band,) True for those in use
    mixing: MixingLaw
    components: Components  # on the bands in use
    n_leading: int  # the components that the mixtures span
    noise_scale: NoiseScale | None
    dof: float
    alignment: Alignment | None = None

    def usable_rows(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return usable_rows(values, self.bands, self.mixing)

    def curves(self, rows: np.ndarray) -> np.ndarray:
        """Of usable rows."""
        return self.mixing.curves(rows, self.components.truncate(self.n_leading))

    def completed_curves(self, rows: np.ndarray) -> np.ndarray:
        """A filled gap holds no noise, so the bands that were seen stand for all."""
        curves, missing = self.curves(rows), np.isnan(rows)
        if (gappy := missing.any(axis=1)).any():
            leading, weights = (
                self.components.truncate(self.n_leading),
                self.components.grid.weights,
            )
            fitted = leading.expand(leading.project(curves[gappy]))
            stretch = np.sqrt(weights.sum() / (~missing[gappy] @ weights))[:, None]
            curves[gappy] = fitted + (curves[gappy] - fitted) * stretch
        return curves

    def observe(self, rows: np.ndarray) -> tuple[Observations, np.ndarray]:
        """Usable rows as scores, and (n,) their squared norms outside the basis."""
        n, leading = len(rows), self.components.truncate(self.n_leading)
        scores, (scale, leftover) = np.empty((n, len(self.components.curves))), np.ones((2, n))
        excess = np.zeros((n, len(leading.curves), len(leading.curves)))

        def work(part: slice) -> bool:
            curves, missing = self.completed_curves(rows[part]), np.isnan(rows[part])
            gappy = missing.any(axis=1)
            if gappy.any():
                seen = ~missing[gappy]
                excess[part][gappy] = excess_of_gaps(seen, leading, self.mixing.free(leading))
            if self.noise_scale is not None:
                scale[part] = self.noise_scale(curves)
            scores[part], leftover[part] = self.components.split(curves)
            return bool(gappy.any())

        has_gaps = any(by_slices(work, *rows.shape))
        return Observations(scores, scale, self.dof, excess if has_gaps else None), leftover

    def aligned(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Usable rows moved back, and (n,) their shifts."""
        if self.alignment is None or not len(rows):
            return rows, np.zeros(len(rows))
        grid = self.mixing.grid
        misfits = self.alignment.misfits(self.mixing.whole_curves(bridged(rows, grid)), grid)
        shifts = self.alignment.likeliest(misfits)
        return moved_back(rows, shifts, grid), shifts

    def encode(self, values: np.ndarray, stated: Mapping[str, np.ndarray]) -> EncodedRows:
        """`stated` holds the fields of `Stated` that are known, and any offset of the prior."""
        usable, rows = self.usable_rows(values)
        stated = dict(stated)
        prior_mean_offset = (
            stated.pop("prior_mean_offset")[usable] if "prior_mean_offset" in stated else None
        )
        known = Stated(**stated).take(np.ix_(usable, self.bands))
        rows, shifts = self.aligned(rows)
        if self.alignment is not None:
            known = stated_moved_back(known, shifts, self.mixing)
        return EncodedRows(usable, rows, *self.observe(rows), known, shifts, prior_mean_offset)

    def decode(self, scores: np.ndarray) -> np.ndarray:
        """Scores (..., k) as curves on the bands in use."""
        return self.mixing.restore(self.components.expand(scores))


def usable_rows(
    values: np.ndarray, bands: np.ndarray, mixing: MixingLaw | type[MixingLaw]
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows of `values` can be unmixed, and those rows on the `bands` in use."""
    values = values if bands.all() else values[:, bands]
    (usable,) = by_rows(lambda some: (is_usable(some, mixing),), values)
    return usable, values if usable.all() else values[usable]


def stated_moved_back(stated: Stated, shifts: np.ndarray, mixing: MixingLaw) -> Stated:
    return stated.take((np.arange(len(shifts))[:, None], nearest_bands(shifts, mixing.grid)))
