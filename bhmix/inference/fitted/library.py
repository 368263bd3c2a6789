"""Mixtures of the members of a library's classes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import jax
import numpy as np

from bhmix.inference.fitted.base import Model, PosteriorDraws, PosteriorOptions, Prediction
from bhmix.inference.posterior.belief_propagation import Lattice
from bhmix.inference.posterior.members import sampling, tables
from bhmix.inference.posterior.members.tables import CombinationTables
from bhmix.inference.posterior.summaries import Summary
from bhmix.models.bundles import Bundles, stated_variances, with_stated_noise
from bhmix.models.encoder import EncodedRows
from bhmix.models.likelihoods.base import HEAVY_DOF
from bhmix.models.likelihoods.continuous import check_uncertainty
from bhmix.models.params import Parameters
from bhmix.models.specification import Specification

Result = TypeVar("Result")

_DRAWS_TO_PREDICT = 400  # as for the maps, whose program then serves
_VARIANCE_STEP = 1.5  # rows whose stated variances differ by less share one table


@dataclass(frozen=True, kw_only=True)
class LibraryModel(Model):
    bundles: Bundles

    parts: ClassVar[dict[str, type]] = {"bundles": Bundles}

    @property
    def fields(self) -> dict[str, bool]:
        return {"presence": True, "unexplained": False}

    @property
    def takes_uncertainty(self) -> bool:
        return True

    def _noises(self, rows: EncodedRows) -> Iterator[tuple[np.ndarray, Parameters, float]]:
        """Groups of rows with about the same stated uncertainty, with their parameters and ν."""
        if rows.stated.sd is None:
            yield np.arange(len(rows.values)), self.params, HEAVY_DOF
            return
        check_uncertainty(rows.stated.sd, ~np.isnan(rows.values))
        variances = stated_variances(self.encoder, rows.values, rows.stated.sd)
        steps = np.round(np.log(variances.mean(axis=1)) / np.log(_VARIANCE_STEP))
        for step in np.unique(steps):
            own = np.flatnonzero(steps == step)
            usual = variances[own].mean(axis=0)
            yield own, *with_stated_noise(self.bundles, self.params, self.encoder.components, usual)

    def _by_noise(
        self, rows: EncodedRows, work: Callable[[CombinationTables, np.ndarray], Result]
    ) -> Result:
        """`work` of the tables and the scores, whose arrays have the rows first."""
        groups, scores = list(self._noises(rows)), rows.observations.scores
        found = [
            work(tables.tabulate(self.bundles, params, dof), scores[own])
            for own, params, dof in groups
        ]
        order = np.argsort(np.concatenate([own for own, *_ in groups]))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *found)

    def specification(self, rows: EncodedRows) -> Specification:
        cov, dofs = self.params.noise.cov[None], np.full(len(rows.values), HEAVY_DOF)
        if rows.stated.sd is not None:
            cov = np.repeat(cov, len(rows.values), axis=0)
            for own, params, dof in self._noises(rows):
                cov[own], dofs[own] = params.noise.cov, dof
        return Specification(
            self._on_scores(rows, cov, 0)._replace(dof=dofs),
            self.params.vertices.T,
            self.params.prior,
            self.signal_factors,
            library=(self.bundles, self.params),
        )

    def summarise(
        self,
        rows: EncodedRows,
        kept: np.ndarray | slice,
        lattice: Lattice | None,
        identifiers: np.ndarray,
        options: PosteriorOptions,
    ) -> tuple[Summary, np.ndarray]:
        scores = rows.observations.scores
        summary, fitted = self._by_noise(
            rows,
            lambda table, some: sampling.summarise(
                table, some, options.chain_settings, options.level
            ),
        )
        misfit, size = ((part**2).sum(axis=1) + rows.leftover for part in (scores - fitted, scores))
        summary.more["unexplained"] = self.bundles.unexplained(misfit, size)
        return summary, misfit

    def predict(self, rows: EncodedRows, proportions: np.ndarray) -> Prediction:
        """With the members that each row is likely to hold."""
        found = self._by_noise(
            rows,
            lambda table, some: sampling.describe(
                table, some, _DRAWS_TO_PREDICT, 0, 0.9, len(some)
            ),
        )
        components, cov = self.encoder.components, self.params.noise.cov
        by_band, variances = self._variance_by_band(rows, 0 * cov), np.empty(rows.values.shape)
        for own, params, _ in self._noises(rows):
            within = ((components.curves.T @ params.noise.cov) * components.curves.T).sum(axis=1)
            variances[own] = by_band[own] + np.outer(found.variance[own], within)
        mixtures = self._with_own_baseline(rows, components.expand(found.fitted))
        return Prediction(mixtures, np.sqrt(variances), HEAVY_DOF)

    def draw(
        self, rows: EncodedRows, lattice: Lattice | None, options: PosteriorOptions
    ) -> PosteriorDraws:
        """Each chain is one importance sample, resampled and shuffled."""
        order = np.random.default_rng(0).permutation(options.draws)
        seeds = range(options.seed * options.chains, (options.seed + 1) * options.chains)
        chains = self._by_noise(
            rows,
            lambda table, some: [
                sampling.draw_all(table, some, options.draws, seed) for seed in seeds
            ],
        )

        def stacked(name: str) -> np.ndarray:
            return np.array([getattr(chain, name).swapaxes(0, 1)[order] for chain in chains])

        def predict(rng: np.random.Generator) -> np.ndarray:
            pairs = zip(*map(np.concatenate, map(stacked, ("which", "amounts"))), strict=True)
            new = np.array(
                [self.bundles.with_noise(self.params, w, a, rng) for w, a in pairs], "f4"
            )
            return new.reshape(options.chains, options.draws, *new.shape[1:])

        ess = np.array([np.tile(chain.ess.astype("f4"), (options.draws, 1)) for chain in chains])
        stats = {"importance_ess": ess}
        return PosteriorDraws(
            stacked("proportions"), stats, lambda: stacked("log_likelihood"), predict
        )

    def log_marginal(self, rows: EncodedRows, draws: int, seed: int) -> tuple[np.ndarray, ...]:
        values, variances = self._by_noise(
            rows, lambda table, some: sampling.log_marginal(table, some, draws, seed)
        )
        return values + self._log_prob_beyond_scores(rows), variances

    def replicate(self, like: EncodedRows, rng: np.random.Generator) -> np.ndarray:
        which, amounts = self.bundles.draw(self.params, len(like.values), rng)
        return self.bundles.with_noise(self.params, which, amounts, rng)

    def draw_prior(self, rng: np.random.Generator, n: int) -> np.ndarray:
        picked = self.bundles.combinations[self.bundles.draw(self.params, n, rng)[0]]
        parts = rng.exponential(size=picked.shape) * (picked >= 0)
        homes = np.eye(len(self.names))[self.bundles.classes[picked]]
        lit = np.einsum("ns,nsa->na", parts / parts.sum(axis=1, keepdims=True), homes)
        light = rng.lognormal(np.log(self.bundles.brightness), self.params.brightness_sd or 0, n)
        return self.bundles.shaded(lit, light)
