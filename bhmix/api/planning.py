"""From what the user gave to a model: the steps that `unmix` and the command line share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from bhmix.api import fitting, library_fit
from bhmix.api.classes import load_classified
from bhmix.api.inputs import Inputs
from bhmix.api.job import start_job
from bhmix.api.options import Options, check_options
from bhmix.api.recipes import Recipes, count_vertices, load_recipes
from bhmix.api.results import Account, Maps, Model
from bhmix.inference.posterior.chunks import single_threaded_blas
from bhmix.io.source import Source


@dataclass(frozen=True)
class Given:
    """What is known of the answer."""

    known_vertices: Any = None
    known_proportions: Any = None
    library: Any = None
    classes: Any = None
    start: Any = None


@dataclass(frozen=True)
class Task:
    source: Source
    inputs: Inputs  # empty if there is only one
    given: Given
    recipes: Recipes | None
    options: Options

    def fit(self, tick: Callable[[], object]) -> tuple[Model, Account]:
        given = self.given
        if given.library is not None:
            library = load_classified(given.library, given.classes, self.source)
            return library_fit.fit_library(self.source, library, self.options)
        with single_threaded_blas():
            job = start_job(self.source, self.options, given.known_vertices, self.recipes, tick)
            return fitting.fit_model(job, given.start, list(self.inputs.values()))

    def maps(self, infer: Callable[[Source], Any]) -> Maps:
        if self.inputs:
            return {name: infer(source) for name, source in self.inputs.items()}
        found = infer(self.source)
        return self.recipes.written_into(found) if self.recipes else found


def plan(source: Source, inputs: Inputs, given: Given, n_vertices: Any, asked: Mapping) -> Task:
    if given.library is not None:
        is_plain = asked["mixing"] == "shape" and asked["alpha"] == 0 and asked["method"] != "paper"
        asked = {**asked, "mixing": "linear"} if is_plain else asked
        others = {n: v for n, v in vars(given).items() if n not in ("library", "classes")}
        options = check_options("auto" if n_vertices is None else n_vertices, **asked)
        return Task(source, inputs, given, None, library_fit.check(options, **others))
    if given.classes is not None:
        raise ValueError("classes labels the spectra of a library. Give library too.")
    if inputs and given.known_proportions is not None:
        raise ValueError(
            "known_proportions could belong to any of several inputs. Join them into one table."
        )
    recipes, source = load_recipes(given.known_proportions, source)
    options = check_options(count_vertices(n_vertices, recipes), **asked)
    return Task(source, inputs, given, recipes, options)
