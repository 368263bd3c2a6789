"""The choices of α and of the number of vertices, which come before the fit."""

from dataclasses import replace
from typing import cast

import xarray as xr

from bhmix.api import choices
from bhmix.api.job import Job
from bhmix.api.options import MOST_VERTICES
from bhmix.api.posing import learn_encoder, pose
from bhmix.inference.checks import geometry, selection
from bhmix.models.encoders import Shapes, basis

_MOST_SEARCHED = 8  # vertices, unless the variances call for more
_SEARCH_BASIS = 40


def _guess_vertices(job: Job) -> int:
    sample = job.training.sample.thinned()
    components = basis.learn(sample, job.transform, job.span(4), job.noise).components
    return min(
        max(selection.count_materials(components, job.span(1)), len(job.known.names)),
        _MOST_SEARCHED,
    )


def choose_alpha(job: Job) -> tuple[Job, xr.Dataset]:
    m, sample = job.options.n_vertices or _guess_vertices(job), job.training.sample.thinned()
    shapes = cast(Shapes, job.transform)
    table = choices.alpha_table(geometry.compare(sample, shapes, m))
    chosen = job.training._replace(transform=shapes._replace(alpha=table.attrs["choice"]))
    return replace(job, training=chosen).with_options(alpha=table.attrs["choice"]), table


def choose_vertices(job: Job, most: int | None = None) -> tuple[Job, xr.Dataset]:
    if job.n < 8:
        raise ValueError(f"{job.n} observations are too few to choose n_vertices. Give a number.")
    encoder = learn_encoder(job, _guess_vertices(job))
    components, least = encoder.components, max(len(job.known.names), 2)
    most = most or min(
        max(_MOST_SEARCHED, selection.count_materials(components, job.span(1)) + 1), MOST_VERTICES
    )
    most = min(
        most,
        components.rank + 1 - job.span(1),
        job.n // 2,
        (job.options.n_basis or most + 1) + 1 - job.span(1),
    )
    k = job.options.n_basis or min(max(components.rank, most), _SEARCH_BASIS, max(job.n // 4, most))
    _, problem = pose(job, encoder, min(k, len(components.curves)))
    counts = range(least, max(most, least) + 1)
    candidates = selection.compare(problem, job.search(most), components, counts)
    table = choices.vertices_table(candidates, *selection.rank(candidates, components, job.span(1)))
    return job.with_options(n_vertices=table.attrs["choice"]), table
