"""The part of the residuals that all observations share, which is the error of the sources.

It is what the proportions predict, by a regression in each band. Its size goes to the variance
law's fixed term, and the rest of the law is learned from what the regression leaves. A law that is
steeper than the fixed term would discount the peaks even so, and fades out as that error grows.
"""

from typing import NamedTuple

import numpy as np

from bhmix.compute.ramp import ramp

_CLEAR = 3.0  # standard errors, by which a small shared part must pass what noise alone gives
OWN_SHARE = (0.5, 0.9)  # of the misfit, over which a learned law comes to count


class SplitResiduals(NamedTuple):
    own: np.ndarray  # (n, band) what differs between the observations
    free: np.ndarray  # (n,) the share of each row's degrees of freedom that is left
    weight: float  # of the fixed term
    trust: float  # in a learned law: 1 for exact sources, and 0 if their error may equal the noise


def leading_directions(shares: np.ndarray) -> np.ndarray:
    """(n, k) orthonormal, for `shares` (n, m). Two thirds of the rows' freedom is left."""
    return np.linalg.svd(shares, full_matrices=False)[0][:, : max(len(shares) // 3, 1)]


def split(
    residuals: np.ndarray, form: np.ndarray, variance: np.ndarray, amounts: np.ndarray
) -> SplitResiduals:
    """For two or more rows of `residuals`, whose shared part has a variance like `form`."""
    root = np.mean(variance / form, axis=1, keepdims=True) ** -0.5  # noisy rows count for less
    standard = root * residuals / np.sqrt(form)
    basis = leading_directions(root * amounts / amounts.sum(axis=1, keepdims=True))
    (n, k), shared = basis.shape, basis @ (basis.T @ standard)
    noise = ((standard - shared) ** 2).sum(axis=0) / (n - k)
    excess = (shared**2).sum() - k * noise.sum()
    error = np.sqrt(2 * k * n / (n - k) * (noise**2).sum())
    # The burden of proof lies on the learned law, which a few rows can seldom meet.
    total = n * noise.sum() + 1e-300
    trust = float(ramp(total / (total + max(excess + error, 0)), *OWN_SHARE))
    weight = max(excess - _CLEAR * error, 0) * trust + (1 - trust) * (total + max(excess, 0))
    own = (standard - shared) / root * np.sqrt(form)
    free = np.maximum(1 - (basis**2).sum(axis=1), 1e-6)
    return SplitResiduals(own, free, float(weight / (root**2).sum() / len(noise)), trust)
