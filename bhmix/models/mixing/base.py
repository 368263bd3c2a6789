"""What the rest may ask of a way of mixing. Values are rows (n, band), with NaN where missing."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bhmix.compute.backend import Array, xp
from bhmix.space.components import Components
from bhmix.space.grid import Grid


class MixingOptions(NamedTuple):
    """The options of `unmix` that a law may take or refuse."""

    alpha: float | None = 0.0  # None if it is still to be chosen
    baseline: int | None = None
    angles: tuple[float, float] | None = None  # of incidence and emergence, in degrees


class Tangent(NamedTuple):
    """A law's way back to values, near some curves. Each broadcasts to (n, band)."""

    expected: np.ndarray  # the values
    slope: np.ndarray  # of a value against its curve
    level: np.ndarray  # by which `restore` falls short of them


@dataclass(frozen=True)
class MixingLaw(ABC):
    """Makes curves in which mixing is linear. Its fields after the grid are saved as JSON."""

    grid: Grid  # of the bands in use

    is_closed: ClassVar[bool]  # curves are normalised and integrate to 0, or else have a brightness
    has_unit: ClassVar[bool]  # whether other data must be on the scale of these
    default_prior: ClassVar[str]
    quantity: ClassVar[str]  # what `restore` gives, for an axis
    takes_angles: ClassVar[bool] = False

    @staticmethod
    @abstractmethod
    def check_options(options: MixingOptions) -> None:
        """Raise a ValueError for one that it has no place for."""

    @classmethod
    @abstractmethod
    def learned(cls, values: np.ndarray, grid: Grid, options: MixingOptions) -> Self:
        """From usable rows."""

    @staticmethod
    @abstractmethod
    def check(values: np.ndarray) -> None:
        """Raise a ValueError for data of the wrong kind."""

    @staticmethod
    @abstractmethod
    def has_signal(values: np.ndarray) -> np.ndarray:
        """(n,) False for rows that are empty."""

    @abstractmethod
    def curves(self, values: np.ndarray, leading: Components | None) -> np.ndarray:
        """Of usable rows. Gaps are filled from the `leading` components, or roughly without."""

    @abstractmethod
    def free(self, leading: Components) -> np.ndarray:
        """(j, band) curves whose amount in an observation with gaps is unknown too."""

    @abstractmethod
    def restore(self, curves: np.ndarray) -> np.ndarray:
        """Curves (..., band) as users know them."""

    @abstractmethod
    def tangent(self, curves: np.ndarray, values: np.ndarray, exposure: np.ndarray) -> Tangent:
        """At the `curves` that were fitted to `values`. Times the `exposure`, those are amounts."""

    @abstractmethod
    def describe(self, brightness_sd: float | None) -> str: ...

    @abstractmethod
    def score(self, values: np.ndarray, mixtures: np.ndarray, residuals: np.ndarray) -> float:
        """How close usable rows are to their mixtures, in a measure that no option changes."""

    def span(self, m: int) -> int:
        """How many components the mixtures of m vertices fill. A brightness takes one more."""
        return m - 1 if self.is_closed else m

    def on(self, bands: slice) -> Self:
        return replace(self, grid=self.grid.select(bands))

    def for_named_bands(self, values: np.ndarray) -> Self:
        """Its nearest relative whose curves do not depend on any band's unit."""
        return self

    def additive(self) -> Self:
        """Its nearest relative that takes no logarithm, in which rare materials stand out."""
        return self

    def ignored(self) -> np.ndarray:
        """(j, band) orthonormal curves, of which any amount may be added to an observation's."""
        return np.empty((0, len(self.grid)))

    def baseline_of(self, curves: np.ndarray) -> np.ndarray:
        """The part of `curves` (..., band) that is `ignored`."""
        ignored = self.ignored()
        return curves @ (ignored * self.grid.weights).T @ ignored

    def unseen(self) -> np.ndarray:
        """What is `ignored`, and the level that a shape's normalisation takes out."""
        level = np.full((int(self.is_closed), len(self.grid)), self.grid.weights.sum() ** -0.5)
        return np.vstack([self.ignored(), level])

    def whole_curves(self, values: np.ndarray) -> np.ndarray:
        """Before what is `ignored` is taken out."""
        return self.curves(values, None)

    def link(self, values: Array) -> Array:
        """`whole_curves` of values (..., band) as `restore` gives them, in NumPy or JAX."""
        return self.whole_curves(values)

    def inverse_link(self, curves: Array) -> Array:
        """`restore`, in NumPy or JAX."""
        return self.restore(curves)

    def log_slopes(self, values: Array) -> Array:
        """(..., band) whose sum is the log of the `link`'s Jacobian determinant."""
        slope = self.tangent(self.link(values), values, self.grid.weights).slope
        return xp.broadcast_to(-xp.log(slope), values.shape)

    def count_replaced(self, values: np.ndarray) -> int:
        return 0

    def count_clipped(self, values: np.ndarray) -> int:
        """Of those above the law's range."""
        return 0

    @staticmethod
    def factor_between(references: np.ndarray, values: np.ndarray) -> float:
        """What brings known vertices to the scale of the data, where the law can tell."""
        return 1.0

    @property
    def notes(self) -> list[str]:
        """What was assumed about the values."""
        return []

    def comparable(self, values: np.ndarray) -> np.ndarray:
        """Usable rows on the scale of `restore`."""
        return values

    @property
    def residual_unit(self) -> float:
        """What users know as a distance of 1 between curves."""
        return 1.0

    @property
    def geometry(self) -> float | None:
        """α, for a law that has one."""
        return None


def is_usable(values: np.ndarray, mixing: MixingLaw | type[MixingLaw]) -> np.ndarray:
    """(n,) the rows with a signal and at least half of the bands."""
    return mixing.has_signal(values) & (2 * np.isnan(values).sum(axis=1) <= values.shape[1])


def _seen_gram(seen: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(n, j, j) of the columns of `design` (band, j), on the bands that each row has `seen`."""
    gram = np.stack([seen @ (design * column[:, None]) for column in design.T], axis=1)
    return gram + 1e-9 * np.diag((design**2).sum(axis=0))


def fit_seen(targets: np.ndarray, spanning: np.ndarray, grid: Grid) -> np.ndarray:
    """The least-squares fit of `spanning` (j, band) to what is not NaN in `targets` (n, band)."""
    root, seen = np.sqrt(grid.weights), ~np.isnan(targets)
    design = np.linalg.qr((spanning * root).T)[0]
    right = (np.where(seen, targets, 0) * root) @ design
    return np.linalg.solve(_seen_gram(seen, design), right[:, :, None])[:, :, 0] @ design.T / root


def excess_of_gaps(seen: np.ndarray, leading: Components, free: np.ndarray) -> np.ndarray:
    """(n, d, d) what the leading scores' covariance gains from gaps, under noise of variance 1."""
    d, design = len(leading.curves), np.vstack([leading.curves, free]) * leading.grid.weights**0.5
    whole, own = (
        np.linalg.inv(_seen_gram(bands, design.T)) for bands in (np.ones_like(seen[:1]), seen)
    )
    return (own - whole)[:, :d, :d]
