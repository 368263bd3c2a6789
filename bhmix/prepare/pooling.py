"""Blind fits of images with few counts in a pixel, whose vertices come from pooled neighbours.

A pixel with a few dozen counts hardly shows what it holds, and the simplex then shrinks or swells
with the noise. Sums over squares of pixels are still Poisson mixtures of the same vertices.
"""

import math
from dataclasses import replace

import numpy as np

from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.io.source import Source
from bhmix.models.basis import Sample
from bhmix.models.likelihoods.variance_law import Stated

_ENOUGH_COUNTS = 400  # in a square
_SQUARES_FOR_A_VERTEX = 30  # at the least
_ALIKE = 0.5  # the share of the pixels' own variation that a square's mean must keep
_MOST_VALUES = 2**23


def _squares(scene: Source, bands: np.ndarray, side: int) -> np.ndarray:
    """(square, pixel, band) of those that are whole, from strips all over the scene."""
    height, width = scene.shape
    strips = np.arange(height // side)[:: math.ceil(scene.size * bands.sum() / _MOST_VALUES)]
    found = []
    for strip in strips.tolist():
        rows = scene.load(range(strip * side * width, (strip + 1) * side * width))[:, bands]
        tiles = rows.reshape(side, width, -1)[:, : width - width % side].reshape(
            side, width // side, side, -1
        )
        found.append(tiles.swapaxes(0, 1).reshape(width // side, side**2, -1))
    squares = np.concatenate(found)
    return squares[~np.isnan(squares).any(axis=(1, 2)) & squares.any(axis=(1, 2))]


def _variation(counts: np.ndarray) -> float:
    """The χ² distance of the rows' true shapes from their mean, free of the counting noise."""
    totals, usual = counts.sum(axis=1), counts.sum(axis=0) / counts.sum() + 1e-12
    return float(
        ((counts * (counts - 1)).sum(axis=0) / usual).sum() / (totals @ (totals - 1) + 1e-12) - 1
    )


def with_pooled_counts(
    problem: UnmixingProblem, scenes: list[Source]
) -> tuple[UnmixingProblem, list[str]]:
    """On the largest squares that are needed, are many enough and keep the variation."""
    training, mixing = problem.training, problem.mixing
    is_plain = training.recipes is None and all(part is None for part in training.stated)
    adds_up = not mixing.is_closed or mixing.geometry == 1
    is_blind = problem.options.noise == "counts" and not problem.all_are_known
    if not (is_blind and is_plain and adds_up and all(len(each.dims) == 2 for each in scenes)):
        return problem, []
    usual = np.median(np.nansum(training.sample.values * training.exposure, axis=1))
    fewest = _SQUARES_FOR_A_VERTEX * (problem.options.n_vertices or 4)
    for side in range(
        min(math.ceil((_ENOUGH_COUNTS / usual) ** 0.5), *(min(s.shape) for s in scenes)), 1, -1
    ):
        squares = np.concatenate([_squares(each, training.bands, side) for each in scenes])
        counts = squares * training.exposure
        if len(squares) >= fewest and _variation(counts.sum(axis=1)) > _ALIKE * _variation(
            np.vstack(counts)
        ):
            sample = Sample(squares.mean(axis=1), np.ones(len(squares)))
            pooled = training._replace(
                sample=sample,
                exposure=training.exposure * side**2,
                stated=Stated(),
                stream=None,
                pooled=side**2,
            )
            note = f"A pixel has about {usual:.0f} counts, so the vertices were found from "
            note += f"squares of {side} × {side} pixels."
            return replace(problem, training=pooled), [note]
    return problem, []
