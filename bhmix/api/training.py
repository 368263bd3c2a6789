"""What a fit learns from: all the observations, or a sample of a large scene in a few passes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bhmix.api.options import MOST_BANDS
from bhmix.api.tally import check_signs
from bhmix.io.source import Source
from bhmix.models.encoders import basis
from bhmix.models.encoders.basis import Sample
from bhmix.models.encoders.encoder import Encoder, usable_rows
from bhmix.space import power_family
from bhmix.space.components import Components, from_moments
from bhmix.space.zeros import choose_floor

_MOST_ROWS = 2**15
_MOST_VALUES = 2**23
_SAMPLE_ROWS = 2**14
_SCOUT_VERTICES = 8
_MOST_STREAMED_BANDS = 4096  # past this, a covariance of the bands is larger than the sample


class Training(NamedTuple):
    sample: Sample
    bands: np.ndarray  # (band,) True for those in use
    floor: float
    complete: bool  # whether the sample holds every usable observation


class _Reservoir:
    """A weighted sample of a stream (priority sampling; Duffield, Lund and Thorup, 2007)."""

    def __init__(self, size: int, n_bands: int, rng: np.random.Generator) -> None:
        self.size, self.rng, self.threshold = size, rng, 0.0
        self.rows, self.need, self.priority = np.empty((0, n_bands)), np.empty(0), np.empty(0)

    def add(self, rows: np.ndarray, need: np.ndarray) -> None:
        priority = np.concatenate([self.priority, need / (1 - self.rng.random(len(need)))])
        if len(priority) > self.size:
            self.threshold = max(self.threshold, np.sort(priority)[-self.size - 1])
        kept = priority > self.threshold
        old, new = np.split(kept, [len(self.priority)])
        self.rows = np.concatenate([self.rows[old], rows[new]])
        self.need, self.priority = np.concatenate([self.need, need])[kept], priority[kept]

    @property
    def weights(self) -> np.ndarray:
        return np.maximum(self.threshold / self.need, 1)


def _prepare(source: Source, values: np.ndarray, complete: bool) -> Training:
    filled = values[(values > 0).any(axis=1)]
    if not len(filled):
        check_signs(values)
        raise ValueError("No observation has a positive value: all are masked, NaN or zero.")
    highest = np.fmax.reduce(filled)
    # One negative value throughout a band is a fill that the file did not declare.
    is_fill = (highest < 0) & (highest == np.fmin.reduce(filled)) & (len(filled) > 1)
    bands = (2 * np.isnan(filled).sum(axis=0) <= len(filled)) & ~is_fill
    check_signs(values if bands.all() or 2 * is_fill.sum() > len(bands) else values[:, bands])
    if np.unique(source.grid.points[bands]).size < 2:
        raise ValueError("Fewer than 2 bands are left: the others are dropped or mostly missing.")
    _, relatives = usable_rows(values, source.grid, bands)
    floor = choose_floor(relatives)
    np.copyto(relatives, floor, where=relatives <= 0)
    sample = Sample(relatives, np.ones(len(relatives)), source.grid.select(bands))
    return Training(sample, bands, floor, complete)


def _stream(source: Source, bands: np.ndarray, floor: float) -> Iterator[np.ndarray]:
    for block in source.blocks():
        _, relatives = usable_rows(source.load(block), source.grid, bands)
        np.copyto(relatives, floor, where=relatives <= 0)
        yield relatives


def collect(source: Source, seed: int) -> Training:
    n_bands = len(source.grid)
    if n_bands > MOST_BANDS:
        raise ValueError(
            f"The data have {n_bands:,} bands, and the limit is {MOST_BANDS:,}. Check that the "
            "bands are on the last axis, or average neighbouring bands."
        )
    if source.size <= min(_MOST_ROWS, max(_MOST_VALUES // n_bands, 2048)):
        return _prepare(source, source.load(), True)

    size, rng = max(min(_SAMPLE_ROWS, _MOST_VALUES // n_bands), 2048), np.random.default_rng(seed)
    uniform = _Reservoir(size // 2, n_bands, rng)
    for block in source.blocks():
        values = source.load(block)
        values = values[(np.abs(values) > 0).any(axis=1)]
        uniform.add(values, np.ones(len(values)))
    pilot = _prepare(source, uniform.rows, uniform.threshold == 0)
    if pilot.complete:
        return pilot

    # Observations far from the pilot's cloud are favoured, so rare materials stay in the sample.
    components, _ = basis.learn(pilot.sample, 1.0, _SCOUT_VERTICES, False, None)
    scout = components.truncate(min(_SCOUT_VERTICES, components.rank))
    count = len(scout.curves)
    rest = scout.variances[count:].sum() + 1e-6 * scout.variances.sum()
    favoured = _Reservoir(size, len(scout.grid), rng)
    for relatives in _stream(source, pilot.bands, pilot.floor):
        filled = np.where(np.isnan(relatives), 1 + scout.mean, relatives)
        scores, leftover = scout.split(power_family.transform(filled, scout.grid, 1.0))
        distance = (scores**2 / scout.variances[:count]).mean(axis=1) + leftover / rest
        favoured.add(relatives, np.minimum(2 + distance, 1e3))
    return pilot._replace(sample=Sample(favoured.rows, favoured.weights, scout.grid))


def stream_components(source: Source, encoder: Encoder, n_splines: int | None) -> Components:
    """The principal components of all the observations, from moments summed block by block."""
    centre, grid = encoder.components.mean, encoder.components.grid
    if len(grid) > _MOST_STREAMED_BANDS:
        return encoder.components
    total, first, second = 0.0, np.zeros(len(grid)), np.zeros((len(grid), len(grid)))
    for relatives in _stream(source, encoder.bands, encoder.floor):
        curves, _ = encoder.curves(relatives)
        root = (
            np.ones(len(curves)) if encoder.noise_scale is None else 1 / encoder.noise_scale(curves)
        )
        curves -= centre
        curves *= root[:, None]
        total += float(root @ root)
        first += root @ curves
        second += curves.T @ curves
    shift = first / total
    return from_moments(centre + shift, second / total - np.outer(shift, shift), grid, n_splines)
