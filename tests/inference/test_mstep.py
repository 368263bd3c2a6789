import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from numpy.testing import assert_allclose
from oracles import example_params, example_problem, expectations_of

from bhmix import Params, space
from bhmix.inference.em.monte_carlo import mstep
from bhmix.inference.em.monte_carlo.problem import Roughness
from bhmix.models.likelihoods import NOISES
from bhmix.models.params import Observations

RNG = np.random.default_rng(0)
N, DRAWS, K = 30, 7, 4
PARAMS, SCORES = example_params(0.5), RNG.normal(size=(N, K))
Z, TAU, WEIGHTS = (
    RNG.normal(size=(DRAWS, N, 2)),
    RNG.uniform(0.5, 2, (DRAWS, N)),
    RNG.uniform(1, 3, N),
)
P = space.ilr_inverse(Z)
ROOT = RNG.normal(size=(K, K - 1))
ROUGHNESS = Roughness(ROOT @ ROOT.T, RNG.normal(size=K))


def expectations():
    mean = (TAU[..., None] * P).sum(axis=0) / TAU.sum(axis=0)[:, None]
    scatter = np.einsum("sn,sna,snb->abn", TAU, P - mean, P - mean) / DRAWS
    return expectations_of(PARAMS.prior, P)._replace(
        tau=TAU.mean(axis=0), p=mean.T, p_scatter=scatter
    )


def objective(params, problem):
    """The penalised Q-function, written out over the draws."""
    h, residuals = params.vertices, SCORES - P @ params.vertices.T
    noise = multivariate_normal.logpdf(
        residuals * np.sqrt(TAU)[..., None], jnp.zeros(K), params.noise_cov
    )
    prior = multivariate_normal.logpdf(Z, params.ilr_mean, params.ilr_cov)
    rough = jnp.trace(h.T @ ROUGHNESS.quadratic @ h) + 2 * (ROUGHNESS.linear @ h).sum()
    narrow = WEIGHTS.sum() / 2 * jnp.trace(jnp.linalg.inv(params.ilr_cov))
    return (
        (noise + prior).mean(axis=0) @ WEIGHTS - problem.smoothing * rough - problem.spread * narrow
    )


@pytest.mark.parametrize(
    ("name", "covariance", "smoothing", "known"),
    [
        ("vertices", "full", 0.0, 0),
        ("vertices", "full", 3.0, 0),
        ("vertices", "full", 3.0, 1),
        ("noise_cov", "full", 0.0, 0),
        ("noise_cov", "diagonal", 0.0, 0),
        ("noise_cov", "isotropic", 0.0, 0),
        ("ilr_mean", "full", 0.0, 0),
        ("ilr_cov", "full", 0.0, 0),
    ],
)
def test_each_update_zeroes_the_gradient(name, covariance, smoothing, known):
    fixed = PARAMS.vertices[:, :known]
    start = PARAMS._replace(noise=NOISES[covariance](PARAMS.noise.cov))
    problem = example_problem(
        start,
        Observations.gaussian(SCORES),
        weights=WEIGHTS,
        spread=0.7,
        smoothing=smoothing,
        roughness=ROUGHNESS,
        known=fixed,
    )
    block = name.removeprefix("ilr_").replace("noise_cov", "noise")
    updated = mstep.maximise(problem, start, np.arange(N), expectations(), [block])
    free = {"full": lambda g: g, "diagonal": np.diag, "isotropic": np.trace}[covariance]
    with jax.enable_x64(True):
        before, after = (
            free(
                np.array(
                    getattr(
                        jax.grad(objective)(Params(*map(jnp.asarray, at.public())), problem), name
                    )
                )[..., known:]
            )
            for at in (PARAMS, updated)
        )
    assert np.abs(before).max() > 1
    assert_allclose(after, 0, atol=1e-8)
    assert_allclose(updated.vertices[:, :known], fixed)


def test_sylvester_solve_equals_the_kronecker_formula():
    right, target = np.eye(3) + 0.2, RNG.normal(size=(K, 3))
    system = np.kron(np.eye(3), PARAMS.noise.cov @ ROUGHNESS.quadratic) + np.kron(right, np.eye(K))
    with jax.enable_x64(True):
        solved = np.array(
            mstep.solve_sylvester(PARAMS.noise.cov, ROUGHNESS.quadratic, right, target)
        )
    assert_allclose(solved.ravel("F"), np.linalg.solve(system, target.ravel("F")))
