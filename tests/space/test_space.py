import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats

from bhmix import space
from bhmix.space import power_family

UNEVEN = space.make_grid([0.0, 0.1, 0.25, 0.3, 0.5, 0.8, 1.0])
curves = arrays(float, len(UNEVEN), elements=st.floats(0.01, 100))


@given(curves, curves, st.floats(-3, 3))
def test_clr_is_a_linear_isometry(f, g, a):
    combined = space.perturb(space.power(f, a, UNEVEN), g, UNEVEN)
    assert_allclose(
        space.clr(combined, UNEVEN), a * space.clr(f, UNEVEN) + space.clr(g, UNEVEN), atol=1e-9
    )
    assert_allclose(space.clr_inverse(space.clr(f, UNEVEN), UNEVEN), f / (f @ UNEVEN.weights))
    w = UNEVEN.weights
    double_integral = w @ (np.log(f[:, None] / f) * np.log(g[:, None] / g)) @ w / (2 * w.sum())
    assert_allclose(space.inner_product(f, g, UNEVEN), double_integral, atol=1e-9)


@given(arrays(float, st.integers(1, 7), elements=st.floats(-8, 8)))
def test_ilr_inverts_and_keeps_lengths(z):
    p = space.ilr_inverse(z)
    assert_allclose(space.ilr(p), z, atol=1e-9)
    assert_allclose(np.linalg.norm(np.log(p) - np.log(p).mean()), np.linalg.norm(z), atol=1e-9)


def test_sign_of_the_ilr_basis():
    assert_allclose(space.ilr_inverse([0, 1]), [0.185, 0.185, 0.630], atol=5e-4)


@given(curves, st.sampled_from([0, 0.3, 1]))
def test_power_family_inverts(g, alpha):
    curve = power_family.transform(g, UNEVEN, alpha)
    assert_allclose(UNEVEN.integrate(curve), 0, atol=1e-9)
    assert_allclose(
        power_family.to_densities(curve, UNEVEN, alpha), space.normalize(g, UNEVEN), rtol=1e-6
    )


def test_power_family_tends_to_clr_and_has_the_stated_jacobian():
    grid, g = space.make_grid(np.arange(4)), np.array([1.0, 3, 0.5, 2])
    assert_allclose(power_family.transform(g, grid, 1e-7), space.clr(g), atol=1e-6)
    frame = np.linalg.svd(np.ones((1, 4)))[2][1:]
    moved = power_family.transform(g * np.exp(1e-6 * frame), grid, 0.6)
    curve = power_family.transform(g, grid, 0.6)
    numeric = np.linalg.slogdet((moved - curve) @ frame.T / 1e-6)[1]
    assert_allclose(4 * power_family.log_jacobian(curve, grid, 0.6), numeric, atol=1e-4)


def test_mixtures_of_betas():
    x = (np.arange(400) + 0.5) / 400
    pair = [stats.beta.pdf(x, 2, 5), stats.beta.pdf(x, 5, 2)]
    assert_allclose(space.mix([0.5, 0.5], pair, x), stats.beta.pdf(x, 3.5, 3.5), rtol=1e-4)
    assert_allclose(
        space.mix_linear([0.25, 0.75], pair, x), pair[0] / 4 + 0.75 * pair[1], rtol=1e-4
    )


def test_bands_at_a_gap_get_no_extra_weight():
    points = np.r_[np.arange(400, 600, 10), np.arange(900, 1000, 10)]
    assert_allclose(space.make_grid(points).weights, 10)
    assert_allclose(space.make_grid(points[::-1]).weights, 10)
    assert len(space.make_grid(points).runs()) == 2


def test_overlapping_and_repeated_points_share_their_cells():
    overlapping = space.make_grid(np.r_[np.arange(0, 101, 10), np.arange(85, 190, 10)])
    assert_allclose(overlapping.weights.sum(), 195)
    assert_allclose(space.make_grid([0, 1, 1, 2]).weights, [1, 0.5, 0.5, 1])


def test_a_geometric_grid_is_integrated_on_the_log_scale():
    grid = space.make_grid(2.0 ** np.arange(12))
    assert grid.scale == "log"
    assert_allclose(grid.weights, np.log(2))
    assert space.make_grid(np.arange(1, 200)).scale == "linear"


@given(
    st.lists(st.integers(-1000, 1000), min_size=2, max_size=40).filter(lambda v: len(set(v)) > 1)
)
def test_any_grid_has_positive_weights_whatever_its_order(points):
    weights = space.make_grid(points).weights
    assert (weights > 0).all()
    assert_allclose(space.make_grid(points[::-1]).weights, weights[::-1])


def test_splines_are_orthonormal_integrate_to_zero_and_hold_cubics():
    grid = space.make_grid(np.linspace(0, 2, 60) ** 1.3)
    basis = space.spline_basis(grid, 9)
    assert_allclose((basis * grid.weights) @ basis.T, np.eye(9), atol=1e-10)
    assert_allclose(grid.integrate(basis), 0, atol=1e-10)
    cubic = grid.points**3 - grid.average(grid.points**3)
    assert_allclose(space.smooth(cubic, 9, grid), cubic, atol=1e-9)


def test_roughness_matches_the_integral():
    x = np.linspace(0, 1, 500)
    matrix = space.roughness_matrix([np.sin(2 * np.pi * x), x**2, x], x)
    assert_allclose(matrix, np.diag([(2 * np.pi) ** 4 / 2, 4, 0]), rtol=5e-3, atol=1e-3)


@pytest.mark.parametrize("n", [4, 50])
def test_sfpca_matches_a_weighted_svd(n):
    densities = np.random.default_rng(0).lognormal(size=(n, len(UNEVEN)))
    centred = space.clr(densities, UNEVEN) - space.clr(densities, UNEVEN).mean(axis=0)
    singular = np.linalg.svd(centred * np.sqrt(UNEVEN.weights), compute_uv=False)
    components = space.sfpca(densities, UNEVEN)
    assert_allclose(components.explained_variance[:3], (singular**2 / (singular**2).sum())[:3])
    assert_allclose(
        components.expand(components.project(space.clr(densities, UNEVEN))),
        space.clr(densities, UNEVEN),
        atol=1e-9,
    )


def test_the_zero_rule_ignores_units():
    values = np.array([[0, 2, 4, 6.0], [1, -0.01, 2, 5], [3, 3, 3, 3]])
    replaced = space.replace_zeros(values)
    assert_allclose(replaced[0], [(2 / 3 + 1 / 2) / 4, 2 / 3, 4 / 3, 2])
    assert_allclose(space.replace_zeros(values * [[1e-9], [7], [1e6]]), replaced)


def test_wide_bins_that_touch_are_no_gap():
    edges = np.array([0, 1, 2, 3, 4, 5, 6, 7, 30])
    grid = space.make_grid((edges[1:] + edges[:-1]) / 2, weights=np.diff(edges))
    assert len(grid.runs()) == 1 and len(space.make_grid(grid.points).runs()) == 2
