"""What a fit consists of."""

import platform
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.inference.checks.ensemble import Ensemble
from bhmix.inference.posterior import messages
from bhmix.io.source import Source
from bhmix.models.bundles import Bundles
from bhmix.models.encoders.encoder import Encoder
from bhmix.models.neighbours import Neighbours
from bhmix.models.params import Parameters

VERSION = "0.1.0"
_DRAWS_AT_ONCE = 20

Maps = xr.Dataset | dict[str, xr.Dataset]  # by name, for several inputs


class Model(NamedTuple):
    """All that is needed to unmix new observations."""

    encoder: Encoder
    params: Parameters
    ensemble: Ensemble
    names: list[str]  # of the vertices
    units: str  # of the grid
    band_names: list[str]  # empty if the bands have none
    has_grid: bool
    baselines: np.ndarray  # (m, band) each vertex's usual baseline, which the scores leave out
    neighbours: Neighbours | None = None
    bundles: Bundles | None = None
    resamples: bool = False  # whether data on other bands are brought to these

    @property
    def margin(self) -> int:
        """How many lines around a block bear on it."""
        return 0 if self.neighbours is None else messages.margin(len(self.neighbours.shares))

    def mix(self, proportions: np.ndarray) -> np.ndarray:
        """(..., band) the curves that `proportions` (..., m) give, as users know them."""
        curves = self.encoder.decode(proportions @ self.params.vertices.T)
        return curves + proportions @ self.baselines

    def vertex_quantiles(self, probabilities: list[float]) -> np.ndarray:
        """(probability, m, band) of the vertices' draws, a few at a time: bands may be many."""
        count, (m, bands) = len(self.ensemble.weights), self.baselines.shape
        draws, limits = np.empty((count, bands), "f4"), np.empty((len(probabilities), m, bands))
        for j in range(m):
            for some in (
                slice(first, first + _DRAWS_AT_ONCE) for first in range(0, count, _DRAWS_AT_ONCE)
            ):
                draws[some] = self.encoder.transform.restore(self.ensemble.curves(j, some))
            limits[:, j] = np.quantile(
                draws, probabilities, 0, overwrite_input=True, method="weibull"
            )
        return limits + self.baselines

    def label_curves(self, curves: np.ndarray, *dims: Any) -> xr.DataArray:
        """`curves` (..., band) on the bands in use."""
        grid = self.encoder.components.grid
        coords: dict[str, Any] = {
            "band": ("band", grid.points, {"units": self.units} if self.units else {}),
            "weight": ("band", grid.weights, {"scale": grid.scale}),
        }
        if self.band_names:
            coords["band_name"] = ("band", np.array(self.band_names)[self.encoder.bands])
        if "vertex" in dims:
            coords["vertex"] = self.names
        return xr.DataArray(curves, coords, (*dims, "band"), attrs={"grid_scale": grid.scale})


def describe_bands(source: Source) -> tuple[str, list[str], bool]:
    """A model's `units`, `band_names` and `has_grid`."""
    coords = source.array.coords
    units = str(coords["band"].attrs.get("units", "")) if "band" in coords else ""
    names = coords["band_name"].values.astype(str).tolist() if "band_name" in coords else []
    return units, names, source.has_grid


class Account(NamedTuple):
    """How the model was found."""

    settings: dict[str, Any]
    versions: dict[str, str]
    converged: bool
    doubts: list[str]
    notes: list[str]
    history: xr.Dataset
    selection: dict[str, xr.Dataset]


def versions() -> dict[str, str]:
    found = {
        name: metadata.version(name) for name in ("jax", "numpyro", "numpy", "scipy", "xarray")
    }
    return {"bhmix": VERSION, "python": platform.python_version()} | found
