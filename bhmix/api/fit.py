"""The result of `unmix`."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.api import arviz_adapter, encoding, lazy, maps, preview, storage, tally
from bhmix.api.alerts import ConvergenceWarning, DataWarning, FitWarning, warn
from bhmix.api.applying import open_for
from bhmix.api.inputs import named
from bhmix.api.options import Request, check_integer, check_level, check_request, check_sampler
from bhmix.api.results import Account, Maps, Model
from bhmix.inference.checks import misfit, trust
from bhmix.inference.posterior import combinations
from bhmix.inference.posterior.chunks import seed_words, single_threaded_blas, using
from bhmix.inference.posterior.likelihood import marginal_log_likelihood
from bhmix.io.source import Source
from bhmix.models.params import Observations, Params
from bhmix.models.priors import Prior
from bhmix.space.least_squares import nonnegative_least_squares


class LogLikelihood(NamedTuple):
    """The marginal log-likelihood of the scores, with the proportions integrated out."""

    total: float
    standard_error: float  # of the total, from Monte Carlo
    pointwise: xr.DataArray


class Fit:
    """Vertices, proportions and their uncertainty. `unmix` and `load` make one."""

    def __init__(self, model: Model, account: Account, summaries: Maps) -> None:
        self._model, self._account, self._summaries = model, account, summaries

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
        """The proportions' fitted law, as a named tuple of arrays. `mixture_model` takes it."""
        return self._model.params.prior

    @property
    def settings(self) -> dict[str, Any]:
        """The options of `unmix`, with the values that were chosen for the automatic ones."""
        return dict(self._account.settings)

    @property
    def alpha(self) -> float | None:
        """The geometry of shapes; None if mixing is linear."""
        return self._account.settings["alpha"]

    @property
    def spread(self) -> float:
        return self._account.settings["spread"]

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
        return dict(self._account.selection)

    @property
    def converged(self) -> bool:
        return self._account.converged

    @property
    def history(self) -> xr.Dataset:
        """By iteration: the change of the vertices, the stopping criterion and the variances."""
        return self._account.history

    @property
    def notes(self) -> list[str]:
        """What was assumed about the data, replaced or left out."""
        return self._account.notes + maps.tally_of(self._maps).data_notes()

    @property
    def warnings(self) -> list[str]:
        """Reasons not to believe the fit."""
        return [message for message, _ in self._doubts()]

    def _doubts(self) -> list[tuple[str, type[Warning]]]:
        stopped = (
            f"The fit did not converge in {self.settings['max_iterations']} iterations. Raise "
            "max_iterations, or try fewer vertices or a larger spread."
        )
        slow = [stopped] * (not self.converged) + maps.tally_of(self._maps).mixing_warnings()
        names = self._model.names
        p = self._maps["proportion"].values.reshape(-1, len(names))
        free = slice(len(self.settings["known_vertices"]), None)
        if "known_proportions" in self.selection:  # the recipes place every vertex
            free = slice(0)
        odd = trust.unreached(np.nanmax(p, axis=0)[free], names[free]) + self._account.doubts
        odd += maps.tally_of(self._maps).library_warnings()
        if names[free]:
            odd += trust.flat(self._model.params, p[~np.isnan(p[:, 0])])
        return [(m, ConvergenceWarning) for m in slow] + [(m, FitWarning) for m in odd]

    def _by_rows(
        self, data: Any, work: Callable[[np.ndarray], np.ndarray], width: int
    ) -> tuple[Source, np.ndarray]:
        """(n, width) `work` of the usable rows, and NaN for the others."""
        encoder, source = self._model.encoder, open_for(self._model, data)
        rows, counts = np.full((source.size, width), np.nan), tally.Tally()
        for block in source.blocks():
            usable, values = encoder.usable_rows(source.load(block))
            counts = counts.plus(tally.count(usable, values, encoder.transform))
            if usable.any():
                rows[block.start : block.stop][usable] = work(values)
        for note in counts.data_notes():
            warn(note, DataWarning)
        return source, rows

    def _observe(self, data: Any) -> tuple[Source, np.ndarray, Observations]:
        encoder = self._model.encoder
        source = data if isinstance(data, Source) else open_for(self._model, data)
        with single_threaded_blas():
            parts = [encoding.encode(encoder, source.load(block)) for block in source.blocks()]
        for note in functools.reduce(tally.Tally.plus, (p.counts for p in parts)).data_notes():
            warn(note, DataWarning)
        columns = zip(*((part.usable, *part.observations[:2]) for part in parts), strict=True)
        usable, scores, scale = map(np.concatenate, columns)
        if not usable.any():
            raise ValueError("No observation is usable: all are masked, NaN or zero.")
        return source, usable, Observations(scores, scale, self.dof)

    def coefficients(self, data: Any) -> xr.DataArray:
        """(..., score) the centred scores c that `params` describes."""
        encode, k = self._model.encoder.encode, len(self.params.vertices)
        source, rows = self._by_rows(data, lambda values: encode(values)[0].scores, k)
        return source.label(rows, "score")

    def noise_scale(self, data: Any) -> xr.DataArray:
        """(...) each observation's noise, as a multiple of the sd that `params.noise_cov` gives."""
        encode = self._model.encoder.encode
        source, rows = self._by_rows(data, lambda part: encode(part)[0].scale[:, None], 1)
        return source.label(rows[:, 0])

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
        vertex_uncertainty: bool | None = None,
        device: str | None = None,
        progress: bool = True,
    ) -> Any:
        """Posterior summaries for any number of observations on the fit's grid.

        The fields are proportion, mode, sd, lower and upper (..., vertex), and residual, ess and
        rhat (...). With `vertex_uncertainty`, sd and the `level` interval also allow for the
        error of the fitted parameters. By default they do wherever that error matters, as it does
        for small samples. The result is lazy if `data` is backed by Dask, and a dict for a dict.
        """
        request = check_request(level, draws, chains, sampler, seed, vertex_uncertainty, device)
        check_sampler(sampler, self.settings["prior"])
        if (inputs := named(data, mask)) is not None:
            return {name: self._infer(each, request, own, progress) for name, each, own in inputs}
        return self._infer(data, request, mask, progress)

    def _infer(self, data: Any, request: Request, mask: Any, progress: bool) -> xr.Dataset:
        source, request = open_for(self._model, data, mask), request.covering(self._size)
        for note in source.array.attrs.get("notes", "").splitlines():
            if note.startswith("The input was"):  # resampled or scaled
                warn(note, DataWarning)
        if source.array.chunks is not None:
            return lazy.infer(self._model, request, source)
        result = maps.infer(self._model, request, source, progress)
        for note in maps.tally_of(result).data_notes():
            warn(note, DataWarning)
        for message in maps.tally_of(result).mixing_warnings():
            warn(message, ConvergenceWarning)
        for message in maps.tally_of(result).library_warnings():
            warn(message, FitWarning)
        return result

    def sample(
        self,
        data: Any,
        draws: int = 200,
        chains: int = 2,
        sampler: str = "hmc",
        *,
        seed: int = 0,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        device: str | None = None,
    ) -> Any:
        """Posterior draws of the proportions, for ArviZ: InferenceData (0.x) or DataTree (1.x)."""
        request = check_request(0.9, draws, chains, sampler, seed, device=device, summarised=False)
        check_sampler(sampler, self.settings["prior"])
        source, request = open_for(self._model, data), request.covering(self._size)
        arviz_adapter.check_size(self._model, request, source.size, posterior_predictive)
        observed = self._observe(source)
        with using(device):
            return arviz_adapter.sample(
                self._model, request, *observed, log_likelihood, posterior_predictive
            )

    def vertex_bands(self, level: float = 0.9) -> xr.Dataset:
        """Pointwise confidence bands "lower" and "upper" (vertex, band) around `vertices`."""
        level = check_level(level)
        lower, upper = self._model.vertex_quantiles([(1 - level) / 2, (1 + level) / 2])
        centre = self.vertices
        bands = {"lower": np.minimum(centre, lower), "upper": np.maximum(centre, upper)}
        return xr.Dataset(bands, attrs={"level": level})

    def log_likelihood(self, data: Any, *, draws: int = 400, seed: int = 0) -> LogLikelihood:
        """The marginal log-likelihood of fitted or held-out observations' scores."""
        words, draws = seed_words(check_integer("seed", seed, 0)), check_integer("draws", draws, 2)
        source, usable, observations = self._observe(data)
        params, bundles = self._model.params, self._model.bundles
        if bundles is None:
            values, variances = marginal_log_likelihood(params, observations, words, draws)
        else:
            table = combinations.tabulate(bundles, params)
            values, variances = combinations.log_marginal(table, observations.scores, draws, seed)
        pointwise = np.full(source.size, np.nan)
        pointwise[usable] = values
        error = float(np.sqrt(variances.sum()))
        return LogLikelihood(float(values.sum()), error, source.label(pointwise))

    def abundances(self, data: Any, *, normalize: bool = False) -> xr.DataArray:
        """(..., vertex) non-negative linear abundances of the vertices, each scaled to a peak of 1.

        They are in the data's own units. With `normalize` they are scaled to sum to 1.
        """
        peaked = self.vertices.values
        peaked /= np.abs(peaked).max(axis=1, keepdims=True)
        # A baseline is as many further vertices, of either sign.
        ignored = self._model.encoder.transform.ignored()
        spanning, m = np.vstack([peaked, ignored, -ignored]), len(peaked)
        source, rows = self._by_rows(
            data, lambda values: nonnegative_least_squares(spanning, values)[:, :m], m
        )
        if normalize:
            total = rows.sum(axis=1, keepdims=True)
            rows /= np.where(total > 0, total, np.nan)
        return source.label(rows, "vertex").assign_coords(vertex=self._model.names)

    def reconstruct(self, proportions: Any) -> xr.DataArray:
        """(..., band) the curves that `proportions` (..., vertex) mix."""
        if isinstance(proportions, xr.DataArray) and "vertex" in proportions.dims:
            proportions = proportions.transpose(..., "vertex")
        given = xr.DataArray(proportions)
        if given.shape[-1:] != (len(self._model.names),):
            raise ValueError(
                f"The proportions need {len(self._model.names)} vertices on their last axis."
            )
        curves = self._model.mix(given.values)
        kept = {name: c for name, c in given.coords.items() if given.dims[-1] not in c.dims}
        return self._model.label_curves(curves, *given.dims[:-1]).assign_coords(kept)

    def predictive_check(self, data: Any, *, seed: int = 0) -> xr.Dataset:
        """The data beside new data simulated from the fit.

        "observed" and "replicated" hold least-squares proportions, for at most 4,096 of the
        observations. The attribute "divergence" is near 0 where the model describes the data.
        """
        rng = np.random.default_rng(check_integer("seed", seed, 0))
        _, _, observations = self._observe(data)
        some = observations.take(rng.permutation(len(observations.scale))[:4096])
        observed, replicated = misfit.compare(self._model.params, some, rng, self._model.bundles)
        return xr.Dataset(
            {
                "observed": (("observation", "vertex"), observed),
                "replicated": (("replicate", "vertex"), replicated),
            },
            {"vertex": self._model.names},
            {"divergence": misfit.divergence(observed, replicated)},
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the whole fit to one netCDF file, atomically."""
        storage.save(path, self._model, self._account, self._summaries)

    def _mixing(self) -> str:
        settings = self.settings
        if settings["mixing"] == "shape":
            return f"alpha {self.alpha:g}"
        baseline = f" less a baseline of degree {settings['baseline']}"
        return (
            f"linear mixing{baseline * (settings['baseline'] is not None)}, "
            f"brightness sd {settings['brightness_sd']:.2g}"
        )

    def _prior_line(self) -> list[str]:
        name, count, spatial = map(self.settings.get, ("prior", "n_clusters", "spatial"))
        words = (
            f"{name} prior"
            + f" with n_clusters {count}" * bool(count)
            + ", spatial" * bool(spatial)
        )
        return [words] if spatial or name in ("sparse", "mixture") else []

    def _headlines(self) -> list[str]:
        settings, names = self.settings, self._model.names
        means = self._maps["proportion"].mean(self._maps["residual"].dims).values
        shares = ", ".join(f"{name} {mean:.2f}" for name, mean in zip(names, means, strict=True))
        noise = "calibrated" if "known_proportions" in self.selection else settings["noise"]
        lines = [
            f"{len(names)} vertices, {self._size:,} observations, "
            f"{len(self._model.encoder.components.grid)} bands",
            f"mean proportions: {shares}",
        ]
        if self._model.bundles is not None:
            return [*lines, f"{self._mixing()}, a library of {settings['library_size']:,} spectra"]
        return [
            *lines,
            f"{self._mixing()}, {noise} noise on {len(self.params.vertices)} scores, "
            f"spread {self.spread:g}, smoothing {settings['smoothing']:g}",
            *self._prior_line(),
            f"{'converged' if self.converged else 'NOT converged'} after "
            f"{self.history.sizes['iteration']} iterations",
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
