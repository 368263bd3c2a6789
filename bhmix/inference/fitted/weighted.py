"""Mixtures of one curve for each vertex, where each value has a weight of its own."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bhmix.compute.devices import MOST_IN_NUMPY, MOST_VERTICES, repays_compiling, seed_words
from bhmix.compute.threads import by_slices, cores, deal
from bhmix.inference.diagnostics import outliers
from bhmix.inference.diagnostics.outliers import ValueLimit
from bhmix.inference.em import hull
from bhmix.inference.em.totals import name_of_totals
from bhmix.inference.fitted.base import PosteriorOptions, Prediction
from bhmix.inference.fitted.vertices import NoiseAdder, VertexModel
from bhmix.inference.posterior import (
    exact_density,
    irls,
    savage_dickey,
    summaries,
    weighted_reduction,
)
from bhmix.inference.posterior.marginal_likelihood import marginal_log_likelihood
from bhmix.inference.posterior.summaries import Summary
from bhmix.inference.posterior.weighted_reduction import ReducedRows
from bhmix.inference.uncertainty.identification import Identification
from bhmix.models.encoder import EncodedRows
from bhmix.models.likelihoods.by_value import CountedValues
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.counts import check_counts
from bhmix.models.likelihoods.variance_law import TERMS, VarianceLaw
from bhmix.models.reduced import Reduced, joined, likeliest_brightness
from bhmix.models.sources import SourceCurves
from bhmix.models.specification import Specification
from bhmix.models.weights import signal_shares

_MOST_FOR_IRLS_IN_NUMPY = 2**17  # observations of a job: each fit has a program of its own
_PASSES = 8  # times as many rows stay in NumPy as in a blind fit


class ClassCounts(NamedTuple):
    """Where the sources are the classes of a library."""

    replicates: np.ndarray  # (m,)


@dataclass(frozen=True, kw_only=True)
class WeightedModel(VertexModel):
    """The posteriors come from `sources` and `law`. Its `params` describe scores only roughly."""

    sources: SourceCurves
    law: VarianceLaw
    classes: ClassCounts | None = None
    identification: Identification | None = None  # if a prior, and not the data, must tell a mean
    value_limit: ValueLimit | None = None  # for tracers

    parts: ClassVar[dict[str, type]] = VertexModel.parts | {
        "sources": SourceCurves,
        "law": VarianceLaw,
        "classes": ClassCounts,
        "identification": Identification,
        "value_limit": ValueLimit,
    }

    @property
    def fields(self) -> dict[str, bool]:
        has_presence = self.classes is not None or len(self.names) > MOST_VERTICES
        return (
            super().fields | ({"presence": True} if has_presence else {}) | {"unexplained": False}
        )

    @property
    def totals(self) -> str:
        if self.encoder.mixing.is_closed:
            return super().totals
        return name_of_totals(float(self.sources.total_sd / self.sources.total))

    @property
    def has_unit(self) -> bool:
        return super().has_unit and bool(np.isfinite(self.sources.total_sd))

    @property
    def takes_uncertainty(self) -> bool:
        return "stated" in self.law.used

    @property
    def ignores_covariates(self) -> bool:
        return self.identification is not None and self.identification.is_partial

    def mix(self, proportions: np.ndarray) -> np.ndarray:
        if self.sources.concentration is None:
            return super().mix(proportions)
        return self.encoder.mixing.restore(self.sources.mix(proportions))

    def check(self, values: np.ndarray) -> None:
        super().check(values)
        if self.law.is_counts and not self.law.usual_count:
            check_counts(values * self.law.exposure)

    def count_replaced(self, values: np.ndarray) -> int:
        return 0 if self.law.is_counts else super().count_replaced(values)

    def _has_own_design(self, rows: EncodedRows) -> np.ndarray:
        # Rows with their own designs are taken a few at a time, as very many sources need too.
        is_large = len(self.names) > MOST_VERTICES
        if is_large or not weighted_reduction.suits_one_design(self.sources, self.law):
            return np.ones(len(rows.values), bool)
        has_gaps, limit = np.isnan(rows.values).any(axis=1), rows.stated.limit
        return has_gaps if limit is None else has_gaps | ~np.isnan(limit).all(axis=1)

    def _measurements(self, rows: EncodedRows) -> Measurements:
        return irls.measurements(self.encoder.mixing, rows.values, rows.stated, self.law)

    def _reduce_rows(self, rows: EncodedRows, size: float = 0) -> list[ReducedRows]:
        """The rows' reduced densities by IRLS, on all cores, in slices that stay in the cache."""
        sources, law, prior = self.sources, self.law, self.params.prior
        has_own_designs = self._has_own_design(rows).any()

        def work(part: slice) -> ReducedRows:
            if not has_own_designs:
                curves = self.encoder.mixing.whole_curves(rows.values[part])
                reduced, levels = weighted_reduction.reduce_evenly(curves, sources, law, prior)
                variance = law.weight("even") * law.even * law.by_band
                return ReducedRows(reduced, levels, curves, variance)
            fit = irls.irls(data := self._measurements(rows.take(part)), sources, law)
            return weighted_reduction.reduce_rows(data, sources, law, fit, prior)

        is_small = len(self.names) <= MOST_VERTICES
        if has_own_designs and is_small and repays_compiling(size, _MOST_FOR_IRLS_IN_NUMPY):
            data = self._measurements(rows)
            return [weighted_reduction.reduce_compiled(data, sources, law, prior)]
        return by_slices(work, *rows.values.shape)

    def _misfit_by_band(
        self, parts: list[ReducedRows], amounts: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(n,) the squared misfits, and whether some tracer lies past the `value_limit`."""
        grid, ignored = self.encoder.mixing.grid, self.encoder.mixing.ignored()
        each = np.split(amounts, np.cumsum([len(part.levels) for part in parts]))

        def work(index: int) -> tuple[np.ndarray, np.ndarray]:
            residuals = parts[index].curves - self.sources.mix(each[index])
            residuals[np.isnan(residuals)] = 0
            if len(ignored):
                residuals -= self.encoder.mixing.baseline_of(residuals)
            is_far = np.zeros(len(residuals), bool)
            if self.value_limit is not None:
                is_far = self.value_limit.is_passed(residuals, parts[index].variance)
            return grid.integrate(residuals**2), is_far

        misfits, are_far = zip(*deal(work, len(parts), cores()), strict=True)
        return np.concatenate(misfits), np.concatenate(are_far)

    def bands_at_fault(self, rows: EncodedRows) -> list[list[str]]:
        if self.value_limit is None:
            return super().bands_at_fault(rows)
        sources, names = self.sources, np.array(self.bands.names)[self.encoder.bands]
        fit = irls.irls(data := self._measurements(rows), sources, self.law)
        found = []
        for amounts, y, weight in zip(
            fit.amounts.mean, fit.response, data.measured / fit.variance, strict=True
        ):
            curves, is_fixed = sources.linearised(amounts, y), bool(sources.total_sd == 0)
            found.append(
                names[hull.bands_at_fault(curves, sources.ignored, y, weight, is_fixed)].tolist()
            )
        return found

    def curves_at_unit_totals(self, rows: EncodedRows) -> np.ndarray:
        """(n, band) with NaN in gaps. A censored value is the fitted one, up to its limit."""
        fit = irls.irls(data := self._measurements(rows), self.sources, self.law)
        curves = np.where(
            data.measured, fit.response, np.minimum(fit.fitted(self.sources), data.curves)
        )
        totals = fit.amounts.mean[:, : len(self.names)].sum(axis=1, keepdims=True)
        return np.where(data.seen, curves / np.maximum(totals, 1e-6 * self.sources.total), np.nan)

    def _likelihood(self, rows: EncodedRows) -> Reduced:
        return joined([part.reduced for part in self._reduce_rows(rows)])

    def _summarise_one_design(
        self,
        rows: EncodedRows,
        nearby: np.ndarray | None,
        identifiers: np.ndarray,
        options: PosteriorOptions,
    ) -> tuple[Summary, np.ndarray]:
        parts = self._reduce_rows(rows, options.size)
        signal = joined([part.reduced for part in parts])
        levels = np.concatenate([part.levels for part in parts])
        reduced = self._with_covariates(self._as_mass_fractions(signal), rows)
        # One pass over the rows repays compiling later than the many passes of EM do.
        is_small = not repays_compiling(options.size / _PASSES)
        settings = options.chain_settings._replace(size=0 if is_small else options.size)
        summary = summaries.summarise(
            reduced._replace(nearby=nearby),
            identifiers.astype(np.uint32),
            settings,
            options.level,
        )
        own_sd, summary = summary.sd, self._with_vertex_error(summary, options)
        if "presence" in self.fields and "presence" not in summary.more:
            summary.more["presence"] = savage_dickey.presence(reduced, summary.sd**2 - own_sd**2)
        p, spare = summary.proportion, weighted_reduction.spare_bands(self.sources, self.law)
        summary.more["unexplained"] = outliers.unexplained(
            signal,
            signal_shares(p, self.signal_factors),
            spare,
            float(self.law.row_dof),
        )
        amounts = self._with_amounts(
            summary, (levels * likeliest_brightness(reduced, p))[:, None] * p
        )
        misfits, is_far = self._misfit_by_band(parts, amounts)
        summary.more["unexplained"] |= is_far
        return summary, misfits

    def predict(self, rows: EncodedRows, proportions: np.ndarray) -> Prediction:
        """A row that fits badly gets no wider noise for it."""
        sources, m = self.sources, len(self.names)
        fit = irls.irls(data := self._measurements(rows), sources, self.law)
        amounts = fit.amounts.mean.copy()
        totals = amounts[:, :m].sum(axis=1, keepdims=True) if sources.total_sd else sources.total
        amounts[:, :m] = totals * signal_shares(proportions, self.signal_factors)
        at_proportions = fit._replace(amounts=fit.amounts._replace(mean=amounts))
        error = np.minimum(fit.fitted_variance(sources), fit.variance)
        return Prediction(
            irls.fitted_mixtures(data, sources, at_proportions),
            np.sqrt(fit.variance + error),
            float(min(self.law.row_dof, self.law.value_dof)),
        )

    def _noise_about(self, rows: EncodedRows) -> NoiseAdder:
        """Draws normal noise, with each value's present variance."""
        fit = irls.irls(self._measurements(rows), self.sources, self.law)
        totals = fit.amounts.mean[:, : len(self.names)].sum(axis=1, keepdims=True)
        sd = np.sqrt(fit.variance / fit.precision_scale[:, None])

        def scores(p: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            signal = signal_shares(p, self.signal_factors)
            curves = self.sources.mix(totals * signal) + sd * rng.standard_normal(sd.shape)
            return self.encoder.components.project(curves)

        return scores

    def _specification(
        self, rows: EncodedRows, data: Measurements, fit: irls.WeightedFit
    ) -> Specification:
        sources = self.sources
        return Specification(
            exact_density.likelihood_at(data, sources, self.law, fit),
            sources.curves,
            self._prior_of(rows),
            self.signal_factors,
            (float(sources.total), float(sources.total_sd)),
            float(self.law.row_dof),
            concentration=sources.concentration,
        )

    def specification(self, rows: EncodedRows) -> Specification:
        data = self._measurements(rows)
        return self._specification(rows, data, irls.irls(data, self.sources, self.law))

    def latent_start(self, rows: EncodedRows) -> dict[str, np.ndarray]:
        fit, sites = irls.irls(self._measurements(rows), self.sources, self.law), {}
        if self.sources.total_sd:
            totals = fit.amounts.mean[:, : len(self.names)].sum(axis=1)
            sites["total"] = np.maximum(totals, 1e-6 * self.sources.total)
        if np.isfinite(self.law.row_dof):
            sites["precision"] = fit.precision_scale
        return sites

    def count_noise_factors(self, fitted: Specification) -> int:
        """None for Poisson counts, and none for stated errors that no residual can check."""
        if isinstance(fitted.likelihood, CountedValues):
            return int(fitted.likelihood.excess.any())
        is_stated = bool({"stated", "spread"} & set(self.law.used))
        return int(not is_stated or weighted_reduction.spare_bands(self.sources, self.law) > 0)

    def with_parameters(self, vertices: np.ndarray, noise_factors: np.ndarray) -> Self:
        poisson = self.law.is_counts * (np.array(TERMS) == "mean")
        weights = poisson + (self.law.weights - poisson) * noise_factors[0] ** 2
        sources = self.sources._replace(curves=vertices)
        return replace(self, sources=sources, law=self.law._replace(weights=weights))

    def log_marginal(self, rows: EncodedRows, draws: int, seed: int) -> tuple[np.ndarray, ...]:
        """The reduced density proposes, and the exact one gives the weights."""
        if len(self.names) > MOST_VERTICES:
            raise ValueError(
                "The marginal likelihood needs importance sampling, which fails past "
                f"{MOST_VERTICES} vertices. Merge or leave out some sources."
            )
        found, n = [], len(rows.values)
        for part in np.array_split(np.arange(n), -(-n // MOST_IN_NUMPY)):
            data = self._measurements(some := rows.take(part))
            fit = irls.irls(data, self.sources, self.law)
            signal = weighted_reduction.reduce_weighted(
                data, self.sources, self.law, fit, self.params.prior
            )
            reduced = self._with_covariates(self._as_mass_fractions(signal), some)
            fitted, levels = (
                self._specification(some, data, fit),
                weighted_reduction.levels(self.sources, fit),
            )
            rng = np.random.default_rng([seed, part[0]])
            correct = exact_density.correction(
                fitted, signal, reduced, levels, fit.precision_scale, rng
            )
            found.append(marginal_log_likelihood(reduced, seed_words(seed), draws, correct))
        return tuple(np.concatenate(found, axis=1))
