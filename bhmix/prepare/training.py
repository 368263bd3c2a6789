"""What a fit learns from: all the observations, or a sample of a large scene in a few passes."""

import functools
from collections.abc import Iterator

import numpy as np

from bhmix.inference.estimators.problem import TrainingSet
from bhmix.io.source import Source
from bhmix.models import basis
from bhmix.models.basis import Sample
from bhmix.models.encoder import usable_rows
from bhmix.models.likelihoods import Isotropic
from bhmix.models.likelihoods.variance_law import Stated
from bhmix.models.mixing import MixingLaw, MixingOptions
from bhmix.prepare.known.recipes import Recipes
from bhmix.prepare.references import usable_bands

_MOST_ROWS = 2**15
_MOST_VALUES = 2**23
_SAMPLE_ROWS = 2**14
_SCOUT_VERTICES = 8  # as many as are searched when their number is open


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


def from_rows(
    source: Source,
    values: np.ndarray,
    law: type[MixingLaw],
    options: MixingOptions,
    stated: dict[str, np.ndarray] | None = None,
) -> TrainingSet:
    has_signal = law.has_signal(values)
    filled = values if has_signal.all() else values[has_signal]
    if not len(filled):
        law.check(values)
        raise ValueError("No observation has a positive value: all are masked, NaN or zero.")
    bands = usable_bands(filled)
    law.check(values if bands.all() else values[:, bands])
    if np.unique(source.grid.points[bands]).size < 1 + law.is_closed:
        raise ValueError("Fewer than 2 bands are left: the others are dropped or mostly missing.")
    usable, rows = usable_rows(values, bands, law)
    mixing = law.learned(rows, source.grid.select(bands), options)
    known = Stated(**stated or {}).take(np.ix_(usable, bands))
    return TrainingSet(
        Sample(rows, np.ones(len(rows))), bands, mixing, source.exposure[bands], known
    )


def stream(source: Source, training: TrainingSet) -> Iterator[np.ndarray]:
    """All the usable rows, block by block."""
    for block in source.blocks():
        yield usable_rows(source.load(block), training.bands, training.mixing)[1]


def _most_rows(source: Source) -> int:
    return min(_MOST_ROWS, max(_MOST_VALUES // len(source.grid), 2048))


def collect(source: Source, law: type[MixingLaw], options: MixingOptions, seed: int) -> TrainingSet:
    n_bands = len(source.grid)
    if source.companions:  # which a stream does not carry
        source = source.thinned(_most_rows(source))
    if source.size <= _most_rows(source) or source.companions:
        return from_rows(source, source.load(), law, options, source.stated())

    size, rng = max(min(_SAMPLE_ROWS, _MOST_VALUES // n_bands), 2048), np.random.default_rng(seed)
    uniform = _Reservoir(size // 2, n_bands, rng)
    for block in source.blocks():
        values = source.load(block)
        values = values[(np.abs(values) > 0).any(axis=1)]
        uniform.add(values, np.ones(len(values)))
    pilot = from_rows(source, uniform.rows, law, options)
    if uniform.threshold == 0:  # it holds every usable row
        return pilot

    # Observations far from the pilot's cloud are favoured, so rare materials stay in the sample.
    view = pilot.mixing.additive()
    components = basis.weighted_pca(pilot.sample, view, _SCOUT_VERTICES - 1, Isotropic).components
    scout = components.truncate(min(_SCOUT_VERTICES, components.rank))
    count = len(scout.curves)
    rest = scout.variances[count:].sum() + 1e-6 * scout.variances.sum()
    favoured = _Reservoir(size, len(scout.grid), rng)
    for rows in stream(source, pilot):
        scores, leftover = scout.split(view.curves(rows, scout))
        distance = (scores**2 / scout.variances[:count]).mean(axis=1) + leftover / rest
        favoured.add(rows, np.minimum(2 + distance, 1e3))
    sample = Sample(favoured.rows, favoured.weights)
    return pilot._replace(sample=sample, stream=functools.partial(stream, source, pilot))


def with_recipes(source: Source, training: TrainingSet, given: Recipes) -> TrainingSet:
    rows, recipes = given.rows, np.column_stack([given.values, given.totals])
    if source.companions and source.size > _most_rows(source):
        raise ValueError(
            "With known_proportions and uncertainties or limits, the limit is "
            f"{_most_rows(source):,} observations. Fit a part that holds the recipes, and infer "
            "the rest."
        )
    usable, values = np.zeros(source.size, dtype=bool), []
    for block in source.blocks():
        usable[block.start : block.stop], kept = usable_rows(
            source.load(block), training.bands, training.mixing
        )
        inside = np.flatnonzero(usable[block.start : block.stop]) + block.start
        values.append(kept[np.isin(inside, rows)])
    if not usable[rows].any():
        raise ValueError("Every observation with a known recipe is masked or empty. Give others.")
    sample, recipes, rows = training.sample, recipes[usable[rows]], rows[usable[rows]]
    table = np.full((len(sample.weights), recipes.shape[1]), np.nan)
    if source.size <= _most_rows(source):  # the sample is the usable rows, in their order
        table[np.cumsum(usable)[rows] - 1] = recipes
    else:
        weights = np.append(sample.weights, np.ones(len(rows)))
        sample, table = (
            Sample(np.vstack([sample.values, *values]), weights),
            np.vstack([table, recipes]),
        )
    totals = table[:, -1] if given.are_amounts else None
    return training._replace(sample=sample, recipes=table[:, :-1], totals=totals)
