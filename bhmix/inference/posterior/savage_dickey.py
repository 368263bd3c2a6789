"""The probability that a part is present, where the prior itself has no mass at zero.

Under uniform proportions, the Bayes factor for a part's absence is the ratio of its posterior
density at zero to its prior one (Dickey, 1971). The prior odds are taken to be even.
"""

import numpy as np

from bhmix.inference.posterior.truncated_normal_ep import (
    cavity,
    expectation_propagation,
    inverse_mills_ratio,
)
from bhmix.models.reduced import Reduced

_SWEEPS = 12  # of expectation propagation, from the uniform law's own sites


def presence(reduced: Reduced, extra_variance: np.ndarray | float) -> np.ndarray:
    """(n, m) where the vertices' error adds `extra_variance` (n, m) to each proportion."""
    (d, n), designs = reduced.shape, reduced.designs
    gram = reduced.gain[:, None, None] * (designs.mT @ designs)
    on_sum = reduced.sum_precision
    if on_sum is None:
        on_sum = 1e4 + 10 * np.einsum("naa->n", gram)
    precision = gram + on_sum[:, None, None] + 1e-3 * np.eye(d + 1)
    information = reduced.gain[:, None] * reduced.adjoint(reduced.y.T) + on_sum[:, None]
    start = np.stack([np.full((n, d + 1), (d + 1.0) ** power) for power in (2, 1)])
    found = expectation_propagation(precision, information, start, _SWEEPS)
    cavity_precision, cavity_information = cavity(
        found.mean, np.einsum("naa->na", found.cov), found.sites
    )
    sd = np.sqrt(1 / cavity_precision + np.maximum(extra_variance, 0))
    density_at_zero = inverse_mills_ratio(cavity_information / cavity_precision / sd) / sd
    return 1 / (1 + density_at_zero / d)
