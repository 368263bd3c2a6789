"""From what the user gave to a fitted model: the steps that `unmix` and the command line share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.alerts import DataWarning, warn
from bhmix.compute.devices import MOST_VERTICES
from bhmix.compute.threads import side_by_side, single_threaded_blas
from bhmix.inference import estimators
from bhmix.inference.estimators.problem import (
    MOST_KNOWN,
    FitOptions,
    KnownVertices,
    UnmixingProblem,
)
from bhmix.inference.estimators.record import FitRecord
from bhmix.inference.fitted import Model, VertexModel
from bhmix.io.arrays import with_note
from bhmix.io.matching import listed
from bhmix.io.source import Source
from bhmix.io.tables.strays import CODE_FOR_GAPS
from bhmix.models.encoder import usable_rows
from bhmix.models.mixing import MIXING_LAWS
from bhmix.models.params import Params
from bhmix.prepare import (
    columns,
    covariates,
    detection,
    pooling,
    references,
    surroundings,
    training,
)
from bhmix.prepare.inputs import Inputs, join
from bhmix.prepare.known import stated_prior
from bhmix.prepare.known.classes import load_library
from bhmix.prepare.known.logarithms import LOGARITHMS, note_on_logarithms
from bhmix.prepare.known.recipes import Recipes, count_vertices, load_recipes
from bhmix.prepare.known.sources import Sources, in_mixsiar_layout
from bhmix.prepare.known.stated_prior import StatedPrior
from bhmix.prepare.known.vertices import band_names_of, load_vertices, with_sd
from bhmix.prepare.noise import with_noise_settled
from bhmix.prepare.options import check_for_library, check_options, split_mixing

MOST_BANDS = 100_000  # a stated limit; more are probably a table on its side
_FEWEST_TO_SHIFT = 8  # bands: the least reach on each side leaves two

_ONLY_EXPECTED = (
    "The covariates enter expected and the trend, and not each sample's own proportions: a law "
    "that followed them would claim to know what the bands cannot tell."
)
_LINEAR = "The sources are tracers, so mixing is linear."
_AS_SOURCES = (
    "With detection limits, counts or under 3 bands, each class of the library is one source, with "
    "its members' mean and sd. No single members are picked."
)


@dataclass(frozen=True)
class KnownParts:
    """What is known of the answer, as the user gave it."""

    known_vertices: Any = None
    known_proportions: Any = None
    library: Any = None
    classes: Any = None
    start: Any = None
    vertex_sd: Any = None
    covariates: Any = None


def _takes_library_as_sources(source: Source, inputs: Inputs, options: FitOptions) -> bool:
    """Replicates of tracers or counts describe a source, where spectra are members to pick from."""
    is_table = all(len(each.dims) < 2 for each in inputs.values() or [source])
    is_of_tracers = source.bands.are_named and is_table and options.n_basis is None
    others = set(source.stated(range(1))) - ({"sd"} if len(source.grid) >= 3 else set())
    return is_of_tracers or options.noise == "counts" or bool(others)


def _check_totals(problem: UnmixingProblem) -> None:
    asked = problem.options.totals
    if problem.known.has_shade and (
        asked == "free" or (problem.options.noise == "counts" and asked != "fixed")
    ):
        raise ValueError(
            "A vertex that is zero throughout is shade, whose share only totals of 1 can tell. Set "
            "totals='fixed', or remove that vertex."
        )
    if asked == "auto" or problem.mixing.is_closed:
        return
    if problem.training.recipes is not None:
        raise ValueError(
            f"totals={asked!r} cannot be used with known_proportions, since the recipes show how "
            "the totals vary. Leave totals out."
        )
    is_partly_known = problem.known.names and not problem.all_are_known
    if asked == "free" and is_partly_known and not problem.has_noise_by_value:
        raise ValueError(
            "With totals='free', nothing tells the size of an unknown vertex beside the known "
            "ones. Give all the vertices, or use mixing='shape' with alpha=1 for shares of shape."
        )


def _check_concentrations(problem: UnmixingProblem) -> None:
    options = problem.options
    clashes = {
        f"mixing={options.mixing!r}": options.mixing != "linear",
        "totals='free'": options.totals == "free",
        "noise='counts'": options.noise == "counts",
        "baseline": options.baseline is not None,
        "shift": options.shift,
        "known_proportions": problem.training.recipes is not None,
    }
    clash = next((name for name, holds in clashes.items() if holds), None)
    if problem.known.concentration is not None and clash:
        raise ValueError(
            f"The sources' concentrations cannot be used with {clash}. They are for ratios of "
            "isotopes, which mix linearly and whose shares sum to 1. Leave one of them out."
        )


@dataclass(frozen=True)
class PreparedFit:
    source: Source
    inputs: Inputs  # empty if there is only one
    given: KnownParts
    recipes: Recipes | None
    options: FitOptions
    all_are_known: bool = False  # the known vertices settle their number
    covariates: pd.DataFrame | None = None  # a row for each observation of `source`
    prior: StatedPrior | None = None

    @property
    def sources(self) -> Inputs:
        """By name, or under "" if there is one."""
        return self.inputs or {"": self.source}

    def _with_a_library(self, rows: np.ndarray) -> tuple[UnmixingProblem, list[str]]:
        source, options, law = self.source, self.options, MIXING_LAWS[self.options.mixing]
        as_sources = _takes_library_as_sources(source, self.inputs, options)
        library, notes = load_library(
            self.given.library, self.given.classes, source, rows, options.noise != "counts"
        )
        m, covered = len(library.names), references.usable_bands(library.values)
        if options.n_vertices not in (None, m):
            raise ValueError(
                f"The library has {m} classes, not {options.n_vertices}. Leave n_vertices out."
            )
        if (covered & references.usable_bands(rows)).sum() < (1 if as_sources else 3):
            raise ValueError(
                "The library and the data have under 3 bands in common. Check their grids."
            )
        notes += references.note_on_lack(source.bands, ~covered, "The library")
        if as_sources:
            collected = training.collect(
                source.with_only(covered), law, options.for_mixing, options.seed
            )
            if source.companions and not source.bands.are_named:
                notes.append(_AS_SOURCES)
        else:
            stated = None
            if source.companions:
                some = source.thinned(len(rows))
                rows, stated = some.load(), some.stated()
            rows = np.where(covered, rows, np.nan)
            collected = training.from_rows(source, rows, law, options.for_mixing, stated)
        usable, spectra = usable_rows(library.values, collected.bands, law)
        if not law.is_closed:  # a class that is zero throughout is shade
            usable |= np.isin(library.classes, library.shade)
            spectra = library.values[:, collected.bands]
        if not usable.all():
            raise ValueError(
                f"Spectrum {usable.argmin() + 1} of the library is empty where the data lie. "
                "Remove it."
            )
        library, options = library._replace(values=spectra), replace(options, n_vertices=m)
        known = library.as_sources() if as_sources else KnownVertices([], spectra[:0])
        return UnmixingProblem(
            source.bands, collected, options, known, library.names, library
        ), notes

    def _with_vertices(self, rows: np.ndarray) -> tuple[UnmixingProblem, list[str]]:
        source, options, law = self.source, self.options, MIXING_LAWS[self.options.mixing]
        known, notes, start = KnownVertices([], rows[:0]), list[str](), self.given.start
        in_use = references.usable_bands(rows)
        if self.given.known_vertices is not None:
            if "product" in source.array.attrs:
                needed = band_names_of(self.given.known_vertices)
                references.check_product(source, needed, "known_vertices")
            known, notes = load_vertices(
                self.given.known_vertices, source.bands, in_use, law, "known_vertices"
            )
            source = source.with_only(~np.isnan(known.values).any(axis=0))
            if self.given.vertex_sd is not None:
                known, said = with_sd(known, self.given.vertex_sd, source.bands, in_use)
                notes += said
            if options.mixing == "linear" and options.baseline is None:
                notes += note_on_logarithms(rows, known.values)
            factor = law.factor_between(known.values, rows)
            known, notes = (
                known.times(factor),
                notes + references.note_on_factor(factor, "known_vertices"),
            )
        if self.all_are_known:
            if not 2 <= len(known.names) <= MOST_KNOWN:
                raise ValueError(
                    f"Without n_vertices, known_vertices must hold 2 to {MOST_KNOWN} vertices, not "
                    f"{len(known.names)}. Give n_vertices too, or give other vertices."
                )
            options = replace(options, n_vertices=len(known.names))
        if len(known.names) > (options.n_vertices or MOST_VERTICES):
            raise ValueError(
                f"There are {len(known.names)} known vertices, but n_vertices is "
                f"{options.n_vertices} and its limit {MOST_VERTICES}. It counts them too: raise "
                "it, or pick fewer from the library."
            )
        collected = training.collect(source, law, options.for_mixing, options.seed)
        names = known.names
        if start is not None and not isinstance(start, Params):
            start = load_vertices(start, source.bands, collected.bands, law, "start")[0].values[
                :, collected.bands
            ]
        if self.recipes is not None:
            recipes = self.recipes.led_by(known.names)
            collected = training.with_recipes(source, collected, recipes)
            names, notes = recipes.names or names, notes + recipes.notes
        known = known.on(collected.bands)
        return UnmixingProblem(source.bands, collected, options, known, names, start=start), notes

    def problem(self, tick: Callable[[], object]) -> tuple[UnmixingProblem, list[str]]:
        """With notes on what was assumed or left out."""
        rows = self.source.some_rows()
        build = self._with_vertices if self.given.library is None else self._with_a_library
        problem, notes = build(rows)
        is_image = any(len(each.dims) > 1 for each in self.sources.values())
        problem = replace(problem, training=problem.training._replace(is_image=is_image))
        if dropped := np.count_nonzero(~problem.training.bands):
            which = ""
            if problem.bands.are_named:
                names = np.array(problem.bands.names)[~problem.training.bands]
                which = f" ({listed(names.tolist())})"
            notes.append(
                f"{dropped} bands{which} were left out: dropped, marked as bad or mostly missing."
            )
        if self.prior is not None:
            problem = replace(problem, stated_prior=self.prior.prior)
            prior, said = stated_prior.in_order(self.prior, problem)
            problem, notes = replace(problem, stated_prior=prior), notes + said
        _check_concentrations(problem)
        problem, said = with_noise_settled(problem)
        _check_totals(problem)
        problem, more = pooling.with_pooled_counts(problem, list(self.sources.values()))
        said += more
        if problem.start is not None:
            problem = problem.with_options(given=problem.options.given | {"start"})
        notes += said + problem.mixing.notes
        if problem.has_bands_in_own_units:
            mixing = problem.mixing.for_named_bands(problem.training.sample.values)
            problem = replace(problem, training=problem.training._replace(mixing=mixing))
        for note in notes + [note for note in self.source.notes if CODE_FOR_GAPS in note]:
            if LOGARITHMS not in note:  # which is among the fit's own warnings
                warn(note, DataWarning)
        if self.source.grid.scale == "log":
            notes.append("The grid is geometric, so densities are integrated on the log scale.")
        return replace(problem, tick=tick), self.source.notes + notes

    def fit(self, tick: Callable[[], object]) -> tuple[Model, FitRecord]:
        with single_threaded_blas():
            problem, notes = self.problem(tick)
            sources, described = list(self.sources.values()), None
            if self.covariates is not None:
                is_of_spectra = problem.library is not None and not problem.all_are_known
                covariates.check_options(problem.options, is_of_spectra)
                described = covariates.describe(self.covariates, sources)
            ((model, record),) = side_by_side([lambda: estimators.estimate(problem)], True)
            model = replace(model, detection=detection.learn(sources))
            doubts = [note for note in notes if LOGARITHMS in note]
            notes = [note for note in notes if note not in doubts] + record.notes
            record = record._replace(warnings=doubts + record.warnings)
            if described is not None:
                model, warnings = covariates.learn(
                    model, sources, described, self.options.seed, tick
                )
                settings = record.settings | {"covariates": [each.name for each in described[0]]}
                record = record._replace(settings=settings, warnings=record.warnings + warnings)
                if isinstance(model, VertexModel) and model.ignores_covariates:
                    notes.append(_ONLY_EXPECTED)
            if self.options.spatial:  # the largest input tells how alike neighbours are
                scene = max(sources, key=lambda source: source.size)
                law, note = surroundings.learn(scene, model, self.options.seed)
                model, notes = replace(model, neighbours=law), [*notes, note]
        return model, record._replace(notes=notes)

    def maps(
        self, model: Model, infer: Callable[[Source], Any]
    ) -> xr.Dataset | dict[str, xr.Dataset]:
        found, first = {}, 0
        for name, source in self.sources.items():
            if self.covariates is not None:
                own = self.covariates.iloc[first : first + source.size]
                source = covariates.with_prior_offset(model, source, own)
            found[name], first = infer(source), first + source.size
        if self.inputs:
            return found
        return self.recipes.written_into(found[""]) if self.recipes else found[""]


def _prepare(
    data: Source | Inputs, given: KnownParts, n_vertices: Any, asked: Mapping[str, Any]
) -> PreparedFit:
    mixing, prior = split_mixing(asked["mixing"])[0], stated_prior.parse(asked.get("prior"))
    if prior is not None:
        asked = {**asked, "prior": prior.kind}
    first = data if isinstance(data, Source) else next(iter(data.values()))
    if in_mixsiar_layout(given.known_vertices, first.bands.names):
        given = replace(given, known_vertices=Sources(given.known_vertices))
    are_tracers = isinstance(given.known_vertices, Sources) and not first.has_grid
    is_default = mixing == "shape" and asked["alpha"] == 0 and asked.get("method") != "paper"
    if is_default and (given.library is not None or are_tracers):
        mixing, asked = "linear", {**asked, "mixing": "linear"}
    has_unit = MIXING_LAWS[mixing].has_unit and asked.get("noise") != "counts"
    source, inputs = join(data, has_unit)
    if is_default and are_tracers:
        source = replace(source, array=with_note(source.array, _LINEAR))
    if len(source.grid) > MOST_BANDS:
        raise ValueError(
            f"The data have {len(source.grid):,} bands, and the limit is {MOST_BANDS:,}. Check "
            "that the bands are on the last axis, or average neighbouring bands."
        )
    if asked.get("shift") and (source.bands.are_named or len(source.grid) < _FEWEST_TO_SHIFT):
        raise ValueError(
            "shift=True moves each observation along a grid, and these bands have names and no "
            "order, or are too few. Give their positions as grid, or leave shift out."
        )
    if given.vertex_sd is not None and given.known_vertices is None:
        raise ValueError("vertex_sd is the spread of known_vertices. Give those too.")
    if given.library is not None:
        options = check_options("auto" if n_vertices is None else n_vertices, **asked)
        others = vars(given) | {"library": None, "classes": None}
        if _takes_library_as_sources(source, inputs, options):
            plain = check_options("auto", mixing=options.mixing)
            check_for_library(plain, **others)
        else:
            check_for_library(options, **others)
        return PreparedFit(source, inputs, given, None, options, prior=prior)
    if given.classes is not None:
        raise ValueError("classes labels the spectra of a library. Give library too.")
    if inputs and given.known_proportions is not None:
        raise ValueError(
            "known_proportions could belong to any of several inputs. Join them into one table."
        )
    recipes, source = load_recipes(given.known_proportions, source)
    has_known = given.known_vertices is not None
    m = count_vertices(n_vertices, recipes, has_known)
    most = MOST_KNOWN if has_known else MOST_VERTICES
    options = check_options("auto" if m is None else m, **asked, most=most)
    if recipes is not None and options.method == "paper":
        raise ValueError("method='paper' has no place for known_proportions. Leave one out.")
    return PreparedFit(source, inputs, given, recipes, options, m is None, prior=prior)


def prepare(
    data: Source | Inputs, given: KnownParts, n_vertices: Any, asked: Mapping[str, Any]
) -> PreparedFit:
    if given.covariates is None:
        return _prepare(data, given, n_vertices, asked)
    sources = {"": data} if isinstance(data, Source) else dict(data)
    frames, parts = [], columns.among_inputs(given.covariates, sources, "covariates")
    for (name, source), part in zip(list(sources.items()), parts, strict=True):
        frame, sources[name] = covariates.load(part, source)
        frames.append(frame)
    data = sources[""] if isinstance(data, Source) else sources
    prepared = _prepare(data, replace(given, covariates=None), n_vertices, asked)
    if prepared.prior is not None:
        raise ValueError(
            "A stated prior cannot be used with covariates, which make the prior a law that is "
            "learned. Leave one out. fit.compare(by=...) compares groups under a stated prior."
        )
    return replace(prepared, covariates=pd.concat(frames, ignore_index=True))
