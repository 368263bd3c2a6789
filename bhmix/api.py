"""`unmix` and `select`: check the arguments once, and return labelled results."""

from collections.abc import Sequence
from typing import Any, Literal

import xarray as xr

from bhmix.alerts import DataWarning, warn
from bhmix.compute.devices import MOST_VERTICES, using
from bhmix.inference.estimators.stages import automatic
from bhmix.inference.fitted.base import PosteriorOptions
from bhmix.prepare.inputs import open_inputs, read_call
from bhmix.prepare.options import check_integer, options_among
from bhmix.prepare.problem import KnownParts, prepare
from bhmix.prepare.provenance import describe_inputs
from bhmix.results import maps
from bhmix.results.fit import Fit

Auto = Literal["auto"]
Mixing = str | tuple[str, float, float]


def unmix(
    data: Any,
    n_vertices: int | Auto | None = None,
    grid: Any = None,
    seed: int = 0,
    *,
    mixing: Mixing = "shape",
    baseline: int | None = None,
    shift: bool = False,
    totals: str = "auto",
    alpha: float | Auto = 0.0,
    prior: Any = None,
    n_clusters: int | None = None,
    spatial: bool = False,
    noise: str | None = None,
    uncertainty: Any = None,
    spread: float | Auto = "auto",
    smoothing: float | Auto = 0.0,
    known_vertices: Any = None,
    vertex_sd: Any = None,
    known_proportions: Any = None,
    library: Any = None,
    classes: Any = None,
    covariates: Any = None,
    mask: Any = None,
    drop_bands: Sequence[tuple[float, float]] | None = None,
    n_basis: int | None = None,
    n_splines: int | None = None,
    method: str = "default",
    sampler: str = "hmc",
    start: Any = None,
    restarts: int = 3,
    max_iterations: int | None = None,
    batch_fraction: float | None = None,
    batch_per: str = "update",
    device: str | None = None,
    progress: bool = True,
) -> Fit:
    """Find the pure shapes that many densities or spectra are mixed from.

    Args:
        data: An array (..., band), a DataFrame with samples in rows, a DataArray or a path. A
            dict of those is several inputs with one set of vertices.
        n_vertices: How many pure shapes there are, known ones included, or "auto". It may be
            left out with `known_proportions` or `library`, or if `known_vertices` are all of them.
        grid: The bands' positions, or a `bhmix.space.Grid`. By default, the data's own.
        seed: The same seed gives the same result.
        mixing: "shape" normalises each observation, and mixes in the geometry `alpha`. "linear"
            takes the values as measured, and gives shares of area or volume. "intimate" is for the
            reflectance of powders, at 30° and 0° or as ("intimate", incidence, emergence).
        baseline: With linear mixing, the degree of a polynomial to ignore in each observation:
            0 for an offset, 1 for a slope, 2 for a curve.
        shift: Whether each observation may be displaced along the grid.
        totals: With linear mixing, whether each observation's amounts sum to 1 ("fixed") or to
            anything ("free"). "auto" keeps them at 1 where known vertices allow, otherwise
            learns how much they vary, and takes counts' totals as free.
        alpha: The geometry of shapes, from 0 (Bayes Hilbert) to 1 (linear), or "auto".
        prior: The law of the proportions. "normal" is the default for shapes, and "dirichlet" for
            linear mixing. "sparse" lets materials be absent, "mixture" finds clusters, and "auto"
            chooses by held-out likelihood. With known vertices it may be stated, and is then not
            learned: Dirichlet concentrations by name, or another fit's `prior`.
        n_clusters: Of the prior "mixture". By default the data decide.
        spatial: Whether neighbours in an image, or along a table, share information.
        noise: "robust" (the default) gives each observation its own scale and heavy tails.
            "isotropic", "diagonal" and "full" are Gaussian, and the same for all observations.
            "counts" takes the values as counts, and so too known vertices of whole numbers.
        uncertainty: The sd of each value, as anything that `data` can be; or of each band.
        spread: Presses the proportions toward the faces of the simplex, and so keeps the vertices
            closer to the data. For shapes, it is added to the variances of their coordinates, as
            the paper's λ_tr is.
        smoothing: The weight of the vertices' roughness (the paper's λ_sm), or "auto".
        known_vertices: Vertices to hold fixed, as anything that `data` can be, as a mapping
            from names to curves, or as `Sources`. They are resampled if they have a grid of their
            own. A table with MixSIAR's columns is read as `Sources`.
        vertex_sd: How much the known vertices vary, or are in error: an sd for each of their
            values.
        known_proportions: The recipes of some observations, as shares or as amounts: an array
            (..., vertex) with NaN for the others, a DataFrame or a table's path with a row for each
            named sample, or a list of the data's own columns. Columns name the vertices.
        library: Many spectra for each class, as anything that `data` can be, or as a mapping from
            classes to spectra. The proportions are then class fractions, and mixing is linear.
        classes: The class of each spectrum: a list, or the name of a column of the library's table
            or of the CSV file beside an ENVI library.
        covariates: Numbers, dates and categories that the proportions follow: a table with a row
            for each observation, a dict of arrays, or names of the data's columns or coordinates.
        mask: True for the observations to use, in the shape of `data` without its bands.
        drop_bands: Ranges (low, high) of the grid to leave out.
        n_basis: How many principal components to keep.
        n_splines: Smooth the observations on this many cubic B-splines first.
        method: "default", or "paper" for Algorithm 1 of the paper, with its settings.
        sampler: The E-step's sampler: "hmc", "nuts" or "importance".
        start: Starting values, as `Params` or as one curve for each vertex.
        restarts: How many starts the default method tries, if `start` is not given. It adds one
            unless shapes mix, and two for the sparse prior.
        max_iterations: The most EM iterations of a run: 300, or 50 for the paper's method.
        batch_fraction: The share of the observations that the E-step sees. By default that is
            8,192 observations at most, or 0.2 for the paper's method.
        batch_per: Whether the paper's method draws a batch for each "update" or "iteration".
        device: "cpu" or "gpu". By default, JAX's own choice.
        progress: Whether long work shows a progress bar.
    """
    asked = options_among(locals())
    given = KnownParts(
        known_vertices, known_proportions, library, classes, start, vertex_sd, covariates
    )
    arguments = {"data": data, "uncertainty": uncertainty, "mask": mask} | vars(given)
    data, uncertainty, tables = read_call(data, uncertainty, vars(given))
    given = KnownParts(**tables)
    inputs = open_inputs(data, grid, mask, drop_bands, uncertainty)
    prepared = prepare(inputs, given, n_vertices, asked)
    with using(device), maps.progress_bar("Fitting", progress) as bar:
        model, record = prepared.fit(bar.update)
    options = PosteriorOptions(seed=prepared.options.seed, device=device)
    found = prepared.maps(model, lambda each: maps.infer(model, options, each, progress))
    record = record._replace(inputs=describe_inputs(arguments))
    fit = Fit(model, record, found, prepared.sources)
    for note in maps.tally_of(fit._maps).data_notes():
        warn(note, DataWarning)
    for message, category in fit._warnings_by_category():
        warn(message, category)
    return fit


def select(
    data: Any,
    max_vertices: int | None = None,
    grid: Any = None,
    seed: int = 0,
    *,
    mixing: Mixing = "shape",
    baseline: int | None = None,
    alpha: float | Auto = 0.0,
    noise: str | None = None,
    mask: Any = None,
    drop_bands: Sequence[tuple[float, float]] | None = None,
    device: str | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Compare numbers of vertices, as `n_vertices="auto"` does.

    The table has one row for each number, from 2 until the BIC has risen twice or `max_vertices`
    is reached. Its attributes hold the "choice", the "runners_up" and the "reason". The other
    arguments are those of `unmix`.
    """
    asked = options_among(locals())
    if max_vertices is not None:
        max_vertices = check_integer("max_vertices", max_vertices, 2, MOST_VERTICES)
    prepared = prepare(open_inputs(data, grid, mask, drop_bands), KnownParts(), "auto", asked)
    with using(device), maps.progress_bar("Comparing", progress) as bar:
        problem = automatic.with_alpha(prepared.problem(bar.update)[0])
        table = automatic.compare_vertices(problem, max_vertices)
    return table.assign_attrs(alpha=problem.options.alpha)
