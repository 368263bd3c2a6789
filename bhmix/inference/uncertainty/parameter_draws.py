"""Draws of the vertices about their estimate, in the one form that every fit keeps."""

from typing import NamedTuple

import numpy as np

from bhmix.inference.em.monte_carlo.scoring import Step

CURVE_DRAWS = 200  # which leave ten beyond each end of a 90% band
SHIFT_DRAWS = 32  # of them for the maps, which give an sd to an eighth
_MOST_VALUES = 2**22  # of the draws, for them to be kept as curves


def of_vertices(shifts: np.ndarray) -> Step:
    """Steps that move the vertices by `shifts` (draw, m, m), and no other parameter."""
    return Step(shifts, np.zeros((len(shifts), 0)), *np.zeros((2, len(shifts))))


class ParameterDraws(NamedTuple):
    # The vertices' curves are `weights` · `spanning`, which is small for a short, wide table.
    weights: np.ndarray  # (draw, m, r)
    spanning: np.ndarray  # (r, band), or empty if the weights are the curves themselves
    steps: Step  # each field stacked over some of the draws
    widens_intervals: bool  # by default: not if the error is negligible, or the noise holds it

    def curves(self, vertex: int, draws: slice) -> np.ndarray:
        """(draw, band)"""
        weights = self.weights[draws, vertex].astype(float)
        return weights @ self.spanning if self.spanning.size else weights

    def less(self, baselines: np.ndarray) -> "ParameterDraws":
        """With `baselines` (m, band) taken from each draw's curves."""
        if not self.spanning.size:
            return self._replace(weights=(self.weights - baselines).astype("f4"))
        own = np.broadcast_to(
            -np.eye(len(baselines), dtype="f4"), (len(self.weights), *[len(baselines)] * 2)
        )
        weights, spanning = np.dstack([self.weights, own]), np.vstack([self.spanning, baselines])
        return self._replace(weights=weights, spanning=spanning)

    @property
    def moves_vertices_only(self) -> bool:
        """Whether its steps say how the vertices move, and nothing of the other parameters."""
        return self.steps.prior.shape[1] == 0

    def _with_shifts(self, weights: np.ndarray, shifts: np.ndarray) -> "ParameterDraws":
        each = np.arange(len(shifts)) % len(self.steps.shift)
        steps = Step._make(np.asarray(part)[each] for part in self.steps)._replace(shift=shifts)
        return ParameterDraws(weights.astype("f4"), self.spanning, steps, True)

    def among(
        self, simplices: np.ndarray, centre: np.ndarray, kept: np.ndarray
    ) -> "ParameterDraws":
        """About a new `centre`, at `simplices` (draw, m, m) whose rows combine the vertices.

        Each draw also keeps the share `kept` (draw,) of its own error within the plane.
        """
        each, eye = np.arange(len(simplices)) % len(self.steps.shift), np.eye(len(centre))
        own = self.steps.shift[each].mT
        simplices = simplices @ (eye + kept[:, None, None] * own)
        weights = simplices @ np.linalg.pinv(eye + own) @ self.weights[each]
        return self._with_shifts(weights, (simplices @ np.linalg.inv(centre)).mT - eye)

    def rescaled(self, sizes: np.ndarray, own: np.ndarray, share: float) -> "ParameterDraws":
        """For vertices multiplied by `sizes` (m,) to the power `share`.

        Each draw has its `own` such sizes (draw, m). Between shares of 0 and 1, their powers spread
        toward both ends, and reach the nearer one.
        """
        count, eye = len(own), np.eye(len(sizes))
        reach = 2 * min(share, 1 - share)
        powers = np.clip(share + reach * np.linspace(-1, 1, count)[:, None], 0, 1)
        shifts = (eye + self.steps.shift) * (own**powers)[:, None] / sizes[:, None] ** share - eye
        factors = (own**powers)[np.arange(len(self.weights)) % count]
        return self._with_shifts(factors[..., None] * self.weights, shifts)


def pack(
    weights: np.ndarray, spanning: np.ndarray, steps: Step, widens_intervals: bool
) -> ParameterDraws:
    """The draws in the smaller of their two forms: as curves, or as weights on `spanning` ones."""
    if (
        len(spanning) > weights[..., 0].size
        or weights[..., 0].size * spanning.shape[1] < _MOST_VALUES
    ):
        curves = weights.reshape(-1, len(spanning)) @ spanning
        weights, spanning = curves.reshape(*weights.shape[:2], -1), spanning[:0]
    steps = Step._make(np.asarray(field)[:SHIFT_DRAWS] for field in steps)
    return ParameterDraws(weights.astype("f4"), spanning.astype("f4"), steps, widens_intervals)
