"""A fit's NumPyro model, and draws from its joint posterior as ArviZ's groups."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from bhmix.alerts import ConvergenceWarning, warn
from bhmix.inference.estimators.record import FitRecord
from bhmix.inference.fitted import joint_posterior
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.inference.fitted.joint_posterior import JointProblem
from bhmix.inference.fitted.vertices import VertexModel
from bhmix.inference.posterior.summaries import RHAT_LIMIT
from bhmix.inference.samplers.numpyro_nuts import DIVERGING_LIMIT, NutsDraws, Sites, simulate
from bhmix.io.source import Source
from bhmix.models.encoder import EncodedRows
from bhmix.prepare.surroundings import lattice_of
from bhmix.results.arviz_adapter import RUN, Layout, WantedGroups, for_arviz, label_bands
from bhmix.results.maps import progress_bar

MOST_OBSERVATIONS, MOST_VALUES, MOST_VERTICES = 1000, 200_000, 12
_PARAMETERS = {
    "concentration": ("vertex",),
    "coefficients": ("term", "ilr"),
    "ilr_cov": ("ilr", "other_ilr"),
    "noise_factor": ("factor",),
}


def conditional_model(model: Model, source: Source, rows: EncodedRows) -> Callable[[], None]:
    """With the parameters as they were fitted."""
    from bhmix.models.joint import unmixing_model

    fitted = model.specification(rows)
    if model.neighbours is not None and (lattice := lattice_of(source, model.neighbours)):
        steps = 1.0 if lattice.positions is None else np.diff(lattice.positions)
        is_whole = rows.usable.all() and len(lattice.shape) == len(model.neighbours.shares)
        if not (is_whole and np.allclose(steps, 1)):
            raise ValueError(
                "The model of a spatial fit needs one whole image, or a series in even steps, with "
                "no observation masked or empty. Give such a part of the data."
            )
        fitted = fitted._replace(neighbours=(model.neighbours, lattice.shape))
    return functools.partial(unmixing_model, fitted)


def check_joint(model: Model, record: FitRecord, n: int) -> VertexModel:
    """The model, if NUTS can sample its joint posterior on n observations."""
    settings, values = record.settings, n * len(model.encoder.components.grid)
    reasons = {
        "a library's members are discrete choices": not isinstance(model, VertexModel),
        "the sparse prior's zeros are discrete choices": settings["prior"] == "sparse",
        "the labels of the mixture prior's clusters would switch": settings["prior"] == "mixture",
        "the law of a spatial fit's neighbours has no known constant": model.neighbours is not None,
        "a fit with recipes has its errors from those": bool(settings.get("n_known_proportions")),
        "the joint prior has no penalty for roughness": bool(settings["smoothing"]),
        f"the limit is {MOST_VERTICES} vertices": len(model.names) > MOST_VERTICES,
        f"the limit is {MOST_OBSERVATIONS:,} observations, and these are {n:,}": n
        > MOST_OBSERVATIONS,
        f"the limit is {MOST_VALUES:,} values, and these are {values:,}": values > MOST_VALUES,
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        raise ValueError(
            f"joint=True cannot be used here: {reason}. Use sample(data, vertex_uncertainty=True), "
            "whose draws also hold the vertices and their error."
        )
    assert isinstance(model, VertexModel)
    return model


def _warn_of_mixing(found: NutsDraws) -> None:
    if not joint_posterior.has_mixed(found.sites, RHAT_LIMIT - 1):
        rhat, ess = joint_posterior.worst_mixing(found.sites)
        warn(
            f"The joint draws mix badly (R-hat {rhat:.2f}, {ess:.0f} effective draws), so do not "
            "rely on them. Ask for more draws, or try fewer vertices.",
            ConvergenceWarning,
        )
    if found.diverging > DIVERGING_LIMIT:
        warn(
            f"{found.diverging:.1%} of the joint transitions diverged, so the draws may miss part "
            "of the posterior. Compare them with sample(data, vertex_uncertainty=True).",
            ConvergenceWarning,
        )


def _terms(model: Model) -> list[str]:
    """The names of the coefficients."""
    names = ["intercept"]
    for each in model.covariates:
        names += [f"{each.name}: {level}" for level in each.levels] or [each.name]
    return names


def _parameters(model: Model, layout: Layout, sites: Sites) -> dict[str, xr.DataArray]:
    labels = {"vertex": model.names, "term": _terms(model)}
    found = {
        "proportions": layout.place(sites["proportions"], "vertex").assign_coords(
            vertex=model.names
        ),
        "vertices": label_bands(model, sites["vertices"], *RUN, "vertex"),
    }
    for name, dims in _PARAMETERS.items():
        if name in sites:
            coords = {dim: labels[dim] for dim in dims if dim in labels}
            found[name] = xr.DataArray(sites[name], coords, (*RUN, *dims))
    if "total" in sites:
        found["total"] = layout.place(sites["total"])
    # ArviZ 1.x cannot summarise variables together if only some have a further coordinate.
    return {name: each.reset_coords(drop=True) for name, each in found.items()}


def sample(
    problem: JointProblem,
    options: PosteriorOptions,
    source: Source,
    wanted: WantedGroups,
    progress: bool,
) -> Any:
    model, layout = problem.model, Layout(source, problem.rows.usable)
    with progress_bar("Sampling", progress, unit=" transitions") as bar:
        found = joint_posterior.sample(problem, options, bar.update)
    _warn_of_mixing(found)
    likelihood, shape = problem.fitted.likelihood, (options.chains, options.draws)
    bands = label_bands(model, likelihood.values[0]).coords

    def on_bands(values: np.ndarray, first: tuple[str, ...] = RUN) -> dict[str, xr.DataArray]:
        return {"observed": layout.place(values, "band", first=first).assign_coords(bands)}

    observed = np.where(np.isnan(problem.rows.values), np.nan, likelihood.values)
    groups = {
        "posterior": _parameters(model, layout, found.sites),
        "sample_stats": {name: xr.DataArray(each, dims=RUN) for name, each in found.stats.items()},
        "observed_data": on_bands(observed, ()),
    }
    if wanted.log_likelihood:
        with progress_bar("Integrating", progress, math.prod(shape), " draws") as bar:
            logs = joint_posterior.pointwise_log_likelihood(
                problem, found.sites, options.seed, bar.update
            )
        groups["log_likelihood"] = {"observed": layout.pointwise(logs)}
    if wanted.posterior_predictive:
        new = simulate(problem.program, found.sites, shape, options.seed)
        groups["posterior_predictive"] = on_bands(new["observed"])
    if wanted.prior_predictive:
        new = simulate(problem.program, {}, (1, options.draws), options.seed)
        groups["prior"] = _parameters(model, layout, new)
        groups["prior_predictive"] = on_bands(new["observed"])
    # ArviZ uses the name "sample" itself.
    datasets = {name: xr.Dataset(each) for name, each in groups.items()}
    return for_arviz(
        {
            name: each.rename(sample="observation") if "sample" in each.dims else each
            for name, each in datasets.items()
        }
    )
