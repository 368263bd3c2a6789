"""Using all cores for work that releases Python's lock, as NumPy's and XLA's does."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")

CACHED_VALUES = 2**17  # a megabyte, which a core's own cache holds

# Set when the work that this thread is a part of has failed or was interrupted.
_abandoned: ContextVar[tuple[threading.Event, ...]] = ContextVar("abandoned", default=())


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stop_if_abandoned() -> None:
    if any(event.is_set() for event in _abandoned.get()):
        raise CancelledError


def _start(pool: ThreadPoolExecutor, task: Callable[[], T], abandoned: threading.Event) -> Any:
    context = copy_context()
    context.run(_abandoned.set, (*_abandoned.get(), abandoned))
    return pool.submit(context.run, task)


def side_by_side(tasks: Sequence[Callable[[], T]], in_background: bool = False) -> list[T]:
    """Each in a thread of its own, with the caller's context variables.

    The first runs in the caller's thread unless `in_background`, where Ctrl-C need not wait for
    the compiler. After a failure, the others stop at their next step and are not waited for.
    """
    stop_if_abandoned()
    own = 0 if in_background else 1
    if len(tasks) <= own:
        return [task() for task in tasks]
    pool, abandoned = ThreadPoolExecutor(len(tasks) - own), threading.Event()
    try:
        others = [_start(pool, task, abandoned) for task in tasks[own:]]
        return [task() for task in tasks[:own]] + [other.result() for other in others]
    finally:
        abandoned.set()
        pool.shutdown(wait=False)


def deal(work: Callable[[int], T], count: int, threads: int) -> list[T]:
    """`work(0)`, ..., `work(count − 1)`, dealt to the threads in turn."""
    results: dict[int, T] = {}

    def run_share(first: int) -> None:
        for index in range(first, count, threads):
            stop_if_abandoned()
            results[index] = work(index)

    side_by_side([functools.partial(run_share, first) for first in range(min(threads, count))])
    return [results[index] for index in range(count)]


def by_slices(work: Callable[[slice], T], n: int, width: int) -> list[T]:
    """`work` for slices of n rows of this `width`, whose temporaries stay in the cache."""
    step = max(CACHED_VALUES // max(width, 1), 64)
    return deal(lambda i: work(slice(i * step, (i + 1) * step)), max(-(-n // step), 1), cores())


def by_rows(work: Callable[[np.ndarray], tuple], rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """`work(rows)`, where each of its results has one entry for each row."""
    parts = by_slices(lambda part: work(rows[part]), *rows.shape)
    return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))


def return_freed_memory() -> None:
    """glibc keeps what each thread has freed for that thread alone, even after it has ended."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


class _BlasLimit:
    """The limit belongs to the process, so the first to come sets it and the last lifts it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limiter: Any = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                self.limiter = ThreadpoolController().limit(limits=1, user_api="blas")
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.limiter.restore_original_limits()


# Idle BLAS threads spin, and would take the cores from the chunks.
single_threaded_blas = _BlasLimit()
