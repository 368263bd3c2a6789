"""Posterior draws as the object that the installed ArviZ works with."""

from typing import Any

import numpy as np
import xarray as xr

from bhmix.api.options import Request
from bhmix.api.results import VERSION, Model
from bhmix.api.stackable import Draws, DrawsTree
from bhmix.api.surroundings import lattice_of
from bhmix.inference.checks import misfit
from bhmix.inference.posterior import summaries
from bhmix.inference.posterior.messages import with_neighbours
from bhmix.io.source import Source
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

    reduced = reduce(model.params, observations)
    if model.neighbours is not None and (lattice := lattice_of(source, model.neighbours)):
        reduced = with_neighbours(reduced, model.neighbours, usable, lattice)
    p, stats = summaries.draw(reduced, np.flatnonzero(usable).astype(np.uint32), request.plan)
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

    def for_each_draw(function: Any) -> np.ndarray:
        return np.array([[function(draw).astype("f4") for draw in chain] for chain in p])

    groups = {
        "posterior": {"proportions": place(p, "vertex").assign_coords(vertex=model.names)},
        "sample_stats": {name: place(value) for name, value in stats.items()},
        "observed_data": {"scores": place(observations.scores, "score", first=())},
    }
    if with_likelihood:
        pointwise = place(for_each_draw(lambda at: log_likelihood(reduced, at)))
        if not usable.all():  # ArviZ would sum the NaN of an empty observation
            if len(source.dims) > 1:
                pointwise = pointwise.stack(observation=source.dims).reset_index("observation")
            pointwise = pointwise[:, :, usable]
        groups["log_likelihood"] = {"scores": pointwise}
    if predictive:
        rng = np.random.default_rng(request.seed)
        scores = for_each_draw(lambda at: misfit.add_noise(model.params, at, observations, rng))
        groups["posterior_predictive"] = {"scores": place(scores, "score")}
    attrs = {"inference_library": "bhmix", "inference_library_version": VERSION}
    datasets: Any = {name: Draws(group, attrs=attrs) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return DrawsTree.from_dict(datasets)
