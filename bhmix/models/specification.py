"""All that the NumPyro model of a fit needs to know, for some observations."""

import math
from typing import NamedTuple

import numpy as np

from bhmix.compute.backend import Array
from bhmix.models.bundles import Bundles
from bhmix.models.effects import Design
from bhmix.models.likelihoods.by_value import CountedValues, MeasuredValues
from bhmix.models.likelihoods.on_scores import OnScores
from bhmix.models.neighbours import Neighbours
from bhmix.models.params import Parameters
from bhmix.models.priors import Prior
from bhmix.models.sources import mix_by_concentration

_FREE_LOG_SD = 2.5

Likelihood = OnScores | MeasuredValues | CountedValues


class Specification(NamedTuple):
    likelihood: Likelihood
    vertices: np.ndarray  # (m, coordinate) as scores, or as curves
    prior: Prior
    signal_factors: np.ndarray  # (m,) from shares of weight to those of the signal
    total: tuple[float, float] = (1.0, 0.0)  # the mean and the sd, which is infinite if it is free
    row_dof: float = math.inf  # of a Gamma factor on each observation's precision
    library: tuple[Bundles, Parameters] | None = None  # in the place of the vertices and the prior
    neighbours: tuple[Neighbours, tuple[int, ...]] | None = None  # with the shape of their grid
    concentration: np.ndarray | None = None  # (m, band) of the elements, for ratios of isotopes

    def mix(self, amounts: Array, vertices: Array) -> Array:
        """(..., coordinate) in NumPy or JAX."""
        if self.concentration is None:
            return amounts @ vertices
        return mix_by_concentration(amounts, vertices, self.concentration)


class UnknownVertices(NamedTuple):
    n_known: int  # the first ones, which stay
    shifts: np.ndarray  # (direction, m, m) if all are known: the roots of their error's covariance
    baselines: np.ndarray  # (m, band) what their curves have beyond their coordinates
    held: np.ndarray  # (j, band) orthonormal curves that the data cannot see, such as a baseline
    are_positive: bool
    keep_their_sums: bool  # since free totals say nothing of their sizes
    error_sd: np.ndarray | None = None  # (m, band) of known means, in the place of the shifts


class UnknownPopulation(NamedTuple):
    design: Design | None  # of an ilr-normal law; None for a Dirichlet one
    scatter: float = 0.0  # n times the spread: the paper's penalty, as part of Σ's prior
    is_centred: bool = True  # which suits data that say more than the prior


class Unknowns(NamedTuple):
    """The parameters that are sites too. The others stay as they were fitted."""

    vertices: UnknownVertices | None = None
    noise_factors: int = 0  # on the noise's sd: none, one, or one for each score
    population: UnknownPopulation | None = None


NO_UNKNOWNS = Unknowns()


def total_law(mean: float, sd: float) -> tuple[float, float]:
    """The mean and the sd of a total's logarithm. Free totals may differ a hundredfold."""
    if math.isinf(sd):
        return math.log(mean), _FREE_LOG_SD
    variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - variance / 2, variance**0.5
