import numpy as np
import pytest
from numpy.testing import assert_allclose

import bhmix
import bhmix.metrics
from bhmix import metrics, space
from bhmix.simulate import mixtures


def test_simulated_noise_has_the_stated_level():
    truth = mixtures(3, 4000, noise=0.05, ilr_mean=(0, 2), seed=3)
    grid = space.make_grid(truth.data["band"].values)
    clean = space.clr(space.mix(truth.proportions, truth.vertices, grid), grid)
    noise = space.clr(truth.data, grid) - clean
    assert_allclose(
        grid.integrate(noise.var(axis=0)) / 23 / grid.integrate(clean.var(axis=0)), 0.05, rtol=0.03
    )
    assert_allclose(space.ilr(truth.proportions).mean(axis=0), [0, 2], atol=0.1)


def test_linear_mixtures_are_linear():
    truth = mixtures(3, 5, noise=0, alpha=1)
    assert_allclose(truth.data, truth.proportions.values @ truth.vertices.values)


def test_metrics(truth):
    true = truth.vertices.values
    assert metrics.match_vertices(true, 5 * true[[2, 0, 1]]).tolist() == [1, 2, 0]
    centre = space.mix(np.full((3, 3), 1 / 3), true)
    assert_allclose(metrics.vertex_error(true, centre), 1)
    assert_allclose(metrics.l2_error([[1, 1]], [[np.e**2, 1]]), np.sqrt(2))
    assert_allclose(metrics.spectral_angle([[1, 0], [0, 1]], [[0, 3], [1, 1]]), np.pi / 8)
    assert_allclose(metrics.proportion_rmse([[1, 0]], [[0.7, 0.3]]), 0.3)


@pytest.mark.parametrize("method", ["vca", "nfindr"])
@pytest.mark.parametrize(("alpha", "where"), [(1, "linear"), (0, "clr")])
def test_baselines_find_pure_observations(method, alpha, where):
    truth = mixtures(3, 100, noise=0, alpha=alpha)
    data = np.vstack([truth.data, truth.vertices])
    found = getattr(bhmix.baselines, method)(data, 3, truth.data["band"].values, space=where)
    assert metrics.vertex_error(truth.vertices, found.vertices) < 1e-6
    order = metrics.match_vertices(truth.vertices, found.vertices)
    assert_allclose(found.abundances[:100, order], truth.proportions, atol=1e-6)
