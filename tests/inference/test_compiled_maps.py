"""The programs for whole scenes: they equal NumPy, lower for CUDA, and use every device."""

import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import lowered

import bhmix
from bhmix.compute import picking, stacked
from bhmix.compute.backend import specialised
from bhmix.inference.em.monte_carlo import mstep
from bhmix.inference.fitted.base import PosteriorOptions
from bhmix.inference.posterior import (
    belief_propagation,
    chart,
    irls,
    laplace,
    marginal_likelihood,
    truncated_normal_ep,
    weighted_reduction,
)
from bhmix.inference.posterior.belief_propagation import Lattice
from bhmix.inference.posterior.cubature import quasi_monte_carlo
from bhmix.inference.posterior.members import sampling, tables
from bhmix.inference.posterior.members.weighing import RandomNumbers
from bhmix.models.reduced import load_chunk

RNG = np.random.default_rng(0)
PURE, SHARES = RNG.uniform(1, 5, (3, 8)), RNG.dirichlet([0.7] * 3, 128)
SD = RNG.uniform(0.02, 0.1, (128, 8))
VALUES = RNG.normal(SHARES @ PURE, SD)
FOODS = pd.DataFrame(PURE, list("abc"), list("stuvwxyz"))
LARGE = 2**22  # observations of a job for which everything is compiled


def test_stacks_of_small_matrices():
    right, roots = RNG.normal(size=(5, 4, 2)), RNG.normal(size=(5, 4, 9)) * [[1], [1e3], [1], [1]]
    square = roots @ roots.mT

    def all_of(a, b):
        root = stacked.cholesky(a)
        return stacked.inverse(a), root, stacked.solve_lower(root, b), stacked.product(a, b)

    with jax.enable_x64(True):
        for found, exact in zip(jax.jit(all_of)(square, right), all_of(square, right), strict=True):
            assert_allclose(found, exact, 1e-9, 1e-12)
        x = np.array([-1e3, -30, -5.01, -4.99, 0, 3, 24])
        ratio = truncated_normal_ep.inverse_mills_ratio
        assert_allclose(jax.jit(ratio)(x), ratio(x), 1e-10)


@given(st.integers(0, 10**6), st.sampled_from([1, 37, 300]))
def test_compiled_picks_are_numpys(seed, rows):
    weights = np.random.default_rng(seed).integers(0, 4, (rows, 3)).astype("f4")
    weights[-1], marks = 1, ((np.arange(16) + 0.5) / 16).astype("f4")
    assert_array_equal(jax.jit(picking.pick)(weights, marks), picking.pick(weights, marks))


KINDS = {
    "uncertainty, gaps and limits": {"mixing": "linear", "uncertainty": SD, "baseline": 0},
    "counts of shapes": {"noise": "counts"},
    "concentrations": {
        "known_vertices": bhmix.Sources(FOODS, sd=0.1, n=9, concentration=6 - FOODS)
    },
}


@pytest.mark.parametrize("kind", KINDS)
def test_compiled_irls_equals_numpys_and_lowers_for_cuda(kind):
    values = np.round(40 * VALUES) if "counts" in kind else VALUES.copy()
    model = bhmix.unmix(values, **{"known_vertices": PURE} | KINDS[kind], progress=False)._model
    values[::9, 2], limit = np.nan, np.where(values < 1.6, 1.6, np.nan)
    rows = model.encoder.encode(values, {"sd": SD, "limit": limit} if "limits" in kind else {})
    data, parts = model._measurements(rows), (model.sources, model.law)
    exact = weighted_reduction.reduce_rows(
        data, *parts, irls.irls(data, *parts), model.params.prior
    )
    found = weighted_reduction.reduce_compiled(data, *parts, model.params.prior)
    for one, other in zip(*map(jax.tree.leaves, (found, exact)), strict=True):
        assert_allclose(one, other, 1e-5, 1e-7)
    with jax.enable_x64(True):
        program = specialised(weighted_reduction.reduce_chunk, data.mixing, *parts)
        assert "f64" in lowered(program, data[1:], np.int32(3))


def test_the_compiled_library_equals_numpys_and_lowers_for_cuda():
    members = PURE[:, None] * RNG.lognormal(0, 0.05, (3, 4, 8))
    model = bhmix.unmix(
        VALUES, library=dict(zip("abc", members, strict=True)), progress=False
    )._model
    table, scores = (
        tables.tabulate(model.bundles, model.params),
        model.encoder.observe(VALUES)[0].scores,
    )
    found, exact = (sampling.describe(table, scores, 400, 0, 0.9, size) for size in (LARGE, 0))
    for one, other in zip(found, exact, strict=True):  # rounding can change a pick
        assert np.isclose(one, other, 1e-3, 1e-3).mean() > 0.97
    with jax.enable_x64(True):
        numbers = RandomNumbers.of(table, 400, 0)
        assert "f64" in lowered(
            sampling.summarise_tiles, table, numbers, np.float32(0.9), scores.T[None]
        )


def test_compiled_messages_equal_numpys_and_lower_for_cuda():
    steps = np.cumsum(RNG.normal(0, 0.1, (8, 16, 3)), axis=1)
    values = RNG.normal(np.exp(steps) / np.exp(steps).sum(-1, keepdims=True) @ PURE, 0.3)
    model = bhmix.unmix(
        values, known_vertices=PURE, mixing="linear", spatial=True, progress=False
    )._model
    rows, lattice = model.encoder.encode(values.reshape(-1, 8), {}), Lattice((8, 16))
    found, exact = (model.reduce(rows, lattice, size).nearby for size in (LARGE, 0))
    assert abs(exact).mean() > 1
    assert_allclose(found, exact, 1e-3, 1e-3)
    field = belief_propagation.lay_out(model.reduce(rows), rows.usable, lattice)[1]
    assert "stablehlo" in lowered(specialised(belief_propagation.messages, model.neighbours), field)


def test_one_program_gives_the_lattices_summaries_and_integrals(fit, truth):
    model = fit._model
    rows = model.encoder.encode(truth.data.values, {})
    found, exact = (
        model.summarise(rows, slice(None), None, np.arange(500), PosteriorOptions(size=size))[0]
        for size in (LARGE, 500)
    )
    assert_allclose(found[:5], exact[:5], atol=0.003)
    reduced = model.reduce(rows)
    sampled, variance = marginal_likelihood.marginal_log_likelihood(reduced, np.ones(2, "u4"), 900)
    gaps = marginal_likelihood.on_a_lattice(reduced) - sampled
    assert abs(gaps.mean()) < 0.02 and gaps.std() < 0.03 + 2 * variance.mean() ** 0.5
    chunk = load_chunk(reduced, np.arange(512) % 500)
    approximation = laplace.from_least_squares(chart.tabulate(reduced.shared), chunk, False)
    points = quasi_monte_carlo._points(2, 0)[0]
    assert "stablehlo" in lowered(
        quasi_monte_carlo.coarse_pass, approximation, points, np.float32(0.9)
    )


SHARDED = """
import collections, os, sys, jax, numpy as np, bhmix
from bhmix.inference.posterior import weighted_reduction
from bhmix.inference.posterior.members import sampling
seen = collections.defaultdict(set)
def watched(name, program):
    def call(*arguments):
        found = program(*arguments)
        seen[name].update(*(x.devices() for x in jax.tree.leaves(found) if hasattr(x, "devices")))
        return found
    return call
sampling.summarise_tiles = watched("library", sampling.summarise_tiles)
specialised = weighted_reduction.specialised
weighted_reduction.specialised = lambda *given: watched("counts", specialised(*given))
rng = np.random.default_rng(0)
pure = rng.uniform(20, 90, (2, 5))
counts = rng.poisson(rng.dirichlet([1, 1], 2048) @ pure)
for options in {"known_vertices": pure, "noise": "counts"}, {"library": dict(zip("ab", pure))}:
    fit = bhmix.unmix(counts[:64], mixing="linear", progress=False, **options)
    fit.infer(counts, progress=False)
print(len(seen["counts"]), len(seen["library"]), len(os.listdir(os.environ["BHMIX_CACHE"])) > 1)
"""


def test_counts_and_libraries_use_every_device_and_python_keeps_their_programs(tmp_path):
    own = {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_COMPILATION_CACHE_DIR": "",
        "BHMIX_CACHE": str(tmp_path),
    }
    printed = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", SHARDED], env=os.environ | own
    )
    assert printed.split() == [b"2", b"2", b"True"]


def test_with_nuts_the_m_steps_are_compiled(truth, monkeypatch):
    traced, solve = [], mstep.solve_sylvester

    def watched(*arguments):
        traced.append(isinstance(arguments[-1], jax.core.Tracer))
        return solve(*arguments)

    monkeypatch.setattr(mstep, "solve_sylvester", watched)
    options = {"sampler": "nuts", "smoothing": 1e-6, "spread": 0.1, "restarts": 1, "n_basis": 7}
    bhmix.unmix(truth.data, 3, max_iterations=3, progress=False, **options)
    assert traced and all(traced)
