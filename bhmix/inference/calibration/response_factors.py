"""Response factors between shares of signal and of weight, by regression on log amounts."""

import numpy as np

from bhmix.inference.posterior.truncated_normal_ep import GaussianMoments

_PRIOR_SD = 1.0  # of a log factor
_WEIGHING = 0.005  # the relative error of a recipe


def estimate_response_factors(
    amounts: GaussianMoments, recipes: np.ndarray, has_totals: bool, inflation: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The log factors (m,), their covariance, and the log of the signal that a unit amount gives.

    `recipes` (n, m) are those of the observations whose `amounts` of signal were found. Unless they
    have totals, each has a level of its own.
    """
    m = recipes.shape[1]
    precision, information_vector = (
        np.diag(np.append(np.full(m, _PRIOR_SD**-2), 1e-6)),
        np.zeros(m + 1),
    )
    for mean, cov, recipe in zip(amounts.mean[:, :m], amounts.cov[:, :m, :m], recipes, strict=True):
        there = (recipe > 0) & (mean > 0)
        noise = inflation * (cov / np.outer(mean, mean))[np.ix_(there, there)]
        noise += _WEIGHING**2 * np.eye(there.sum()) + (0 if has_totals else 1e4)
        design = np.column_stack([np.eye(m)[there], np.ones(there.sum())])
        weighted = np.linalg.solve(noise, design).T
        precision += weighted @ design
        information_vector += weighted @ np.log(mean[there] / recipe[there])
    cov = np.linalg.inv(precision)
    logs, centring = cov @ information_vector, np.eye(m) - 1 / m
    return centring @ logs[:m], centring @ cov[:m, :m] @ centring, float(logs[m] + logs[:m].mean())
