"""NumPyro's NUTS (Hoffman and Gelman, 2014) on a whole model, in double precision.

The chains run in threads. While they mix badly they go on for as long again, and are thinned.
"""

import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from bhmix.compute.threads import side_by_side, stop_if_abandoned

Sites = dict[str, np.ndarray]

DIVERGING_LIMIT = 0.01  # the share of the transitions from which they are warned of
_STEPS = 20  # transitions in one compiled call
_WARM_UP = 400
_ACCEPTANCE = 0.9


class NutsDraws(NamedTuple):
    """Each array is (chain, draw, ...)."""

    sites: Sites  # the deterministic ones too
    stats: Sites  # by ArviZ's names
    diverging: float  # the share of all the transitions


def _statistics(state: Any) -> dict[str, Any]:
    return {
        "energy": state.energy,
        "diverging": state.diverging,
        "lp": -state.potential_energy,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


def run_nuts(
    model: Callable[[], None],
    starts: list[Sites],
    draws: int,
    seed: int,
    has_mixed: Callable[[Sites], bool],
    tick: Callable[[int], object],
    most_thinning: int = 16,
) -> NutsDraws:
    """A chain from each of the `starts`, which give every latent site. `tick` gets transitions."""
    from numpyro.infer import hmc, util

    initialise, transition = hmc.hmc(lambda at: util.potential_energy(model, (), {}, at))

    @jax.jit
    def begin(start: Sites, key: Any) -> Any:
        position = util.unconstrain_fn(model, (), {}, start)
        return initialise(position, _WARM_UP, 0.1, target_accept_prob=_ACCEPTANCE, rng_key=key)

    @jax.jit
    def advance(state: Any) -> Any:
        def step(state: Any, _: None) -> Any:
            state = transition(state)
            return state, (state.z, _statistics(state))

        return jax.lax.scan(step, state, length=_STEPS)

    constrain = jax.jit(jax.vmap(lambda at: util.constrain_fn(model, (), {}, at, True)))
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def extend(chain: int, length: int) -> None:
        with jax.enable_x64(True), jax.default_device(device):
            while _STEPS * len(blocks[chain]) < _WARM_UP + length:
                stop_if_abandoned()
                states[chain], block = advance(states[chain])
                blocks[chain].append(jax.device_get(block))
                tick(_STEPS)

    def joined(own: list[Any], length: int) -> Any:
        return jax.tree.map(lambda *each: np.concatenate(each)[_WARM_UP:][:length], *own)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), len(starts))
        states = [begin(start, key) for start, key in zip(starts, keys, strict=True)]
        blocks: list[list[Any]] = [[] for _ in starts]
        extend(0, _STEPS - _WARM_UP)  # so that only one thread compiles
        thin = 1
        while True:
            length = thin * draws
            side_by_side([functools.partial(extend, j, length) for j in range(len(starts))])
            positions, stats = zip(*(joined(own, length) for own in blocks), strict=True)
            kept = [
                jax.tree.map(itemgetter(slice(thin - 1, None, thin)), each) for each in positions
            ]
            sites = jax.tree.map(lambda *each: np.stack(each), *map(constrain, kept))
            if thin >= most_thinning or has_mixed(sites):
                break
            thin *= 2
    grouped = {
        name: np.array([each[name] for each in stats]).reshape(len(starts), draws, thin)
        for name in stats[0]
    }
    last = {name: each[..., -1] for name, each in grouped.items()}
    last["diverging"] = grouped["diverging"].any(axis=-1)
    return NutsDraws(sites, last, float(grouped["diverging"].mean()))


def simulate(model: Callable[[], None], given: Sites, shape: tuple[int, int], seed: int) -> Sites:
    """(*shape, ...) all the sites, the observed ones too, with those that are `given` held."""
    from numpyro import handlers

    def once(key: Any, held: Sites) -> Sites:
        free = handlers.seed(handlers.substitute(handlers.uncondition(model), held), key)
        sites = handlers.trace(free).get_trace()
        return {name: site["value"] for name, site in sites.items() if site["type"] != "plate"}

    with jax.enable_x64(True):
        flat = {name: each.reshape(-1, *each.shape[2:]) for name, each in given.items()}
        keys = jax.random.split(jax.random.key(seed), shape[0] * shape[1])
        found = jax.jit(lambda *arguments: jax.lax.map(lambda x: once(*x), arguments))(keys, flat)
        return {
            name: np.reshape(each, shape + each.shape[1:])
            for name, each in jax.device_get(found).items()
        }
