"""Unmixing of densities and spectra with Bayes Hilbert mixtures."""

import importlib
from typing import Any

from bhmix import metrics, simulate, space
from bhmix.alerts import ConvergenceWarning, DataWarning, FitWarning
from bhmix.api import select, unmix
from bhmix.io.reading import read
from bhmix.io.tables.densities import to_densities
from bhmix.io.writing import write
from bhmix.models.params import Params
from bhmix.models.score_model import mixture_model
from bhmix.prepare.known.sources import Sources
from bhmix.results.fit import Fit, load
from bhmix.version import VERSION as __version__

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "FitWarning",
    "Params",
    "Sources",
    "__version__",
    "load",
    "metrics",
    "mixture_model",
    "read",
    "select",
    "simulate",
    "space",
    "to_densities",
    "unmix",
    "write",
]


def __getattr__(name: str) -> Any:
    # These import matplotlib or optional packages, so they load only when they are used.
    if name in ("baselines", "datasets", "plots", "sklearn"):
        return importlib.import_module(f"bhmix.{name}")
    raise AttributeError(f"module 'bhmix' has no attribute {name!r}")
