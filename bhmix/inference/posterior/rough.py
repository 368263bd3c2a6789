"""The chart's map in cheap arithmetic, good to three digits, for a trajectory's inner steps.

Leapfrog steps are reversible and keep volume under any force that depends on the position alone.
The exact energy decides on acceptance, so the error costs a little efficiency and adds no bias.
"""

import jax.numpy as jnp
from jax import Array, lax

from bhmix.space.small import computed_once

_LOG_2 = 0.6931472
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127  # of a float32


def _exp(x: Array) -> Array:
    """For |x| < 80."""
    whole = jnp.floor(x * (1 / _LOG_2))
    rest = x * (1 / _LOG_2) - whole
    bits = (whole.astype("i4") + _EXPONENT_BIAS) << _MANTISSA_BITS
    fraction = 1 + rest * (0.6951786 + rest * (0.2261587 + rest * 0.0786627))
    return lax.bitcast_convert_type(bits, "f4") * fraction


def _log1p(x: Array) -> Array:
    """For 0 ≤ x ≤ 1: Hastings' polynomial."""
    return x * (0.9994944 + x * (-0.491909 + x * (0.2894748 + x * (-0.1360628 + x * 0.0321585))))


def _log(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x.astype("f4"), "i4")
    mantissa = (bits & (2**_MANTISSA_BITS - 1)).astype("f4") * 2.0**-_MANTISSA_BITS
    return ((bits >> _MANTISSA_BITS) - _EXPONENT_BIAS).astype("f4") * _LOG_2 + _log1p(mantissa)


def _at_least(x: Array, bound: float) -> Array:
    """`jnp.maximum` spends instructions on NaN."""
    return jnp.where(x > bound, x, bound)


@computed_once
def _decay(u: Array) -> Array:
    return _exp(_at_least(-jnp.abs(u), -30.0))


@computed_once
def _expm1(scale: Array, x: Array) -> Array:
    """exp(scale · x) − 1, for x ≥ 0. The product is taken here, so that it is never stored."""
    x = jnp.where(scale * x < 40, scale * x, 40.0)
    return jnp.where(x < 0.5, x * (1 + x * (0.5 + x * (1 / 6 + x * 0.046))), _exp(x) - 1)


def ratios(knee: Array, bend: Array, u: Array) -> tuple[Array, Array, Array, Array]:
    """Close to what `chart.evaluate` hands to `evaluate_ratios`."""
    small = _decay(u)
    softplus = _at_least(u, 0.0) + _log1p(small)
    sigmoid = jnp.where(u > 0, 1.0, small) / (1 + small)
    grown = _expm1(bend, softplus)
    q = knee * grown
    log_q = _log(q) - _at_least(-30 - u, 0.0) + _at_least(bend * softplus - 40, 0.0)
    return q, log_q, sigmoid, grown
