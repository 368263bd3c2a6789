"""Metropolis-within-Gibbs for the proportions and their law, as `models.joint` defines it.

B and Σ have closed-form updates given z. Those crawl where each observation says little, so they
are interweaved with non-centred moves that carry z along (Yu and Meng, 2011). Chains run side by
side, on the first axis of every array.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import exprel

from bhmix.compute.threads import stop_if_abandoned
from bhmix.inference.posterior import draws
from bhmix.inference.posterior.draws import ChainSettings
from bhmix.inference.samplers import SAMPLERS
from bhmix.models.effects import POOLING, Block, Design, means_of, places_in
from bhmix.models.priors.normal import UNIFORM_VARIANCE
from bhmix.models.reduced import Reduced, log_likelihood
from bhmix.space.simplex import helmert, ilr

_POINTS = 2048  # chains times observations, at which NumPy's calls and their arithmetic cost alike
_LONGEST_SLIDE = 0.1  # as a proportion
WARM_UP = 120  # sweeps


class Sweep(NamedTuple):
    z: np.ndarray  # (chain, n, d)
    coefficients: np.ndarray  # (chain, column, d) B
    cov: np.ndarray  # (chain, d, d) Σ


def proportions_at(z: np.ndarray) -> np.ndarray:
    parts = np.exp(np.clip(z @ helmert(z.shape[-1] + 1).T, -300, 300))
    return parts / (parts @ np.ones(parts.shape[-1]))[..., None]


def _information(reduced: Reduced, p: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """(n, d, d) about `moves` (..., m, d) of p, by Gauss-Newton, and averaged over the chains."""
    slopes = reduced.designs @ np.broadcast_to(moves, (*p.shape, moves.shape[-1]))
    information = slopes.mT @ slopes
    if reduced.sum_precision is not None:  # a brightness takes up what lies along the mixture
        mixture = reduced.mixed(p)
        along = (mixture[..., None, :] @ slopes)[..., 0, :]
        size = np.vecdot(mixture, mixture) + reduced.sum_precision / reduced.gain
        information -= along[..., None] * (along / size[..., None])[..., None, :]
    return reduced.gain[:, None, None] * information.mean(axis=0)


def _root_of_inverse(precision: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(precision)
    return vectors / np.sqrt(np.maximum(values, 1e-12))[..., None, :]


class _HierarchyChains:
    def __init__(self, reduced: Reduced, design: Design, seed: int) -> None:
        (d, n), self.rng = reduced.shape, np.random.default_rng(seed)
        count = int(np.clip(_POINTS // n, 4, 32))
        self.reduced, self.design, self.places = reduced, design, places_in(design)
        self.x = csr_array(np.hstack([block.dense() for block in design]))
        self.gram = (self.x.T @ self.x).toarray()
        settings = ChainSettings(SAMPLERS["hmc"], 1, count, seed, 0)
        first = draws.draw(reduced, np.arange(n, dtype=np.uint32), settings)[0][0]
        self.z = ilr(np.maximum(first.astype(float), 1e-6))
        self.fit = log_likelihood(reduced, proportions_at(self.z))
        self.coefficients = np.zeros((count, len(self.gram), d))
        self.variances = np.full((count, len(self.gram)), UNIFORM_VARIANCE)
        self.size, self.cov = np.ones(count), np.tile(np.eye(d), (count, 1, 1))
        self.basis, self.information = helmert(d + 1), np.zeros((n, d, d))
        self.update_law()
        self.tune()

    def tune(self) -> None:
        """Shapes the proposals. They stay as they are once the warm-up is over."""
        p, eye = proportions_at(self.z), np.eye(self.z.shape[-1])
        moves = p[..., None] * (self.basis - (p @ self.basis)[..., None, :])
        latest = _information(self.reduced, p, moves)
        self.information = (self.information + latest) / 2 if self.information.any() else latest

        def by_column(information: np.ndarray) -> np.ndarray:
            return (self.x.T.power(2) @ information.reshape(-1, eye.size)).reshape(-1, *eye.shape)

        cov, prior = self.cov.mean(axis=0), eye / self.variances.mean(axis=0)[:, None, None]
        self.row_roots = _root_of_inverse(self.information + np.linalg.inv(cov))
        self.column_roots = _root_of_inverse(by_column(self.information) + prior)
        flat = by_column(_information(self.reduced, p, self.basis))
        self.slide_roots = self.basis @ _root_of_inverse(flat + eye / _LONGEST_SLIDE**2)
        self.shear_roots = (
            _root_of_inverse(self.information.sum(axis=0) + 4 * np.linalg.inv(cov)),
            _root_of_inverse(cov),
        )

    def _steps(self, roots: np.ndarray, count: int) -> np.ndarray:
        """Of mixed lengths, about the best one for a normal law."""
        shape = count, len(roots), roots.shape[-1]
        normal = self.rng.standard_normal(shape) * self.rng.uniform(0.7, 3.5, (*shape[:-1], 1))
        return (normal.swapaxes(0, 1) @ roots.mT).swapaxes(0, 1) / shape[-1] ** 0.5

    def _accepts(self, gain: np.ndarray) -> np.ndarray:
        return -self.rng.standard_exponential(gain.shape) < gain

    def _take(self, taken: np.ndarray, z: np.ndarray, fit: np.ndarray) -> None:
        self.z, self.fit = np.where(taken[..., None], z, self.z), np.where(taken, fit, self.fit)

    def update_rows(self) -> None:
        """A draw from the prior, which suits a weak likelihood, and a step, for a strong one."""
        mean, root = means_of(self.design, self.coefficients), np.linalg.cholesky(self.cov)
        z = mean + self.rng.standard_normal(mean.shape) @ root.mT
        fit = log_likelihood(self.reduced, proportions_at(z))
        self._take(self._accepts(fit - self.fit), z, fit)
        z = self.z + self._steps(self.row_roots, len(z))
        fit = log_likelihood(self.reduced, proportions_at(z))
        lost = np.vecdot((z - self.z) @ np.linalg.inv(self.cov), z + self.z - 2 * mean) / 2
        self._take(self._accepts(fit - self.fit - lost), z, fit)

    def update_law(self) -> None:
        rng, (count, n, d) = self.rng, self.z.shape
        # Along the axes of Σ, the columns of B are independent regressions.
        values, axes = np.linalg.eigh(self.cov)
        information_vector = self.x.T @ (self.z @ axes / values[:, None]).swapaxes(0, 1).reshape(
            n, -1
        )
        information_vector = information_vector.T.reshape(count, d, -1, 1)
        if len(self.design) == 1:  # whose columns share no observation
            precision = (np.diag(self.gram) / values[..., None] + 1 / self.variances[:, None])[
                ..., None
            ]
            drawn = (
                information_vector + precision**0.5 * rng.standard_normal(information_vector.shape)
            ) / precision
        else:
            prior = np.eye(len(self.gram)) / self.variances[:, None, None]
            precision = self.gram / values[..., None, None] + prior
            noise = np.linalg.cholesky(precision) @ rng.standard_normal(information_vector.shape)
            drawn = np.linalg.solve(precision, information_vector + noise)
        self.coefficients = (axes @ drawn[..., 0]).mT

        residuals = self.z - means_of(self.design, self.coefficients)
        scatter = residuals.mT @ residuals + self.size[:, None, None] * np.eye(d)
        # Bartlett's factor of a Wishart matrix.
        lower = np.tril(rng.standard_normal((count, d, d)), -1)
        lower += np.eye(d) * np.sqrt(rng.chisquare(n + d + 2 - np.arange(d), (count, 1, d)))
        root = np.linalg.solve(lower, np.linalg.cholesky(scatter).mT)
        self.cov = root.mT @ root
        rate = 1 + np.einsum("caa->c", np.linalg.inv(self.cov)) / 2
        self.size = rng.gamma(1 + (d + 2) * d / 2, 1 / rate)
        for block, place in zip(self.design, self.places, strict=True):
            if block.is_pooled:
                rate = POOLING[1] + (self.coefficients[:, place] ** 2).sum(axis=(1, 2)) / 2
                precision = rng.gamma(POOLING[0] + block.size * d / 2, 1 / rate)
                self.variances[:, place] = 1 / precision[:, None]

    def _carry(
        self, block: Block, place: slice, step: np.ndarray, odds: np.ndarray | float
    ) -> None:
        """Each column of the block takes its `step`, and its observations go along."""
        now = self.coefficients[:, place]
        z = self.z + step[:, block.columns] * block.values[:, None]
        fit = log_likelihood(self.reduced, proportions_at(z))
        gain = odds + (fit - self.fit) @ (block.columns[:, None] == np.arange(block.size))
        taken = self._accepts(gain - np.vecdot(step, 2 * now + step) / 2 / self.variances[:, place])
        now += step * taken[..., None]
        self._take(taken[:, block.columns], z, fit)

    def step(self, block: Block, place: slice) -> None:
        steps = self._steps(self.column_roots[place], len(self.z))
        self._carry(block, place, steps, 0.0)

    def slide(self, block: Block, place: slice) -> None:
        """A step of a level's centre in the simplex. What no band can tell is straight there."""
        count, n, d = self.z.shape
        sums = (self.x.T @ self.z.swapaxes(0, 1).reshape(n, -1))[place].reshape(-1, count, d)
        now = proportions_at(sums.swapaxes(0, 1) / np.diag(self.gram)[place, None].clip(1))
        moved = now + self._steps(self.slide_roots[place], count)
        is_inside = (moved > 0).all(axis=-1)
        logs = np.log(np.where(is_inside[..., None], moved, now) / now)
        self._carry(block, place, logs @ self.basis, -logs.sum(axis=-1))

    def shear(self) -> None:
        """Σ changes its shape by M = exp(a bᵀ), and so do the observations' distances."""
        (count, _, d), rng = self.z.shape, self.rng
        a, b = (rng.standard_normal((count, 1, d)) @ root.T for root in self.shear_roots)
        log_det = np.vecdot(a, b)
        matrix = np.eye(d) + exprel(log_det)[..., None] * a.mT @ b
        mean, cov = means_of(self.design, self.coefficients), matrix @ self.cov @ matrix.mT
        z = mean + (self.z - mean) @ matrix.mT
        fit = log_likelihood(self.reduced, proportions_at(z))
        traces = np.einsum("caa->c", np.linalg.inv(cov) - np.linalg.inv(self.cov))
        odds = -(d + 2) * log_det[:, 0] - self.size * traces / 2
        taken = self._accepts((fit - self.fit).sum(axis=1) + odds)
        self.cov = np.where(taken[:, None, None], cov, self.cov)
        self._take(taken[:, None], z, fit)

    def stretch(self) -> None:
        """Σ and s grow or shrink, likewise."""
        count, n, _ = self.z.shape
        log_factor = self.rng.standard_normal(count) * n ** -self.rng.uniform(0.15, 0.5, count)
        mean, square = means_of(self.design, self.coefficients), np.exp(2 * log_factor)
        z = mean + (self.z - mean) * np.exp(log_factor)[:, None, None]
        fit = log_likelihood(self.reduced, proportions_at(z))
        taken = self._accepts(
            (fit - self.fit).sum(axis=1) + 2 * log_factor - (square - 1) * self.size
        )
        square = np.where(taken, square, 1)
        self.size, self.cov = self.size * square, self.cov * square[:, None, None]
        self._take(taken[:, None], z, fit)


def sweeps(reduced: Reduced, design: Design, seed: int) -> Iterator[Sweep]:
    """The chains' states without end, after a warm-up. The prior in `reduced` gives the start."""
    chains = _HierarchyChains(reduced, design, seed)
    for count in itertools.count():
        stop_if_abandoned()
        chains.update_rows()
        chains.update_law()
        for block, place in zip(design, chains.places, strict=True):
            chains.step(block, place)
            if (block.values == 1).all():
                chains.slide(block, place)
        chains.shear()
        if count % 2:
            chains.stretch()
        if count >= WARM_UP:
            yield Sweep(chains.z, chains.coefficients, chains.cov)
        elif count % 10 == 9:
            chains.tune()
