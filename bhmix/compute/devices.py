"""Spreading observations over cores and devices, in chunks of one size."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

from bhmix.compute.cache import keep_programs_if_asked
from bhmix.compute.threads import cores, deal

T = TypeVar("T")

# On a CPU a chunk's working arrays stay in the cache. One size for each m means one compilation.
FEW_VERTICES, _WIDE_CHUNK, _NARROW_CHUNK = 5, 1024, 512
# Up to so many observations, a whole fit in NumPy takes a fraction of the compiler's time.
MOST_IN_NUMPY = 256
# The most that a fit may have to find. The compiled programs grow with m, and serve no more.
MOST_VERTICES = 30
_LARGEST_CHUNK = 2**16
_BYTES_FOR_A_CHAIN = 2**18  # 400 draws of 30 parts, with room for copies

_chosen: ContextVar[list[Any] | None] = ContextVar("devices", default=None)


def repays_compiling(n: float, break_even: float = MOST_IN_NUMPY) -> bool:
    """For a job of n observations. A CPU does as many as `break_even` sooner in NumPy."""
    return n > break_even or (n > MOST_IN_NUMPY and is_accelerated())


def is_accelerated() -> bool:
    devices = devices_in_use()
    return len(devices) > 1 or devices[0].platform != "cpu"


@functools.cache
def _first_process() -> int:
    """The one in which JAX started its threads. A forked child inherits the answer."""
    return os.getpid()


def _refuse_after_a_fork() -> None:
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked after bhmix had started JAX, whose threads a fork does not "
            "copy, so it would hang. Start workers with multiprocessing.get_context('spawn')."
        )


def find_devices(kind: str | None) -> list[Any]:
    """All local devices of a kind, or of JAX's default kind."""
    if kind not in (None, "cpu", "gpu"):
        raise ValueError(f"device must be 'cpu' or 'gpu', not {kind!r}.")
    _first_process()
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError as error:
        raise ValueError(
            "JAX finds no GPU. Install it with CUDA support (pip install 'jax[cuda12]'), "
            "or use device='cpu'."
        ) from error


@contextlib.contextmanager
def using(kind: str | None) -> Iterator[None]:
    """Run the chunks of this thread's work on all local devices of a kind."""
    keep_programs_if_asked()
    devices = find_devices(kind)
    token = _chosen.set(devices)
    try:
        with jax.default_device(devices[0]):
            yield
    finally:
        _chosen.reset(token)


def devices_in_use() -> list[Any]:
    return _chosen.get() or find_devices(None)


def cpu_chunk(m: int) -> int:
    return _WIDE_CHUNK if m <= FEW_VERTICES else _NARROW_CHUNK


def chunk_size(device: Any, n: int, m: int) -> int:
    """A power of two: as much of `n` as a quarter of the device's memory holds."""
    memory = None if device.platform == "cpu" else device.memory_stats()
    room = (memory or {}).get("bytes_limit", 0) // (4 * _BYTES_FOR_A_CHAIN)
    size = min(room, 2 * n - 1, _LARGEST_CHUNK)
    return max(cpu_chunk(m), 2 ** (size.bit_length() - 1) if size else 0)


def seed_words(*entropy: int) -> np.ndarray:
    """An independent random stream for each distinct tuple of non-negative integers."""
    return np.random.SeedSequence([len(entropy), *entropy]).generate_state(2)


def split_rows(n: int, m: int, compiled: bool = True, most: int = _LARGEST_CHUNK) -> np.ndarray:
    """(chunk, size) rows; the last chunk is filled by starting again from row 0.

    NumPy takes any size, so it gets one chunk with nothing to fill.
    """
    if not compiled:
        return np.arange(n)[None]
    _refuse_after_a_fork()
    devices = devices_in_use()
    size = min(chunk_size(devices[0], -(-n // len(devices)), m), most)
    return (np.arange(-(-n // size) * size) % n).reshape(-1, size)


def map_chunks(work: Callable[[int], T], count: int) -> list[T]:
    """`work(0)`, ..., `work(count − 1)`, dealt to the devices in turn.

    XLA runs each thread's calls in order, so threads with equal shares keep every core busy.
    That is fastest if `work` only queues its calls, and does not wait for their results.
    """
    devices = devices_in_use()

    def on_its_device(index: int) -> T:
        with jax.default_device(devices[index % len(devices)]):
            return work(index)

    return deal(on_its_device, count, max(cores(), len(devices)))
