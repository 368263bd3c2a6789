"""Spreading observations over cores in chunks of one size."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from bhmix.models.reduced import Reduced

T = TypeVar("T")

# A chunk's working arrays stay in the cache, and one size means one compilation.
CHUNK = 512


def seed_words(*entropy: int) -> np.ndarray:
    """An independent random stream for each distinct tuple of non-negative integers."""
    return np.random.SeedSequence([len(entropy), *entropy]).generate_state(2)


def split_rows(n: int) -> np.ndarray:
    """(chunk, CHUNK) rows; the last chunk is filled by starting again from row 0."""
    return (np.arange(-(-n // CHUNK) * CHUNK) % n).reshape(-1, CHUNK)


def load_chunk(reduced: Reduced, rows: np.ndarray) -> tuple[Array, Array]:
    return jax.device_put((reduced.y[:, rows].astype("f4"), reduced.gain[rows].astype("f4")))


def map_chunks(work: Callable[[int], T], count: int) -> list[T]:
    """`work(0)`, ..., `work(count − 1)`. XLA and NumPy release the GIL, so threads scale."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(min(cores or 1, count)) as pool:
        return list(pool.map(work, range(count)))
