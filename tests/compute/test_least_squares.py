import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from bhmix.compute.least_squares import nonnegative_least_squares


@pytest.mark.parametrize("m", [2, 5, 12])
def test_batched_least_squares_equals_scipys(m):
    rng = np.random.default_rng(m)
    vertices = rng.uniform(0.5, 1, (m, 30))
    values = rng.normal(0.3, 1, (200, m)) @ vertices + rng.normal(0, 0.1, (200, 30))
    values[0, :5] = np.nan
    exact = [nnls(vertices.T[~np.isnan(row)], row[~np.isnan(row)])[0] for row in values]
    assert_allclose(nonnegative_least_squares(vertices, values), exact, atol=1e-6)
