"""What every estimator takes: the data, the options, and the parts of the answer that are known."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bhmix.inference.em.monte_carlo.multistart import FINAL_ROWS, Search
from bhmix.inference.samplers import SAMPLERS
from bhmix.models.basis import Sample
from bhmix.models.likelihoods import NOISES, Noise, Robust
from bhmix.models.likelihoods.variance_law import Stated
from bhmix.models.mixing import MIXING_LAWS, MixingLaw, MixingOptions
from bhmix.models.params import Params
from bhmix.models.priors import Prior
from bhmix.space.bands import Bands

MOST_KNOWN = 200
_NEGATIVE_NOISE = 0.02  # the sum of the negative values, over that of the positive ones
_POOLED_DOF = 5  # what the other classes' spread is worth for a class, in replicates


@dataclass(frozen=True)
class FitOptions:
    """As `unmix` takes them, with None for what the data are to decide."""

    n_vertices: int | None
    seed: int
    alpha: float | None
    noise: str
    spread: float | None
    smoothing: float | None
    n_basis: int | None
    n_splines: int | None
    method: str
    sampler: str
    batch_fraction: float | None
    batch_per: str
    restarts: int
    max_iterations: int
    mixing: str
    baseline: int | None
    prior: str  # or "auto"
    n_clusters: int | None
    spatial: bool
    shift: bool
    angles: tuple[float, float] | None
    totals: str
    given: frozenset[str]  # the options that the user set

    def as_settings(self) -> dict[str, Any]:
        found = {name: value for name, value in vars(self).items() if name != "given"}
        return found | {"angles": self.angles and list(self.angles)}

    @property
    def plain_prior(self) -> str:
        """That of the fit which finds the vertices first."""
        if self.prior in ("normal", "dirichlet"):
            return self.prior
        return "dirichlet" if self.prior == "sparse" else MIXING_LAWS[self.mixing].default_prior

    @property
    def for_mixing(self) -> MixingOptions:
        return MixingOptions(self.alpha, self.baseline, self.angles)


class TrainingSet(NamedTuple):
    sample: Sample
    bands: np.ndarray  # (band,) True for those in use
    mixing: MixingLaw
    exposure: np.ndarray  # (band in use,) a value times this is the amount in its bin
    stated: Stated  # of the sample
    # All the usable rows block by block, unless the sample holds them.
    stream: Callable[[], Iterator[np.ndarray]] | None = None
    recipes: np.ndarray | None = None  # (n, m) of the sample, with NaN where there is none
    totals: np.ndarray | None = None  # (n,) of those, if they were amounts and not shares
    is_image: bool = False
    pooled: int = 1  # pixels, of which each row is the mean


class KnownVertices(NamedTuple):
    """Each (j, band), on the bands in use."""

    names: list[str]
    values: np.ndarray
    sd: np.ndarray | None = None  # from one observation to the next
    error_sd: np.ndarray | None = None  # of the values, which is the same in all observations
    concentration: np.ndarray | None = None  # of each band's element

    @property
    def has_shade(self) -> bool:
        """Whether a vertex is zero throughout, so that its share is the light that is lacking."""
        return bool((~self.values.any(axis=1)).any())

    def times(self, factor: float) -> "KnownVertices":
        values, sd, error_sd = jax.tree.map(lambda part: factor * part, self[1:4])
        return self._replace(values=values, sd=sd, error_sd=error_sd)

    def on(self, bands: np.ndarray) -> "KnownVertices":
        return KnownVertices(self.names, *jax.tree.map(lambda part: part[:, bands], self[1:]))


def pooled_sd(variance: np.ndarray, n: np.ndarray) -> np.ndarray:
    """(class, band) from n replicates of each. A small class borrows some of the others' spread."""
    dof = np.maximum(n - 1, 0)
    squares = np.nan_to_num(variance) * dof
    pooled = squares.sum(axis=0) / np.maximum(dof.sum(axis=0), 1)
    return np.sqrt((squares + _POOLED_DOF * pooled) / (dof + _POOLED_DOF))


def standard_error(sd: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Of a mean of n, as the sd of Student's t: the `sd` is itself an estimate."""
    dof = n - 1 + _POOLED_DOF
    return sd * np.sqrt(dof / (dof - 2) / n)


class ClassLibrary(NamedTuple):
    values: np.ndarray  # (spectrum, band) on the bands in use, and on the data's scale
    classes: np.ndarray  # (spectrum,)
    names: list[str]  # of the classes
    scale: float  # by which it was multiplied

    @property
    def shade(self) -> np.ndarray:
        """The classes that are zero throughout."""
        return np.flatnonzero(
            np.bincount(self.classes, np.nan_to_num(self.values).any(axis=1)) == 0
        )

    def as_sources(self) -> KnownVertices:
        """Each class's mean and sd."""
        groups = pd.DataFrame(self.values).groupby(self.classes)
        means, dof = groups.mean().to_numpy(), np.maximum(groups.count().to_numpy() - 1, 0)
        if np.isnan(means).any():
            name = self.names[np.isnan(means).any(axis=1).argmax()]
            raise ValueError(f"The class {name!r} has no value in some band. Remove that band.")
        if not dof.any():
            return KnownVertices(self.names, means)
        sd = pooled_sd(groups.var().to_numpy(), dof + 1)
        return KnownVertices(self.names, means, sd, standard_error(sd, dof + 1))


@dataclass(frozen=True)
class UnmixingProblem:
    """The data, and the parts of the answer that are known, all on the same bands."""

    bands: Bands
    training: TrainingSet
    options: FitOptions
    known: KnownVertices
    names: list[str]  # of the first vertices
    library: ClassLibrary | None = None
    start: Params | np.ndarray | None = None
    stated_prior: Prior | None = None  # which is not learned
    tick: Callable[[], object] = lambda: None
    selection: dict[str, xr.Dataset] = field(default_factory=dict)  # behind the settled options

    @property
    def n(self) -> int:
        return len(self.training.sample.weights)

    @property
    def m(self) -> int:
        assert self.options.n_vertices is not None
        return self.options.n_vertices

    @property
    def noise(self) -> type[Noise]:
        """On scores."""
        return NOISES.get(self.options.noise, Robust)

    @property
    def mixing(self) -> MixingLaw:
        return self.training.mixing

    @property
    def all_are_known(self) -> bool:
        return len(self.known.names) == self.options.n_vertices

    @property
    def has_noise_by_value(self) -> bool:
        """Whether something is known of each value's noise, which scores would lose."""
        is_stated = any(part is not None for part in (*self.training.stated, *self.known[2:]))
        return is_stated or self.options.noise == "counts"

    @property
    def has_tracers(self) -> bool:
        """Whether it is a table of a few named columns, which may each have a unit of their own."""
        return self.bands.are_tracers and not self.training.is_image

    @property
    def is_anchored(self) -> bool:
        """Whether known vertices or recipes set the vertices' sizes."""
        return bool(self.known.names) or self.training.recipes is not None

    @property
    def totals(self) -> str:
        """As asked. A count's total is the depth of its sample, and so free by default."""
        is_counts = self.options.noise == "counts"
        if self.known.concentration is not None or self.known.has_shade:
            return "fixed"
        return "free" if is_counts and self.options.totals == "auto" else self.options.totals

    @functools.cached_property
    def is_nonnegative(self) -> bool:
        """Whether the data are, so that the vertices must be. A baseline would hide that."""
        mixing, values = self.mixing, self.training.sample.thinned(256).values
        if mixing.is_closed or len(mixing.ignored()):
            return False
        curves = np.nan_to_num(mixing.whole_curves(values))
        return bool(-np.minimum(curves, 0).sum() < _NEGATIVE_NOISE * np.maximum(curves, 0).sum())

    @property
    def fits_known_sources_by_irls(self) -> bool:
        """Whether all the vertices are known, and the fit is on the values and not on scores.

        Isotropic noise means the same on both, and too few observations have no scores.
        """
        options, asked = self.options, self.options_for_scores
        if asked == [f"noise={options.noise!r}"] and self.library is None:
            is_alike = options.noise == "isotropic" and self.training.recipes is None
            return self.all_are_known and (is_alike or self.n <= self.m)
        return self.all_are_known and not asked

    @property
    def has_bands_in_own_units(self) -> bool:
        """Whether named bands go into scores, where the largest unit would drown the others."""
        is_weighted = self.has_noise_by_value or self.fits_known_sources_by_irls
        is_plain = self.options.baseline is None and self.library is None
        return self.bands.are_named and is_plain and not is_weighted

    @property
    def options_for_scores(self) -> list[str]:
        """The options that were given, and that only a fit on principal components has."""
        options, learns_prior = self.options, self.all_are_known and self.stated_prior is None
        is_given = {
            "method='paper'": options.method == "paper",
            f"noise={options.noise!r}": options.noise not in ("robust", "counts"),
            "smoothing": options.smoothing != 0,
            "n_basis": options.n_basis is not None,
            "n_splines": options.n_splines is not None,
            "start": self.start is not None,
            f"prior={options.prior!r}": learns_prior and options.prior in ("mixture", "auto"),
            "spread": self.all_are_known and options.spread is not None,
        }
        return [name for name, given in is_given.items() if given]

    @property
    def vertex_names(self) -> list[str]:
        numbered = (f"v{number}" for number in range(len(self.names) + 1, 3 * self.m))
        return (self.names + [name for name in numbered if name not in self.names])[: self.m]

    def with_options(self, **changes: Any) -> "UnmixingProblem":
        return replace(self, options=replace(self.options, **changes))

    def search(self, m: int) -> Search:
        options, rows = self.options, FINAL_ROWS
        if options.batch_fraction is not None and options.method != "paper":
            rows = max(
                math.ceil(options.batch_fraction * self.training.sample.weights.sum()), 10 * m
            )
        sampler, restarts = SAMPLERS[options.sampler], options.restarts
        if options.prior == "sparse" and restarts > 1:
            # Its plain fit has no spread, and so more optima. Starts are cheap beside its chains.
            restarts += 2
        return Search(m, sampler, options.seed, options.max_iterations, restarts, rows, self.tick)

    def note_unused(self, reason: str, *names: str) -> list[str]:
        """A note that names those of these options that the user set, if there are any."""
        given = [name for name in names if name in self.options.given]
        verb = "has" if len(given) == 1 else "have"
        return [f"{', '.join(given)} {verb} no effect here, since {reason}."] if given else []
