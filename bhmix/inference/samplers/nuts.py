"""NumPyro's NUTS kernel (Hoffman and Gelman, 2014), one chain for each row under `jax.vmap`."""

import jax
import jax.numpy as jnp
from jax import Array

from bhmix.compute.backend import compiled_program
from bhmix.inference.samplers.base import BLOCK, ChainState, DrawBlock, Target, Whitening, tune

# The whole chunk waits for its deepest tree, and whitened posteriors rarely need a depth of 4.
_MAX_TREE_DEPTH = 6


def _advance_one(
    target: Target, whitening: Whitening, state: ChainState, warmup: int
) -> tuple[ChainState, DrawBlock]:
    from numpyro.infer.hmc import hmc

    initialise, kernel = hmc(lambda x: target.energy_and_draw(whitening.place(x))[0], algo="NUTS")
    key = jax.random.wrap_key_data(state.streams.key, impl="threefry2x32")
    # Built anew on each call: the energy and gradient that it caches go stale at every M-step.
    chain = initialise(
        state.position,
        num_warmup=0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        inverse_mass_matrix=jnp.ones_like(state.position),
        max_tree_depth=_MAX_TREE_DEPTH,
        rng_key=jax.random.fold_in(key, state.streams.used),
    )

    def transition(carry: tuple, index: Array) -> tuple[tuple, tuple[Array, dict[str, Array]]]:
        chain, step_size = carry
        chain = kernel(chain._replace(adapt_state=chain.adapt_state._replace(step_size=step_size)))
        stats = {
            "acceptance_rate": chain.accept_prob,
            "diverging": chain.diverging,
            "lp": -chain.potential_energy,
            "step_size": step_size,
            "n_steps": chain.num_steps,
        }
        step_size = tune(step_size, chain.accept_prob, index < warmup)
        return (chain, step_size), (whitening.place(chain.z), stats)

    chain = chain._replace(adapt_state=chain.adapt_state._replace(step_size=state.step_size))
    (chain, step_size), (u, stats) = jax.lax.scan(
        transition, (chain, state.step_size), jnp.arange(BLOCK)
    )
    streams = state.streams._replace(used=state.streams.used + 1)
    return ChainState(chain.z, step_size, streams), DrawBlock(u, jnp.ones_like(stats["lp"]), stats)


@compiled_program
def advance(
    target: Target, whitening: Whitening, state: ChainState, warmup: int
) -> tuple[ChainState, DrawBlock]:
    # NumPyro draws momenta in the default precision, which must match the target's.
    with jax.enable_x64(False):
        return jax.vmap(_advance_one, (-1, -1, -1, None), -1)(target, whitening, state, warmup)
