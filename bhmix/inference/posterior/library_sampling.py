"""The posterior under a library, by importance sampling over the combinations of its members.

A Gaussian stand-in for the prior gives every combination's evidence by two matrix products. That
proposes a combination and its amounts, and the exact density weighs them. All observations use the
same random numbers, so none depends on its place or its block.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from bhmix.compute.devices import map_chunks
from bhmix.inference.posterior.draws import ChainSettings, resample
from bhmix.inference.posterior.summaries import Summary, describe, likeliest_face
from bhmix.models.bundles import Bundles
from bhmix.models.likelihoods.base import HEAVY_DOF
from bhmix.models.params import Parameters

_AT_ONCE = 64  # observations: with half as many, the threads wait for the GIL
_WIDENED = 1.1  # the proposal, so that its tails cover the posterior's
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_FLATTENED = 0.8  # the proposal's power of the evidence
_OUTSIDE = -60.0  # the log weight of negative amounts, which count only if all are


class CombinationTables(NamedTuple):
    """What all observations share. Scores are whitened, and empty slots hold zeros."""

    bundles: Bundles
    params: Parameters
    dof: float  # of the noise
    homes: np.ndarray  # (slot, combination) the members' classes, and m where there is none
    roots: np.ndarray  # (slot, slot, combination) upper triangular, of the amounts' covariance
    sds: np.ndarray  # (slot, combination) of the amounts
    log_roots: np.ndarray  # (combination,) their log determinants
    log_unit: np.ndarray  # (combination,) of the noise's density
    log_prior: np.ndarray  # (combination,) with the density on its face
    log_rough: np.ndarray  # (combination,) the terms of the evidence that no observation changes
    rows: list[np.ndarray]  # for each size (1 + 2 size, k + 2, combination); see `_proposal`


class MemberDraws(NamedTuple):
    """Each (n, draw, ...), and of equal weight."""

    which: np.ndarray
    amounts: np.ndarray  # (..., slot)
    proportions: np.ndarray  # (..., m)
    log_brightness: np.ndarray
    log_likelihood: np.ndarray
    square: np.ndarray  # of the noise, in its own units
    ess: np.ndarray  # (n,)
    log_marginal: np.ndarray  # (n,)


def _normal_prior(bundles: Bundles, params: Parameters, size: Any) -> tuple[Any, Any]:
    """The variances of a Gaussian law of the amounts: across their sum, and along it."""
    gains, shade = (bundles.gain_sd / size) ** 2, (params.brightness_sd or 0) ** 2
    square = float(bundles.brightness) ** 2
    return square * (1.5 / (size * (size + 1)) + gains), square * (1.5 * shade / size + gains)


def tabulate(bundles: Bundles, params: Parameters, dof: float = HEAVY_DOF) -> CombinationTables:
    members, log_det = params.noise.whiten(np.pad(bundles.members, ((0, 1), (0, 0))))
    k, sizes, variances = members.shape[1], bundles.sizes, bundles.variances
    picked, b0 = members[bundles.combinations], float(bundles.brightness)
    gram = picked @ picked.mT
    roots, log_roots, log_rough, rows = np.zeros_like(gram), np.zeros(len(gram)), 0 * variances, []
    for s in np.unique(sizes):
        at = sizes == s
        e, variance, same = picked[at, :s], variances[at, None, None], np.ones((s, s)) / s
        across, along = _normal_prior(bundles, params, s)
        prior = across * (np.eye(s) - same) + along * same
        root = np.linalg.inv(
            np.linalg.cholesky(gram[at, :s, :s] / variance + np.linalg.inv(prior))
        ).mT
        centre, axes = b0 * e.mean(axis=1)[..., None], root.mT @ e / variance
        # Affine maps of (x, 1, |x|²): the distance from the centre, the part of it that the
        # amounts explain, and those amounts.
        distance = np.concatenate([-2 * centre.mT, centre.mT @ centre, variance**0], -1) / variance
        explained = np.concatenate([axes, -axes @ centre, 0 * axes[..., :1]], axis=-1)
        amounts = root @ explained + b0 / s * np.eye(k + 2)[k]
        amounts /= np.linalg.norm(root, axis=-1, keepdims=True)
        rows.append(
            np.concatenate([distance, explained, amounts], axis=1).transpose(1, 2, 0).copy()
        )
        roots[at, :s, :s], log_roots[at] = root, np.log(np.diagonal(root, 0, 1, 2)).sum(axis=1)
        log_rough[at] = log_roots[at] - 0.5 * np.linalg.slogdet(prior)[1]
    unit = gammaln((dof + k) / 2) - gammaln(dof / 2)
    unit -= 0.5 * (k * np.log(dof * np.pi * variances) + log_det)
    log_chances = np.log(bundles.prior_chances(params))
    return CombinationTables(
        bundles,
        params,
        dof,
        np.append(bundles.classes, params.vertices.shape[1])[bundles.combinations.T],
        roots.transpose(1, 2, 0).astype("f4", order="C"),
        np.linalg.norm(roots, axis=-1).T.astype("f4", order="C"),
        log_roots,
        unit,
        log_chances + gammaln(sizes),
        log_chances + unit + log_rough,
        rows,
    )


def _proposal(table: CombinationTables, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(n, combination) the proposal's chances and the noise's scale; the amounts over their sd."""
    lifted, k = np.column_stack([x, np.ones(len(x)), np.vecdot(x, x)]), x.shape[1]
    scales, inside = np.empty((2, len(x), len(table.log_unit)), "f4")
    centres, first = np.zeros((len(table.sds), *scales.shape), "f4"), 0
    for rows in table.rows:
        mapped, s, at = lifted @ rows, len(rows) // 2, slice(first, first := first + rows.shape[2])
        explained = mapped[1 : s + 1]
        scales[:, at] = mapped[0] - np.einsum("snc,snc->nc", explained, explained)
        centres[:s, :, at] = mapped[s + 1 :]
        inside[:, at] = centres[:s, :, at].min(axis=0)
    scales = np.sqrt((np.maximum(scales, 0) + np.float32(table.dof)) / np.float32(table.dof + k))
    logs = (table.log_rough - table.log_rough.max()).astype("f4") - np.float32(
        table.dof + k
    ) * np.log(scales)
    logs = np.float32(_FLATTENED) * (logs - logs.max(axis=1, keepdims=True))
    outside = np.exp(np.clip(np.float32(-1.7) * inside / scales, -30, 30))
    chances = np.exp(np.maximum(logs, -50)) / (1 + outside)
    return chances / chances.sum(axis=1, keepdims=True), scales, centres


def _pick(chances: np.ndarray, marks: np.ndarray) -> np.ndarray:
    totals = np.cumsum(chances, axis=1, dtype=float)
    return np.array([np.searchsorted(row, marks * row[-1]) for row in totals])


def draw(table: CombinationTables, scores: np.ndarray, count: int, seed: int) -> MemberDraws:
    """For a few observations at a time. Arrays are (slot, n, draw)."""
    bundles, params, rng = table.bundles, table.params, np.random.default_rng(seed)
    x, slots, tau = params.noise.whiten(scores)[0], len(table.sds), params.brightness_sd or 0
    (n, k), m, b0 = x.shape, params.vertices.shape[1], float(bundles.brightness)
    normal, log_gains = rng.standard_normal((2, slots, 1, count), "f4")
    log_gains *= float(bundles.gain_sd)
    chances, scales, centres = _proposal(table, x)
    which = _pick(chances, (np.arange(count) + rng.random()) / count)
    at = which + np.arange(n)[:, None] * chances.shape[1]
    sizes, scale = bundles.sizes.astype("f4")[which], scales.take(at)
    used, width = np.arange(slots)[:, None, None] < sizes, _WIDENED * scale
    amounts = centres.reshape(slots, -1).take(at, 1) * table.sds.take(which, 1)
    for j in range(slots):
        amounts[: j + 1] += table.roots[: j + 1, j].take(which, 1) * (width * normal[j])
    drawn = (used * normal**2).sum(axis=0)
    log_proposal = np.log(chances.take(at)) - table.log_roots[which]
    log_proposal -= sizes * np.log(width * _ROOT_TWO_PI) + 0.5 * drawn

    # The proposal's exponent is the misfit plus the stand-in's, so the misfit needs no spectra.
    (across, along), summed = _normal_prior(bundles, params, sizes), amounts.sum(axis=0)
    apart = ((amounts**2).sum(axis=0) - summed**2 / sizes) / across + (
        summed - b0
    ) ** 2 / sizes / along
    square = np.maximum((table.dof + k) * scale**2 - table.dof + width**2 * drawn - apart, 0)
    likelihood = table.log_unit[which] - 0.5 * (table.dof + k) * np.log1p(square / table.dof)
    logs = table.log_prior[which] + likelihood - log_proposal + _OUTSIDE * (amounts.min(axis=0) < 0)
    amounts = np.maximum(amounts, 1e-9) * used
    parts = amounts * np.exp(-log_gains)
    log_brightness = np.log(total := parts.sum(axis=0))
    # The brightness's own law, and the Jacobian from it and the proportions to the amounts.
    logs -= 0.5 * ((log_brightness - math.log(b0)) / tau) ** 2 + math.log(tau * _ROOT_TWO_PI)
    logs -= sizes * log_brightness + (used * log_gains).sum(axis=0)

    weights = np.exp(logs - (top := logs.max(axis=1, keepdims=True))) + 1e-100
    kept = resample(weights.T, count, np.full(n, 0.5)).T + np.arange(n)[:, None] * count
    which, p = which.take(kept), np.zeros((m + 1, n * count), "f4")
    homes, parts = table.homes.take(which.ravel(), 1), (parts / total).reshape(slots, -1)
    p[homes, np.arange(n * count)] = parts.take(kept.ravel(), 1)
    return MemberDraws(
        which,
        np.moveaxis(amounts.reshape(slots, -1).take(kept, 1), 0, -1),
        bundles.shaded(np.moveaxis(p[:m].reshape(m, n, count), 0, -1), total.take(kept)),
        log_brightness.take(kept),
        likelihood.take(kept),
        square.take(kept),
        weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1),
        top[:, 0] + np.log(weights.mean(axis=1)),
    )


def _parts(scores: np.ndarray, size: int = 32) -> list[np.ndarray]:
    return np.array_split(scores, -(-len(scores) // size))


def draw_all(table: CombinationTables, scores: np.ndarray, count: int, seed: int) -> MemberDraws:
    parts = _parts(scores)
    found = map_chunks(lambda index: draw(table, parts[index], count, seed), len(parts))
    return MemberDraws._make(map(np.concatenate, zip(*found, strict=True)))


def log_marginal(
    table: CombinationTables, scores: np.ndarray, count: int, seed: int
) -> tuple[np.ndarray, ...]:
    """(n,) log p(c) and its Monte Carlo variance. Each part of the rows has its own numbers."""
    parts = _parts(scores)
    found = map_chunks(lambda i: draw(table, parts[i], count, seed + i)[-2:], len(parts))
    ess, values = np.concatenate(found, axis=1)
    return values, np.maximum(1 / ess - 1 / count, 0)


def summarise(
    table: CombinationTables, scores: np.ndarray, settings: ChainSettings, level: float
) -> tuple[Summary, np.ndarray]:
    """With the mean of the fitted scores. Observations with few effective draws get more."""

    def attempt(rows: np.ndarray, draws: int) -> list[np.ndarray]:
        found = draw(table, rows, draws, settings.seed)
        some = slice(None, None, max(draws // 16, 1))
        fitted = table.bundles.mixtures(found.which[:, some], found.amounts[:, some]).mean(axis=1)
        p = np.ascontiguousarray(np.moveaxis(found.proportions, -1, 0))
        return [
            *describe(p, level),
            (p > 0).mean(axis=-1).T,
            found.ess,
            fitted,
            np.exp(found.log_brightness).mean(axis=1),
        ]

    def attempt_all(rows: np.ndarray, longer: int) -> list[np.ndarray]:
        parts = _parts(rows, _AT_ONCE // longer)
        found = map_chunks(lambda index: attempt(parts[index], longer * count), len(parts))
        return list(map(np.concatenate, zip(*found, strict=True)))

    count = settings.chains * settings.draws
    mean, sd, lower, upper, presence, ess, fitted, brightness = fields = attempt_all(scores, 1)
    for longer in (4, 16):
        if (poor := ess < settings.least_ess).any():
            for field, better in zip(fields, attempt_all(scores[poor], longer), strict=True):
                field[poor] = better
    mode, rhat = likeliest_face(mean, presence), np.full(len(ess), np.nan)
    return Summary(
        mean, mode, sd, lower, upper, ess, rhat, {"presence": presence, "brightness": brightness}
    ), fitted
