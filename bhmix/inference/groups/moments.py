"""A population's mean proportions from the mean of its values, for sources that the bands confuse.

    x̄_g ~ t(p̄_g V, Σ_g / n_g)      p̄_g ~ Dirichlet(a)

Only first and second moments are used. A law of the observations' own proportions would read a
place on a line of equal mixtures from the shape of their scatter, and be sure of it. Here that
place is common to the group, and keeps the stated prior. Each draw has one error of the sources V
for all the groups, which the data do not correct.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bhmix.inference.groups.sampling import Mixing
from bhmix.inference.samplers import hit_and_run
from bhmix.inference.samplers.hit_and_run import SimplexTarget
from bhmix.inference.uncertainty import identification
from bhmix.inference.uncertainty.identification import Identification, LinearMean
from bhmix.models.sources import SourceCurves

_CHAINS, _KEPT, _DRAWS = 125, 16, 1000
_LONGEST = 16  # sweeps between a chain's draws
# A group's covariance is shrunk toward that of all groups, and that toward the noise plus
# proportions that vary by this sd. Each counts as so many observations.
_POOLED_DOF, _GUESSED_DOF, _GUESSED_SD = 5.0, 2.0, 0.1


class MeanLikelihood(NamedTuple):
    """Of one population's mean proportions, whitened."""

    projection: np.ndarray  # (r, band)
    design: np.ndarray  # (r, m)
    y: np.ndarray  # (r,)
    dof: float


def _whitened(linear: LinearMean, curve: np.ndarray, cov: np.ndarray, dof: float) -> MeanLikelihood:
    inverse = np.linalg.inv(np.linalg.cholesky(cov + linear.total_cov))
    projection = inverse @ linear.projection
    return MeanLikelihood(projection, inverse @ linear.design, projection @ curve, dof)


def of_groups(
    sources: SourceCurves,
    weight: np.ndarray,
    curves: np.ndarray,
    shares: np.ndarray,
    groups: np.ndarray,
) -> list[MeanLikelihood]:
    """From `curves` (n, band) at totals of 1 with NaN in gaps, and their rough `shares` (n, m)."""
    # A ratio counts by the amount of its element, which makes the mean that of the mean diet.
    counted = ~np.isnan(curves) * (
        1 if sources.concentration is None else shares @ sources.concentration
    )
    members = [groups == group for group in range(groups.max() + 1)]
    curves, influence, means, sizes = np.nan_to_num(curves), np.zeros(curves.shape), [], []
    for own in members:
        parts = counted[own] / np.maximum(counted[own].sum(axis=0), 1e-300)
        rough = sources.mix(shares[own].mean(axis=0))
        means.append(np.where(parts.any(axis=0), (parts * curves[own]).sum(axis=0), rough))
        influence[own] = own.sum() * parts * (curves[own] - means[-1])
        sizes.append(own.sum())
    found, dof = [], len(groups) - len(members)
    for own, mean, n in zip(members, means, sizes, strict=True):
        is_seen = counted[own].any(axis=0)
        linear = identification.linear_mean(
            sources, weight * np.where(is_seen, 1, 1e-12), shares[own].mean(axis=0), mean
        )
        scores = influence * is_seen @ linear.projection.T
        edges = _GUESSED_SD * (linear.design - linear.design.mean(axis=1, keepdims=True))
        guess = _GUESSED_DOF * (np.eye(len(edges)) + edges @ edges.T)
        pooled = (guess + scores.T @ scores) / (_GUESSED_DOF + dof)
        worth = min(_POOLED_DOF, _GUESSED_DOF + dof - (n - 1))
        cov = (worth * pooled + scores[own].T @ scores[own]) / (worth + n - 1)
        values, axes = np.linalg.eigh(cov)
        cov = axes * np.maximum(values, 1) @ axes.T  # observations vary by their noise at least
        found.append(_whitened(linear, mean, cov / n, worth + n - 1))
    return found


def of_draws(sources: SourceCurves, weight: np.ndarray, draws: np.ndarray) -> MeanLikelihood:
    """What `draws` (draw, m) of a mean say in the directions that the bands tell, and no more."""
    curves = sources.mix(draws)
    mean = curves.mean(axis=0)
    linear = identification.linear_mean(sources, weight, draws.mean(axis=0), mean)
    scores = (curves - mean) @ linear.projection.T
    axes, _, sd = identification.singular_axes(linear.design)
    floor = axes * identification.unseen_shares(sd[: axes.shape[1]]) @ axes.T
    cov = scores.T @ scores / len(scores) + floor + 1e-6 * np.eye(len(floor))
    return _whitened(linear, mean, cov, 1e6)


def _run_chains(
    target: SimplexTarget, rng: np.random.Generator, tick: Callable[[], object]
) -> tuple[np.ndarray, Mixing, int]:
    """(problem, draw, m), how they mixed, and the lines from one draw of a chain to its next."""
    count, _, m = target.design.shape
    p, lines = rng.dirichlet(np.ones(m), (count, _CHAINS)), m
    # From a spike of the prior, a chain finds a narrow likelihood slowly. So the spikes come last.
    p = hit_and_run.advance(target._replace(concentration=np.ones(m)), p, 10 * m, rng)
    while True:
        states = [hit_and_run.advance(target, p, _KEPT * lines // 2, rng)]
        for _ in range(_KEPT):
            tick()
            states.append(p := hit_and_run.advance(target, states[-1], lines, rng))
        draws = np.stack(states[1:], axis=-1).swapaxes(1, 2).reshape(-1, _CHAINS, _KEPT)
        # A part that is nearly always zero has too few other draws to judge.
        mixing = Mixing.of(draws[np.median(draws.max(axis=-1), axis=-1) > 1e-3])
        if mixing.is_enough or lines >= _LONGEST * m:
            kept = np.concatenate(states[:: -_KEPT * _CHAINS // _DRAWS][: _DRAWS // _CHAINS], 1)
            return kept, mixing._replace(ess=min(mixing.ess, _DRAWS)), lines
        lines *= 2


def sample_means(
    sources: SourceCurves,
    identified: Identification,
    likelihoods: list[MeanLikelihood],
    seed: int,
    tick: Callable[[], object],
) -> tuple[np.ndarray, Mixing]:
    """(draw, population, m) with the sources' error."""
    rng = np.random.default_rng([seed, 2])
    projection, design, y, dof = map(np.array, zip(*likelihoods, strict=True))
    target = SimplexTarget(design, y[:, None], dof[:, None], identified.concentration)
    p, mixing, lines = _run_chains(target, rng, tick)
    shifted = np.tile(target.y, (1, _DRAWS, 1))
    for j, sd in enumerate([] if sources.error_sd is None else sources.error_sd):
        error = sd * rng.standard_normal((_DRAWS, len(sd)))
        for own, shares, onto in zip(shifted, p, projection, strict=True):
            weight = sources.relative_concentration(shares)[..., j, :]
            own -= shares[:, [j]] * weight * error @ onto.T
    p = hit_and_run.advance(target._replace(y=shifted), p, _KEPT * lines // 2, rng)
    return p.swapaxes(0, 1), mixing
