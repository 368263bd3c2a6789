"""Using all cores for work that releases Python's lock, as NumPy's and XLA's does."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_CACHED_VALUES = 2**17


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Each in a thread of its own, with the caller's context variables."""
    if len(tasks) < 2:
        return [task() for task in tasks]
    with ThreadPoolExecutor(len(tasks) - 1) as pool:
        others = [pool.submit(copy_context().run, task) for task in tasks[1:]]
        return [tasks[0](), *(other.result() for other in others)]


def deal(work: Callable[[int], T], count: int, threads: int) -> list[T]:
    """`work(0)`, ..., `work(count − 1)`, dealt to the threads in turn. A failure stops them all."""
    results: dict[int, T] = {}
    failed = threading.Event()

    def run_share(first: int) -> None:
        try:
            for index in range(first, count, threads):
                if failed.is_set():
                    return
                results[index] = work(index)
        except BaseException:
            failed.set()
            raise

    side_by_side([functools.partial(run_share, first) for first in range(min(threads, count))])
    return [results[index] for index in range(count)]


def by_slices(work: Callable[[slice], T], n: int, width: int) -> list[T]:
    """`work` for slices of n rows of this `width`, whose temporaries stay in the cache."""
    step = max(_CACHED_VALUES // max(width, 1), 64)
    return deal(lambda i: work(slice(i * step, (i + 1) * step)), max(-(-n // step), 1), cores())


def by_rows(work: Callable[[np.ndarray], tuple], rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """`work(rows)`, where each of its results has one entry for each row."""
    parts = by_slices(lambda part: work(rows[part]), *rows.shape)
    return parts[0] if len(parts) == 1 else tuple(map(np.concatenate, zip(*parts, strict=True)))


def return_freed_memory() -> None:
    """glibc keeps what each thread has freed for that thread alone, even after it has ended."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)
