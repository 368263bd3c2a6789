"""Posterior draws as the object that the installed ArviZ works with."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.alerts import FitWarning, warn
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.io.source import Source
from bhmix.models.encoder import EncodedRows
from bhmix.prepare.surroundings import lattice_of
from bhmix.results.stackable import DrawsTree, StackableDraws
from bhmix.version import VERSION

MOST_BYTES = 4 * 2**30
RUN = ("chain", "draw")
_NOT_COMPARABLE = (
    "This log-likelihood is of the fit's own scores, given each observation's proportions, so it "
    "cannot compare fits. Use sample(joint=True, log_likelihood=True), or fit.log_likelihood."
)


class WantedGroups(NamedTuple):
    log_likelihood: bool
    posterior_predictive: bool
    prior_predictive: bool


def check_size(options: PosteriorOptions, numbers: int) -> None:
    """For so many `numbers` in each draw."""
    if (size := 4 * options.chains * options.draws * numbers) > MOST_BYTES:
        raise ValueError(
            f"These draws would take {size / 2**30:.1f} GiB, and the limit is "
            f"{MOST_BYTES / 2**30:.0f}. Sample fewer observations or draws, or use fit.infer, "
            "which summarises any number."
        )


class Layout(NamedTuple):
    """Gives values of the usable rows the input's shape and coordinates."""

    source: Source
    usable: np.ndarray

    def place(self, values: np.ndarray, *last: str, first: tuple[str, ...] = RUN) -> xr.DataArray:
        source, usable = self
        before, after = values.shape[: len(first)], values.shape[len(first) + 1 :]
        if not usable.all():
            blank = np.nan if values.dtype.kind == "f" else 0
            spread = np.full((*before, len(usable), *after), blank, values.dtype)
            spread[(slice(None),) * len(first) + (usable,)] = values
            values = spread
        dims = (*first, *source.dims, *last)
        return xr.DataArray(values.reshape(before + source.shape + after), source.coords(), dims)

    def pointwise(self, values: np.ndarray) -> xr.DataArray:
        """Of the usable rows alone, since ArviZ would sum the NaN of an empty one."""
        found, dims = self.place(values), self.source.dims
        if self.usable.all():
            return found
        if len(dims) > 1:
            found = found.stack(observation=dims).reset_index("observation")
        return found[:, :, self.usable]


def for_arviz(groups: Mapping[str, Any]) -> Any:
    """InferenceData (ArviZ 0.x) or a DataTree (1.x), from each group's variables."""
    import arviz

    attrs = {"inference_library": "bhmix", "inference_library_version": VERSION}
    datasets: Any = {}
    for name, variables in groups.items():
        group = xr.Dataset(dict(variables))
        group = group.assign_coords(
            {dim: np.arange(group.sizes[dim]) for dim in RUN if dim in group.dims}
        )
        datasets[name] = StackableDraws(group.data_vars, group.coords, attrs)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return DrawsTree.from_dict(datasets)


def label_bands(model: Model, values: np.ndarray, *dims: str) -> xr.DataArray:
    """`values` (..., band), whose index is the bands' names if they have no grid."""
    found = model.label_curves(values, *dims)
    return found.assign_coords(band=found["band_name"].values) if model.bands.are_named else found


def _vertex_draws(model: Model, options: PosteriorOptions) -> xr.DataArray:
    """Those under which the draws of the proportions were shifted."""
    errors, count = model.parameter_draws, options.chains * options.draws
    some = slice(len(errors.steps.shift) or None)
    curves = np.stack([errors.curves(j, some) for j in range(len(model.names))], axis=1)
    values = model.encoder.mixing.restore(curves + model.baselines).astype("f4")
    values = values[np.arange(count) % len(values)].reshape(options.chains, -1, *values.shape[1:])
    return label_bands(model, values, *RUN, "vertex").reset_coords(drop=True)


def sample(
    model: Model, options: PosteriorOptions, source: Source, rows: EncodedRows, wanted: WantedGroups
) -> Any:
    """Draws given the fitted parameters, by the fast kernels."""
    layout, lattice = Layout(source, rows.usable), lattice_of(source, model.neighbours)
    p, stats, likelihood, predict = model.draw(rows, lattice, options.covering(source.size))
    rng = np.random.default_rng(options.seed)
    groups = {
        "posterior": {"proportions": layout.place(p, "vertex").assign_coords(vertex=model.names)},
        "sample_stats": {name: layout.place(value) for name, value in stats.items()},
        "observed_data": {"scores": layout.place(rows.observations.scores, "score", first=())},
    }
    if options.vertex_uncertainty:
        # ArviZ 1.x cannot summarise a group in which only some variables have a label.
        labels = (each for name, each in source.coords().items() if name not in source.dims)
        home = "posterior_vertices" if any(each.ndim for each in labels) else "posterior"
        groups.setdefault(home, {})["vertices"] = _vertex_draws(model, options)
    if wanted.log_likelihood:
        warn(_NOT_COMPARABLE, FitWarning)
        groups["log_likelihood"] = {"scores": layout.pointwise(likelihood())}
    if wanted.posterior_predictive:
        groups["posterior_predictive"] = {"scores": layout.place(predict(rng), "score")}
    if wanted.prior_predictive:
        scores = np.array([[model.replicate(rows, rng) for _ in range(options.draws)]], "f4")
        groups["prior_predictive"] = {"scores": layout.place(scores, "score")}
    return for_arviz(groups)
