"""The error of vertices that recipes placed, by a wild bootstrap (Wu, 1986)."""

import numpy as np

from bhmix.inference.calibration.cross_validation import group
from bhmix.inference.uncertainty.parameter_draws import (
    CURVE_DRAWS,
    SHIFT_DRAWS,
    ParameterDraws,
    of_vertices,
    pack,
)
from bhmix.space.simplex import helmert


def draw_calibrated(
    amounts: np.ndarray,
    vertices: np.ndarray,
    n_known: int,
    residuals: np.ndarray,
    error_cov: np.ndarray,
    rng: np.random.Generator,
) -> ParameterDraws:
    """For `vertices` (m, band) that recipes of these `amounts` placed, with those `residuals`.

    Replicates err together, so they share their signs. The noise already holds the vertices' error
    among the recipes, so the shifts, of recipes that err by `error_cov`, matter only beyond them.
    """
    m, numbers = len(vertices), group(amounts)
    count, first = numbers.max() + 1, np.unique(numbers, return_index=True)[1]

    def influence(design: np.ndarray) -> np.ndarray:
        return np.pad(np.linalg.pinv(design[:, n_known:], rtol=1e-4), ((n_known, 0), (0, 0)))

    signs = rng.choice([-1.0, 1.0], (CURVE_DRAWS, 1, count))[..., numbers]
    weights = signs * influence(amounts) * np.sqrt(count / max(count - m + n_known, 1))
    weights = np.concatenate([np.broadcast_to(np.eye(m), (CURVE_DRAWS, m, m)), weights], axis=2)
    errors = (
        rng.multivariate_normal(np.zeros(m - 1), error_cov, (SHIFT_DRAWS // 2, count))
        @ helmert(m).T
    )
    shifts = (influence(amounts[first]) @ errors).mT
    steps = of_vertices(np.vstack([shifts, -shifts]))
    return pack(weights, np.vstack([vertices, residuals]), steps, False)
