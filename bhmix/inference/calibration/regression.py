"""Classical multivariate calibration (Brown, 1982): scores on recipes, inverted by weighted NNLS.

    c = background + b · total · H q + e      q ∝ factors · p      Σ_e ∝ S + ridge · I

S is the covariance of the residuals, and b a brightness.
"""

from typing import NamedTuple

import numpy as np

from bhmix.compute.least_squares import nonnegative_from_gram

_ROUNDS = 8  # of alternating least squares, from a start that is close
_NO_SPAN = 1e-5  # of the largest singular value of the recipes
_FACTOR_SD = 1.0  # of a log factor, before any recipe is seen


class Standards(NamedTuple):
    """The observations with a recipe."""

    scores: np.ndarray  # (n, k)
    scale: np.ndarray  # (n,)
    p: np.ndarray  # (n, m)
    totals: np.ndarray  # (n,) of amounts, over their mean; or 1
    known: np.ndarray  # (j, k) vertices that stay

    def take(self, rows: np.ndarray) -> "Standards":
        return Standards(
            self.scores[rows], self.scale[rows], self.p[rows], self.totals[rows], self.known
        )


class RegressionForm(NamedTuple):
    rigid_sd: float  # the least sd of the brightness
    is_shaded: bool  # whether each observation has a brightness of its own, and so is normalised
    has_factors: bool  # between shares of signal and of weight
    has_background: bool  # such as a solvent's


class Regression(NamedTuple):
    vertices: np.ndarray  # (m, k)
    background: np.ndarray  # (k,)
    factors: np.ndarray  # (m,)
    brightness_sd: float
    residuals: np.ndarray  # (n, k), whose squares sum to S

    def leading(self, k: int) -> "Regression":
        return self._replace(
            vertices=self.vertices[:, :k],
            background=self.background[:k],
            residuals=self.residuals[:, :k],
        )


def closed(amounts: np.ndarray, least: float = 1e-300) -> np.ndarray:
    """Amounts as shares of their sum."""
    return amounts / np.maximum(amounts.sum(axis=-1, keepdims=True), least)


def _better_factors(
    logs: np.ndarray, slopes: np.ndarray, residuals: np.ndarray, dof: float
) -> np.ndarray:
    """A Gauss-Newton step, from the `slopes` (m, n, k) of the fitted scores."""
    flat = slopes.reshape(len(logs), -1)
    # The scores of one observation err together, so it counts once.
    ridge = (residuals**2).sum() / max(dof, 1) / _FACTOR_SD**2 + 1e-9 * (flat**2).sum() + 1e-300
    step = np.linalg.solve(
        flat @ flat.T + ridge * np.eye(len(logs)), flat @ residuals.ravel() - ridge * logs
    )
    logs = logs + np.clip(step, -0.5, 0.5)
    return logs - logs.mean()


def regress(standards: Standards, form: RegressionForm) -> Regression:
    """Least squares for the vertices, alternating with the factors and the brightness if asked."""
    scores, scale, p, totals, known = standards
    (n, m), j = p.shape, len(known)
    brightness, logs, sd = np.ones(n), np.zeros(m), form.rigid_sd
    for left in range(_ROUNDS if form.is_shaded or form.has_factors else 0, -1, -1):
        q, size = closed(p * np.exp(logs)), brightness * totals / scale
        design = np.column_stack(
            [q * size[:, None], np.outer(1 / scale, np.ones(int(form.has_background)))]
        )
        inverse = np.linalg.pinv(design[:, j:], rtol=_NO_SPAN)
        target = scores / scale[:, None] - design[:, :j] @ known
        found = np.vstack([known, inverse @ target])
        residuals, dof = target - design[:, j:] @ found[j:], n - len(inverse)
        if not left:
            break
        mixtures = q @ found[:m]
        if form.has_factors:
            slopes = (size[:, None] * q).T[..., None] * (found[:m, None] - mixtures)
            if form.is_shaded:
                slopes -= (np.vecdot(slopes, mixtures) / np.vecdot(mixtures, mixtures))[
                    ..., None
                ] * mixtures
            logs = _better_factors(
                logs, slopes - design[:, j:] @ (inverse @ slopes), residuals, dof
            )
        if form.is_shaded:
            brightness += (
                np.vecdot(residuals, mixtures)
                / np.vecdot(mixtures, mixtures)
                * scale
                / np.maximum(totals, 1e-3)
            )
            # The vertices' own sizes take what the recipes explain, which leaves a mean of 1.
            if not j:
                brightness += 1 - q @ np.linalg.lstsq(q * totals[:, None], brightness * totals)[0]
            sd = max(
                float(np.sqrt(((brightness - 1) ** 2 @ totals**2) / max(n - m, 1))), form.rigid_sd
            )
    background = found[m:].sum(axis=0)
    return Regression(found[:m], background, np.exp(logs), sd, residuals / max(dof, 1) ** 0.5)


class Spectrum(NamedTuple):
    """Σ_e for each of some ridges, with the residuals' own total variance."""

    directions: np.ndarray  # (r, k) orthonormal
    along: np.ndarray  # (ridge, r) variances
    across: np.ndarray  # (ridge, 1)

    @classmethod
    def of(cls, fit: Regression, ridges: np.ndarray) -> "Spectrum":
        _, values, directions = np.linalg.svd(fit.residuals, full_matrices=False)
        total, k, ridges = values @ values, directions.shape[1], ridges[:, None]
        factor = (total + 1e-3 * k * ridges) / (total + k * ridges)
        return cls(directions, factor * (values**2 + ridges), factor * ridges)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(ridge, a, b) of rows (a, k) and (b, k), under the precision."""
        first, second = left @ self.directions.T, right @ self.directions.T
        rest = (left - first @ self.directions) @ (right - second @ self.directions).T
        return (first / self.along[:, None]) @ second.T + rest / self.across[..., None]


def predict(fit: Regression, scores: np.ndarray, ridges: np.ndarray, bounded: bool) -> np.ndarray:
    """(ridge, n, m) proportions, which may be negative unless `bounded`."""
    spectrum, m = Spectrum.of(fit, ridges), len(fit.vertices)
    both = spectrum.products(np.vstack([fit.vertices, scores - fit.background]), fit.vertices)
    # The sum's row may dwarf the others, and would cost the normal equations their precision.
    sum_precision = np.minimum(fit.brightness_sd**-2, 1e6 * both[:, :m].max(axis=(1, 2)))
    gram, information_vector = np.split(both + sum_precision[:, None, None], [m], axis=1)
    if not bounded:
        return closed(information_vector @ np.linalg.pinv(gram, hermitian=True) / fit.factors, 0.05)
    amounts, _ = nonnegative_from_gram(
        np.repeat(gram, len(scores), axis=0), information_vector.reshape(-1, m)
    )
    return closed(amounts.reshape(information_vector.shape) / fit.factors + 1e-12)
