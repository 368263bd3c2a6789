"""What the rest may ask of a way of mixing. Values are rows (n, band), with NaN where missing."""

from typing import Any, Protocol, Self

import numpy as np

from bhmix.space.components import Components
from bhmix.space.grid import Grid


class Transform(Protocol):
    """Makes curves in which mixing is linear. Its fields after the grid are saved as JSON."""

    def __init__(self, grid: Grid, **fields: Any) -> None: ...

    def _asdict(self) -> dict[str, Any]: ...

    @property
    def grid(self) -> Grid:
        """Of the bands in use."""

    @property
    def is_closed(self) -> bool:
        """True if curves are normalised and integrate to 0. Otherwise each has a brightness."""

    @classmethod
    def learned(cls, values: np.ndarray, grid: Grid, option: Any = ...) -> Self:
        """From usable rows, and the one option that it has."""

    @staticmethod
    def check(values: np.ndarray) -> None:
        """Raise a ValueError for data of the wrong kind."""

    @staticmethod
    def has_signal(values: np.ndarray) -> np.ndarray:
        """(n,) False for rows that are empty."""

    def additive(self) -> Self:
        """Its nearest relative that takes no logarithm, in which rare materials stand out."""

    def ignored(self) -> np.ndarray:
        """(j, band) orthonormal curves, of which any amount may be added to an observation."""

    def count_replaced(self, values: np.ndarray) -> int: ...

    def comparable(self, values: np.ndarray) -> np.ndarray:
        """Usable rows on the scale of `restore`."""

    def curves(
        self, values: np.ndarray, leading: Components | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Usable rows as curves, and (n,) the factor by which missing bands raise their noise.

        Gaps are filled from the `leading` components, or roughly if there are none yet.
        """

    def restore(self, curves: np.ndarray) -> np.ndarray:
        """Curves (..., band) as users know them."""


def is_usable(values: np.ndarray, transform: Transform | type[Transform]) -> np.ndarray:
    """(n,) the rows with a signal and at least half of the bands."""
    return transform.has_signal(values) & (2 * np.isnan(values).sum(axis=1) <= values.shape[1])


def fit_seen(targets: np.ndarray, spanning: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    """The least-squares fit of `spanning` (j, band) to what is not NaN in `targets` (n, band).

    Also gives (n,) the factor by which the least well determined coefficient became noisier.
    """
    root, seen = np.sqrt(grid.weights), ~np.isnan(targets)
    design = np.linalg.qr((spanning * root).T)[0]
    gram = np.stack([seen @ (design * column[:, None]) for column in design.T], axis=1)
    gram += 1e-9 * np.eye(design.shape[1])
    right = (np.where(seen, targets, 0) * root) @ design
    solution = np.linalg.solve(gram, right[:, :, None])[:, :, 0]
    return solution @ design.T / root, np.linalg.eigvalsh(gram)[:, 0] ** -0.5
