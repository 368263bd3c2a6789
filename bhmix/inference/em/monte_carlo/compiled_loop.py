"""Several iterations of EM as one compiled loop, with the chains sharded over the devices.

A GPU would stall if each iteration's sums went to the host. One CPU does without this: its copies
are free, and a loop would have to be compiled anew for each shape of data.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from bhmix.compute.backend import COMPILER_OPTIONS
from bhmix.compute.devices import devices_in_use
from bhmix.inference.em.monte_carlo import estep, iteration
from bhmix.inference.em.monte_carlo.iteration import Carry, Outcome
from bhmix.inference.em.monte_carlo.problem import ScoreProblem
from bhmix.inference.samplers.base import Sampler

LENGTH = 8  # iterations, which is the shortest window of the stopping rule


class StaticArguments(NamedTuple):
    """What decides the shape of the loop. The rest is its arguments, so it serves every run."""

    sampler: Sampler
    choices: tuple[tuple[str, Any], ...]  # fields of the problem
    dof: float
    recipes: bytes | None


_CHOICES = "noise", "prior", "smoothing", "has_brightness", "held_brightness_sd"


@functools.partial(jax.jit, static_argnums=0, compiler_options=COMPILER_OPTIONS)
def run(form: StaticArguments, arrays: ScoreProblem, carry: Carry) -> tuple[Carry, Outcome]:
    """`LENGTH` iterations, with their outcomes stacked. It needs 64 bits."""
    n, chains = len(arrays.weights), jax.tree.leaves(carry.chains)[0].shape[-1]
    problem = arrays._replace(
        observations=arrays.observations._replace(dof=form.dof),
        recipes=None if form.recipes is None else np.frombuffer(form.recipes).reshape(n, -1),
        **dict(form.choices),
    )

    def with_rows(at: Carry, rows: Any) -> Carry:
        return at._replace(chains=at.chains._replace(rows=rows))

    def once(at: Carry, _: None) -> tuple[Carry, Outcome]:
        at = with_rows(at, np.arange(chains)[None] % n)
        at, outcome = iteration.accelerated(problem, form.sampler, at)
        return with_rows(at, None), outcome

    return jax.lax.scan(once, carry, length=LENGTH)


def arguments(
    problem: ScoreProblem, sampler: Sampler, carry: Carry
) -> tuple[StaticArguments, ScoreProblem, Carry]:
    """For `run`, with the chains as one chunk that is spread over the devices. It needs 64 bits."""
    recipes = None if problem.recipes is None else problem.recipes.astype(float).tobytes()
    choices = tuple((name, getattr(problem, name)) for name in _CHOICES)
    form = StaticArguments(sampler, choices, problem.observations.dof, recipes)
    blank: dict[str, Any] = dict.fromkeys([*_CHOICES, "recipes"])
    arrays = problem._replace(**blank)

    # As many devices as can have equal shares.
    devices, count = devices_in_use(), carry.chains.rows.size
    used = max(j for j in range(1, len(devices) + 1) if count % j == 0)
    mesh = Mesh(np.array(devices[:used]), ("chain",), axis_types=(AxisType.Auto,))

    def shard(*parts: Any) -> jax.Array:
        whole = np.concatenate(parts, axis=-1)
        layout = PartitionSpec(*[None] * (whole.ndim - 1), "chain")
        return jax.device_put(whole, NamedSharding(mesh, layout))

    def copy(leaf: Any) -> jax.Array:
        return jax.device_put(np.asarray(leaf, float), NamedSharding(mesh, PartitionSpec()))

    approximations, states = (jax.tree.map(shard, *each) for each in carry.chains[1:])
    blank = {"chains": None}
    arrays, carry = jax.tree.map(copy, (arrays, carry._replace(**blank)))
    return form, arrays, carry._replace(chains=estep.Chains(None, [approximations], [states]))


def outcomes(problem: ScoreProblem, sampler: Sampler, carry: Carry) -> Iterator[Outcome]:
    """The outcome of each iteration, without end. The host sees `LENGTH` of them at a time."""
    with jax.enable_x64(True):
        form, arrays, carry = arguments(problem, sampler, carry)
    layout = jax.tree.map(lambda leaf: leaf.sharding, carry)
    while True:
        with jax.enable_x64(True):
            carry, stacked = run(form, arrays, jax.device_put(carry, layout))
        stacked = jax.tree.map(np.array, stacked)
        for index in range(LENGTH):
            yield jax.tree.map(lambda leaf, index=index: leaf[index], stacked)
