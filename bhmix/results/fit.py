"""The result of `unmix`."""

import copy
import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.alerts import ConvergenceWarning, DataWarning, FitWarning, warn
from bhmix.compute.devices import using
from bhmix.compute.least_squares import nonnegative_least_squares
from bhmix.compute.rows import MANY_ROWS, evenly
from bhmix.compute.threads import single_threaded_blas
from bhmix.inference.diagnostics import identifiability
from bhmix.inference.estimators.record import FitRecord
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.inference.fitted.joint_posterior import JointProblem, joint_problem
from bhmix.inference.selection import predictive
from bhmix.io.matching import as_keys, in_order_of
from bhmix.io.source import Source, open_source
from bhmix.models.encoder import EncodedRows
from bhmix.models.params import Params
from bhmix.models.priors import Dirichlet, Prior
from bhmix.models.reduced import free_proportions
from bhmix.prepare.columns import among_inputs, with_bands_as_labels
from bhmix.prepare.inputs import Inputs, named
from bhmix.prepare.later_data import design_of, open_for, open_with_covariates, read_for
from bhmix.prepare.options import check_integer, check_level, check_posterior_options, check_sampler
from bhmix.prepare.uncertainty import for_input
from bhmix.results import (
    areas,
    arviz_adapter,
    groups,
    joint_draws,
    lazy,
    maps,
    naming,
    preview,
    scenes,
    storage,
    tally,
)
from bhmix.results.arviz_adapter import WantedGroups
from bhmix.results.maps import Maps

_MOST_LOOKED_AT = 2**20  # observations, since large maps lie on disk


class LogLikelihood(NamedTuple):
    """The marginal log-likelihood of the observations, with the proportions integrated out."""

    total: float
    standard_error: float  # of the total, from Monte Carlo
    pointwise: xr.DataArray


class Fit:
    """Vertices, proportions and their uncertainty. `unmix` and `load` make one."""

    def __init__(
        self, model: Model, record: FitRecord, summaries: Maps, sources: Inputs | None = None
    ) -> None:
        self._model, self._record, self._summaries = model, record, summaries
        self._sources = sources  # the fitted data, which are neither saved nor pickled

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sources": None}

    @functools.cached_property
    def _maps(self) -> xr.Dataset:
        """Of all the inputs together."""
        return (
            maps.pooled(self._summaries) if isinstance(self._summaries, dict) else self._summaries
        )

    @property
    def _size(self) -> int:
        return self._maps["residual"].size

    @property
    def vertices(self) -> xr.DataArray:
        """(vertex, band) in the data's units if mixing is linear.

        Shapes are densities, which integrate to 1 with the coordinate "weight".
        """
        curves = self._model.mix(np.eye(len(self._model.names)))
        return self._model.label_curves(curves, "vertex").rename("vertices")

    @property
    def proportions(self) -> Any:
        """(..., vertex) posterior means, in the input's shape. A dict, for several inputs."""
        if isinstance(self._summaries, dict):
            return {name: each["proportion"] for name, each in self._summaries.items()}
        return self._summaries["proportion"]

    @property
    def maps(self) -> Any:
        """The Dataset that `infer` gives for the fitted data. A dict, for several inputs."""
        return self._summaries

    @property
    def params(self) -> Params:
        """The parameters of the model of the scores that `coefficients` gives."""
        return self._model.params.public()

    @property
    def prior(self) -> Prior:
        """The proportions' law, as a named tuple of arrays. `unmix` and `mixture_model` take it."""
        prior = copy.copy(self._model.params.prior)
        if isinstance(prior, Dirichlet):
            prior.names = list(self._model.names)
        return prior

    @property
    def settings(self) -> dict[str, Any]:
        """The options of `unmix`, with the values that were chosen for the automatic ones."""
        return dict(self._record.settings)

    @property
    def alpha(self) -> float | None:
        """The geometry of shapes; None if mixing is linear."""
        return self._record.settings["alpha"]

    @property
    def spread(self) -> float:
        return self._record.settings["spread"]

    @property
    def dof(self) -> float:
        """The degrees of freedom of the noise; infinite if it is Gaussian."""
        return self._model.encoder.dof

    @property
    def explained_variance(self) -> np.ndarray:
        """Each principal component's share of the variance."""
        return self._model.encoder.components.explained_variance

    @property
    def selection(self) -> dict[str, xr.Dataset]:
        """The comparison behind each option that the data decided.

        Under "known_proportions" are the errors of leaving out one recipe at a time.
        """
        return dict(self._record.selection)

    @property
    def converged(self) -> bool:
        return self._record.converged

    @property
    def history(self) -> xr.Dataset:
        """By iteration: the change of the vertices, the stopping criterion and the variances."""
        return self._record.history

    @property
    def notes(self) -> list[str]:
        """What was assumed about the data, replaced or left out."""
        return self._record.notes + maps.tally_of(self._maps).data_notes()

    @property
    def warnings(self) -> list[str]:
        """Reasons not to believe the fit."""
        return [message for message, _ in self._warnings_by_category()]

    def _warnings_by_category(self) -> list[tuple[str, type[Warning]]]:
        warnings = maps.tally_of(self._maps).warnings()
        if not self.converged:
            stopped = (
                f"The fit did not converge in {self.settings['max_iterations']} iterations. Raise "
                "max_iterations, or try fewer vertices or a larger spread."
            )
            warnings.insert(0, (stopped, ConvergenceWarning))
        names, free = self._model.names, slice(self._record.n_placed, None)
        p = self._maps["proportion"].values.reshape(-1, len(names))
        odd = list(self._record.warnings)
        if (
            not self._model.parameter_draws.moves_vertices_only
        ):  # or else the intervals hold that doubt
            odd = identifiability.unreached(np.fmax.reduce(p[:, free]), names[free]) + odd
        if names[free]:
            some = p[evenly(len(p), _MOST_LOOKED_AT)]
            odd += identifiability.flat(self._model.params, some[~np.isnan(some[:, 0])])
        return warnings + [(message, FitWarning) for message in odd]

    def _open(self, data: Any, mask: Any = None, uncertainty: Any = None) -> Source:
        source, notes = open_for(self._model, data, mask, uncertainty)
        for note in notes:
            warn(note, DataWarning)
        return source

    def _open_whole(self, data: Any, mask: Any, uncertainty: Any, covariates: Any) -> Source:
        """With the covariates, which the posteriors need."""
        source, notes = open_with_covariates(self._model, data, mask, uncertainty, covariates)
        for note in notes:
            warn(note, DataWarning)
        return source

    def _by_rows(
        self, data: Any, work: Callable[[EncodedRows], np.ndarray], *dims: str
    ) -> xr.DataArray:
        """`work` of the usable rows, block by block, and NaN for the others."""
        encoder, source = self._model.encoder, self._open(data)
        parts, counts = [], tally.Tally()
        for block in source.blocks():
            rows = encoder.encode(source.load(block), {})
            counts = counts.plus(tally.count(rows.usable, rows.values, self._model))
            found = work(rows)
            parts.append(np.full((len(block), *found.shape[1:]), np.nan))
            parts[-1][rows.usable] = found
        counts.announce()
        return source.label(np.concatenate(parts), *dims)

    def _observe(self, source: Source) -> EncodedRows:
        with single_threaded_blas():
            rows = self._model.encoder.encode(source.load(), source.stated())
        tally.count(rows.usable, rows.values, self._model).announce()
        if not rows.usable.any():
            raise ValueError("No observation is usable: all are masked, NaN or zero.")
        return rows

    def coefficients(self, data: Any) -> xr.DataArray:
        """(..., score) the centred scores c that `params` describes."""
        return self._by_rows(data, lambda rows: rows.observations.scores, "score")

    def noise_scale(self, data: Any) -> xr.DataArray:
        """(...) each observation's noise, as a multiple of the sd that `params.noise_cov` gives."""
        return self._by_rows(data, lambda rows: rows.observations.without_excess().scale)

    def infer(
        self,
        data: Any,
        level: float = 0.9,
        *,
        draws: int = 200,
        chains: int = 2,
        sampler: str = "hmc",
        seed: int = 0,
        mask: Any = None,
        uncertainty: Any = None,
        covariates: Any = None,
        vertex_uncertainty: bool | None = None,
        device: str | None = None,
        progress: bool = True,
    ) -> Any:
        """Posterior summaries for any number of observations on the fit's grid.

        The fields are proportion, mode, sd, lower and upper (..., vertex), and residual, ess and
        rhat (...). With `vertex_uncertainty`, sd and the `level` interval also allow for the
        error of the fitted parameters. By default they do wherever that error matters, as it does
        for small samples. The result is lazy if `data` is backed by Dask, and a dict for a dict.
        A fit that was made with `uncertainty` or `covariates` needs those of these data too.
        """
        options = check_posterior_options(
            level, draws, chains, sampler, seed, vertex_uncertainty, device
        )
        check_sampler(sampler, self.settings["prior"])
        if (inputs := named(data, mask)) is None:
            return self._infer(
                self._open_whole(data, mask, uncertainty, covariates), options, progress
            )
        opened = {str(name): open_source(each, mask=own) for name, each, own in inputs}
        parts = among_inputs(covariates, opened, "covariates")
        return {
            name: self._infer(
                self._open_whole(each.array, None, for_input(uncertainty, name), part),
                options,
                progress,
            )
            for name, each, part in zip(data, opened.values(), parts, strict=True)
        }

    def _infer(self, source: Source, options: PosteriorOptions, progress: bool) -> xr.Dataset:
        options = options.covering(self._size)
        if source.array.chunks is not None:
            return lazy.infer(self._model, options, source)
        result = maps.infer(self._model, options, source, progress)
        maps.tally_of(result).announce()
        return result

    def _joint_problem(
        self, data: Any, uncertainty: Any, covariates: Any, options: PosteriorOptions
    ) -> tuple[JointProblem, Source]:
        source = self._open_whole(data, None, uncertainty, covariates)
        model = joint_draws.check_joint(self._model, self._record, source.size)
        rows, design = self._observe(source), design_of(self._model, data, covariates)
        design = design and [block.take(rows.usable) for block in design]
        known = len(self.settings["known_vertices"] or [])
        is_stated = bool(self.settings.get("prior_is_stated"))
        return joint_problem(model, rows, design, known, self.spread, options, is_stated), source

    def model(
        self, data: Any, joint: bool = False, uncertainty: Any = None, covariates: Any = None
    ) -> Callable[[], None]:
        """This fit as a NumPyro model of `data`. It takes no arguments.

        The sites are "proportions" (observation, vertex) and "observed" (observation, band), for
        the usable observations and the bands in use. Shapes are observed as densities. With
        `joint`, the vertices, the noise and the population are sites too. `uncertainty` and
        `covariates` are as for `infer`. Large counts need `numpyro.enable_x64()`.

        `NUTS(model)` samples it. A library and the sparse prior have discrete sites, and need

            from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
            MCMC(DiscreteHMCGibbs(NUTS(model), random_walk=True), num_warmup=500, num_samples=500)
        """
        if joint:
            options = PosteriorOptions().covering(self._size)
            return self._joint_problem(data, uncertainty, covariates, options)[0].program
        source = self._open_whole(data, None, uncertainty, covariates)
        return joint_draws.conditional_model(self._model, source, self._observe(source))

    def sample(
        self,
        data: Any,
        draws: int = 200,
        chains: int = 2,
        sampler: str = "hmc",
        *,
        seed: int = 0,
        joint: bool = False,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        prior_predictive: bool = False,
        vertex_uncertainty: bool = False,
        uncertainty: Any = None,
        covariates: Any = None,
        device: str | None = None,
        progress: bool = True,
    ) -> Any:
        """Posterior draws for ArviZ: InferenceData (0.x) or DataTree (1.x).

        By default they are of the proportions, given the fitted parameters, and the other groups
        hold "scores". With `vertex_uncertainty`, each draw also has one set of vertices for all the
        observations, so that sums over them hold the vertices' error.

        With `joint`, NumPyro's NUTS samples `model(data, joint=True)` from the fit onward, for up
        to 1,000 observations. The other groups then hold "observed", on the data's bands, and the
        log-likelihood has the proportions integrated out, as `arviz.loo` needs.
        """
        options = check_posterior_options(
            0.9, draws, chains, sampler, seed, vertex_uncertainty, device, summarised=joint
        ).covering(self._size)
        wanted = WantedGroups(log_likelihood, posterior_predictive, prior_predictive)
        (k, m), bands = self._model.params.vertices.shape, self.vertices.sizes["band"]
        if joint:
            if sampler == "importance":
                raise ValueError("joint=True samples by NUTS. Leave sampler out.")
            problem, source = self._joint_problem(data, uncertainty, covariates, options)
            arviz_adapter.check_size(options, 2 * bands * (m + source.size * sum(wanted[1:])))
            with using(device), single_threaded_blas():
                return joint_draws.sample(problem, options, source, wanted, progress)
        check_sampler(sampler, self.settings["prior"])
        source = self._open_whole(data, None, uncertainty, covariates)
        of_vertices = m * bands * bool(vertex_uncertainty)
        arviz_adapter.check_size(options, source.size * (m + 5 + k * sum(wanted[1:])) + of_vertices)
        rows = self._observe(source)
        with using(device):
            return arviz_adapter.sample(self._model, options, source, rows, wanted)

    def _open_inputs(
        self, data: Any, by: Any, mask: Any, uncertainty: Any
    ) -> tuple[Inputs, Inputs]:
        """As they were given, and on the fit's bands."""
        inputs = named(data, mask) or [("", data, mask)]
        read = {
            str(name): (*read_for(self._model, each, for_input(uncertainty, name)), own)
            for name, each, own in inputs
        }
        given = {name: open_source(each, mask=own) for name, (each, _, own) in read.items()}
        labels = [by] if isinstance(by, str) and by not in self._model.bands.names else []
        return given, {
            name: self._open(with_bands_as_labels(each, labels).array, None, read[name][1])
            for name, each in given.items()
        }

    def compare(
        self,
        data: Any = None,
        by: Any = None,
        merge: Mapping[str, Any] | None = None,
        level: float = 0.9,
        *,
        seed: int = 0,
        mask: Any = None,
        uncertainty: Any = None,
        covariates: Any = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Each group's mean proportions, in its population, and how the groups differ.

        The fields are proportion, lower and upper (group, vertex); and difference,
        difference_lower, difference_upper and probability (group, other, vertex), for the group
        less the other. The intervals hold the vertices' error too.

        Args:
            data: As for `infer`. By default the fitted data, which a loaded fit does not have.
            by: A label for each observation, polygons or a raster of zones, or the name of one of
                the data's columns or coordinates. By default the groups are the inputs, or there is
                one.
            merge: Vertices to add up, by their new name: {"algae": ["ulva", "kelp"]}.
            level: Of the intervals.
            seed: The same seed gives the same result.
            mask: As for `infer`.
            uncertainty: As for `infer`.
            covariates: Not needed, since each group gets a law of its own.
            progress: Whether long work shows a progress bar.
        """
        options = check_posterior_options(level, seed=seed).covering(self._size)
        model, sums = self._model, groups.merger(merge, self._model.names)
        if data is not None:
            given, sources = self._open_inputs(data, by, mask, uncertainty)
            labels = groups.groups_of(by, given)
            mapped = groups.mapped_proportions(model, options, sources, progress)
        elif self._sources is None or mask is not None or uncertainty is not None:
            raise ValueError(
                "A loaded fit does not hold its data, and mask and uncertainty belong to data that "
                "are given. Call compare(data, by=...)."
            )
        else:
            sources, labels = self._sources, groups.groups_of(by, self._sources)
            mapped = self._maps["proportion"].values.reshape(-1, len(model.names))
        with maps.progress_bar("Comparing", progress) as bar:
            return groups.compare(model, options, sources, mapped, labels, sums, bar.update)

    def areas(
        self,
        data: Any = None,
        by: Any = None,
        level: float = 0.9,
        *,
        mask: Any = None,
        uncertainty: Any = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Each material's area in each zone of an image, in m², or in pixels if it has no CRS.

        The fields are area, lower and upper (group, vertex). Several inputs add the dimension
        "input", and change, change_lower and change_upper from the first input, pixel by pixel. The
        intervals hold the pixels' errors, what neighbours share of them, and the vertices' error.

        Args:
            data: As for `infer`. By default the fitted data, which a loaded fit does not have.
            by: Polygons, a raster or an array of zones. By default the image is one.
            level: Of the intervals.
            mask: As for `infer`.
            uncertainty: As for `infer`.
            progress: Whether long work shows a progress bar.
        """
        options = check_posterior_options(level).covering(self._size)
        if data is not None:
            sources = self._open_inputs(data, None, mask, uncertainty)[1]
            zones = scenes.zones_of(by, scenes.checked(sources))
            found = {
                name: maps.infer(self._model, options, each, progress)
                for name, each in sources.items()
            }
            maps.tally_of_all(found.values()).announce()
        elif self._sources is None or mask is not None or uncertainty is not None:
            raise ValueError(
                "A loaded fit does not hold its data, and mask and uncertainty belong to data that "
                "are given. Call areas(data, by=...)."
            )
        else:
            sources, zones = self._sources, scenes.zones_of(by, scenes.checked(self._sources))
            found = self._summaries if isinstance(self._summaries, dict) else {"": self._summaries}
        table, doubts = areas.tabulate(
            self._model, scenes.scenes_of(sources, found), zones, options.level
        )
        for message in doubts:
            warn(message, FitWarning)
        return table

    def match(self, library: Any, classes: Any = None) -> pd.DataFrame:
        """The spectra of a library, or its `classes`, ranked by their angle to each vertex.

        The columns are vertex, rank (from 1), name and angle (in radians). The library is brought
        to the fit's bands, and its unit does not matter. A class counts by its nearest member.
        """
        table, notes = naming.match(self._model, library, classes)
        for note in notes:
            warn(note, DataWarning)
        return table

    def rename(self, names: Mapping[str, str]) -> "Fit":
        """A new fit, in which some vertices have other names, as in {"v1": "grass"}."""
        model, record = naming.renamed(self._model, self._record, names)
        found: Maps
        if isinstance(self._summaries, dict):
            found = {
                key: naming.with_names(each, model.names) for key, each in self._summaries.items()
            }
        else:
            found = naming.with_names(self._summaries, model.names)
        return Fit(model, record, found, self._sources)

    def expected(self, table: Any, level: float = 0.9) -> xr.Dataset:
        """The population's mean proportions at the covariates in each row of `table`.

        The fields are proportion, sd, lower and upper (row, vertex).
        """
        return groups.expected(self._model, table, check_level(level))

    def vertex_bands(self, level: float = 0.9) -> xr.Dataset:
        """Pointwise confidence bands "lower" and "upper" (vertex, band) around `vertices`."""
        level = check_level(level)
        lower, upper = self._model.vertex_quantiles([(1 - level) / 2, (1 + level) / 2])
        centre = self.vertices
        bands = {"lower": np.minimum(centre, lower), "upper": np.maximum(centre, upper)}
        return xr.Dataset(bands, attrs={"level": level})

    def log_likelihood(
        self,
        data: Any,
        *,
        draws: int = 400,
        seed: int = 0,
        uncertainty: Any = None,
        covariates: Any = None,
    ) -> LogLikelihood:
        """The log density of fitted or held-out observations, with the proportions integrated out.

        It compares fits of the same data and baseline: shapes with shapes, and values with values.
        """
        seed, draws = check_integer("seed", seed, 0), check_integer("draws", draws, 2)
        rows = self._observe(source := self._open_whole(data, None, uncertainty, covariates))
        values, variances = self._model.log_marginal(rows, draws, seed)
        pointwise = np.full(source.size, np.nan)
        pointwise[rows.usable] = values
        error = float(np.sqrt(variances.sum()))
        return LogLikelihood(float(values.sum()), error, source.label(pointwise))

    def abundances(self, data: Any, *, normalize: bool = False) -> xr.DataArray:
        """(..., vertex) non-negative linear abundances of the vertices, each scaled to a peak of 1.

        They are in the data's own units. With `normalize` they are scaled to sum to 1.
        """
        peaked = self.vertices.values
        peaked /= np.abs(peaked).max(axis=1, keepdims=True)
        # A baseline is as many further vertices, of either sign.
        ignored = self._model.encoder.mixing.ignored()
        spanning, m = np.vstack([peaked, ignored, -ignored]), len(peaked)
        found = self._by_rows(
            data, lambda rows: nonnegative_least_squares(spanning, rows.values)[:, :m], "vertex"
        )
        if normalize:
            total = found.sum("vertex")
            found /= total.where(total > 0)
        return found.assign_coords(vertex=self._model.names)

    def reconstruct(self, proportions: Any) -> xr.DataArray:
        """(..., band) the curves that `proportions` (..., vertex) mix. Names match by name."""
        if isinstance(proportions, xr.DataArray) and "vertex" in proportions.dims:
            proportions = proportions.transpose(..., "vertex")
        given = xr.DataArray(proportions)
        if given.ndim and (labels := given.indexes.get(given.dims[-1])) is not None:
            places = pd.Series(np.arange(len(labels)), labels)
            given = given[
                ..., in_order_of(as_keys(self._model.names), places, "proportions").to_numpy()
            ]
        if given.shape[-1:] != (len(self._model.names),):
            raise ValueError(
                f"The proportions need {len(self._model.names)} vertices on their last axis."
            )
        curves = self._model.mix(given.values)
        kept = {name: c for name, c in given.coords.items() if given.dims[-1] not in c.dims}
        return self._model.label_curves(curves, *given.dims[:-1]).assign_coords(kept)

    def predictive_check(self, data: Any, *, seed: int = 0, uncertainty: Any = None) -> xr.Dataset:
        """The data beside new data simulated from the fit.

        "observed" and "replicated" hold least-squares proportions, for at most 4,096 of the
        observations. The attribute "divergence" is near 0 where the model describes the data.
        """
        rng = np.random.default_rng(check_integer("seed", seed, 0))
        source, params = self._open(data, None, uncertainty), self._model.params
        rows = self._observe(source.thinned(8 * MANY_ROWS))
        some = rows.take(rng.permutation(len(rows.values))[:MANY_ROWS])
        simulated = np.vstack(
            [self._model.replicate(some, rng) for _ in range(predictive.REPLICATES)]
        )
        observed, replicated = (
            free_proportions(params, x) for x in (some.observations.scores, simulated)
        )
        return xr.Dataset(
            {
                "observed": (("observation", "vertex"), observed),
                "replicated": (("replicate", "vertex"), replicated),
            },
            {"vertex": self._model.names},
            {"divergence": predictive.divergence(observed, replicated)},
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the whole fit to one netCDF file, atomically."""
        storage.save(path, self._model, self._record, self._summaries)

    def _headlines(self) -> list[str]:
        names = self._model.names
        means = maps.mean_proportions(self._maps)
        shares = ", ".join(f"{name} {mean:.2f}" for name, mean in zip(names, means, strict=True))
        return [
            f"{len(names)} vertices, {self._size:,} observations, "
            f"{len(self._model.encoder.components.grid)} bands",
            f"mean proportions: {shares}",
            *self._record.method,
        ]

    def __repr__(self) -> str:
        lines = self._headlines() + [f"note: {note}" for note in self.notes]
        return "bhmix.Fit: " + "\n  ".join(lines + [f"warning: {w}" for w in self.warnings])

    def _repr_html_(self) -> str:
        lines = [line for line in repr(self).split("\n  ") if not line.startswith("mean prop")]
        grid = self._model.encoder.components.grid
        return preview.html("\n".join(lines), self.vertices, self._maps, grid)


def load(path: str | os.PathLike) -> Fit:
    """A fit that `Fit.save` wrote."""
    return Fit(*storage.load(path))
