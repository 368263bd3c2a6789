import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax import export
from numpy.testing import assert_allclose
from oracles import example_params, linear_params

import bhmix
from bhmix.inference.em import estep, mstep
from bhmix.inference.em.problem import Roughness
from bhmix.inference.posterior import chart, chunks, cubature, gibbs, likelihood, summaries
from bhmix.inference.samplers import SAMPLERS, base
from bhmix.models.noise import NOISES
from bhmix.models.noise.base import Moments
from bhmix.models.params import Observations
from bhmix.models.priors import Sparse, normal
from bhmix.models.priors.base import Restraint
from bhmix.models.reduced import reduce

SHARDED = """
import sys, numpy as np, bhmix
from bhmix.inference.posterior import chart
seen, original = set(), chart.locate_afresh
def watched(*arguments):
    site = original(*arguments)
    seen.update(site.mode.devices())
    return site
chart.locate_afresh = watched
data = bhmix.simulate.mixtures(3, 1500, seed=1).data
np.save(sys.argv[1], bhmix.unmix(data, 3, device="cpu", progress=False).proportions.values)
print(len(seen))
"""


def test_pixels_are_sharded_over_all_devices_even_in_double_precision(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_ENABLE_X64": "1"}
    printed = subprocess.check_output(
        [sys.executable, "-c", SHARDED, tmp_path / "p.npy"], env=environment
    )
    assert int(printed) == 3
    here = bhmix.unmix(bhmix.simulate.mixtures(3, 1500, seed=1).data, 3).proportions
    assert np.abs(np.load(tmp_path / "p.npy") - here.values).mean() < 0.003


def lowered(function, *arguments):
    text = export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text and "lapack" not in text
    return text


@pytest.mark.parametrize("make", [example_params, linear_params])
def test_every_sampling_step_lowers_for_cuda(make):
    reduced = reduce(make(0.1), Observations.gaussian(np.zeros((512, 4))))
    tables, chunk = chart.tabulate(reduced.shared), chunks.load_chunk(reduced, np.arange(512))
    site, seed, identifiers = (
        chart.locate_afresh(tables, chunk),
        chunks.seed_words(0),
        np.arange(512, dtype="u4"),
    )
    state = base.start_chains(seed, identifiers, 2)
    _, draws = SAMPLERS["hmc"].advance(site.chart, site.frame, state, 0)
    steps = [
        (chart.least_squares, tables, chunk),
        (chart.locate, tables, chunk, site.mode, site.chart.reference, 5, 1.0),
        (base.start_chains, seed, identifiers, 2),
        (estep.accumulate, tables, chunk.gain, site, draws.u, draws.weight, 2),
        (cubature.summarise, site, cubature.rule(2, 0), 0.9),
        (summaries.to_proportions, site.chart, draws.u),
        (likelihood.log_unit, site.chart, site.frame),
        *(
            (jax.jit(sampler.advance), site.chart, site.frame, state, 0)
            for sampler in SAMPLERS.values()
        ),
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
            (normal.update_cov, np.zeros(2), np.eye(2), np.zeros(2), Restraint(0.1, 25.0, 100.0)),
        ]:
            assert "f64" in lowered(*step)


def test_chunks_follow_the_devices_memory():
    def gpu(gibibytes):
        return SimpleNamespace(
            platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30}
        )

    sizes = [
        chunks.chunk_size(gpu(memory), n)
        for memory, n in ((4, 10**6), (24, 10**6), (24, 3000), (24, 9))
    ]
    assert_allclose(sizes, [4096, 16384, 4096, 512])


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_a_missing_gpu_is_explained(truth):
    with pytest.raises(ValueError, match="no GPU"):
        bhmix.unmix(truth.data, 3, device="gpu")
