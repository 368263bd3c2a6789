"""Draws of each observation's proportions, given the parameters."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from bhmix.compute.backend import Array
from bhmix.compute.devices import (
    MOST_VERTICES,
    map_chunks,
    repays_compiling,
    seed_words,
    split_rows,
)
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import laplace, reparameterisation
from bhmix.inference.posterior.chart import Chart
from bhmix.inference.posterior.laplace import LaplaceApproximation
from bhmix.inference.samplers import add_delete_swap, gibbs
from bhmix.inference.samplers.base import (
    BLOCK,
    ChainState,
    DrawBlock,
    NoWhitening,
    Sampler,
    Whitening,
    start_chains,
)
from bhmix.inference.samplers.random_streams import open_streams
from bhmix.models.reduced import Reduced, load_chunk

_LEAST_EFFICIENCY = 0.1  # effective draws for each draw
_WARM_UP_BLOCKS = 2  # few, since chains start from the mode's Gaussian
_PROPOSALS = 5  # for each draw that is resampled from importance weights
_MOST_IN_NUMPY = 1600  # transitions, past which the compiler pays for itself


class ChainSettings(NamedTuple):
    sampler: Sampler
    chains: int
    draws: int
    seed: int
    # The observations of the whole job, or of the fit if those are more. It decides between NumPy
    # and JAX, so that the blocks of a scene, and any few of its pixels, agree in their rounding.
    size: float = np.inf

    @property
    def least_ess(self) -> float:
        return _LEAST_EFFICIENCY * self.chains * self.draws

    def is_compiled(self, reduced: Reduced, thin: int = 1) -> bool:
        is_too_large = reduced.shape[0] >= MOST_VERTICES and self.sampler.runs_in_numpy
        if gibbs.needs_swaps(reduced) or (is_too_large and not reduced.has_zeros):
            return False
        is_short = (
            not repays_compiling(self.size) and self.chains * self.draws * thin <= _MOST_IN_NUMPY
        )
        return reduced.has_zeros or not (is_short and self.sampler.runs_in_numpy)


ChainOutput = tuple[
    np.ndarray, dict[str, np.ndarray]
]  # proportions (draw, m, n), statistics (draw, n)


def resample(weights: np.ndarray, draws: int, offset: np.ndarray) -> np.ndarray:
    """(draws, n) systematic picks. Repeats stay side by side, where ESS can see them."""
    cumulative = np.cumsum(weights, axis=0)
    marks = np.floor(draws * (cumulative / cumulative[-1]) + offset).astype(int)
    counts = np.diff(marks, axis=0, prepend=0).T
    picks = np.repeat(np.tile(np.arange(len(weights)), len(counts)), counts.ravel())
    return picks.reshape(-1, draws).T


class _KernelSetup(NamedTuple):
    """A kernel, and the posteriors of a chunk in the form that it takes."""

    advance: Callable[..., tuple[ChainState, DrawBlock]]
    target: Chart | reparameterisation.Reparameterisation
    whitening: Whitening | NoWhitening
    d: int


def _set_up(approximation: LaplaceApproximation, sampler: Sampler, is_mapped: bool) -> _KernelSetup:
    if is_mapped and sampler.for_standard_normal:
        return _KernelSetup(
            sampler.for_standard_normal,
            reparameterisation.find(approximation),
            NoWhitening(),
            len(approximation.whitening.mode),
        )
    return _KernelSetup(
        sampler.advance,
        approximation.chart,
        approximation.whitening,
        len(approximation.whitening.mode),
    )


def _blocks(
    setup: _KernelSetup, identifiers: np.ndarray, seed: np.ndarray, warmup: int, count: int
) -> Iterator[tuple[Array, Array, dict[str, Array]]]:
    """Draws, weights and statistics of `count` transitions or more, after `warmup` blocks."""
    advance, target, whitening, d = setup
    state = start_chains(seed, identifiers, d)
    for _ in range(warmup):
        state, _ = advance(target, whitening, state, BLOCK)
    for _ in range(-(-count // BLOCK)):
        state, block = advance(target, whitening, state, 0)
        yield block.u, block.weight, block.stats


def _as_proportions(
    target: Chart | reparameterisation.Reparameterisation, kept: np.ndarray
) -> np.ndarray:
    """In NumPy, which is quick enough for the draws that are kept, and needs no compiling."""
    if isinstance(target, reparameterisation.Reparameterisation):
        return kept
    chart = jax.tree.map(np.asarray, target)
    blocks = np.split(kept.swapaxes(0, 1), range(BLOCK, len(kept), BLOCK), axis=1)
    return np.concatenate([charts.to_proportions(chart, u).swapaxes(0, 1) for u in blocks])


def _run_in_chart(
    setup: _KernelSetup,
    identifiers: np.ndarray,
    settings: ChainSettings,
    seed: np.ndarray,
    thin: int,
    with_stats: bool,
) -> ChainOutput:
    length = settings.draws * thin * (_PROPOSALS if settings.sampler.weighted else 1)
    warmup = 0 if settings.sampler.weighted else _WARM_UP_BLOCKS * min(thin, 4)
    # Reparameterised chains start close to equilibrium, and so do the few draws of one block.
    if isinstance(setup.target, reparameterisation.Reparameterisation) or (
        length == BLOCK and warmup
    ):
        warmup = 1
    blocks, weights, extras = zip(*_blocks(setup, identifiers, seed, warmup, length), strict=True)
    u, names = np.concatenate(blocks), extras[0] if with_stats else ()
    stats = {name: np.concatenate([each[name] for each in extras]) for name in names}
    if not settings.sampler.weighted:
        p = _as_proportions(setup.target, u[:length:thin])
        return p, {name: value[:length:thin] for name, value in stats.items()}

    weight = np.concatenate(weights, dtype=float) + 1e-100
    picks = resample(weight, settings.draws, 0.01 + 0.98 * seed[:, 0] / 2**32)
    stats = {name: np.take_along_axis(value, picks, 0) for name, value in stats.items()}
    effective = weight.sum(axis=0) ** 2 / (weight**2).sum(axis=0)
    stats["importance_ess"] = np.broadcast_to(effective.astype("f4"), picks.shape)
    return _as_proportions(setup.target, np.take_along_axis(u, picks[:, None], 0)), stats


def _locate(reduced: Reduced, rows: np.ndarray, compiled: bool) -> LaplaceApproximation:
    return laplace.from_least_squares(
        charts.tabulate(reduced.shared), load_chunk(reduced, rows), compiled
    )


def _chains(
    reduced: Reduced,
    rows: np.ndarray,
    identifiers: np.ndarray,
    settings: ChainSettings,
    thin: int,
    compiled: bool,
) -> Callable[[np.ndarray, bool], ChainOutput]:
    """Runs the chain (n,) of each of a chunk's `rows`, with sample statistics if asked for."""
    # Thinned chains are for odd posteriors, which no smooth map suits. Short ones cannot repay it.
    is_mapped = thin == 1 and settings.draws > BLOCK
    setup = (
        None
        if reduced.has_zeros
        else _set_up(_locate(reduced, rows, compiled), settings.sampler, is_mapped)
    )

    def run(chain: np.ndarray, with_stats: bool) -> ChainOutput:
        numbers, places = np.unique(chain, return_inverse=True)
        seed = np.array([seed_words(settings.seed, number, thin) for number in numbers])[places]
        if setup is not None:
            return _run_in_chart(setup, identifiers[rows], settings, seed, thin, with_stats)
        if gibbs.needs_swaps(reduced):
            target, streams = (
                gibbs.swap_target(reduced.take(rows)),
                open_streams(seed, identifiers[rows]),
            )
            p = add_delete_swap.run(target, streams, settings.draws, thin)
        else:
            state = gibbs.start(seed, identifiers[rows], reduced.shape[0] + 1)
            tables, chunk = gibbs.tabulate(reduced.shared), load_chunk(reduced, rows)
            p = gibbs.run(tables, chunk, state, settings.draws, thin)
        return p, {"n_present": (p > 0).sum(axis=1, dtype="i2")} if with_stats else {}

    return run


def draw(
    reduced: Reduced, identifiers: np.ndarray, settings: ChainSettings
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Proportions (chain, draw, n, m) and sample statistics (chain, draw, n)."""
    d, n = reduced.shape
    rows = split_rows(n, d + 1, settings.is_compiled(reduced))
    proportions = np.empty((settings.chains, settings.draws, d + 1, rows.size), np.float32)
    stats: dict[str, np.ndarray] = {}

    def work(index: int) -> None:
        run = _chains(reduced, rows[index], identifiers, settings, 1, settings.is_compiled(reduced))
        place = slice(index * rows.shape[1], (index + 1) * rows.shape[1])
        for chain in range(settings.chains):
            proportions[chain, ..., place], extras = run(np.full(rows.shape[1], chain), True)
            for name, value in extras.items():
                empty = np.empty((settings.chains, settings.draws, rows.size), value.dtype)
                stats.setdefault(name, empty)[chain, :, place] = value

    map_chunks(work, len(rows))
    return proportions[..., :n].mT, {name: value[..., :n] for name, value in stats.items()}


def count_pieces(reduced: Reduced, settings: ChainSettings, thin: int) -> int:
    """A much thinned chain is run as pieces side by side, which fills a chunk with few rows.

    Pieces that stay apart show as autocorrelation, and so in the ESS.
    """
    return 1 if reduced.has_zeros or settings.sampler.weighted else max(thin // 2, 1)


def draw_chunk(
    reduced: Reduced,
    rows: np.ndarray,
    size: int,
    identifiers: np.ndarray,
    settings: ChainSettings,
    thin: int,
) -> np.ndarray:
    """(m, row, chain, draw) from a chunk of `size`. If there is room, chains run side by side."""
    own, pieces = len(rows), count_pieces(reduced, settings, thin)
    short = settings._replace(draws=-(-settings.draws // pieces))
    count = settings.chains * pieces
    abreast = count if own * count <= size else pieces
    chain, place = np.divmod(np.arange(size) % (own * abreast), own)
    run = _chains(
        reduced, rows[place], identifiers, short, thin, settings.is_compiled(reduced, thin)
    )
    out = np.empty((reduced.shape[0] + 1, own, count, short.draws), np.float32)
    for first in range(0, count, abreast):
        p, _ = run(first + chain, False)
        p = p[..., : own * abreast].reshape(short.draws, -1, abreast, own)
        out[:, :, first : first + abreast] = p.transpose(1, 3, 2, 0)
    return np.ascontiguousarray(
        out.reshape(len(out), own, settings.chains, -1)[..., : settings.draws]
    )
