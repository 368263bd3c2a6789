"""What is known of a set of bands, for other data to be matched with."""

from typing import NamedTuple

import numpy as np

from bhmix.space.grid import Grid


class Bands(NamedTuple):
    grid: Grid
    units: str = ""
    widths: np.ndarray | None = None  # full widths at half maximum
    names: tuple[str, ...] = ()
    has_grid: bool = True  # False if they are merely numbered

    @property
    def are_named(self) -> bool:
        """Tracers or genes, which have no order and no common unit."""
        return bool(self.names) and not self.has_grid
