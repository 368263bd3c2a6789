"""Choosing the number of vertices by the BIC, and the smoothing by the held-out error.

Where the model fits too badly for the BIC, the explained variance decides the number.
"""

import itertools
from typing import NamedTuple

import numpy as np
import xarray as xr

from bhmix.compute.devices import seed_words
from bhmix.inference.em.monte_carlo import estep
from bhmix.inference.em.monte_carlo.multistart import Search
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.posterior.marginal_likelihood import marginal_log_likelihood
from bhmix.inference.selection.spread import least_spread
from bhmix.models.params import Parameters
from bhmix.models.reduced import reduce
from bhmix.space.components import Components

_HELD_OUT = 0.25  # of the rows
_LEAST_SHARE = 0.015  # of the variance, for a component to stand for a material
_GAP = 4.0  # between one component's variance and the next
_SURE_GAP = 1e5  # late components fall steeply by chance, so only rounding counts there


class Candidate(NamedTuple):
    n_vertices: int
    explained_variance: float
    held_out_error: float
    held_out_log_likelihood: float  # for each observation
    standard_error: float  # of that
    bic: float
    converged: bool


def _hold_out(problem: ScoreProblem, search: Search) -> tuple[ScoreProblem, ScoreProblem]:
    small = search.subsample(problem)
    rows = np.random.default_rng(search.seed).permutation(len(small.weights))
    held, kept = np.split(rows, [max(int(_HELD_OUT * len(rows)), 1)])
    return small.take(kept), small.take(held)


def _reconstruction_error(problem: ScoreProblem, params: Parameters, search: Search) -> float:
    """The mean of ‖c − H E[p]‖², with noisy observations weighing less."""
    reduced = reduce(params, problem.observations)
    chains = estep.start(reduced, search.sampler, seed_words(search.seed))
    chains, expected = estep.step(reduced, search.sampler, chains)
    rows, (scores, scale, *_) = chains.rows.ravel(), problem.observations
    p = np.stack([np.bincount(rows, part) for part in expected.p]) / np.bincount(rows)
    squares = ((scores - p.T @ params.vertices.T) ** 2).sum(axis=1)
    return float(np.average(squares, weights=problem.weights / scale**2))


def choose_smoothing(
    problem: ScoreProblem, search: Search, params: Parameters
) -> dict[float, float]:
    """The held-out error of each smoothing, rising from 0 until the error has clearly turned."""
    kept, held = _hold_out(problem, search)
    stiffest = np.linalg.eigvalsh(problem.roughness.quadratic)[-1]
    if stiffest <= 0:
        return {0.0: _reconstruction_error(held, params, search)}
    # At this smoothing, the penalty halves the roughest direction of a vertex.
    unit = problem.weights.sum() / search.m**2 / (2 * params.noise.variance * stiffest)
    errors: dict[float, float] = {}
    for value in [0.0, *(float(f"{unit * 10 ** (power / 2):.2g}") for power in range(-2, 18))]:
        params = search.explore(kept._replace(smoothing=value), params, 0).params
        errors[value] = _reconstruction_error(held, params, search)
        # The vertices' own error makes up about m / n of the held-out error.
        if errors[value] > (1 + 2 * search.m / len(kept.weights)) * min(errors.values()):
            break
    return errors


def _variation(components: Components, spare: int) -> Components:
    """Without the `spare` first components, which hold the brightness."""
    return components._replace(variances=components.variances[spare:])


def count_materials(components: Components, spare: int) -> int:
    """The vertices that the variances alone call for: large components, and those before a gap."""
    components = _variation(components, spare)
    variances = components.variances[: components.rank + 1][:31]
    # The last components of a short table fall away by chance, so gaps there mean nothing.
    place = np.arange(len(variances) - 1)
    gap = np.where(place < components.rank // 2, _GAP, _SURE_GAP)
    before_gap = place[variances[:-1] > gap * variances[1:]]
    large = np.count_nonzero(components.explained_variance >= _LEAST_SHARE)
    return 1 + int(max(large, before_gap.max(initial=0) + 1))


def _score(kept: ScoreProblem, held: ScoreProblem, search: Search, explained: float) -> Candidate:
    runs = [search.explore(kept, search.start(kept), 0)]
    runs.append(search.explore(kept, search.start(kept, 1), 1, runs[0].params))
    seed = seed_words(search.seed)
    fits = [
        np.average(
            marginal_log_likelihood(reduce(r.params, kept.observations), seed)[0],
            weights=kept.weights,
        )
        for r in runs
    ]
    params = runs[int(np.argmax(fits))].params
    values, _ = marginal_log_likelihood(reduce(params, held.observations), seed)
    share, n = held.weights / held.weights.sum(), len(kept.weights)
    k, m = params.vertices.shape
    size = (
        k * (m - kept.known.shape[1])
        + params.prior.size
        + params.noise.size
        + params.has_brightness
    )
    return Candidate(
        n_vertices=m,
        explained_variance=explained,
        held_out_error=_reconstruction_error(held, params, search),
        held_out_log_likelihood=float(values @ share),
        standard_error=float(np.linalg.norm(share * (values - values @ share))),
        bic=float(size * np.log(n) - 2 * n * max(fits)),
        converged=any(run.converged for run in runs),
    )


def compare(
    problem: ScoreProblem, search: Search, components: Components, counts: range
) -> list[Candidate]:
    """Fit each of `counts` in turn, until the BIC has risen twice."""
    kept, held = _hold_out(problem._replace(spread=max(least_spread(problem), 0.05)), search)
    candidates: list[Candidate] = []
    for m in counts:
        explained = float(components.explained_variance[: m - 1 + problem.has_brightness].sum())
        candidates.append(_score(kept, held, search._replace(m=m), explained))
        if np.argmin([candidate.bic for candidate in candidates]) < len(candidates) - 2:
            break
    return candidates


def rank(candidates: list[Candidate], components: Components, spare: int) -> tuple[list[int], str]:
    """The numbers of vertices, best first, and the reason for that order."""
    by_bic = [candidate.n_vertices for candidate in sorted(candidates, key=lambda c: c.bic)]
    best = by_bic[0]
    # Where the model holds, the mixtures' last component stands clear of the noise. On real
    # scenes the variances just tail off, and the BIC turns late or never.
    variances = components.variances[best - 2 + spare : components.rank][:4]
    ratios = [first / second for first, second in itertools.pairwise(variances)]
    if best < candidates[-1].n_vertices and ratios and ratios[0] > max([1.5, *ratios[1:]]):
        return by_bic, "the BIC is lowest there, and the components after it look like noise"
    wanted = min(count_materials(components, spare), best)
    order = sorted(by_bic, key=lambda m: abs(m - wanted - 0.1))
    if wanted == best:
        return order, "the BIC is lowest there"
    return order, (
        f"the likelihood goes on rising, but a further vertex explains under {_LEAST_SHARE:.1%} "
        "of the variance"
    )


def smoothing_table(errors: dict[float, float]) -> xr.Dataset:
    columns = {"held_out_error": ("smoothing", list(errors.values()))}
    return xr.Dataset(
        columns, {"smoothing": list(errors)}, {"choice": min(errors, key=errors.__getitem__)}
    )


def vertices_table(candidates: list[Candidate], order: list[int], reason: str) -> xr.Dataset:
    columns = zip(Candidate._fields, zip(*candidates, strict=True), strict=True)
    table = xr.Dataset({name: ("n_vertices", list(values)) for name, values in columns})
    return table.assign_attrs(choice=order[0], runners_up=order[1:3], reason=reason)
