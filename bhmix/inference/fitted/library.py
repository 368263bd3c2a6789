"""Mixtures of the members of a library's classes."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bhmix.inference.fitted.base import Model, PosteriorDraws, PosteriorOptions
from bhmix.inference.posterior import library_sampling
from bhmix.inference.posterior.belief_propagation import Lattice
from bhmix.inference.posterior.summaries import Summary
from bhmix.models.bundles import Bundles
from bhmix.models.encoder import EncodedRows


@dataclass(frozen=True, kw_only=True)
class LibraryModel(Model):
    bundles: Bundles

    parts: ClassVar[dict[str, type]] = {"bundles": Bundles}

    @property
    def fields(self) -> dict[str, bool]:
        return {"presence": True, "unexplained": False}

    def summarise(
        self,
        rows: EncodedRows,
        kept: np.ndarray | slice,
        lattice: Lattice | None,
        identifiers: np.ndarray,
        options: PosteriorOptions,
    ) -> tuple[Summary, np.ndarray]:
        scores, table = (
            rows.observations.scores,
            library_sampling.tabulate(self.bundles, self.params),
        )
        summary, fitted = library_sampling.summarise(
            table, scores, options.chain_settings, options.level
        )
        misfit, size = ((part**2).sum(axis=1) + rows.leftover for part in (scores - fitted, scores))
        summary.more["unexplained"] = self.bundles.unexplained(misfit, size)
        return summary, misfit

    def draw(
        self, rows: EncodedRows, lattice: Lattice | None, options: PosteriorOptions
    ) -> PosteriorDraws:
        """Each chain is one importance sample, resampled and shuffled."""
        table, scores = (
            library_sampling.tabulate(self.bundles, self.params),
            rows.observations.scores,
        )
        order = np.random.default_rng(0).permutation(options.draws)
        seeds = range(options.seed * options.chains, (options.seed + 1) * options.chains)
        chains = [library_sampling.draw_all(table, scores, options.draws, seed) for seed in seeds]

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
        table = library_sampling.tabulate(self.bundles, self.params)
        return library_sampling.log_marginal(table, rows.observations.scores, draws, seed)

    def replicate(self, like: EncodedRows, rng: np.random.Generator) -> np.ndarray:
        which, amounts = self.bundles.draw(self.params, len(like.values), rng)
        return self.bundles.with_noise(self.params, which, amounts, rng)

    def draw_prior(self, rng: np.random.Generator, n: int) -> np.ndarray:
        picked = self.bundles.combinations[self.bundles.draw(self.params, n, rng)[0]]
        parts = rng.exponential(size=picked.shape) * (picked >= 0)
        homes = np.eye(len(self.names))[self.bundles.classes[picked]]
        return np.einsum("ns,nsa->na", parts / parts.sum(axis=1, keepdims=True), homes)
