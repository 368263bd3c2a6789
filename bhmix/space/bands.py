"""What is known of a set of bands, for other data to be matched with."""

from typing import NamedTuple

import numpy as np

from bhmix.space.grid import Grid

MOST_TRACERS = 80  # about as many as there are elements; more are genes or the like, in one unit


class Bands(NamedTuple):
    grid: Grid
    units: str = ""
    widths: np.ndarray | None = None  # full widths at half maximum
    names: tuple[str, ...] = ()
    has_grid: bool = True  # False if they are merely numbered

    @property
    def are_named(self) -> bool:
        """Tracers or genes, which have no order."""
        return bool(self.names) and not self.has_grid

    @property
    def are_tracers(self) -> bool:
        """Named, and so few that each may have a unit of its own."""
        return self.are_named and len(self.names) <= MOST_TRACERS
