"""Mixtures that are seen band by band, with noise from a `VarianceLaw`.

    curve_i = Σ_j a_ij v_j + (what the mixing law ignores)      a_i = s_i p_i

The total s_i is 1, or normal, or free. The values scatter about the curve as Student's t, all of an
observation's with one Gamma factor on their precision. Counts are negative binomial.

A ratio of isotopes mixes by each source's share of the element (Phillips and Koch, 2002). With the
concentrations c, and totals of 1:

    curve_ib = Σ_j p_ij c_jb v_jb / Σ_j p_ij c_jb
"""

from typing import NamedTuple

import numpy as np

from bhmix.compute.backend import Array, xp


def mix_by_concentration(shares: Array, curves: Array, concentration: np.ndarray) -> Array:
    """(..., band) for `shares` (..., m), in NumPy or JAX."""
    return (shares[..., None] * concentration * curves).sum(axis=-2) / (
        (shares[..., None] * concentration).sum(axis=-2)
    )


class SourceCurves(NamedTuple):
    curves: np.ndarray  # (m, band) as the data show them
    ignored: np.ndarray  # (j, band) of which any amount may be added
    total: np.ndarray  # () the mean of s
    total_sd: np.ndarray  # () 0 if s is fixed, and infinite if it is free
    inflation: np.ndarray  # () of the amounts' variance, by noise that bands have in common
    concentration: np.ndarray | None = None  # (m, band) c
    error_sd: np.ndarray | None = None  # (m, band) of the curves, which all observations share

    @property
    def columns(self) -> np.ndarray:
        return np.vstack([self.curves, self.ignored])

    def mix(self, amounts: np.ndarray) -> np.ndarray:
        """(..., band) for `amounts` (..., m)."""
        if self.concentration is None:
            return amounts @ self.curves
        return mix_by_concentration(amounts, self.curves, self.concentration)

    def relative_concentration(self, amounts: np.ndarray) -> np.ndarray:
        """(..., m, band) each source's concentration over the mixture's, or ones."""
        if self.concentration is None:
            return np.ones_like(self.curves)
        shares = xp.maximum(amounts, 1e-6)
        return self.concentration / (shares @ self.concentration)[..., None, :]

    def linearised(self, amounts: np.ndarray, response: np.ndarray) -> np.ndarray:
        """(..., m, band) curves that mix linearly, near the `amounts` (..., m).

        They give the `response` (..., band) for exactly those proportions that these sources do.
        """
        if self.concentration is None:
            return self.curves
        at = response[..., None, :]
        return at + self.relative_concentration(amounts) * (self.curves - at)

    def variance_from(self, sd: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """(..., band) of a mixture, if each source's values vary by `sd` (m, band)."""
        if self.concentration is None:
            return amounts**2 @ sd**2
        shares = xp.maximum(amounts, 1e-6)
        return shares**2 @ (self.concentration * sd) ** 2 / (shares @ self.concentration) ** 2
