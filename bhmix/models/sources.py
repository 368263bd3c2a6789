"""Mixtures that are seen band by band, with noise from a `VarianceLaw`.

    curve_i = Σ_j a_ij v_j + (what the mixing law ignores)      a_i = s_i p_i

The total s_i is 1, or normal, or free. The values scatter about the curve as Student's t, all of an
observation's with one Gamma factor on their precision. Counts are negative binomial.
"""

from typing import NamedTuple

import numpy as np


class Sources(NamedTuple):
    curves: np.ndarray  # (m, band) as the data show them
    ignored: np.ndarray  # (j, band) of which any amount may be added
    total: np.ndarray  # () the mean of s
    total_sd: np.ndarray  # () 0 if s is fixed, and infinite if it is free
    inflation: np.ndarray  # () of the amounts' variance, by noise that bands have in common

    @property
    def columns(self) -> np.ndarray:
        return np.vstack([self.curves, self.ignored])
