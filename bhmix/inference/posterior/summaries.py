"""The maps' summaries of each posterior: in closed form, by quasi-Monte Carlo, or from chains."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.devices import cpu_chunk, map_chunks, split_rows
from bhmix.compute.threads import cores
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import laplace, normal_summary
from bhmix.inference.posterior.convergence import rhat_and_ess
from bhmix.inference.posterior.cubature import quasi_monte_carlo
from bhmix.inference.posterior.cubature.quasi_monte_carlo import LatticeSummary
from bhmix.inference.posterior.draws import ChainSettings, count_pieces, draw_chunk
from bhmix.inference.samplers import SAMPLERS
from bhmix.inference.samplers.base import Sampler
from bhmix.models.priors import Clusters
from bhmix.models.reduced import Reduced, load_chunk

RHAT_LIMIT = 1.05  # the customary limit for short chains
_FEW_DRAWS = 512  # in all chains, for which a lattice may stand in
_THINNING = (1, 4, 16)  # of each attempt at the observations that mix badly
_LAST_RESORT = SAMPLERS["importance"]  # which sees a second mode that chains seldom reach
_MOST_STEP_BY_STEP = 2**17  # observations of a job, past which one more program pays
_RARE = 0.1  # the presence under which a part has too few draws for R-hat and ESS


class Summary(NamedTuple):
    proportion: np.ndarray  # (n, m)
    mode: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    ess: np.ndarray  # (n,) the least over the vertices
    rhat: np.ndarray  # (n,) the greatest
    more: dict[str, np.ndarray]  # the prior's own fields


def describe(draws: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """Mean, sd and the central interval (n, m) of `draws` (m, n, ...), which get sorted."""
    flat = draws.reshape(*draws.shape[:2], -1)
    flat.sort(axis=-1)
    bounds = []
    for probability in ((1 - level) / 2, (1 + level) / 2):
        # At these positions the interval covers a further draw with the stated probability.
        position = np.clip(probability * (flat.shape[-1] + 1) - 1, 0, flat.shape[-1] - 1.000001)
        below, share = int(position), np.float32(position % 1)
        bounds.append((flat[..., below] + share * (flat[..., below + 1] - flat[..., below])).T)
    return flat.mean(axis=-1).T, flat.std(axis=-1, ddof=1).T, *bounds


def likeliest_face(mean: np.ndarray, presence: np.ndarray) -> np.ndarray:
    """(n, m) the means of the parts that are likelier present than absent, closed."""
    kept = mean * (presence >= np.minimum(presence.max(axis=1, keepdims=True), 0.5))
    return kept / kept.sum(axis=1, keepdims=True)


def mixes_badly(rhat: np.ndarray, ess: np.ndarray, settings: ChainSettings) -> np.ndarray:
    return (rhat > RHAT_LIMIT) | (ess < settings.least_ess)


def _suits_a_lattice(settings: ChainSettings) -> bool:
    """Other samplers, and many draws, are asked for on purpose."""
    return settings.sampler is SAMPLERS["hmc"] and settings.chains * settings.draws <= _FEW_DRAWS


def _from_lattice(
    reduced: Reduced, summary: Summary, settings: ChainSettings, level: float
) -> np.ndarray:
    """Fills in the modes, and what needs no chains. Returns the rows that do need them."""
    tables, compiled = charts.tabulate(reduced.shared), settings.is_compiled(reduced)
    prior, everything = reduced.shared.prior, np.arange(len(summary.rhat))
    outputs = summary.proportion, *summary[2:7]
    # Clusters can give a posterior several modes, and under each of them alone it has one.
    parts, odds = [tables], [1.0]
    if isinstance(prior, Clusters):
        parts = [charts.tabulate(reduced.shared._replace(prior=one)) for one in prior.each]
        odds = list(prior.weights)

    def attempt(
        pending: np.ndarray,
        method: Callable[[list[laplace.LaplaceApproximation]], LatticeSummary] | None,
    ) -> np.ndarray:
        """Gives the rows that it left."""
        if not len(pending):
            return pending
        rows = pending[split_rows(len(pending), reduced.shape[0] + 1, compiled)]

        def work(index: int) -> np.ndarray:
            chunk = load_chunk(reduced, rows[index])
            located = [laplace.from_least_squares(part, chunk, compiled) for part in parts]
            own = rows[index][: len(pending) - index * rows.shape[1]]  # less what fills the chunk
            left, approximation = own, located[0]
            if method is not None:
                found = method(located)
                for output, value in zip(outputs, found, strict=False):
                    output[own] = value.T[: len(own)]
                left = own[~found.is_done[: len(own)]]
                if isinstance(prior, Clusters):
                    likeliest = np.nan_to_num(found.chances).argmax(axis=0)
                    modes = np.array([each.mode for each in located])
                    approximation = approximation._replace(
                        mode=modes[likeliest, :, np.arange(len(likeliest))].T
                    )
                    for name, value in prior.labels(found.chances).items():
                        summary.more[name][own] = value[: len(own)]
            summary.mode[own] = np.asarray(laplace.mode_in_z(tables, chunk, approximation)).T[
                : len(own)
            ]
            return left

        return np.concatenate(map_chunks(work, len(rows)))

    if not _suits_a_lattice(settings):
        return attempt(everything, None)
    is_clear = normal_summary.is_clear_of_faces(tables, load_chunk(reduced, everything))
    is_clear &= not isinstance(prior, Clusters)
    pending = attempt(
        everything[is_clear], lambda located: normal_summary.summarise(located[0], level)
    )
    on_lattice = functools.partial(
        quasi_monte_carlo.summarise, level=level, seed=settings.seed, odds=odds
    )
    pending = np.append(pending, everything[~is_clear])
    first_pass, left = functools.partial(on_lattice, last=False), pending[:0]
    if compiled and len(parts) == 1 and _MOST_STEP_BY_STEP < settings.size < np.inf:
        # One program is the faster, unless most posteriors go on to the fine lattice.
        at_once = functools.partial(
            quasi_monte_carlo.summarise_at_once, level=level, seed=settings.seed
        )
        trial, pending = np.split(pending, [cpu_chunk(reduced.shape[0] + 1) * cores()])
        left = attempt(trial, at_once)
        first_pass = (
            at_once if len(left) < quasi_monte_carlo.WORTH_A_CHUNK * len(trial) else first_pass
        )
    attempt(np.append(left, attempt(pending, first_pass)), on_lattice)
    is_whole = np.isfinite(summary.lower + summary.upper).all(axis=1)
    return np.flatnonzero(
        ~(is_whole & (summary.ess >= quasi_monte_carlo.LEAST_ESS) & (summary.rhat <= RHAT_LIMIT))
    )


def _from_draws(
    summary: Summary, rows: np.ndarray, draws: np.ndarray, reduced: Reduced, level: float
) -> None:
    """Fills in `rows` from their `draws` (m, row, chain, draw)."""
    # In slices, so that each stays in the cache over all its lags.
    slices = (draws[:, first : first + 64] for first in range(0, len(rows), 64))
    rhat, ess = np.concatenate([rhat_and_ess(part) for part in slices], axis=-1)
    for name, value in reduced.shared.prior.describe(draws.reshape(*draws.shape[:2], -1)).items():
        summary.more[name][rows] = value
    outputs = summary.proportion, summary.sd, summary.lower, summary.upper
    for output, value in zip(outputs, describe(draws, level), strict=True):
        output[rows] = value
    # A part can round to a constant. If all do, the chain is stuck, unless it can be pure.
    still = (1, draws[0, 0].size) if reduced.has_zeros else (np.inf, 0)
    if reduced.has_zeros:
        presence = summary.more["presence"][rows]
        rhat, ess = np.where(presence.T < _RARE, np.nan, [rhat, ess])
        summary.mode[rows] = likeliest_face(summary.proportion[rows], presence)
    summary.rhat[rows] = np.nan_to_num(np.fmax.reduce(rhat), nan=still[0], posinf=np.inf)
    summary.ess[rows] = np.nan_to_num(np.fmin.reduce(ess), nan=still[1])


def summarise(
    reduced: Reduced, identifiers: np.ndarray, settings: ChainSettings, level: float
) -> Summary:
    """Summaries of every posterior: from a lattice, or else from ever longer chains."""
    (d, n), fields = reduced.shape, reduced.shared.prior.fields
    more = {name: np.empty((n, d + 1)[: 1 + wide], "f4") for name, wide in fields.items()}
    summary = Summary._make([*(np.empty(s, "f4") for s in [(n, d + 1)] * 5 + [n] * 2), more])

    def attempt(pending: np.ndarray, sampler: Sampler, thin: int, into: Summary) -> np.ndarray:
        """Gives the rows that still mix badly."""
        used = settings._replace(sampler=sampler)
        runs = settings.chains * count_pieces(reduced, used, thin)
        size = split_rows(len(pending) * runs, d + 1, used.is_compiled(reduced, thin)).shape[1]
        each = max(size // runs, 1)  # which leaves room for chains to run side by side

        def work(index: int) -> None:
            rows = pending[index * each : (index + 1) * each]
            draws = draw_chunk(reduced, rows, size, identifiers, used, thin)
            _from_draws(into, rows, draws, reduced, level)

        map_chunks(work, -(-len(pending) // each))
        return pending[mixes_badly(into.rhat[pending], into.ess[pending], settings)]

    pending = (
        np.arange(n) if reduced.has_zeros else _from_lattice(reduced, summary, settings, level)
    )
    # What a lattice leaves is hard and rare, so it gets long chains at once, if those are cheap.
    is_hard = _suits_a_lattice(settings) and settings.is_compiled(reduced) and not reduced.has_zeros
    for thin in _THINNING[1:] if is_hard else _THINNING:
        if len(pending):
            pending = attempt(pending, settings.sampler, thin, summary)
    if len(pending) and _LAST_RESORT and not (reduced.has_zeros or settings.sampler.weighted):
        trial = jax.tree.map(np.copy, summary)
        mended = np.setdiff1d(pending, attempt(pending, _LAST_RESORT, 2, trial))
        for field, better in zip(*map(jax.tree.leaves, (summary, trial)), strict=True):
            field[mended] = better[mended]
    return summary
