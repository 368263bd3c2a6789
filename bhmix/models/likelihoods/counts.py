"""Counts: Poisson about the mixture, or overdispersed, by quasi-likelihood (Wedderburn, 1974)."""

import numpy as np

from bhmix.compute.backend import xp
from bhmix.models.likelihoods.continuous import Continuous, Measurements
from bhmix.models.likelihoods.variance_law import Stated, VarianceLaw
from bhmix.models.mixing.base import Tangent


class Counts(Continuous):
    @staticmethod
    def values(values: np.ndarray, stated: Stated, law: VarianceLaw) -> np.ndarray:
        """Densities are scaled back to their own counts, or else to the fit's usual one."""
        if stated.counts is not None:
            return np.where(np.isnan(values), np.nan, stated.counts / law.exposure)
        if law.usual_count:
            totals = np.nansum(values * law.exposure, axis=1, keepdims=True)
            return values * law.usual_count / totals
        return values

    @staticmethod
    def tangent(data: Measurements, law: VarianceLaw, mixture: np.ndarray) -> Tangent:
        """The slope takes the variance's floor too, so that a count keeps its Poisson score."""
        at, alpha = Continuous.tangent(data, law, mixture), data.mixing.geometry
        if alpha is None:
            return at
        lift = law.floored_counts(at) / (at.expected * law.exposure + 1e-300)
        return at._replace(slope=at.slope * xp.maximum(lift, 1) ** (1 - alpha))

    @staticmethod
    def working_response(data: Measurements, mixture: np.ndarray, at: Tangent) -> np.ndarray:
        """The link, linearised at the mixture: a count of zero has no logarithm of its own."""
        return mixture + xp.where(data.seen, data.values - at.expected, 0) / at.slope

    @staticmethod
    def excess_kurtosis(law: VarianceLaw, at: Tangent) -> np.ndarray | float:
        return 1 / (law.exposure * at.slope) ** 2


def check_counts(counts: np.ndarray) -> None:
    if (counts < 0).any():
        raise ValueError(
            f"noise='counts' needs counts, and the data go down to {np.nanmin(counts):g}. Give the "
            "values as counted, with NaN for those that are missing."
        )
    if not are_whole(counts):
        raise ValueError(
            "noise='counts' needs whole numbers, whose size tells their noise. Give the counts "
            "before any scaling, or leave noise out."
        )


def are_whole(values: np.ndarray) -> bool:
    """Nearly: counts are sometimes shared out between bands."""
    given = values[np.abs(values) > 0]
    return (
        bool(np.mean(np.abs(given - np.maximum(given.round(), 1)) < 0.01) > 0.8)
        if given.size
        else True
    )
