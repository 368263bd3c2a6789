"""Counting what had to be done to the data, and saying so."""

from typing import NamedTuple

import numpy as np

from bhmix.inference.posterior.summaries import RHAT_LIMIT


class Tally(NamedTuple):
    n_observations: int = 0
    n_left_out: int = 0
    n_with_gaps: int = 0
    n_replaced: int = 0  # values
    n_poorly_mixed: int = 0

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


def count(usable: np.ndarray, relatives: np.ndarray) -> Tally:
    gaps, replaced = np.isnan(relatives).any(axis=1), relatives <= 0
    return Tally(len(usable), int((~usable).sum()), int(gaps.sum()), int(replaced.sum()))


def check_signs(values: np.ndarray) -> None:
    """Refuse rows (n, band) that are no densities. Slightly negative values are ordinary noise."""
    negative = values < 0
    if not negative.any():
        return
    # A row with one negative value and none positive is a fill, unless all rows are like it.
    varied = (negative & (values != np.fmin.reduce(values, axis=1)[:, None])).any(axis=1)
    real = varied | (values > 0).any(axis=1)
    if real.any():
        values, negative = values[real], negative[real]
    share = negative.sum() / np.count_nonzero(~np.isnan(values))
    if share > 0.5 or -values[negative].sum() > 0.5 * values[values > 0].sum():
        raise ValueError(
            f"The data are mostly negative ({share:.0%} of the values, down to "
            f"{np.nanmin(values):g}), so they are not densities or spectra. Undo any centring, "
            "logarithm or baseline correction, and mark fill values as NaN."
        )
