"""Whether the data or the sources are logarithms, which do not mix linearly."""

import numpy as np
from scipy.optimize import nnls

from bhmix.compute.rows import evenly

LOGARITHMS = "seem to be logarithms"
_BASES = (2.0, np.e, 10.0)
_LARGEST = 40.0  # of a logarithm
_SPARE_BANDS = 8  # beyond the number of sources, without which anything fits
_BETTER = 3.0  # the ratio of misfits that is no accident


def _fitted(rows: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """By non-negative least squares, with Poisson's weights."""
    root = np.sqrt(np.abs(sources).mean(axis=0) + 0.01 * np.abs(sources).mean())
    return np.array([nnls((sources / root).T, row / root)[0] @ sources for row in rows])


def _misfit(rows: np.ndarray, fitted: np.ndarray) -> float:
    return float(np.median(np.abs(rows - fitted).mean(axis=1)))


def note_on_logarithms(rows: np.ndarray, sources: np.ndarray) -> list[str]:
    """A note if undoing a logarithm makes the sources explain the data far better."""
    used = ~np.isnan(sources).any(axis=0) & (np.isnan(rows).mean(axis=0) < 0.1)
    rows, sources = rows[:, used], sources[:, used]
    rows = rows[~np.isnan(rows).any(axis=1)]
    if not len(rows) or used.sum() < len(sources) + _SPARE_BANDS or not sources.any():
        return []
    rows, found = rows[evenly(len(rows), 16)], {}
    # Over a narrow range a power is nearly a line, and would merely add an offset.
    data_may, sources_may = (np.ptp(x) > 3 and np.abs(x).max() < _LARGEST for x in (rows, sources))
    if not (data_may or sources_may):
        return []
    for base in _BASES:
        added = float(min(rows.min(), sources.min()) >= 0)  # as in log(1 + x)
        undone = [base ** np.minimum(x, _LARGEST) - added for x in (rows, sources)]
        if sources_may:
            found["The sources", base] = _misfit(rows, _fitted(rows, undone[1]))
        for who, own in (("The data", sources), ("The data and the sources", undone[1])):
            if data_may and (sources_may or own is sources):
                fitted = np.maximum(_fitted(undone[0], own) + added, undone[0].min() + added)
                found[who, base] = _misfit(rows, np.log(fitted) / np.log(base))
    who, base = best = min(found, key=found.__getitem__)
    if _BETTER * found[best] >= _misfit(rows, _fitted(rows, sources)):
        return []
    return [
        f"{who} {LOGARITHMS} to the base {base:.3g}: with that undone, the mixtures fit "
        "far better. Logarithms do not mix linearly, so these proportions are wrong. Give both "
        "tables on the linear scale."
    ]
