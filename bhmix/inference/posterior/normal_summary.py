"""Summaries in closed form, where the Laplace approximation is exact enough.

Far from every face the chart is linear, so a normal law of u is one of the proportions. The density
is probed on each principal axis, and an observation that departs from that law gets a lattice.
"""

import numpy as np
from scipy import special

from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import laplace
from bhmix.inference.posterior.chart import ChartTables
from bhmix.inference.posterior.cubature import transport_map
from bhmix.inference.posterior.cubature.quasi_monte_carlo import LatticeSummary
from bhmix.inference.posterior.laplace import LaplaceApproximation
from bhmix.models.reduced import Chunk

_CLEAR = 5.0  # sd from a face, where even a Dirichlet law's spike holds under 1e-4 of the mass
_PROBES = (-3.0, -1.5, 0.0, 1.5, 3.0)  # in standard deviations
_TOLERANCE = 0.2  # of the log density at those, which holds a mean to 0.07 sd and an sd to 2%


def is_clear_of_faces(tables: ChartTables, chunk: Chunk) -> np.ndarray:
    """(n,) by the likelihood alone."""
    heights = laplace.least_squares(tables, chunk) / charts.likelihood_sd(tables, chunk)
    return heights.min(axis=0) > _CLEAR


def summarise(approximation: LaplaceApproximation, level: float) -> LatticeSummary:
    axes, mean = transport_map.find_axes(approximation), np.asarray(approximation.mode)
    d, n = axes.mode.shape
    found = transport_map.probe(approximation.chart, axes, _PROBES)
    logs, p = (np.concatenate(each)[: d * len(_PROBES)] for each in zip(*found, strict=True))
    excess = logs.reshape(d, -1, n) + np.square(_PROBES)[:, None] / 2
    is_normal = np.abs(excess - excess[0, _PROBES.index(0)]).max(axis=(0, 1)) < _TOLERANCE
    p = p.reshape(d, -1, d + 1, n)
    steps = (p[:, -1] - p[:, 0]) / (_PROBES[-1] - _PROBES[0])
    sd = np.sqrt((steps**2).sum(axis=0))
    reach = special.ndtri((1 + level) / 2) * sd
    lower, upper = np.clip([mean - reach, mean + reach], 0, 1)
    ess = np.full(n, transport_map.MOST_POINTS)  # as of a lattice with even weights
    return LatticeSummary(mean, sd, lower, upper, ess, np.ones(n), is_normal, np.ones((1, n)))
