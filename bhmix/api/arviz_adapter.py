"""Posterior draws as the object that the installed ArviZ works with."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from bhmix.api.options import Request
from bhmix.api.results import VERSION, Model
from bhmix.api.stackable import Draws, DrawsTree
from bhmix.api.surroundings import lattice_of
from bhmix.inference.checks import misfit
from bhmix.inference.posterior import combinations, draws
from bhmix.inference.posterior.messages import with_neighbours
from bhmix.io.source import Source
from bhmix.models.bundles import Bundles
from bhmix.models.params import Observations
from bhmix.models.reduced import log_likelihood, reduce

MOST_BYTES = 4 * 2**30


def check_size(model: Model, request: Request, n: int, predictive: bool) -> None:
    k, m = model.params.vertices.shape
    size = 4 * n * request.chains * request.draws * (m + 5 + predictive * k)
    if size > MOST_BYTES:
        raise ValueError(
            f"These draws would take {size / 2**30:.1f} GiB, and the limit is "
            f"{MOST_BYTES / 2**30:.0f}. Sample fewer observations or draws, or use fit.infer, "
            "which summarises any number."
        )


class _Draws(NamedTuple):
    """Each (chain, draw, n, ...). The last two are made only if they are asked for."""

    proportions: np.ndarray
    stats: dict[str, np.ndarray]
    likelihood: Callable[[], np.ndarray]
    predict: Callable[[np.random.Generator], np.ndarray]


def _from_chains(
    model: Model, request: Request, source: Source, usable: np.ndarray, observations: Observations
) -> _Draws:
    reduced = reduce(model.params, observations)
    if model.neighbours is not None and (lattice := lattice_of(source, model.neighbours)):
        reduced = with_neighbours(reduced, model.neighbours, usable, lattice)
    plan = request.covering(source.size).plan
    p, stats = draws.draw(reduced, np.flatnonzero(usable).astype(np.uint32), plan)

    def for_each_draw(function: Any) -> np.ndarray:
        return np.array([[function(draw).astype("f4") for draw in chain] for chain in p])

    return _Draws(
        p,
        stats,
        lambda: for_each_draw(lambda at: log_likelihood(reduced, at)),
        lambda rng: for_each_draw(lambda at: misfit.add_noise(model.params, at, observations, rng)),
    )


def _from_library(
    model: Model, request: Request, source: Source, usable: np.ndarray, observations: Observations
) -> _Draws:
    """Each chain is one importance sample, resampled and shuffled."""
    bundles, order = (
        cast(Bundles, model.bundles),
        np.random.default_rng(0).permutation(request.draws),
    )
    table, first = combinations.tabulate(bundles, model.params), request.seed * request.chains
    chains = [
        combinations.draw_all(table, observations.scores, request.draws, first + chain)
        for chain in range(request.chains)
    ]

    def stacked(name: str) -> np.ndarray:
        return np.array([getattr(chain, name).swapaxes(0, 1)[order] for chain in chains])

    def predict(rng: np.random.Generator) -> np.ndarray:
        pairs = zip(*map(np.concatenate, map(stacked, ("which", "amounts"))), strict=True)
        scores = np.array([bundles.with_noise(model.params, w, a, rng) for w, a in pairs], "f4")
        return scores.reshape(request.chains, request.draws, *scores.shape[1:])

    ess = np.array([np.tile(chain.ess.astype("f4"), (request.draws, 1)) for chain in chains])
    return _Draws(
        stacked("proportions"), {"importance_ess": ess}, lambda: stacked("log_likelihood"), predict
    )


def sample(
    model: Model,
    request: Request,
    source: Source,
    usable: np.ndarray,
    observations: Observations,
    with_likelihood: bool,
    predictive: bool,
) -> Any:
    import arviz

    draw = _from_chains if model.bundles is None else _from_library
    p, stats, likelihood, predict = draw(model, request, source, usable, observations)
    runs = {"chain": np.arange(request.chains), "draw": np.arange(request.draws)}

    def place(
        values: np.ndarray, *last: str, first: tuple[str, ...] = ("chain", "draw")
    ) -> xr.DataArray:
        before, after = values.shape[: len(first)], values.shape[len(first) + 1 :]
        if not usable.all():
            blank = np.nan if values.dtype.kind == "f" else 0
            spread = np.full((*before, len(usable), *after), blank, values.dtype)
            spread[(slice(None),) * len(first) + (usable,)] = values
            values = spread
        coords = source.coords() | {name: runs[name] for name in first}
        return xr.DataArray(
            values.reshape(before + source.shape + after), coords, (*first, *source.dims, *last)
        )

    groups = {
        "posterior": {"proportions": place(p, "vertex").assign_coords(vertex=model.names)},
        "sample_stats": {name: place(value) for name, value in stats.items()},
        "observed_data": {"scores": place(observations.scores, "score", first=())},
    }
    if with_likelihood:
        pointwise = place(likelihood())
        if not usable.all():  # ArviZ would sum the NaN of an empty observation
            if len(source.dims) > 1:
                pointwise = pointwise.stack(observation=source.dims).reset_index("observation")
            pointwise = pointwise[:, :, usable]
        groups["log_likelihood"] = {"scores": pointwise}
    if predictive:
        scores = predict(np.random.default_rng(request.seed))
        groups["posterior_predictive"] = {"scores": place(scores, "score")}
    attrs = {"inference_library": "bhmix", "inference_library_version": VERSION}
    datasets: Any = {name: Draws(group, attrs=attrs) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return DrawsTree.from_dict(datasets)
