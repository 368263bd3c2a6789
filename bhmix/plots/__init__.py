"""Figures of a fit. Each function returns a matplotlib figure."""

from bhmix.plots.checks import calibration, convergence, predictive_check, scree, selection
from bhmix.plots.curves import vertices
from bhmix.plots.fields import proportions, residuals, simplex, uncertainty
from bhmix.plots.populations import groups, sources, trend
from bhmix.plots.priors import clusters, neighbours, presence
from bhmix.plots.report import write_report

__all__ = [
    "calibration",
    "clusters",
    "convergence",
    "groups",
    "neighbours",
    "predictive_check",
    "presence",
    "proportions",
    "residuals",
    "scree",
    "selection",
    "simplex",
    "sources",
    "trend",
    "uncertainty",
    "vertices",
    "write_report",
]
