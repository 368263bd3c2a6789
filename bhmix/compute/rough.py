"""The chart's map in cheap arithmetic, good to three digits.

That serves a lattice, whose own error is far larger, and a trajectory's inner steps. Leapfrog steps
are reversible and keep volume under any force that depends on the position alone. The exact energy
decides on acceptance, so the error costs a little efficiency and adds no bias.
"""

import math

from bhmix.compute.backend import Array, xp
from bhmix.compute.small import computed_once

FLOOR = -30.0  # below it, softplus is exp to within rounding
_LOG_2 = math.log(2)
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127  # of a float32


def _exp(x: Array) -> Array:
    """For |x| < 80."""
    whole = xp.floor(x * (1 / _LOG_2))
    rest = x * (1 / _LOG_2) - whole
    bits = (whole.astype("i4") + _EXPONENT_BIAS) << _MANTISSA_BITS
    fraction = 1 + rest * (0.6951786 + rest * (0.2261587 + rest * 0.0786627))
    return bits.view("f4") * fraction


def _log1p(x: Array) -> Array:
    """For 0 ≤ x ≤ 1: Hastings' polynomial."""
    return x * (0.9994944 + x * (-0.491909 + x * (0.2894748 + x * (-0.1360628 + x * 0.0321585))))


def log(x: Array) -> Array:
    bits = x.astype("f4").view("i4")
    mantissa = (bits & (2**_MANTISSA_BITS - 1)).astype("f4") * 2.0**-_MANTISSA_BITS
    return ((bits >> _MANTISSA_BITS) - _EXPONENT_BIAS).astype("f4") * _LOG_2 + _log1p(mantissa)


def _at_least(x: Array, bound: float) -> Array:
    """`xp.maximum` spends instructions on NaN."""
    return xp.where(x > bound, x, bound)


@computed_once
def _decay(u: Array) -> Array:
    return _exp(_at_least(-xp.abs(u), FLOOR))


def softplus_parts(u: Array) -> tuple[Array, Array, Array]:
    """Close to `chart.softplus_parts`."""
    small = _decay(u)
    softplus = _at_least(u, 0.0) + _log1p(small)
    sigmoid = xp.where(u > 0, 1.0, small) / (1 + small)
    return softplus, log(softplus) - _at_least(FLOOR - u, 0.0), sigmoid
