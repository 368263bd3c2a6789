import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import example_params, linear_params, lowered

import bhmix
from bhmix.compute import devices
from bhmix.inference.em.monte_carlo import estep, mstep
from bhmix.inference.em.monte_carlo.problem import Roughness
from bhmix.inference.posterior import chart, laplace, reparameterisation
from bhmix.inference.posterior.cubature import (
    lattice_rule,
    quantiles,
    quasi_monte_carlo,
    transport_map,
)
from bhmix.inference.samplers import SAMPLERS, base, gibbs
from bhmix.models.likelihoods import NOISES
from bhmix.models.likelihoods.base import Moments
from bhmix.models.params import Observations
from bhmix.models.priors import Sparse, normal
from bhmix.models.priors.base import PriorPenalty
from bhmix.models.reduced import OwnDesign, load_chunk, reduce

SHARDED = """
import sys, numpy as np, bhmix
from bhmix.inference.em.monte_carlo import compiled_loop
from bhmix.inference.posterior import laplace
seen, original, loop, shared = set(), laplace.from_least_squares, compiled_loop.run, set()
def watched(*arguments):
    site = original(*arguments)
    seen.update(site.mode.devices())
    return site
def watched_loop(*arguments):
    carry, outcomes = loop(*arguments)
    shards = carry.chains.approximations[0].mode.addressable_shards
    shared.add(len({str(shard.index) for shard in shards}))
    return carry, outcomes
laplace.from_least_squares, compiled_loop.run = watched, watched_loop
data = bhmix.simulate.mixtures(3, 2048, seed=1).data
bhmix.unmix(data, 3, device="cpu", progress=False).save(sys.argv[1])
print(len(seen), *shared)
"""


def test_em_and_the_maps_are_sharded_over_all_devices_even_in_double_precision(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", SHARDED, tmp_path / "fit.nc"], env=environment
    )
    assert printed.split() == [b"2", b"2"]
    data, there = bhmix.simulate.mixtures(3, 2048, seed=1).data, bhmix.load(tmp_path / "fit.nc")
    assert abs(there.proportions - there.infer(data)["proportion"]).max() < 1e-5
    # EM's chains part ways at the first acceptance that rounding flips.
    assert abs(there.proportions - bhmix.unmix(data, 3).proportions).mean() < 0.003


@pytest.mark.parametrize("make", [example_params, linear_params])
def test_every_sampling_step_lowers_for_cuda(make):
    reduced = reduce(make(0.1), Observations.gaussian(np.zeros((8, 4))))
    if make is linear_params:  # as with counts or uncertainties
        designs = np.repeat(reduced.shared.design[..., None], 8, axis=-1)
        reduced = reduced._replace(own=OwnDesign(designs, *np.full((2, 3, 8), 1 / 3)))
    else:  # as with covariates
        reduced = reduced._replace(prior_mean_offset=np.zeros((3, 8)))
    tables, chunk = chart.tabulate(reduced.shared), load_chunk(reduced, slice(None))
    site = laplace.from_least_squares(tables, chunk, False)
    seed, identifiers = devices.seed_words(0), np.arange(8, dtype="u4")
    state = base.start_chains(seed, identifiers, 2)
    _, draws = SAMPLERS["hmc"].advance(site.chart, site.whitening, state, 0)
    points = transport_map.from_scores(
        lattice_rule.normal_scores(transport_map.MOST_POINTS, 1, 2, 0)[0]
    )
    axes, table = transport_map.prepare(site)
    logs, p = transport_map.evaluate_points(site.chart, axes, table, points)
    steps = [
        (laplace.approximate, tables, chunk, site.mode, site.chart.reference, 5, 0.1, 1.0),
        (
            laplace.carry_over,
            site.whitening,
            site.whitening,
            (site.chart.reference,) * 2,
            state.position,
        ),
        (estep.accumulate, tables, chunk, site, draws.u, draws.weight, 2),
        (transport_map.find_axes, site),
        (transport_map.invert, [logs], axes.mode),
        (transport_map.evaluate_points, site.chart, axes, table, points),
        (quasi_monte_carlo.weighted_sums, logs, p, site.mode),
        (quantiles.weight_below, logs, p, np.ones((3, 2, 3, 8), "f4")),
        (
            SAMPLERS["hmc"].for_standard_normal,
            reparameterisation.find(site),
            base.NoWhitening(),
            state,
            0,
        ),
        *((sampler.advance, site.chart, site.whitening, state, 0) for sampler in SAMPLERS.values()),
    ]
    sparse = reduced.shared._replace(prior=Sparse(np.full(3, 1 / 3), np.ones(3)))
    steps.append((gibbs.advance, gibbs.tabulate(sparse), chunk, gibbs.start(seed, identifiers, 3)))
    for step in steps:
        assert "stablehlo" in lowered(*step)


def test_every_m_step_lowers_for_cuda():
    params = example_params(0.1)
    moments = Moments(np.eye(3), np.ones((4, 3)), np.eye(4))
    with jax.enable_x64(True):
        for step in [
            (mstep.update_vertices, moments, np.zeros((4, 0)), params.noise.cov, None),
            (
                mstep.update_vertices,
                moments,
                np.zeros((4, 1)),
                params.noise.cov,
                Roughness(np.eye(4), np.ones(4)),
            ),
            *(
                (
                    kind.best_cov,
                    moments._replace(cc=kind.squares(np.eye(4), np.eye(4))),
                    params.vertices,
                    1e-9,
                )
                for kind in NOISES.values()
            ),
            (
                normal.update_cov,
                np.zeros(2),
                np.eye(2),
                np.zeros(2),
                PriorPenalty(0.1, 25.0, 100.0),
            ),
        ]:
            assert "f64" in lowered(*step)


def test_chunks_follow_the_devices_memory():
    def gpu(gibibytes):
        return SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30}
        )

    sizes = [
        devices.chunk_size(gpu(memory), n, 9)
        for memory, n in ((4, 10**6), (24, 10**6), (24, 3000), (24, 9))
    ]
    assert_allclose(sizes, [4096, 16384, 4096, 512])


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_missing_gpu_is_explained(truth):
    with pytest.raises(ValueError, match="no GPU"):
        bhmix.unmix(truth.data, 3, device="gpu")
