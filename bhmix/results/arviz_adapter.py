"""Posterior draws as the object that the installed ArviZ works with."""

from typing import Any

import numpy as np
import xarray as xr

from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.io.source import Source
from bhmix.models.encoder import EncodedRows
from bhmix.prepare.surroundings import lattice_of
from bhmix.results.stackable import DrawsTree, StackableDraws
from bhmix.version import VERSION

MOST_BYTES = 4 * 2**30


def check_size(model: Model, options: PosteriorOptions, n: int, predictive: bool) -> None:
    k, m = model.params.vertices.shape
    size = 4 * n * options.chains * options.draws * (m + 5 + (k if predictive else 0))
    if size > MOST_BYTES:
        raise ValueError(
            f"These draws would take {size / 2**30:.1f} GiB, and the limit is "
            f"{MOST_BYTES / 2**30:.0f}. Sample fewer observations or draws, or use fit.infer, "
            "which summarises any number."
        )


def sample(
    model: Model,
    options: PosteriorOptions,
    source: Source,
    rows: EncodedRows,
    with_likelihood: bool,
    predictive: bool,
) -> Any:
    import arviz

    usable, lattice = rows.usable, lattice_of(source, model.neighbours)
    p, stats, likelihood, predict = model.draw(rows, lattice, options.covering(source.size))
    runs = {"chain": np.arange(options.chains), "draw": np.arange(options.draws)}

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
        "observed_data": {"scores": place(rows.observations.scores, "score", first=())},
    }
    if with_likelihood:
        pointwise = place(likelihood())
        if not usable.all():  # ArviZ would sum the NaN of an empty observation
            if len(source.dims) > 1:
                pointwise = pointwise.stack(observation=source.dims).reset_index("observation")
            pointwise = pointwise[:, :, usable]
        groups["log_likelihood"] = {"scores": pointwise}
    if predictive:
        scores = predict(np.random.default_rng(options.seed))
        groups["posterior_predictive"] = {"scores": place(scores, "score")}
    attrs = {"inference_library": "bhmix", "inference_library_version": VERSION}
    datasets: Any = {name: StackableDraws(group, attrs=attrs) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return DrawsTree.from_dict(datasets)
