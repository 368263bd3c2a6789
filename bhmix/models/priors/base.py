"""What the samplers, EM and the storage may ask of a prior."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from bhmix.compute.backend import Array


class PriorPenalty(NamedTuple):
    """What keeps a fitted prior from collapsing, and from exploding."""

    spread: float  # presses the proportions toward the faces
    max_variance: float  # the largest variance of the ilr coordinates, in any direction
    n: float  # how many observations there are
    is_symmetric: bool = True  # a Dirichlet law has one concentration while vertices are sought
    # (m,) from 0 to 1, how firmly each of its concentrations is tied to one that is at most 1.
    ties: np.ndarray | None = None


class Ratios(NamedTuple):
    """One point of the simplex for each observation, relative to a reference part."""

    log_q: Array  # (d, n) the other parts' log-ratios to it
    parts: Array  # (d, n) the other parts
    log_reference: Array  # (n,) the logarithm of the reference part


class LocalPrior(Protocol):
    """A prior in the log-ratios to a reference part, for compiled code.

    It is a pytree whose leaves have the observations, or the references, on their last axis.
    """

    def energy_and_force(self, at: Ratios) -> tuple[Array, Array]:
        """(n,) −log density less `log_normaliser`, and its gradient (d, n) in the log-ratios."""

    def curvature(self, at: Ratios) -> Array:
        """(d, d, n) a positive definite stand-in for the Hessian of the energy."""

    def log_normaliser(self) -> Array: ...

    def draw_defensive(self, normal: Array) -> Array:
        """Standard normal numbers (d, n) as log-ratios, from this law or a wider one."""

    def log_defensive(self, at: Ratios) -> Array:
        """(n,) the log density of that law."""

    def statistics(self, log_p: Array, centre: Array, at: Ratios) -> Any:
        """A pytree that the E-step averages. `centre` is near `log_p`, for float32's sake."""


class Prior(Protocol):
    """The law of z = ilr(p). Its fields are arrays, and they are what is saved."""

    def __init__(self, *fields: np.ndarray, **named: np.ndarray) -> None: ...

    def _asdict(self) -> dict[str, np.ndarray]: ...

    @classmethod
    def guessed(cls, z: np.ndarray, weights: np.ndarray, spread: float) -> Self:
        """A start, from rough coordinates (n, d)."""

    @property
    def blocks(self) -> tuple[str, ...]:
        """The fields that are updated, in their order."""

    @property
    def size(self) -> int:
        """The number of free parameters, and the length of a step."""

    @property
    def reaches_faces(self) -> bool:
        """Whether its density may stay above zero up to the faces of the simplex."""

    @property
    def fields(self) -> dict[str, bool]:
        """The maps that it adds, and whether each has a value for every vertex."""

    def describe(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Those maps (n, ...), from draws (m, n, draw) of the proportions."""

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Of z, for the public `Params`."""

    @property
    def variance(self) -> float:
        """Of a coordinate of z, on average."""

    def sample_proportions(self) -> Array:
        """The definition, as the NumPyro sites "z" and "proportions"."""

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """(n, d)"""

    def reordered(self, order: np.ndarray) -> Self:
        """The same law, with part `order[j]` in place j."""

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """(...) at z (..., d). A prior with mass on the faces gives the density on z's face."""

    def pooled_statistics(self, z: np.ndarray, weights: np.ndarray) -> Any:
        """The statistics of draws z (draw, d) under `weights` that sum to 1, as of one chain."""

    def penalty(self, prior_penalty: PriorPenalty) -> float:
        """For each observation."""

    def updated(
        self, block: str, statistics: Any, share: np.ndarray, prior_penalty: PriorPenalty
    ) -> Self:
        """The M-step of one block, where each chain's `statistics` count by its `share`."""

    # Scoring steps, in coordinates without units that are centred on the present values.
    # These and `localised` use `xp`, since a GPU runs them in a compiled loop.

    def stepped(self, step: np.ndarray, max_variance: float = np.inf) -> Self: ...

    def scores(self, statistics: Any) -> np.ndarray:
        """(size, n) the gradient of each chain's marginal log-likelihood."""

    def penalty_slope(self, prior_penalty: PriorPenalty) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of minus the penalty, and the penalty's curvature."""

    def blocked(self, gradient: np.ndarray, prior_penalty: PriorPenalty) -> np.ndarray:
        """(j, size) orthonormal steps in which `gradient` presses on a bound, and rows of zeros."""


class SmoothPrior(Prior, Protocol):
    """One with a density in z, which the chart and its samplers need."""

    def localised(self) -> LocalPrior:
        """For each choice of the reference part."""
