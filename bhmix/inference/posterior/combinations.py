"""The posterior under a library, by importance sampling over the combinations of its members.

A Gaussian stand-in for the prior gives every combination's evidence by two matrix products. That
proposes a combination and its amounts, and the exact density weighs them. All observations use the
same random numbers, so none depends on its place or its block.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from bhmix.inference.posterior.chunks import map_chunks
from bhmix.inference.posterior.summaries import Plan, Summary, describe, likeliest_face, resample
from bhmix.models.bundles import DOF, Bundles
from bhmix.models.params import Parameters

_AT_ONCE = 32  # observations, whose arrays then stay in the cache
_WIDENED = 1.1
_FLATTENED = 0.8  # the proposal's power of the evidence
_OUTSIDE = -60.0  # the log weight of negative amounts, which count only if all are


class Table(NamedTuple):
    """What all observations share. Scores are whitened, and empty slots hold zeros."""

    bundles: Bundles
    params: Parameters
    members: np.ndarray  # (member + 1, k)
    gram: np.ndarray  # (combination, slot, slot)
    roots: np.ndarray  # likewise, of the amounts' covariance
    log_roots: np.ndarray  # (combination,) their log determinants
    log_exact: np.ndarray  # (combination,) the terms of the density that no amount changes
    log_rough: np.ndarray  # (combination,) those of the evidence
    rows: list[np.ndarray]  # for each size (1 + 2 size, k + 2, combination); see `_rough`


class Draws(NamedTuple):
    """Each (n, draw, ...), and of equal weight."""

    which: np.ndarray
    amounts: np.ndarray  # (..., slot)
    proportions: np.ndarray  # (..., m)
    log_brightness: np.ndarray
    log_likelihood: np.ndarray
    square: np.ndarray  # of the noise, in its own units
    ess: np.ndarray  # (n,)
    log_marginal: np.ndarray  # (n,)


def tabulate(bundles: Bundles, params: Parameters) -> Table:
    members, log_det = params.noise.whiten(np.pad(bundles.members, ((0, 1), (0, 0))))
    k, sizes, variances = members.shape[1], bundles.sizes, bundles.variances
    picked, b0 = members[bundles.combinations], float(bundles.brightness)
    gram = picked @ picked.mT
    roots, log_roots, log_rough, rows = np.zeros_like(gram), np.zeros(len(gram)), 0 * variances, []
    for s in np.unique(sizes):
        at = sizes == s
        e, variance, same = picked[at, :s], variances[at, None, None], np.ones((s, s)) / s
        spread = 1.5 * (np.eye(s) - same) / (s * (s + 1)) + (bundles.gain_sd / s) ** 2 * np.eye(s)
        prior = b0**2 * (spread + 1.5 * (params.brightness_sd or 0) ** 2 * same / s)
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
    shared = np.log(bundles.prior_chances(params)) - 0.5 * k * np.log(variances)
    unit = gammaln((DOF + k) / 2) - gammaln(DOF / 2) - 0.5 * (k * np.log(DOF * np.pi) + log_det)
    exact = shared + gammaln(sizes) + unit
    return Table(bundles, params, members, gram, roots, log_roots, exact, shared + log_rough, rows)


def _rough(table: Table, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(n, combination) the proposal's chances and the noise's scale; the amounts over their sd."""
    lifted, k = np.column_stack([x, np.ones(len(x)), np.vecdot(x, x)]), x.shape[1]
    scales, inside = np.empty((2, len(x), len(table.gram)), "f4")
    centres, first = np.zeros((table.gram.shape[1], *scales.shape), "f4"), 0
    for rows in table.rows:
        mapped, s, at = lifted @ rows, len(rows) // 2, slice(first, first := first + rows.shape[2])
        explained = mapped[1 : s + 1]
        scales[:, at] = mapped[0] - np.einsum("snc,snc->nc", explained, explained)
        centres[:s, :, at] = mapped[s + 1 :]
        inside[:, at] = centres[:s, :, at].min(axis=0)
    scales = np.sqrt((np.maximum(scales, 0) + np.float32(DOF)) / np.float32(DOF + k))
    logs = table.log_rough.astype("f4") - np.float32(DOF + k) * np.log(scales)
    logs = np.float32(_FLATTENED) * (logs - logs.max(axis=1, keepdims=True))
    outside = np.exp(np.clip(np.float32(-1.7) * inside / scales, -30, 30))
    chances = np.exp(np.maximum(logs, -50)) / (1 + outside)
    return chances / chances.sum(axis=1, keepdims=True), scales, centres


def _pick(chances: np.ndarray, marks: np.ndarray) -> np.ndarray:
    totals = np.cumsum(chances, axis=1, dtype=float)
    return np.array([np.searchsorted(row, marks * row[-1]) for row in totals])


def draw(table: Table, scores: np.ndarray, count: int, seed: int) -> Draws:
    """For a few observations at a time."""
    bundles, params, rng = table.bundles, table.params, np.random.default_rng(seed)
    x, slots, tau = params.noise.whiten(scores)[0], table.gram.shape[1], params.brightness_sd or 0
    normal, log_gains = rng.standard_normal((2, count, slots)) * [[[1]], [[bundles.gain_sd]]]
    chances, scales, centres = _rough(table, x)
    which, row = (
        _pick(chances, (np.arange(count) + rng.random()) / count),
        np.arange(len(x))[:, None],
    )
    members, roots, sizes = bundles.combinations[which], table.roots[which], bundles.sizes[which]
    used, width = members >= 0, _WIDENED * scales[row, which]
    sds = np.sqrt(np.einsum("ndab,ndab->nda", roots, roots))
    amounts = np.moveaxis(centres[:, row, which], 0, -1) * sds
    amounts += width[..., None] * np.einsum("ndab,db->nda", roots, normal)
    log_proposal = np.log(chances[row, which]) - table.log_roots[which]
    log_proposal -= sizes * np.log(width * np.sqrt(2 * np.pi)) + 0.5 * np.vecdot(used, normal**2)

    is_outside, amounts = (amounts < 0).any(axis=-1), np.maximum(amounts, 1e-9) * used
    pulls = np.einsum("ndab,ndb->nda", table.gram[which], amounts)
    pulls -= 2 * (x @ table.members.T)[row[..., None], members]
    square = np.maximum(np.vecdot(x, x)[:, None] + np.vecdot(pulls, amounts), 0)
    square /= bundles.variances[which]
    parts = amounts * np.exp(-log_gains)
    log_brightness = np.log(total := parts.sum(axis=-1))
    misfit = -0.5 * (DOF + x.shape[1]) * np.log1p(square / DOF)
    logs = table.log_exact[which] + misfit - log_proposal + _OUTSIDE * is_outside
    # The brightness's own law, and the Jacobian from it and the proportions to the amounts.
    logs -= 0.5 * ((log_brightness - np.log(bundles.brightness)) / tau) ** 2
    logs -= np.log(tau * np.sqrt(2 * np.pi)) + sizes * log_brightness + np.vecdot(used, log_gains)

    weights = np.exp(logs - (top := logs.max(axis=1, keepdims=True))) + 1e-100
    kept = row, resample(weights.T, count, np.full(len(x), 0.5)).T
    p = np.zeros((len(x), count, params.vertices.shape[1] + 1), "f4")
    homes = np.append(bundles.classes, -1)[members[kept]]
    np.put_along_axis(p, homes, parts[kept] / total[kept][..., None], -1)
    log_unit = table.log_exact - gammaln(bundles.sizes) - np.log(bundles.prior_chances(params))
    return Draws(
        which[kept],
        amounts[kept],
        p[..., :-1],
        log_brightness[kept],
        (log_unit[which] + misfit)[kept],
        square[kept],
        weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1),
        top[:, 0] + np.log(weights.mean(axis=1)),
    )


def _parts(scores: np.ndarray) -> list[np.ndarray]:
    return np.array_split(scores, -(-len(scores) // _AT_ONCE))


def draw_all(table: Table, scores: np.ndarray, count: int, seed: int) -> Draws:
    parts = _parts(scores)
    found = map_chunks(lambda index: draw(table, parts[index], count, seed), len(parts))
    return Draws._make(map(np.concatenate, zip(*found, strict=True)))


def log_marginal(table: Table, scores: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, ...]:
    """(n,) log p(c) and its Monte Carlo variance. Each part of the rows has its own numbers."""
    parts = _parts(scores)
    found = map_chunks(lambda i: draw(table, parts[i], count, seed + i)[-2:], len(parts))
    ess, values = np.concatenate(found, axis=1)
    return values, np.maximum(1 / ess - 1 / count, 0)


def summarise(
    table: Table, scores: np.ndarray, plan: Plan, level: float
) -> tuple[Summary, np.ndarray]:
    """With the mean of the fitted scores. Observations with few effective draws get more."""

    def attempt(rows: np.ndarray, draws: int) -> list[np.ndarray]:
        found = draw(table, rows, draws, plan.seed)
        some = slice(None, None, max(draws // 32, 1))
        fitted = table.bundles.mixtures(found.which[:, some], found.amounts[:, some]).mean(axis=1)
        p = np.ascontiguousarray(np.moveaxis(found.proportions, -1, 0))
        return [*describe(p, level), (p > 0).mean(axis=-1).T, found.ess, fitted]

    def work(index: int) -> list[np.ndarray]:
        fields = attempt(parts[index], count)
        for longer in (4, 16):
            if (poor := fields[5] < plan.least_ess).any():
                for field, better in zip(
                    fields, attempt(parts[index][poor], longer * count), strict=True
                ):
                    field[poor] = better
        return fields

    parts, count = _parts(scores), plan.chains * plan.draws
    mean, sd, lower, upper, presence, ess, fitted = map(
        np.concatenate, zip(*map_chunks(work, len(parts)), strict=True)
    )
    mode, rhat = likeliest_face(mean, presence), np.full(len(ess), np.nan)
    return Summary(mean, mode, sd, lower, upper, ess, rhat, {"presence": presence}), fitted
