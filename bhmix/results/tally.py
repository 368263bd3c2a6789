"""Counting what had to be done to the data, and saying so."""

from typing import NamedTuple

import numpy as np

from bhmix.alerts import ConvergenceWarning, DataWarning, FitWarning, warn
from bhmix.compute.threads import by_slices
from bhmix.inference.fitted.base import Model
from bhmix.inference.posterior.summaries import RHAT_LIMIT

MOST_NAMED = 5


class Tally(NamedTuple):
    n_observations: int = 0
    n_left_out: int = 0
    n_with_gaps: int = 0
    n_replaced: int = 0  # values
    n_poorly_mixed: int = 0
    n_unexplained: int = 0
    n_clipped: int = 0  # values
    unexplained_names: str = ""  # of the first few, a line for each

    def plus(self, other: "Tally") -> "Tally":
        lines = self.unexplained_names.splitlines() + other.unexplained_names.splitlines()
        counts = [int(a + b) for a, b in zip(self[:-1], other[:-1], strict=True)]
        return Tally._make([*counts, "\n".join(lines[:MOST_NAMED])])

    def as_attrs(self) -> dict[str, int | str]:
        return {name: value for name, value in self._asdict().items() if value != ""}

    def data_notes(self) -> list[str]:
        notes = {
            "of the observations were masked, empty or missing most of their bands. They were "
            "left out, and their results are NaN.": self.n_left_out,
            "of the observations lack some bands, and were unmixed on the rest.": self.n_with_gaps,
            "zero or negative values were replaced by a small positive floor.": self.n_replaced,
            "values were brighter than a powder can be, and were lowered.": self.n_clipped,
        }
        return [f"{count:,} {note}" for note, count in notes.items() if count]

    def warnings(self) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        if self.n_poorly_mixed:
            message = (
                f"{self.n_poorly_mixed:,} of {self.n_observations:,} observations still mix badly "
                f"(R-hat above {RHAT_LIMIT}, or few effective draws) after longer sampling. Find "
                "them in 'rhat' and 'ess', and give them more draws."
            )
            found.append((message, ConvergenceWarning))
        if self.n_unexplained:
            names = self.unexplained_names.splitlines()
            others = ", and others" if self.n_unexplained > len(names) else ""
            which = f": {', '.join(names)}{others}" if names else ""
            message = (
                f"The fit cannot explain {self.n_unexplained:,} of {self.n_observations:,} "
                f"observations, so their proportions mean little{which}. Find them in "
                "'unexplained', and add the materials that they hold, or check their values."
            )
            found.append((message, FitWarning))
        return found

    def announce(self, where: str = "") -> None:
        for note in self.data_notes():
            warn(where + note, DataWarning)
        for message, category in self.warnings():
            warn(where + message, category)


def count(usable: np.ndarray, values: np.ndarray, model: Model) -> Tally:
    """`values` are the usable rows."""

    def work(part: slice) -> tuple[int, int, int]:
        some = values[part]
        gaps = int(np.isnan(some).any(axis=1).sum())
        return gaps, model.count_replaced(some), model.encoder.mixing.count_clipped(some)

    gaps, replaced, clipped = np.sum(by_slices(work, *values.shape), axis=0).tolist()
    return Tally(len(usable), int((~usable).sum()), gaps, replaced, n_clipped=clipped)
