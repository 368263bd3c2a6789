"""Counting what had to be done to the data, and saying so."""

from typing import NamedTuple

import numpy as np

from bhmix.inference.posterior.summaries import RHAT_LIMIT
from bhmix.models.encoders import Transform


class Tally(NamedTuple):
    n_observations: int = 0
    n_left_out: int = 0
    n_with_gaps: int = 0
    n_replaced: int = 0  # values
    n_poorly_mixed: int = 0
    n_unexplained: int = 0

    def plus(self, other: "Tally") -> "Tally":
        return Tally._make(int(a + b) for a, b in zip(self, other, strict=True))

    def data_notes(self) -> list[str]:
        notes = {
            "of the observations were masked, empty or missing most of their bands. They were "
            "left out, and their results are NaN.": self.n_left_out,
            "of the observations lack some bands, and were unmixed without.": self.n_with_gaps,
            "zero or negative values were replaced by a small positive floor.": self.n_replaced,
        }
        return [f"{count:,} {note}" for note, count in notes.items() if count]

    def mixing_warnings(self) -> list[str]:
        message = (
            f"{self.n_poorly_mixed:,} of {self.n_observations:,} observations still mix badly "
            f"(R-hat above {RHAT_LIMIT}, or few effective draws) after longer sampling. Find them "
            "in 'rhat' and 'ess', and give them more draws."
        )
        return [message] if self.n_poorly_mixed else []

    def library_warnings(self) -> list[str]:
        message = (
            f"The library cannot explain {self.n_unexplained:,} of {self.n_observations:,} "
            "observations, so their fractions mean little. Find them in 'unexplained', and add "
            "their materials to the library, or check its units."
        )
        return [message] if self.n_unexplained else []


def count(usable: np.ndarray, values: np.ndarray, transform: Transform) -> Tally:
    """`values` are the usable rows."""
    gaps = int(np.isnan(values).any(axis=1).sum())
    return Tally(len(usable), int((~usable).sum()), gaps, transform.count_replaced(values))
