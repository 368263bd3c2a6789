"""A test for a missing material, by the eigenvalue gap of the residuals (Onatski, 2010).

Noise, and the variability of real materials, fade away component by component. A material is a
component that stands clear of those after it, and that the proportions do not explain.
"""

import itertools
from typing import NamedTuple

import numpy as np

_MOST_MISSING = 2  # materials; more look like variability
_FOLLOWING = 4  # components, whose fall tells what gap is ordinary (Onatski, 2010)
_GAP = 4.0  # over that fall; noise passes it in under 1% of tables
_OWN = 0.1  # the least share of its variance that the products leave
_ONE_BAND = 0.6  # the share of it from which it may be one band's noise
_TELLING = 0.005  # its sd over that of the mixtures, below which it hardly moves the proportions
VARIES = (
    "What the vertices leave over has a shape, which fit.selection['leftover'] holds. A material "
    "varies, or a minor one is missing."
)


class Leftover(NamedTuple):
    shape: np.ndarray  # (band,) the part of the material's curve that no vertex can stand in for
    rank: int  # the components that stand clear
    may_be_variability: bool  # weaker ones follow it, as where the materials themselves vary


def products(columns: np.ndarray, most: int) -> np.ndarray:
    """(n, j) of pairs of the `columns`, the leading ones first."""
    pairs = sorted(itertools.combinations_with_replacement(range(columns.shape[1]), 2), key=sum)
    first, second = np.reshape(pairs[: max(most, 0)], (-1, 2)).astype(int).T
    return columns[:, first] * columns[:, second]


def _standing_clear(variances: np.ndarray) -> int:
    """How many leading eigenvalues lie above a gap, or 0."""
    for count in range(1, min(_MOST_MISSING, len(variances) - 2) + 1):
        following = variances[count : count + _FOLLOWING + 1]
        fall = (following[0] - following[-1]) * _FOLLOWING / (len(following) - 1)
        if variances[count - 1] - following[0] > _GAP * max(fall, following[0] / 20):
            return count
    return 0


def find(
    misses: np.ndarray, fitted: np.ndarray, weight: np.ndarray, amounts: np.ndarray, spent: int
) -> Leftover | None:
    """Among the `misses` (n, band) from curves that were `fitted`, with a `weight` for each.

    The `amounts` (n, j) and their products explain an error of the vertices, and curved mixing.
    The fit took `spent` dimensions of each row.
    """
    n, j = amounts.shape
    by_band = weight.mean(axis=0) + 1e-300
    root = np.sqrt((weight / by_band).mean(axis=1, keepdims=True))
    # One wild observation is no material, so none counts for more than a few.
    sizes = np.sqrt((weight * misses**2).sum(axis=1, keepdims=True))
    root = root * np.minimum(1, (3 * np.median(sizes) + 1e-300) / (sizes + 1e-300))
    bends = products(amounts[:, 1:] - amounts[:, 1:].mean(axis=0), (n - j) // 3)
    flat, curved = np.split(np.linalg.qr(np.hstack([amounts, bends]) * root)[0], [j], axis=1)
    rest = root * misses - flat @ (flat.T @ (root * misses))
    white, rank = rest * np.sqrt(by_band), max(min(n - j, misses.shape[1] - spent), 0)
    variation = (root * (fitted - np.average(fitted, 0, root[:, 0] ** 2))) ** 2
    # The weights may be wrong, or may have grown to hide the material, so both views are tried.
    sd = np.sqrt((white**2).mean(axis=0))
    for view in (white, white / np.maximum(sd, np.median(sd) + 1e-300)):
        left, singular, right = np.linalg.svd(view, full_matrices=False)
        if not (count := _standing_clear(singular[:rank] ** 2)):
            continue
        shape, noise = left[:, 0] @ rest, (singular[count] / singular[0]) ** 2
        is_one_band = (right[0] ** 2).max() > _ONE_BAND
        is_bend = np.sum((left[:, 0] @ curved) ** 2) > (1 - _OWN) * (1 - noise)
        is_slight = shape**2 @ by_band < _TELLING**2 * variation.sum(axis=0) @ by_band
        if not (is_one_band or is_bend or is_slight):
            peak = shape[np.argmax(shape**2 * by_band)]
            last = (singular[min(count + _FOLLOWING, rank - 1)] / singular[0]) ** 2
            typical = np.sign(peak) * shape / np.sqrt((root**2).sum())
            return Leftover(typical, count, noise > max(2 * last, _OWN))
    return None


def message(found: Leftover, all_are_known: bool) -> str:
    what = "A material seems" if found.rank == 1 else "Two materials seem"
    remedy = "Add it to the known vertices, or raise" if all_are_known else "Raise"
    return (
        f"{what} to be missing: what the vertices leave over has a shape of its own, which "
        f"fit.selection['leftover'] holds. The proportions are biased. {remedy} n_vertices."
    )
