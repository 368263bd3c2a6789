"""Estimating the variance law from residuals, by REML (Patterson and Thompson, 1971)."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import gammaln, polygamma

from bhmix.inference.em import reference_error
from bhmix.inference.posterior.irls import WeightedFit, fitted_mixtures
from bhmix.models.likelihoods import family_of
from bhmix.models.likelihoods.continuous import Measurements
from bhmix.models.likelihoods.variance_law import TERMS, VarianceLaw
from bhmix.models.sources import SourceCurves

_PRIOR_DOF = 2.0  # residuals that the starting law is worth, on the log scale
_VALUE_DOFS = np.array([1e6, 20, 10, 6, 4, 3, 2])
_ROW_DOFS = (4.0, 30.0)  # the upper end leaves room for an odd observation that comes later
_MOST_VALUES = 20_000  # to choose the tails on
_STEP = 0.8  # of the way to the scoring step's weights
_QUIETEST = 1e-8  # variance, over the sources' own
# However many bands a source has, its error is taken to average away over no more than this. On
# measured sources, the errors of the proportions do not fall with thousands of genes.
MOST_INDEPENDENT = 50


class VarianceSpecification(NamedTuple):
    """Which parts of a law are estimated, and within which bounds."""

    first: VarianceLaw  # where it begins, and what few residuals leave it near
    terms: list[str]
    least: dict[str, float]
    most: dict[str, float]
    by_band: bool
    value_tails: bool
    row_tails: bool
    # If what the rows share is set apart in the term "reference", those that give way to it.
    steep_terms: list[str] | None = None
    sound: np.ndarray | None = None  # (n,) False for outliers, which tell the tails and no more


class Residuals(NamedTuple):
    """Each (n, band)."""

    squares: np.ndarray  # times their rows' precision scales
    dof: np.ndarray  # the share of each that the fit has left free; 0 where there is none
    variance: np.ndarray  # by the present law

    def reweighted(self, value_dof: np.ndarray | float) -> np.ndarray:
        """The squares, each times the mean precision that Student's t gives it."""
        if np.isinf(value_dof):
            return self.squares
        standard = self.squares / self.variance / np.maximum(self.dof, 1e-3)
        return self.squares * (value_dof + 1) / (value_dof + standard)


def residuals_of(
    data: Measurements, sources: SourceCurves, fit: WeightedFit, leverage: np.ndarray | float = 0.0
) -> Residuals:
    """Squared residuals and their degrees of freedom, less the `leverage` of fitted sources."""
    own = fit.weight * fit.precision_scale[:, None] * fit.fitted_variance(sources)
    dof = np.clip(1 - own, 1e-6, 1) * np.clip(1 - leverage, 1e-6, 1) * data.measured
    squares = fit.precision_scale[:, None] * fit.residuals(sources) ** 2 * data.measured
    return Residuals(squares, dof, fit.variance)


def estimate_variance_weights(
    terms: np.ndarray,
    residuals: Residuals,
    first: np.ndarray,
    least: np.ndarray,
    kurtosis: np.ndarray | float,
) -> np.ndarray:
    """A scoring step for the weights of `terms` (term, n, band), which began as `first`.

    The squares of small counts have long tails, by an amount that their excess `kurtosis` tells.
    """
    variance, seen = residuals.variance, residuals.dof > 0
    share = _PRIOR_DOF / seen.sum() * seen
    prior_squares = variance * np.maximum(1 + np.log(np.tensordot(first, terms, 1) / variance), -10)
    flat = terms.reshape(len(terms), -1)
    weighted = flat / (variance * (variance + kurtosis / 2)).ravel()
    information = (weighted * (residuals.dof + share).ravel()) @ flat.T
    scale = np.sqrt(np.diag(information)) + 1e-300
    root = np.linalg.cholesky(information / scale / scale[:, None] + 1e-9 * np.eye(len(terms)))
    information_vector = (
        weighted @ (residuals.squares + share * prior_squares).ravel() - information @ least
    )
    return least + nnls(root.T, np.linalg.solve(root, information_vector / scale))[0] / scale


def estimate_value_dof(residuals: Residuals) -> float:
    """The degrees of freedom of each value's Student's t, by the BIC over a few choices."""
    informative = residuals.dof > 0.5
    standard = (residuals.squares / residuals.variance)[informative] / residuals.dof[informative]
    standard = standard[:: len(standard) // _MOST_VALUES + 1]
    if len(standard) < 10 or not standard.any():
        return np.inf
    dof, scale = _VALUE_DOFS[:, None], np.full((len(_VALUE_DOFS), 1), standard.mean())
    for _ in range(12):
        scale = np.mean(standard * (dof + 1) / (dof + standard / scale), axis=1, keepdims=True)
    logs = gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(dof * scale) / 2
    logs = (logs - (dof + 1) / 2 * np.log1p(standard / scale / dof)).sum(axis=1)
    logs[1:] -= np.log(len(standard)) / 2  # the BIC's penalty
    best = logs.argmax()
    return float(dof[best, 0]) if best else np.inf


def estimate_row_dof(squares: np.ndarray, dof: np.ndarray) -> float:
    """Those of each row's t, by how much more the rows' χ² vary than by chance."""
    informative = (dof > 1) & (squares > 0)
    if informative.sum() < 3:
        return _ROW_DOFS[1]
    logs = np.log(squares[informative] / dof[informative])
    spread = 1.4826 * np.median(np.abs(logs - np.median(logs)))
    excess = spread**2 - polygamma(1, dof[informative] / 2).mean()
    return float(np.clip(2 / max(excess, 1e-9), *_ROW_DOFS))


def estimate_band_factors(residuals: Residuals, law: VarianceLaw, shared: float) -> np.ndarray:
    """(band,) variance factors, shrunk together by empirical Bayes (Smyth, 2004).

    The `shared` part of a band's residuals counts as one error, however many rows repeat it.
    """
    standard = residuals.squares / residuals.variance * law.by_band
    dof = residuals.dof.sum(axis=0)
    informative = dof > 3
    if informative.sum() < 3:
        return law.by_band
    own = standard.sum(axis=0) / np.maximum(dof, 1e-9) + 1e-9
    scatter = ((standard / own - residuals.dof) ** 2).sum(axis=0) / np.maximum(dof - 1, 1) ** 2
    chance = np.maximum(scatter, 2 / np.maximum(dof, 1e-9)) + 2 * shared**2
    logs = np.log(own) + np.minimum(chance, 1) / 2
    logs -= np.average(logs, weights=informative / chance)
    excess = np.average(logs**2 - chance, weights=informative / chance)
    excess -= 2 * np.mean(chance[informative]) * (2 / informative.sum()) ** 0.5
    if excess <= 0:
        return np.ones(len(dof))
    prior_dof = 2 / excess
    return (prior_dof + 2 / chance * np.exp(logs)) / (prior_dof + 2 / chance)


def systematic_share(standard: np.ndarray, amounts: np.ndarray) -> float:
    """The share of the squares of `standard` (n, band) that `amounts` (n, m) predict."""
    n, norms = len(amounts), np.linalg.norm(standard, axis=1, keepdims=True) + 1e-300
    shares = amounts / amounts.sum(axis=1, keepdims=True)
    leading = reference_error.leading_directions(shares)
    chance, found = leading.shape[1] / n, ((leading.T @ (standard / norms)) ** 2).sum() / n
    if n == 1:
        return 0.0
    by_luck = 2 * (2 * chance / standard.size) ** 0.5
    return float(max((found - chance - by_luck) / (1 - chance), 0))


def share_of_shared_misfit(sources: SourceCurves, fit: WeightedFit) -> float:
    """`systematic_share` of a fit's weighted residuals."""
    amounts = np.abs(fit.amounts.mean[:, : len(sources.curves)]) + 1e-300
    return systematic_share(fit.residuals(sources) * np.sqrt(fit.weight), amounts)


def _with_band_factors(
    law: VarianceLaw, residuals: Residuals, signed: np.ndarray, fit: WeightedFit
) -> VarianceLaw:
    amounts = fit.amounts.mean
    standard = signed * np.sqrt(fit.weight * law.by_band)
    values = np.linalg.svd(amounts / amounts.sum(axis=1, keepdims=True), compute_uv=False) ** 2
    shared = systematic_share(standard, amounts) * np.linalg.norm(values) / values.sum()
    # With more bands than this, the intervals allow for factors that follow that error.
    shared *= min(MOST_INDEPENDENT / len(law.size), 1)
    return law._replace(by_band=estimate_band_factors(residuals, law, shared))


def update_variance_law(
    data: Measurements,
    sources: SourceCurves,
    law: VarianceLaw,
    fit: WeightedFit,
    residuals: Residuals,
    specification: VarianceSpecification,
) -> VarianceLaw:
    """One step for the terms' weights, the bands' factors and both kinds of tails."""
    amounts, names = fit.amounts.mean[:, : len(sources.curves)], specification.terms
    at = family_of(law).tangent(data, law, fitted_mixtures(data, sources, fit))
    signed, shape = fit.residuals(sources), fit.weight.shape
    terms = np.stack(
        [
            law.by_band * np.broadcast_to(law.term(name, at, sources, amounts, data.sd), shape)
            for name in names
        ]
    )
    places, weights = [TERMS.index(name) for name in names], np.zeros(len(TERMS))
    whole, trust, steep = residuals, 1.0, specification.steep_terms
    variance = np.tensordot(law.weights[places], terms, 1)
    of_sources = fit._replace(amounts=fit.amounts._replace(mean=np.abs(amounts) + 1e-300))
    if steep is not None:
        form, seen = law.term("reference", at, sources, amounts, None), residuals.dof > 0
        split = reference_error.split(signed * seen, form, fit.variance, of_sources.amounts.mean)
        squares, trust = fit.precision_scale[:, None] * split.own**2 * seen, split.trust
        residuals = residuals._replace(squares=squares, dof=residuals.dof * split.free[:, None])
        weights[TERMS.index("reference")] = split.weight
        variance = variance + (1 - trust) * split.weight * form
    residuals = residuals._replace(variance=variance)
    sound = 1 if specification.sound is None else specification.sound[:, None]
    reweighted = residuals._replace(
        squares=sound * residuals.reweighted(law.value_dof), dof=sound * residuals.dof
    )
    least = np.array(
        [specification.least.get(name, _QUIETEST * (name == "even")) for name in names]
    )
    kurtosis = family_of(law).excess_kurtosis(law, at)
    wanted = estimate_variance_weights(
        terms, reweighted, specification.first.weights[places], least, kurtosis
    )
    wanted = np.minimum(wanted, [specification.most.get(name, np.inf) for name in names])
    wanted = np.where(np.isin(names, steep or []), least + trust * (wanted - least), wanted)
    weights[places] = _STEP * wanted + (1 - _STEP) * law.weights[places]
    law = law._replace(weights=weights)
    if specification.by_band:
        law = _with_band_factors(law, reweighted, signed, of_sources)
        law = law._replace(by_band=law.by_band**trust)
    if specification.value_tails:
        # Even light tails reject a reference's worst peaks, and so they are the first to go.
        dof = estimate_value_dof(residuals) / (2 * trust - 1) if trust > 0.5 else np.inf
        law = law._replace(value_dof=np.asarray(dof))
    if not specification.row_tails:
        return law
    sums = (whole.reweighted(law.value_dof) / whole.variance).sum(axis=1) / fit.precision_scale
    return law._replace(row_dof=np.asarray(estimate_row_dof(sums, whole.dof.sum(axis=1))))


def gain_over_even(residuals: Residuals, law: VarianceLaw) -> float:
    """How much likelier the law makes the residuals than its first term alone, as a logarithm."""

    def deviance(variance: np.ndarray) -> float:
        scale = (residuals.squares / variance).sum() / residuals.dof.sum() + 1e-300
        return float((residuals.dof * np.log(scale * variance)).sum())

    return (deviance(law.even * law.by_band) - deviance(residuals.variance)) / 2
