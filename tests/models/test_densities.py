"""The densities of the data's own values, beside SciPy and beside quadrature."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from bhmix.models.hyperpriors import MatrixT
from bhmix.models.likelihoods.by_value import CountedValues, MeasuredValues, SharedErrors
from bhmix.models.likelihoods.on_scores import OnScores
from bhmix.models.mixing import Linear, Shapes
from bhmix.models.mixing.intimate import Intimate
from bhmix.models.priors import Sparse
from bhmix.space.components import Components
from bhmix.space.grid import make_grid
from bhmix.space.simplex import helmert

GRID, ONE = make_grid([0, 1, 3.5]), np.ones(1)
WEIGHTS = GRID.weights


def densities_on_the_plane(count=500):
    """Positive densities on an even mesh, and the area of its cells."""
    axes, steps = np.linalg.svd(WEIGHTS[None])[2][1:], np.linspace(-2, 2, count)
    values = 1 / WEIGHTS.sum() + np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2) @ axes
    return values[(values > 0).all(axis=1)], (steps[1] - steps[0]) ** 2


def on_one_score(mixing, values):
    curve = np.array([1.0, 0, -1]) - mixing.is_closed * GRID.average(np.array([1.0, 0, -1]))
    curves = curve[None] / GRID.integrate(curve**2) ** 0.5
    components = Components(GRID, np.zeros(3), curves, np.array([1, 0.005]))
    return OnScores(mixing, components, values, np.full((1, 1, 1), 0.15), ONE[None], np.inf, 0)


def measured(mixing, values, ignored, plane, effect, sd):
    weight, seen = np.broadcast_to(sd**-2, values.shape), np.ones(values.shape, bool)
    shared = SharedErrors.along(ignored, plane, effect, weight)
    return MeasuredValues(mixing, values, seen, ~seen, weight**-0.5, np.inf, 0 * values, shared)


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_a_shapes_density_integrates_to_one(alpha):
    (values, cell), mixing = densities_on_the_plane(), Shapes(GRID, 1e-6, alpha)
    logs = on_one_score(mixing, values).log_prob(values, np.full((len(values), 1), 0.1), ONE)
    level, sd = np.full((1, 3), WEIGHTS.sum() ** -0.5), np.array([0.1, 0.15, 0.08])
    by_value = measured(mixing, values, level, np.eye(3)[:1], 2.0, sd)
    for each in (logs, by_value.log_prob(values, 0 * values, 1.2 * ONE)):
        assert_allclose(np.exp(each).sum() * cell, 1, atol=0.005)


def test_a_powders_density_integrates_to_one():
    mixing, values = Intimate(GRID.select(slice(1)), 1.0, None), np.linspace(0, 0.9, 4000)[:, None]
    none = np.zeros((0, 1))
    logs = measured(mixing, values, none, none, 1.0, 0.05 * ONE).log_prob(
        values, 0.6 + 0 * values, ONE
    )
    assert_allclose(np.exp(logs).sum() * values[1, 0], 1, atol=0.002)


@given(st.integers(0, 2**31), st.floats(1.01, 50))
def test_errors_that_bands_share_are_a_normal_covariance(seed, effect):
    rng = np.random.default_rng(seed)
    values, plane, sd = rng.normal(size=(4, 3)), rng.normal(size=(1, 3)), rng.uniform(0.5, 2, 3)
    likelihood = measured(Linear(GRID, 2.0, None), values, np.zeros((0, 3)), plane, effect, sd)
    cov = np.diag(sd**2) + (effect - 1) * plane.T @ plane / ((plane / sd) ** 2).sum()
    exact = stats.multivariate_normal(np.full(3, 0.6), 4 * cov).logpdf(values)
    assert_allclose(likelihood.log_prob(values, np.full((4, 3), 0.3), ONE), exact, rtol=1e-6)


def test_draws_of_values_have_that_covariance():
    plane, sd, count = np.array([[1.0, 2, 0]]), np.array([1, 0.5, 2]), 20_000
    likelihood = measured(Linear(GRID, 1.0, None), np.zeros((1, 3)), plane[:0], plane, 9.0, sd)
    draws = np.asarray(likelihood.draw(jax.random.key(0), np.zeros((count, 1, 3)), ONE))[:, 0]
    cov = np.diag(sd**2) + 8 * plane.T @ plane / ((plane / sd) ** 2).sum()
    error = np.sqrt(2 * np.outer(np.diag(cov), np.diag(cov)) / count)
    assert (np.abs(np.cov(draws.T) - cov) < 4 * error).all()


@pytest.mark.parametrize("excess", [0, 0.8])
def test_counts_are_poisson_or_negative_binomial(excess):
    counts, mean = np.array([[0.0, 3, 12]]), np.array([[0.5, 4, 9]])
    likelihood = CountedValues(
        Linear(GRID, 1.0, None), counts, counts >= 0, np.ones(3), mean, excess + 0 * mean, 1.0
    )
    law = stats.nbinom(mean / excess, 1 / (1 + excess)) if excess else stats.poisson(mean)
    assert_allclose(likelihood.log_prob(counts, mean, ONE), law.logpmf(counts).sum())


def test_the_counts_of_a_shape_are_multinomial():
    counts, mixing, curve = (
        np.array([[0.0, 3, 12]]),
        Shapes(GRID, 1e-6, 0),
        np.array([[-1, 0, 0.5]]),
    )
    likelihood = CountedValues(mixing, counts, counts >= 0, WEIGHTS, counts + 1, 0 * counts, 1.0)
    exact = stats.multinomial(15, mixing.restore(curve[0]) * WEIGHTS).logpmf(counts)
    assert_allclose(likelihood.log_prob(counts, curve, ONE), exact)


def test_the_edges_are_normal_with_an_inverse_wishart_covariance():
    fitted, other = np.random.default_rng(0).normal(size=(2, 3, 5))
    law = MatrixT(fitted, 0, False)

    def exact(vertices):
        """Column by column, each Student's t given those before it."""
        total, scatter = (
            stats.norm(law.anchor, law.width / 3**0.5).logpdf(vertices.mean(0)).sum(),
            law.scatter,
        )
        for dof, edge in enumerate(vertices.T @ helmert(3), law.dof - 1):
            total += stats.multivariate_t(shape=scatter / dof, df=dof).logpdf(edge)
            scatter = scatter + np.outer(edge, edge)
        return total

    assert_allclose(
        law.log_prob(other) - law.log_prob(fitted), exact(other) - exact(fitted), atol=1e-3
    )


def test_parts_that_come_in_turn_have_the_sparse_priors_chances():
    prior = Sparse(np.array([0.2, 0.5, 0.3]), np.array([1, 3, 0.5]))
    chances, faces = prior._chances_in_turn(), np.indices((2, 2, 2)).reshape(3, -1).T
    each = chances[np.arange(3), faces.cumsum(axis=1) - faces]
    odds, sizes = (prior.odds**faces).prod(axis=1), faces.sum(axis=1)
    exact = np.append(0, prior.sizes)[sizes] * odds / np.bincount(sizes, odds)[sizes]
    assert_allclose(np.where(faces, each, 1 - each).prod(axis=1), exact, atol=1e-12)
