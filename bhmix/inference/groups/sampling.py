"""Draws of a population's law and its proportions, by whichever sampler is quicker.

The sweeps of `hierarchy` need no compiling, and usually mix within seconds. Where their effective
draws come too slowly for that, NUTS takes over from their state, on the NumPyro model.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from bhmix.inference.groups import hierarchy
from bhmix.inference.groups.hierarchy import WARM_UP, Sweep
from bhmix.inference.posterior.convergence import rhat_and_ess
from bhmix.inference.posterior.summaries import RHAT_LIMIT
from bhmix.inference.samplers.numpyro_nuts import DIVERGING_LIMIT, Sites, run_nuts
from bhmix.models.effects import Design
from bhmix.models.encoder import EncodedRows
from bhmix.models.reduced import Reduced
from bhmix.models.specification import Specification, UnknownPopulation, Unknowns

_LEAST_ESS, _KEPT = 200, 1000
_MOST_SWEEPS = 2400  # which take about as long as NUTS does, with its compiling
_MOST_FOR_NUTS = 20_000  # values: it visits each at every step, and a sweep does not

# From states, with chains or draws on their first axis, to what is kept of each.
Keep = Callable[[Sweep], tuple[np.ndarray, ...]]


class Specified(Protocol):
    """What NUTS needs of a fitted model."""

    def specification(self, rows: EncodedRows) -> Specification: ...

    def latent_start(self, rows: EncodedRows) -> Sites: ...


class Mixing(NamedTuple):
    """The worst over the quantities of interest."""

    rhat: float = 1.0
    ess: float = np.inf
    diverging: float = 0.0  # the share of the transitions, under NUTS

    @classmethod
    def of(cls, draws: np.ndarray) -> "Mixing":
        """Of `draws` (quantity, chain, draw)."""
        rhat, ess = rhat_and_ess(draws)
        return cls(float(np.nanmax(rhat, initial=1)), float(np.nanmin(ess, initial=np.inf)))

    @property
    def is_enough(self) -> bool:
        return self.rhat <= RHAT_LIMIT and self.ess >= _LEAST_ESS

    @property
    def warnings(self) -> list[str]:
        if self.diverging > DIVERGING_LIMIT:
            return [
                f"{self.diverging:.1%} of the population's transitions diverged, "
                "so their intervals may be too narrow. Merge vertices that are alike, or add bands."
            ]
        if self.rhat <= 2 * RHAT_LIMIT - 1 and self.ess >= _LEAST_ESS / 4:
            return []
        return [
            f"The population's proportions still mix badly (R-hat {self.rhat:.2f}, {self.ess:.0f} "
            "effective draws). The data hardly tell some vertices apart: merge them, or add bands."
        ]


def by_sweeps(
    states: Iterator[Sweep], keep: Keep, tick: Callable[[], object], may_give_up: bool = False
) -> tuple[list[np.ndarray], Mixing]:
    """Draws (draw, ...) of each of the things to `keep`, once the first of them has mixed."""
    kept: list[tuple[np.ndarray, ...]] = []
    while True:
        for state in itertools.islice(states, max(len(kept) // 2, WARM_UP)):
            tick()
            kept.append(keep(state))
        # A slow chain is still leaving its start, so the first part of a long run goes too.
        used = kept[max(len(kept) - WARM_UP, 0) // 5 :]
        mixing = Mixing.of(np.array([each[0] for each in used]).T)
        is_hopeless = mixing.ess * _MOST_SWEEPS < _LEAST_ESS * len(kept)
        if mixing.is_enough or len(kept) >= _MOST_SWEEPS or (may_give_up and is_hopeless):
            break
    used = used[:: max(len(used) * len(used[0][0]) // _KEPT, 1)]
    found = [np.concatenate(each) for each in zip(*used, strict=True)]
    return found, mixing._replace(ess=min(mixing.ess, len(found[0])))


def by_nuts(
    model: Specified,
    rows: EncodedRows,
    design: Design,
    start: Sweep,
    keep: Keep,
    seed: int,
    tick: Callable[[], object],
) -> tuple[list[np.ndarray], Mixing]:
    """The same, from two of the chains in `start`. It is non-centred, for weak data."""
    from bhmix.models.hyperpriors import population_at
    from bhmix.models.joint import unmixing_model

    def kept_of(sites: Sites) -> tuple[list[np.ndarray], Mixing]:
        chains = zip(sites["z"], sites["coefficients"], sites["ilr_cov"], strict=True)
        each = list(zip(*(keep(Sweep(*chain)) for chain in chains), strict=True))
        return list(map(np.concatenate, each)), Mixing.of(np.moveaxis(np.stack(each[0]), -1, 0))

    population, latent = UnknownPopulation(design, is_centred=False), model.latent_start(rows)
    program = functools.partial(
        unmixing_model, model.specification(rows), Unknowns(population=population)
    )
    starts = [
        latent | population_at(population, start.coefficients[j], start.cov[j], start.z[j])
        for j in (0, 1)
    ]
    found = run_nuts(
        program,
        starts,
        _KEPT // 2,
        seed,
        lambda sites: kept_of(sites)[1].is_enough,
        lambda _: tick(),
        2,
    )
    kept, mixing = kept_of(found.sites)
    return kept, mixing._replace(diverging=found.diverging)


def sample_population(
    model: Specified,
    rows: EncodedRows,
    reduced: Reduced,
    design: Design,
    keep: Keep,
    seed: int,
    tick: Callable[[], object],
    has_ridges: bool = False,
) -> tuple[list[np.ndarray], Mixing]:
    """`reduced` is the likelihood of the `rows`. NUTS would spend its time along any ridges."""
    states = hierarchy.sweeps(reduced, design, seed)
    is_small = rows.values.size <= _MOST_FOR_NUTS and not has_ridges
    found, mixing = by_sweeps(states, keep, tick, is_small)
    if mixing.is_enough or not is_small:
        return found, mixing
    return by_nuts(model, rows, design, next(states), keep, seed, tick)
