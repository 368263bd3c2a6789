"""A stream of random numbers for each observation.

JAX's Threefry runs as a loop on CPUs and took half of the sampler's time. Here the numbers are a
keyed hash of a counter, and NumPy computes the same ones.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from bhmix.compute.backend import Array, either, xp


class Streams(NamedTuple):
    key: Array  # (2, n)
    used: Array  # (n,) how many numbers each has given


def open_streams(seed: Array, identifiers: Array) -> Streams:
    """`seed` is two 32-bit words, for all the streams or (n, 2) for each."""
    first, second = xp.broadcast_to(seed, (len(identifiers), 2)).T
    # Each word is a bijection of the identifier, so the streams of one seed never share a key.
    key = _mix(_mix(identifiers + first) ^ second)
    return Streams(xp.stack([key, _mix(_mix(key + second) ^ first)]), xp.zeros_like(identifiers))


def _mix(x: Array) -> Array:
    """MurmurHash3's finaliser: a bijection in which each input bit flips half of the output."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def draw_uniform(streams: Streams, shape: tuple[int, ...]) -> tuple[Streams, Array]:
    """(*shape, n) numbers strictly between 0 and 1."""
    count = math.prod(shape)
    counter = np.arange(count, dtype=np.uint32).reshape(*shape, 1) + streams.used
    bits = _mix(_mix(counter * np.uint32(0x9E3779B9) + streams.key[0]) ^ streams.key[1])
    uniform = ((bits >> 9).astype(np.float32) + 0.5) * 2.0**-23
    return streams._replace(used=streams.used + count), uniform


to_normal = either(special.ndtri, lambda uniform: 2**0.5 * jax.lax.erf_inv(2 * uniform - 1))
