"""What is known of a set of bands, for other data to be matched with."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bhmix.space.grid import Grid

MOST_TRACERS = 80  # about as many as there are elements; more are genes or the like, in one unit


NUMBERED_BAND = re.compile(r"(?:sr_)?(?:b|band)[ _]?(\d+)(a?)", re.IGNORECASE)
_FIRST_POSITION = 100  # numbers that begin here are wavelengths, as in b450


def band_numbers(labels: Sequence[object]) -> np.ndarray | None:
    """The numbers of labels such as B02 and B8A, which name a sensor's bands. B8A is 8.5."""
    numbers = []
    for label in labels:
        if not (found := NUMBERED_BAND.fullmatch(str(label).strip())):
            return None
        numbers.append(int(found[1]) + 0.5 * bool(found[2]))
    is_plain = len(set(numbers)) == len(numbers) > 1 and min(numbers) < _FIRST_POSITION
    return np.array(numbers) if is_plain else None


class Bands(NamedTuple):
    grid: Grid
    units: str = ""
    widths: np.ndarray | None = None  # full widths at half maximum
    names: tuple[str, ...] = ()
    has_grid: bool = True  # False if they are merely numbered

    @property
    def are_named(self) -> bool:
        """Tracers or genes, which have no order."""
        return bool(self.names) and not self.has_grid and band_numbers(self.names) is None

    @property
    def has_positions(self) -> bool:
        """Between which one may interpolate, as one may not between the numbers of bands."""
        numbers = band_numbers(self.names)
        return self.has_grid and (numbers is None or not np.array_equal(numbers, self.grid.points))

    @property
    def are_tracers(self) -> bool:
        """Named, and so few that each may have a unit of its own."""
        return self.are_named and len(self.names) <= MOST_TRACERS
