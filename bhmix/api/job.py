"""What a fit is asked to do, with its inputs read and checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from bhmix.api import training
from bhmix.api.library import Library, load_library
from bhmix.api.options import MOST_VERTICES, Options
from bhmix.api.recipes import Recipes
from bhmix.api.training import Training
from bhmix.inference.em import estimate
from bhmix.inference.em.estimate import Search
from bhmix.inference.samplers import SAMPLERS
from bhmix.io.source import Source
from bhmix.models.encoders import TRANSFORMS, Transform
from bhmix.models.noise import NOISES, Noise


@dataclass(frozen=True)
class Job:
    source: Source
    training: Training
    known: Library
    recipes: Recipes | None
    options: Options
    tick: Callable[[], object]

    @property
    def n(self) -> int:
        return len(self.training.sample.weights)

    @property
    def noise(self) -> type[Noise]:
        return NOISES[self.options.noise]

    @property
    def transform(self) -> Transform:
        return self.training.transform

    def span(self, m: int) -> int:
        """How many components the mixtures of m vertices fill. A brightness takes one more."""
        return m - self.transform.is_closed

    def with_options(self, **changes: Any) -> "Job":
        return replace(self, options=replace(self.options, **changes))

    def search(self, m: int) -> Search:
        options, rows = self.options, estimate.FINAL_ROWS
        if options.batch_fraction is not None and options.method != "paper":
            rows = max(
                math.ceil(options.batch_fraction * self.training.sample.weights.sum()), 10 * m
            )
        sampler = SAMPLERS[options.sampler]
        return Search(
            m, sampler, options.seed, options.max_iterations, options.restarts, rows, self.tick
        )


def start_job(
    source: Source,
    options: Options,
    known_vertices: Any,
    recipes: Recipes | None,
    tick: Callable[[], object],
) -> Job:
    option = options.alpha if options.mixing == "shape" else options.baseline
    collected = training.collect(source, TRANSFORMS[options.mixing], option, options.seed)
    known = load_library(known_vertices, source, collected, "known_vertices")
    if recipes is not None:
        if options.method == "paper":
            raise ValueError("method='paper' has no place for known_proportions. Leave one out.")
        recipes = recipes.led_by(known.names)
        collected = training.with_recipes(source, collected, recipes.rows, recipes.values)
    job = Job(source, collected, known, recipes, options, tick)
    m, n_bands = options.n_vertices or max(len(known.names), 2), len(collected.transform.grid)
    if len(known.names) > min(m, MOST_VERTICES):
        raise ValueError(
            f"There are {len(known.names)} known vertices, but n_vertices is {m} and its limit "
            f"{MOST_VERTICES}. It counts them too: raise it, or pick fewer from the library."
        )
    if job.n <= m:
        raise ValueError(
            f"Too few observations: {m} vertices need at least {m + 1}, and {job.n} are usable. "
            "Give more, ask for fewer vertices, or check that the bands are on the last axis."
        )
    if n_bands < m:
        raise ValueError(f"{m} vertices need at least {m} bands, not {n_bands}. Lower n_vertices.")
    return job
