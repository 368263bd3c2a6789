"""Mixtures of one curve for each vertex, through the reduced density."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np

from bhmix.compute.devices import seed_words
from bhmix.compute.threads import by_slices
from bhmix.inference.fitted.base import Model, PosteriorDraws, PosteriorOptions, Prediction
from bhmix.inference.posterior import draws, summaries
from bhmix.inference.posterior.belief_propagation import Lattice, with_neighbours
from bhmix.inference.posterior.marginal_likelihood import marginal_log_likelihood
from bhmix.inference.posterior.summaries import Summary
from bhmix.inference.selection import predictive
from bhmix.inference.uncertainty import interference, propagation
from bhmix.inference.uncertainty.interference import Tolerance
from bhmix.models.encoder import EncodedRows
from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import IlrStudent, Prior, Sparse
from bhmix.models.reduced import Reduced, joined, likeliest_brightness, log_likelihood, reduce
from bhmix.models.specification import Specification
from bhmix.models.weights import as_mass_fractions, signal_shares
from bhmix.space.simplex import helmert, ilr, ilr_inverse

# From proportions (n, m) to the scores of new observations like some rows.
NoiseAdder = Callable[[np.ndarray, np.random.Generator], np.ndarray]

MOST_FOR_COVARIATES = 12  # vertices, past which a random walk over ilr coordinates mixes too slowly
_FAR = 6.0  # from the recipes of a narrow design, in their standard deviations
_OWN_VALUES = 2**21  # of designs and weights, to hold at once


def _reduce_all(params: Parameters, observations: Observations) -> Reduced:
    """On all cores, in slices that stay in the cache."""
    if observations.excess is not None:
        return reduce(params, observations)
    parts = by_slices(
        lambda part: reduce(params, observations.take(part)), *observations.scores.shape
    )
    return joined(parts)


@dataclass(frozen=True, kw_only=True)
class VertexModel(Model):
    tolerance: Tolerance | None = None  # None in fits of the first two formats

    parts: ClassVar[dict[str, type]] = Model.parts | {"tolerance": Tolerance}

    @property
    def fields(self) -> dict[str, bool]:
        return super().fields | ({} if self.tolerance is None else {"unexplained": False})

    @property
    def ignores_covariates(self) -> bool:
        """Whether an observation's own prior stays the fit's, whatever its covariates."""
        return False

    def off_plane(self, rows: EncodedRows) -> np.ndarray:
        """(n,) squared distances from the plane of the vertices, with no weights."""
        vertices, scores = self.params.vertices, rows.observations.scores
        centre = 0 if self.params.has_brightness else vertices[:, 0]
        frame = np.linalg.qr((vertices.T - centre)[int(not self.params.has_brightness) :].T)[0]
        offsets = scores - centre
        inside = offsets @ frame
        return (
            np.maximum(np.vecdot(offsets, offsets) - np.vecdot(inside, inside), 0) + rows.leftover
        )

    def _with_outliers(
        self, summary: Summary, rows: EncodedRows, misfits: np.ndarray, level: float
    ) -> Summary:
        """With the field "unexplained". A calibration's intervals also widen for an interferent."""
        if self.tolerance is None:
            return summary
        off_plane, p = self.off_plane(rows), summary.proportion
        is_foreign = off_plane > self.tolerance.off_plane
        is_far = misfits - off_plane > self.tolerance.outside
        if isinstance(prior := self.params.prior, IlrStudent):
            is_far = prior.distances(ilr(np.maximum(p, 1e-12, dtype=float))) > _FAR**2
        summary.more["unexplained"] = is_foreign | is_far
        if not self.tolerance.is_calibrated:
            return summary
        excess = np.maximum(off_plane - self.tolerance.off_plane, 0)
        return interference.widen_for_interference(summary, self.params, excess, level)

    def _as_mass_fractions(self, reduced: Reduced) -> Reduced:
        return (
            reduced
            if np.ptp(self.signal_factors) == 0
            else as_mass_fractions(reduced, self.signal_factors)
        )

    def _with_amounts(self, summary: Summary, amounts: np.ndarray) -> np.ndarray:
        """Enters `amounts` along the proportions in the summary, and gives those of the signal."""
        summary.more["brightness"] = amounts.sum(axis=1)
        if self.weights is not None and self.weights.total > 0:
            summary.more["amount"] = np.maximum(self.weights.total * amounts, 0)
        return amounts * self.signal_factors

    def _likelihood(self, rows: EncodedRows) -> Reduced:
        return _reduce_all(self.params, rows.observations)

    def _has_own_design(self, rows: EncodedRows) -> np.ndarray:
        excess = rows.observations.excess
        return np.zeros(len(rows.values), bool) if excess is None else excess.any(axis=(1, 2))

    def _with_covariates(self, reduced: Reduced, rows: EncodedRows) -> Reduced:
        """Under the prior that the rows' covariates give, if they have any."""
        if self.effects is None or rows.prior_mean_offset is None or self.ignores_covariates:
            return reduced
        shared = reduced.shared._replace(prior=self.effects.residual_prior)
        return reduced._replace(shared=shared, prior_mean_offset=rows.prior_mean_offset.T)

    def smooth_likelihood(self, rows: EncodedRows) -> Reduced | None:
        if isinstance(self.params.prior, Sparse) or len(self.names) > MOST_FOR_COVARIATES:
            return None
        return self._as_mass_fractions(self._likelihood(rows))

    def draw_prior(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return ilr_inverse(self.params.prior.draw(rng, n))

    def reduce(self, rows: EncodedRows, lattice: Lattice | None = None, size: float = 0) -> Reduced:
        reduced = self._with_covariates(self._as_mass_fractions(self._likelihood(rows)), rows)
        if lattice is None or self.neighbours is None:
            return reduced
        return with_neighbours(reduced, self.neighbours, rows.usable, lattice, size)

    def _with_vertex_error(self, summary: Summary, options: PosteriorOptions) -> Summary:
        draws, asked = self.parameter_draws, options.vertex_uncertainty
        if draws.widens_intervals if asked is None else asked:
            return propagation.widen_by_shifts(summary, draws.steps.shift, options.level)
        return summary

    def _misfit(self, rows: EncodedRows, amounts: np.ndarray) -> np.ndarray:
        def work(part: slice) -> np.ndarray:
            residuals = scores[part] - amounts[part] @ self.params.vertices.T
            return np.vecdot(residuals, residuals)

        scores = rows.observations.scores
        return np.concatenate(by_slices(work, *scores.shape)) + rows.leftover

    def _summarise_one_design(
        self,
        rows: EncodedRows,
        nearby: np.ndarray | None,
        identifiers: np.ndarray,
        options: PosteriorOptions,
    ) -> tuple[Summary, np.ndarray]:
        reduced = self.reduce(rows)._replace(nearby=nearby)
        summary = summaries.summarise(
            reduced, identifiers.astype(np.uint32), options.chain_settings, options.level
        )
        summary, p = self._with_vertex_error(summary, options), summary.proportion
        amounts = self._with_amounts(summary, likeliest_brightness(reduced, p)[:, None] * p)
        misfits = self._misfit(rows, amounts)
        return self._with_outliers(summary, rows, misfits, options.level), misfits

    def summarise(
        self,
        rows: EncodedRows,
        kept: np.ndarray | slice,
        lattice: Lattice | None,
        identifiers: np.ndarray,
        options: PosteriorOptions,
    ) -> tuple[Summary, np.ndarray]:
        nearby = (
            None if lattice is None else self.reduce(rows, lattice, options.size).take(kept).nearby
        )
        rows = rows.take(kept)
        has_own, most = (
            self._has_own_design(rows),
            _OWN_VALUES // (len(self.names) ** 2 + rows.values.shape[1]),
        )
        if not has_own.any():
            return self._summarise_one_design(rows, nearby, identifiers, options)
        # Complete rows keep the shared design, so no result depends on the rest of its block.
        groups = np.array_split(np.flatnonzero(has_own), 1 + has_own.sum() // most)
        if not has_own.all():
            groups.append(np.flatnonzero(~has_own))
        found = [
            self._summarise_one_design(
                rows.take(at), None if nearby is None else nearby[..., at], identifiers[at], options
            )
            for at in groups
        ]
        order = np.argsort(np.concatenate(groups))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *found)

    def predict(self, rows: EncodedRows, proportions: np.ndarray) -> Prediction:
        brightness = likeliest_brightness(self.reduce(rows), proportions)
        amounts = brightness[:, None] * proportions * self.signal_factors
        mixtures = self.encoder.components.expand(amounts @ self.params.vertices.T)
        # The fitted mixture has an error too: that of generalised least squares.
        cov, edges = self.params.noise.cov, self.params.vertices
        edges = edges if self.params.has_brightness else edges @ helmert(len(self.names))
        error = edges @ np.linalg.pinv(edges.T @ np.linalg.solve(cov, edges)) @ edges.T
        return Prediction(
            self._with_own_baseline(rows, mixtures + proportions @ self.baselines),
            np.sqrt(self._variance_by_band(rows, cov + error)),
            self.encoder.dof,
        )

    def _noise_about(self, rows: EncodedRows) -> NoiseAdder:
        like = rows.observations.without_excess()
        factors = self.signal_factors
        return lambda p, rng: predictive.add_noise(
            self.params, signal_shares(p, factors), like, rng
        )

    def draw(
        self, rows: EncodedRows, lattice: Lattice | None, options: PosteriorOptions
    ) -> PosteriorDraws:
        reduced, identifiers = self.reduce(rows, lattice), np.flatnonzero(rows.usable)
        p, stats = draws.draw(reduced, identifiers.astype(np.uint32), options.chain_settings)

        def for_each_draw(function: Any) -> np.ndarray:
            return np.array([[function(draw).astype("f4") for draw in chain] for chain in p])

        add_noise, shown = self._noise_about(rows), p
        if options.vertex_uncertainty:
            shown = propagation.shift_each_draw(p, self.parameter_draws.steps.shift)
        return PosteriorDraws(
            shown,
            stats,
            lambda: for_each_draw(lambda at: log_likelihood(reduced, at)),
            lambda rng: for_each_draw(lambda at: add_noise(at, rng)),
        )

    def log_marginal(self, rows: EncodedRows, draws: int, seed: int) -> tuple[np.ndarray, ...]:
        values, variances = marginal_log_likelihood(self.reduce(rows), seed_words(seed), draws)
        return values + self._log_prob_beyond_scores(rows), variances

    def _prior_of(self, rows: EncodedRows) -> Prior:
        if self.effects is None or rows.prior_mean_offset is None or self.ignores_covariates:
            return self.params.prior
        means = rows.prior_mean_offset @ helmert(len(self.names))
        return self.effects.residual_prior._replace(mean=means)

    def specification(self, rows: EncodedRows) -> Specification:
        noise, excess = self.params.noise, rows.observations.excess
        cov = noise.cov[None]
        if excess is not None:
            rest = (0, len(noise.cov) - excess.shape[-1])
            cov = cov + noise.variance * np.pad(excess, ((0, 0), rest, rest))
        likelihood = self._on_scores(rows, cov, self.params.brightness_sd or 0)
        return Specification(
            likelihood, self.params.vertices.T, self._prior_of(rows), self.signal_factors
        )

    def count_noise_factors(self, fitted: Specification) -> int:
        """How many the joint posterior has."""
        return 1 if self.params.noise.size == 1 else len(self.params.vertices)

    def with_parameters(self, vertices: np.ndarray, noise_factors: np.ndarray) -> Self:
        """At one joint draw of the `Specification`'s vertices, and of factors on the noise's sd."""
        noise = self.params.noise
        noise = replace(noise, cov=noise.cov * np.outer(noise_factors, noise_factors))
        return replace(self, params=self.params._replace(vertices=vertices.T, noise=noise))

    def replicate(self, like: EncodedRows, rng: np.random.Generator) -> np.ndarray:
        return self._noise_about(like)(self.draw_prior(rng, len(like.values)), rng)
