"""Where a fit with a weight for each value starts: its rows, its variance law and its totals."""

import numpy as np

from bhmix.inference.em.variance_components import VarianceSpecification
from bhmix.inference.estimators.problem import UnmixingProblem
from bhmix.inference.posterior import irls
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.variance_law import TERMS, VarianceLaw
from bhmix.models.sources import SourceCurves

_MOST_VALUES = 2**19  # to learn from
# The noise's sd over the sources' spread: where it begins, and its range if no residual shows it.
_USUAL_NOISE, _UNSEEN_NOISE = 0.05, (0.1, 1 / 3)
_MOST_UNDERSTATED = 4.0  # a stated variance, if no residual shows it


def pick_rows(problem: UnmixingProblem, most: int) -> np.ndarray:
    """At most `most` rows, drawn by their weights to be a plain sample. Recipes are kept."""
    weights, recipes = problem.training.sample.weights, problem.training.recipes
    size = min(most, max(_MOST_VALUES // len(problem.mixing.grid), 64))
    if len(weights) <= size:
        return np.arange(len(weights))
    rng = np.random.default_rng(problem.options.seed)
    rows = rng.choice(len(weights), size, replace=False, p=weights / weights.sum())
    return np.union1d(
        rows, rows[:0] if recipes is None else np.flatnonzero(~np.isnan(recipes[:, 0]))
    )


def _sizes(problem: UnmixingProblem, curves: np.ndarray) -> np.ndarray:
    """(band,) the usual value, by the sources and by the data, since either may lack a band."""
    theirs = np.abs(problem.mixing.restore(curves)).mean(axis=0)
    own = np.nanmean(np.abs(problem.mixing.comparable(problem.training.sample.values)), axis=0)
    both = (theirs > 0) & (own > 0)
    size = (theirs + own / np.median(own[both] / theirs[both])) / 2 if both.any() else theirs
    return np.where(size > 0, size, size.mean() or 1)


def variance_specification(
    problem: UnmixingProblem, curves: np.ndarray, spare_bands: int
) -> VarianceSpecification:
    """The starting law, and which of its terms may be estimated within which bounds.

    `curves` (j, band) show how the mixtures differ. Residuals have `spare_bands` dimensions.
    """
    mixing, training, is_named = problem.mixing, problem.training, problem.bands.are_named
    is_counts, size = problem.options.noise == "counts", _sizes(problem, curves)
    is_robust, even = problem.options.noise == "robust", curves.var(axis=0)
    if is_named and not mixing.is_closed:
        even = even + (_USUAL_NOISE * size / mixing.residual_unit) ** 2
    else:
        even = np.full(len(size), even.mean() + 1e-12)
    first, terms, least, most = {"even": _USUAL_NOISE**2}, ["even"], {}, {}
    if is_counts:
        first, terms, least = {"mean": 1.0}, ["size", "mean", "square"], {"mean": 1.0}
    elif is_robust and not mixing.is_closed:
        terms += ["size", "mean", "square"]
    elif is_robust and not is_named:  # a shape's normalisation would bring the bands' units in
        terms += ["flat", "mean", "square"]
    source_sd = np.zeros((0, len(size)))
    if problem.known.sd is not None:
        at = mixing.tangent(curves, problem.known.values, training.exposure)
        source_sd, first["spread"] = problem.known.sd / at.slope, 1.0
    if training.stated.sd is not None:
        first["stated"] = 1.0
    stated = [name for name in ("stated", "spread") if name in first]
    terms += stated
    if spare_bands < 1:
        terms, least = list(first), least | dict.fromkeys(stated, 1.0)
        most = dict.fromkeys(terms, _MOST_UNDERSTATED) | {"even": _UNSEEN_NOISE[1] ** 2}
        if terms == ["even"]:
            first["even"] = least["even"] = _UNSEEN_NOISE[0] ** 2
    counts = training.stated.counts
    law = VarianceLaw(
        weights=np.array([first.get(name, 0.0) for name in TERMS]),
        by_band=np.ones(len(size)),
        even=even,
        size=size,
        unit=size if is_named else np.full(len(size), size.mean()),
        source_sd=source_sd,
        exposure=training.exposure,
        is_counts=np.asarray(is_counts),
        usual_count=np.asarray(0.0 if counts is None else np.median(np.nansum(counts, axis=1))),
        value_dof=np.asarray(np.inf),
        row_dof=np.asarray(np.inf),
    )
    value_tails = is_robust and spare_bands > 0
    by_band = value_tails and is_named and not stated
    return VarianceSpecification(law, terms, least, most, by_band, value_tails, is_robust)


def measured(problem: UnmixingProblem, rows: np.ndarray, law: VarianceLaw) -> Measurements:
    values, stated = problem.training.sample.values[rows], problem.training.stated.take(rows)
    return irls.measurements(problem.mixing, values, stated, law)


def with_free_totals(curves: np.ndarray, data: Measurements, law: VarianceLaw) -> SourceCurves:
    """The `curves` as sources with free totals. A shape's total is 1, and its level is free."""
    one, mixing = np.asarray(1.0), data.mixing
    if mixing.is_closed:
        level = 1 + (mixing.geometry or 0) * curves.mean(axis=0, keepdims=True)
        return SourceCurves(curves, level, one, np.asarray(0.0), one)
    sources = SourceCurves(curves, mixing.ignored(), one, np.asarray(np.inf), one)
    return sources._replace(total=np.median(irls.rough_totals(data, sources, law)))


def allowing_for_reference_error(
    problem: UnmixingProblem, specification: VarianceSpecification, n: int
) -> VarianceSpecification:
    """For given sources, on bands that have one unit.

    One row cannot tell its own noise from the sources' error. It gets no term that is steeper than
    the latter's, beyond what is stated or counted.
    """
    if problem.has_tracers or problem.mixing.is_closed or specification.most:
        return specification
    if problem.options.noise not in ("robust", "counts"):
        return specification
    # For named bands, the even term is each band's own spread.
    steep = ["size", "mean", "square", *(["even"] if problem.bands.are_named else [])]
    if n > 1:
        return specification._replace(steep_terms=steep)
    first = specification.first
    kept = [name for name in first.used if name not in steep or name in specification.least]
    weights = np.where(np.isin(TERMS, kept), first.weights, 0)
    weights[TERMS.index("reference")] = _USUAL_NOISE**2
    return specification._replace(
        first=first._replace(weights=weights),
        terms=[*kept, "reference"],
        by_band=False,
        value_tails=False,
    )
