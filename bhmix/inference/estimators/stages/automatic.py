"""The choices of α and of the number of vertices, which come before the fit."""

from dataclasses import replace
from typing import cast

import xarray as xr

from bhmix.compute.devices import MOST_VERTICES
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.estimators.stages.projection import build_encoder, check_size, project
from bhmix.inference.selection import box_cox, held_out
from bhmix.models import basis
from bhmix.models.mixing import Shapes

_MOST_SEARCHED = 8  # vertices, unless the variances call for more
_SEARCH_BASIS = 40  # scores: more than the most vertices


def _guess_vertices(problem: UnmixingProblem) -> int:
    sample = problem.training.sample.thinned()
    components = basis.weighted_pca(
        sample, problem.mixing, problem.mixing.span(4), problem.noise
    ).components
    return min(
        max(held_out.count_materials(components, problem.mixing.span(1)), len(problem.known.names)),
        _MOST_SEARCHED,
    )


def with_alpha(problem: UnmixingProblem) -> UnmixingProblem:
    if problem.options.alpha is not None:
        return problem
    check_size(problem, problem.options.n_vertices or 2)
    m, shapes = problem.options.n_vertices or _guess_vertices(problem), cast(Shapes, problem.mixing)
    table = box_cox.alpha_table(box_cox.compare(problem.training.sample.thinned(), shapes, m))
    chosen = problem.training._replace(mixing=replace(shapes, alpha=table.attrs["choice"]))
    problem = replace(problem, training=chosen, selection={"alpha": table})
    return problem.with_options(alpha=table.attrs["choice"])


def compare_vertices(problem: UnmixingProblem, most: int | None = None) -> xr.Dataset:
    check_size(problem, max(len(problem.known.names), 2))
    if problem.n < 8:
        raise ValueError(
            f"{problem.n} observations are too few to choose n_vertices. Give a number."
        )
    encoder = build_encoder(problem, _guess_vertices(problem))
    components, least = encoder.components, max(len(problem.known.names), 2)
    most = most or min(
        max(_MOST_SEARCHED, held_out.count_materials(components, problem.mixing.span(1)) + 1),
        MOST_VERTICES,
    )
    most = min(
        most,
        components.rank + 1 - problem.mixing.span(1),
        problem.n // 2,
        (problem.options.n_basis or most + 1) + 1 - problem.mixing.span(1),
    )
    k = problem.options.n_basis or min(
        max(components.rank, most), _SEARCH_BASIS, max(problem.n // 4, most)
    )
    _, on_scores = project(problem, encoder, min(k, len(components.curves)))
    counts = range(least, max(most, least) + 1)
    candidates = held_out.compare(on_scores, problem.search(most), components, counts)
    return held_out.vertices_table(
        candidates, *held_out.rank(candidates, components, problem.mixing.span(1))
    )


def settle(problem: UnmixingProblem) -> UnmixingProblem:
    """The problem with α and the number of vertices chosen, where they were left open."""
    problem = with_alpha(problem)
    if problem.options.n_vertices is not None:
        return problem
    table = compare_vertices(problem)
    problem = replace(problem, selection=problem.selection | {"n_vertices": table})
    return problem.with_options(n_vertices=table.attrs["choice"])
