"""Wider intervals for a sample that holds something which a calibration has never seen.

Such a sample is found by its Q residual, against a limit from the median absolute deviation.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bhmix.inference.posterior.summaries import Summary
from bhmix.inference.uncertainty import propagation
from bhmix.models.params import Parameters

# A misfit too small to matter, over the mixtures' squared distance from their centre.
NEGLIGIBLE = 1 / 400
_SPREADS = 4.5  # of the log misfit, past its median


class Tolerance(NamedTuple):
    """For a fit on scores, whose residuals are judged beside those that it was made on."""

    off_plane: np.ndarray  # () the largest ordinary squared distance from the vertices' plane
    outside: np.ndarray  # () likewise in that plane, from the fitted mixture
    is_calibrated: np.ndarray  # () whether the noise holds for the recipes' kind of sample alone


def ordinary_misfit(misfits: np.ndarray, trusted: np.ndarray, size: float) -> float:
    """Beyond the `misfits` of the fitted rows by their own spread, and well beyond `trusted` ones.

    `size` is the mean squared distance of the mixtures from their centre.
    """
    logs = np.log(misfits + 1e-300)
    middle = np.median(logs)
    spread = max(1.4826 * np.median(np.abs(logs - middle)), np.log(9) / _SPREADS)
    return float(
        max(np.exp(middle + _SPREADS * spread), 4 * trusted.max(initial=0), NEGLIGIBLE * size)
    )


def widen_for_interference(
    summary: Summary, params: Parameters, excess: np.ndarray, level: float
) -> Summary:
    """As much of an interferent may lie along each edge as is seen outside the vertices' plane.

    `excess` (n,) is the squared distance from that plane, beyond the ordinary.
    """
    white, _ = params.noise.whiten(np.eye(len(params.vertices)))
    edges = params.vertices - params.vertices.mean(axis=1, keepdims=True)
    unmixer = np.linalg.pinv(white.T @ edges, rtol=1e-8) @ white.T
    variance = np.minimum(np.outer(excess, (unmixer**2).sum(axis=1)), 1 / 12)
    reach = ndtri((1 + level) / 2) * np.sqrt(variance)
    return propagation.widen_by(summary, reach, reach, variance)
