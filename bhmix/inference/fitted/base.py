"""What the maps, the draws and the storage may ask of a fitted model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from bhmix.inference.em.totals import name_of_totals
from bhmix.inference.posterior import belief_propagation
from bhmix.inference.posterior.belief_propagation import Lattice
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.posterior.summaries import Summary
from bhmix.inference.samplers import SAMPLERS
from bhmix.inference.uncertainty.parameter_draws import ParameterDraws
from bhmix.models.effects import Covariate, Effects
from bhmix.models.encoder import EncodedRows, Encoder
from bhmix.models.likelihoods.on_scores import OnScores
from bhmix.models.neighbours import Neighbours
from bhmix.models.params import Parameters
from bhmix.models.reduced import Reduced
from bhmix.models.specification import Specification
from bhmix.models.weights import Weights
from bhmix.space.bands import Bands

_NOISIEST = 3.0  # a row's scale in a prediction: past that it is misfit, which must stay visible
_DRAWS_AT_ONCE = 20  # which bounds the memory


class PosteriorOptions(NamedTuple):
    """How to sample the posteriors."""

    level: float = 0.9
    draws: int = 200
    chains: int = 2
    sampler: str = "hmc"
    seed: int = 0
    vertex_uncertainty: bool | None = None  # None leaves it to the fit
    device: str | None = None
    keyed_by_values: bool = False  # a row's random numbers come from its values, not its place
    size: float = 0  # see `ChainSettings`

    def covering(self, size: float) -> "PosteriorOptions":
        return self._replace(size=max(self.size, size))

    @property
    def chain_settings(self) -> ChainSettings:
        return ChainSettings(SAMPLERS[self.sampler], self.chains, self.draws, self.seed, self.size)


class DetectionLimits(NamedTuple):
    """What "ND" stands for in later data."""

    limit: np.ndarray  # (band of the input,) NaN where none is known


class PosteriorDraws(NamedTuple):
    """Each (chain, draw, n, ...). The last two are made only if they are asked for."""

    proportions: np.ndarray
    stats: dict[str, np.ndarray]
    likelihood: Callable[[], np.ndarray]
    predict: Callable[[np.random.Generator], np.ndarray]


class Prediction(NamedTuple):
    """Student's t laws of the same rows measured again, in the space of the curves."""

    centre: np.ndarray  # (n, band) the fitted mixtures
    scale: np.ndarray  # (n, band)
    dof: float


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """All that is needed to unmix new observations."""

    encoder: Encoder
    params: Parameters
    parameter_draws: ParameterDraws
    names: list[str]  # of the vertices
    bands: Bands  # of the input
    baselines: np.ndarray  # (m, band) curves: each vertex's usual one, which the scores leave out
    neighbours: Neighbours | None = None
    weights: Weights | None = None
    covariates: tuple[Covariate, ...] = ()
    effects: Effects | None = None
    detection: DetectionLimits | None = None
    maps_brightness: bool = (
        False  # as no shape, no fit with shade and no fit of an older format does
    )

    # The further fields that are named tuples of arrays, and are saved as such.
    parts: ClassVar[dict[str, type]] = {
        "neighbours": Neighbours,
        "weights": Weights,
        "effects": Effects,
        "detection": DetectionLimits,
    }

    @property
    def fields(self) -> dict[str, bool]:
        """The maps that it adds, and whether each has a value for every vertex."""
        has_amounts = self.weights is not None and self.weights.total > 0
        return self.params.prior.fields | ({"amount": True} if has_amounts else {})

    @property
    def signal_factors(self) -> np.ndarray:
        """(m,) by which shares of weight are multiplied to give those of the signal."""
        return np.ones(len(self.names)) if self.weights is None else self.weights.factors

    @property
    def totals(self) -> str:
        """Either "fixed" or "free", or "learned" where they vary by a learned sd."""
        return name_of_totals(self.params.brightness_sd)

    @property
    def has_unit(self) -> bool:
        """Whether later data must be on the scale of the fitted ones."""
        return self.encoder.mixing.has_unit

    @property
    def takes_uncertainty(self) -> bool:
        return False

    def check(self, values: np.ndarray) -> None:
        """Raise a ValueError for rows, on the bands in use, that are data of another kind."""
        self.encoder.mixing.check(values)

    def count_replaced(self, values: np.ndarray) -> int:
        return self.encoder.mixing.count_replaced(values)

    @abstractmethod
    def summarise(
        self,
        rows: EncodedRows,
        kept: np.ndarray | slice,
        lattice: Lattice | None,
        identifiers: np.ndarray,
        options: PosteriorOptions,
    ) -> tuple[Summary, np.ndarray]:
        """Of the `kept` rows, and their squared misfits. The others are only their neighbours."""

    @abstractmethod
    def draw(
        self, rows: EncodedRows, lattice: Lattice | None, options: PosteriorOptions
    ) -> PosteriorDraws: ...

    @abstractmethod
    def specification(self, rows: EncodedRows) -> Specification:
        """For the NumPyro model of these rows, each on its own."""

    @abstractmethod
    def log_marginal(self, rows: EncodedRows, draws: int, seed: int) -> tuple[np.ndarray, ...]:
        """(n,) each one's log density under that model, and its Monte Carlo variance."""

    @abstractmethod
    def predict(self, rows: EncodedRows, proportions: np.ndarray) -> Prediction:
        """At their `proportions` (n, m), with whatever total and baseline the model lets them."""

    def _with_own_baseline(self, rows: EncodedRows, mixtures: np.ndarray) -> np.ndarray:
        mixing = self.encoder.mixing
        if not len(mixing.ignored()):
            return mixtures
        return mixtures + mixing.baseline_of(
            np.nan_to_num(mixing.whole_curves(rows.values) - mixtures)
        )

    def _variance_by_band(self, rows: EncodedRows, cov: np.ndarray) -> np.ndarray:
        """(n, band) for noise of that `cov` on the scores, and the usual noise beyond them."""
        components, squares = self.encoder.components, rows.observations.scale**2
        beyond = np.median(rows.leftover / squares) / components.grid.weights.sum()
        within = np.einsum("kb,kl,lb->b", components.curves, cov, components.curves, optimize=True)
        return np.outer(np.minimum(squares, _NOISIEST**2), within + beyond)

    def bands_at_fault(self, rows: EncodedRows) -> list[list[str]]:
        """For each of some unexplained rows, the names of the tracers that make it so."""
        return [[] for _ in rows.values]

    def latent_start(self, rows: EncodedRows) -> dict[str, np.ndarray]:
        """Likely values of the rows' own sites, other than their proportions."""
        return {}

    def _on_scores(self, rows: EncodedRows, cov: np.ndarray, brightness_sd: float) -> OnScores:
        """The likelihood for noise of the covariance `cov`, which is (n, k, k) or (1, k, k)."""
        mixing, components, observed = (
            self.encoder.mixing,
            self.encoder.components,
            rows.observations,
        )
        curves = self.encoder.completed_curves(rows.values)
        if len(mixing.ignored()):
            whole = np.where(np.isnan(rows.values), curves, mixing.whole_curves(rows.values))
            curves += mixing.baseline_of(whole)
        root, scale = np.linalg.cholesky(cov), observed.scale[:, None]
        values = mixing.restore(curves)
        return OnScores(mixing, components, values, root, scale, observed.dof, brightness_sd)

    def _log_prob_beyond_scores(self, rows: EncodedRows) -> np.ndarray:
        likelihood = self._on_scores(rows, self.params.noise.cov[None], 0)
        return likelihood.log_prob_beyond_scores(likelihood.values)

    @abstractmethod
    def replicate(self, like: EncodedRows, rng: np.random.Generator) -> np.ndarray:
        """(n, k) the scores of as many new observations."""

    @abstractmethod
    def draw_prior(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, m) proportions."""

    def smooth_likelihood(self, rows: EncodedRows) -> Reduced | None:
        """Of each row alone, if it can go under a normal prior in a few dimensions."""
        return None

    @property
    def margin(self) -> int:
        """How many lines around a block bear on it."""
        return (
            0 if self.neighbours is None else belief_propagation.margin(len(self.neighbours.shares))
        )

    @property
    def vertex_curves(self) -> np.ndarray:
        """(m, band) in the space where they mix linearly."""
        return self.encoder.components.expand(self.params.vertices.T) + self.baselines

    def mix(self, proportions: np.ndarray) -> np.ndarray:
        """(..., band) the curves that `proportions` (..., m) give, as users know them."""
        if self.weights is not None:
            signal = proportions * self.weights.factors
            proportions = signal * (proportions.sum(-1) / signal.sum(-1))[..., None]
        curves = self.encoder.components.expand(proportions @ self.params.vertices.T)
        return self.encoder.mixing.restore(curves + proportions @ self.baselines)

    def vertex_quantiles(self, probabilities: list[float]) -> np.ndarray:
        """(probability, m, band) of the vertices' draws, a few at a time: bands may be many."""
        count, (m, bands) = len(self.parameter_draws.weights), self.baselines.shape
        draws, limits = np.empty((count, bands), "f4"), np.empty((len(probabilities), m, bands))
        for j, baseline in enumerate(self.baselines):
            for first in range(0, count, _DRAWS_AT_ONCE):
                some = slice(first, first + _DRAWS_AT_ONCE)
                draws[some] = self.encoder.mixing.restore(
                    self.parameter_draws.curves(j, some) + baseline
                )
            limits[:, j] = np.quantile(
                draws, probabilities, 0, overwrite_input=True, method="weibull"
            )
        return limits

    def label_curves(self, curves: np.ndarray, *dims: Any) -> xr.DataArray:
        """`curves` (..., band) on the bands in use."""
        grid, units = self.encoder.components.grid, self.bands.units
        coords: dict[str, Any] = {
            "band": ("band", grid.points, {"units": units} if units else {}),
            "weight": ("band", grid.weights, {"scale": grid.scale}),
        }
        if self.bands.names:
            coords["band_name"] = ("band", np.array(self.bands.names)[self.encoder.bands])
        if "vertex" in dims:
            coords["vertex"] = self.names
        return xr.DataArray(curves, coords, (*dims, "band"), attrs={"grid_scale": grid.scale})
