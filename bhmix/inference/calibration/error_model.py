"""A noise covariance that matches the proportions' cross-validated errors, by their moments.

Those errors include the vertices' own, so the intervals need no further widening.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from bhmix.inference.calibration.cross_validation import CrossValidation
from bhmix.inference.calibration.regression import Regression, Spectrum, Standards, closed, regress
from bhmix.space.simplex import helmert


class Calibration(NamedTuple):
    fit: Regression  # with the brightness sd that goes with the noise
    noise_cov: np.ndarray
    error_cov: np.ndarray  # (m − 1, m − 1) of the shares of signal, in Helmert coordinates


def _error_cov(
    standards: Standards, trial: CrossValidation, factors: np.ndarray, is_narrow: bool
) -> np.ndarray:
    """The covariance of a new observation's error, at a noise scale and a total of 1."""
    p, m, j = standards.p, standards.p.shape[1], len(standards.known)

    def leverage(of: np.ndarray, among: np.ndarray) -> float:
        inverse = np.linalg.pinv(np.unique(among, axis=0)[:, j:], rtol=1e-4)
        return float(((of[:, j:] @ inverse) ** 2).sum(axis=1).mean())

    # A recipe that was left out is often an extrapolation from the others. New observations lie
    # among the recipes of a narrow design, or else halfway between the centre and a corner.
    usual, parts = leverage(p if is_narrow else (np.eye(m) + 1 / m) / 2, p), []
    for rows, found in zip(trial.held, trial.unbounded, strict=True):
        error = closed(found * factors, 0.05) - closed(p[rows] * factors)
        z = (
            error
            @ helmert(m)
            * (standards.totals[rows] / np.sqrt(np.mean(standards.scale[rows] ** 2)))[:, None]
        )
        ratio = (1 + usual) / (1 + leverage(p[rows], np.delete(p, rows, axis=0)))
        parts.append(ratio * z.T @ z / len(z))
    cov, count = np.mean(parts, axis=0), len(parts)
    # So few recipes show each material's error better than how those go together.
    each = np.diag(helmert(m) @ cov @ helmert(m).T) * m / (m - 1)
    plain = (helmert(m).T * (each + each.mean() * (not is_narrow) + 1e-12)) @ helmert(m)
    plain *= (np.trace(cov) + 1e-12) / np.trace(plain)
    return (count * cov + (m - 1) * plain) / (count + m - 1)


def match_noise_to_errors(
    standards: Standards, trial: CrossValidation, is_narrow: bool
) -> Calibration:
    """The chosen regression, with the noise in its plane set to the left-out recipes' errors."""
    fit = regress(standards, trial.choice.form).leading(trial.choice.k)
    found, basis = _error_cov(standards, trial, fit.factors, is_narrow), helmert(len(fit.vertices))
    directions, (along,), ((across,),) = Spectrum.of(fit, np.array([trial.ridge]))
    cov = (directions.T * (along - across)) @ directions + across * np.eye(trial.choice.k)
    usual = (
        closed(standards.p * fit.factors).mean(axis=0) if is_narrow else closed(np.ones(len(basis)))
    )
    edges, centre = fit.vertices.T @ basis, fit.brightness_sd * usual @ fit.vertices
    information = edges.T @ np.linalg.solve(cov + np.outer(centre, centre), edges)
    claimed = np.linalg.inv(information + 1e-9 * np.trace(information) * np.eye(len(found)))
    # Neither a common factor nor noise along the edges changes how the scores are weighed.
    factor = min(eigh(found, claimed, eigvals_only=True)[0], 1.0)
    cov = factor * cov + edges @ (found - factor * claimed) @ edges.T
    return Calibration(fit._replace(brightness_sd=fit.brightness_sd * factor**0.5), cov, found)
