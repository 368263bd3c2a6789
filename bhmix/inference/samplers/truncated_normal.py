"""The standard normal law on an interval, in float32 however far out that lies."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc, ndtri

_FAR = 9.0  # from here on the tail is exponential to within a percent
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def mass_and_draw(low: Array, width: Array, uniform: Array) -> tuple[Array, Array]:
    """log ∫ exp((low² − x²) / 2) dx from `low` to `low + width`, and a draw of x − low."""
    is_mirrored = 2 * low + width < 0
    near = jnp.where(is_mirrored, -low - width, low)
    start = jnp.minimum(near, _FAR)
    above, beyond = (0.5 * erfc(x * 0.5**0.5) for x in (start, start + width))
    mass = jnp.maximum(above - beyond, 1e-30)
    offset = -ndtri(jnp.clip(beyond + uniform * mass, 1e-30, 1 - 1e-7)) - start
    log_mass = jnp.log(_ROOT_TWO_PI * mass) + 0.5 * start**2

    rate = jnp.maximum(near, _FAR)
    rate += 1 / rate
    kept = -jnp.expm1(-rate * width)
    offset = jnp.where(near > _FAR, -jnp.log1p(-uniform * kept) / rate, offset)
    log_mass = jnp.where(near > _FAR, jnp.log(kept / rate), log_mass)
    offset = jnp.clip(offset, 0, width)
    return (
        log_mass - jnp.where(is_mirrored, width * (low + 0.5 * width), 0),
        jnp.where(is_mirrored, width - offset, offset),
    )
