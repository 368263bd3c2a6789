"""NumPy, the compiled programs and the compiled loop of EM all run one source."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import compilations, example_params, example_problem, linear_params, lowered

import bhmix
from bhmix.compute.backend import is_jax
from bhmix.compute.devices import cpu_chunk, seed_words
from bhmix.inference.em.monte_carlo import compiled_loop, estep, iteration
from bhmix.inference.em.monte_carlo.problem import Roughness
from bhmix.inference.posterior import chart, laplace
from bhmix.inference.posterior.cubature import quasi_monte_carlo
from bhmix.inference.samplers import SAMPLERS, base
from bhmix.models.likelihoods import Diagonal, Isotropic
from bhmix.models.params import Observations
from bhmix.models.priors import Clusters, IlrNormal, Sparse
from bhmix.models.reduced import load_chunk, reduce

HMC, N = SAMPLERS["hmc"], 300


def observed(params, n=N, dof=np.inf):
    rng = np.random.default_rng(0)
    noise = params.noise.draw(rng, np.ones(n), dof, None)
    return Observations(rng.dirichlet([0.7] * 3, n) @ params.vertices.T + noise, np.ones(n), dof)


@pytest.mark.parametrize("make", [example_params, linear_params])
def test_numpy_and_the_compiled_programs_agree(make):
    size = cpu_chunk(3)
    reduced = reduce(params := make(0.1), observed(params, size))
    tables, chunk = chart.tabulate(reduced.shared), load_chunk(reduced, slice(None))
    state, results = base.start_chains(seed_words(0), np.arange(size, dtype="u4"), 2), []
    for compiled in (False, True):
        site = laplace.from_least_squares(tables, chunk, compiled)
        _, draws = HMC.with_short_paths().advance(site.chart, site.whitening, state, 0)
        sums = estep.accumulate(tables, chunk, site, draws.u, draws.weight, 2)[1]
        assert is_jax(sums) == compiled
        results.append(
            (site.mode, *quasi_monte_carlo.summarise([site], 0.9, 0)[:4], sums.shift_score)
        )
    # NumPy's trajectories take the exact gradient, so now and then an acceptance differs.
    for plain, fast, tolerance in zip(*results, [1e-4] * 5 + [0.5], strict=True):
        assert np.quantile(np.abs(plain - fast), 0.95) < tolerance


def test_a_small_table_compiles_nothing():
    data = bhmix.simulate.mixtures(2, 41, seed=3).data
    with compilations() as events:
        bhmix.unmix(data, 2).sample(data, 20)
        assert not events
        jax.jit(lambda x: x + 41)(1.0)
        assert events


def problems():
    shapes, linear = example_params(0.1), linear_params(0.1)
    recipes = np.where(np.arange(N)[:, None] < 5, [0.2, 0.3, 0.5], np.nan)
    smooth = {"smoothing": 0.5, "roughness": Roughness(np.eye(4), np.ones(4))}
    clusters = Clusters.of(np.array([0.4, 0.6]), [shapes.prior, IlrNormal.standard(3)])
    return {
        "normal": (shapes, smooth | {"max_variance": 2.0, "known": shapes.vertices[:, :1]}),
        "dirichlet": (linear._replace(noise=Isotropic(0.01 * np.eye(4))), {"recipes": recipes}),
        "clusters": (shapes._replace(prior=clusters, noise=Diagonal(0.01 * np.eye(4))), {}),
        "sparse": (linear._replace(prior=Sparse(np.full(3, 1 / 3), np.ones(3))), {}),
    }


def begun(name):
    params, changes = problems()[name]
    problem = example_problem(params, observed(params, dof=8.0), **changes)
    return problem, iteration.begin(problem, params, HMC, seed_words(0))


@pytest.mark.parametrize("name", problems())
def test_the_loop_of_em_lowers_for_cuda(name):
    problem, carry = begun(name)
    with jax.enable_x64(True):
        text = lowered(compiled_loop.run, *compiled_loop.arguments(problem, HMC, carry))
    assert "stablehlo.while" in text and "f64" in text


def test_the_compiled_loop_takes_the_hosts_steps():
    problem, carry = begun("dirichlet")
    compiled = compiled_loop.outcomes(problem, HMC, carry)
    for index, found in enumerate(itertools.islice(compiled, compiled_loop.LENGTH + 1)):
        carry, outcome = iteration.accelerated(problem, HMC, carry)
        # Rounding flips an acceptance now and then, and from there the chains differ.
        for own, other in zip(*map(jax.tree.leaves, (found.params, outcome.params)), strict=True):
            assert_allclose(own, other, atol=0.02 if index else 1e-4)
