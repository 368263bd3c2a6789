"""Compiling a fit's programs side by side, while the fit does what it can without them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from bhmix.compute.devices import devices_in_use, repays_compiling, split_rows
from bhmix.compute.threads import side_by_side
from bhmix.inference.em.monte_carlo import estep
from bhmix.inference.posterior import chart as charts
from bhmix.inference.posterior import laplace
from bhmix.inference.posterior.cubature import quasi_monte_carlo
from bhmix.inference.samplers.base import BLOCK, Sampler, start_chains
from bhmix.models.likelihoods import Isotropic
from bhmix.models.params import Observations, Parameters
from bhmix.models.priors import Prior
from bhmix.models.reduced import load_chunk, reduce

T = TypeVar("T")


@functools.cache
def _compile(
    m: int, prior: type[Prior], has_brightness: bool, sampler: Sampler, size: int, device: Any
) -> None:
    """Runs each program once, on data of the right shapes."""
    z = np.random.default_rng(0).normal(size=(size, m))
    law = prior.guessed(z[:, 1:], np.ones(size), 0.0)
    params = Parameters(np.eye(m), Isotropic(np.eye(m)), law, 0.1 if has_brightness else None)
    reduced = reduce(params, Observations.gaussian(z))
    tables, chunk = charts.tabulate(reduced.shared), load_chunk(reduced, slice(None))
    even, first = np.full((m, size), 1 / m, "f4"), np.zeros(size, "i4")
    with jax.default_device(device):
        approximation = jax.device_put(laplace.approximate(tables, chunk, even, first, 1, 0.0, 1.0))
    u, weight = np.ones((BLOCK, m - 1, size), "f4"), np.ones((BLOCK, size), "f4")
    state = start_chains(np.zeros(2, "u4"), first.astype("u4"), m - 1)

    def on_device(task: Callable[[], object]) -> object:
        with jax.default_device(device):  # as in `map_chunks`, since JAX compiles for each setting
            return task()

    for_em = (
        lambda: laplace.from_least_squares(tables, chunk),
        lambda: sampler.with_short_paths().advance(
            approximation.chart, approximation.whitening, state, BLOCK
        ),
        lambda: (
            estep.accumulate(tables, chunk, approximation, u, weight, 0),
            laplace.carry_over(
                approximation.whitening, approximation.whitening, (first, first), state.position
            ),
        ),
    )
    side_by_side([functools.partial(on_device, task) for task in for_em])
    on_device(lambda: quasi_monte_carlo.summarise([approximation], 0.9, 0))


def while_compiling(
    work: Callable[[], T], n: int, m: int, prior: type[Prior], bright: bool, sampler: Sampler
) -> T:
    """`work`, while the programs for n observations of m vertices are compiled.

    If it comes to one that is under way, JAX has it wait.
    """
    if not repays_compiling(n):
        return work()
    size, device = split_rows(n, m).shape[1], devices_in_use()[0]
    tasks: list[Callable[[], Any]] = [
        work,
        lambda: _compile(m, prior, bright, sampler, size, device),
    ]
    return side_by_side(tasks)[0]
