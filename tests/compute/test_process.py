"""What a fit does to the process around it."""

import ast
import collections
import os
import threading
import time
from concurrent.futures import CancelledError
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import bhmix
from bhmix.compute import devices, threads
from bhmix.results.maps import progress_bar


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_overlapping_fits_leave_blas_as_it_was():
    before, first, second = blas_threads(), *(threads.single_threaded_blas() for _ in range(2))
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert set(blas_threads()) == {1}
    second.__exit__(None, None, None)
    assert blas_threads() == before


def test_an_interrupt_waits_for_no_thread_and_stops_them_all():
    release, stopped = threading.Event(), threading.Event()

    def interrupted():
        raise KeyboardInterrupt

    def long_step():
        release.wait(30)
        with pytest.raises(CancelledError):
            threads.deal(lambda index: index, 3, 1)
        stopped.set()

    with pytest.raises(KeyboardInterrupt):
        threads.side_by_side([interrupted, long_step])
    release.set()
    assert stopped.wait(30)


def test_a_forked_child_is_refused_compiled_work_alone(monkeypatch):
    devices.find_devices(None)
    monkeypatch.setattr(os, "getpid", lambda: -1)
    assert devices.split_rows(5, 3, compiled=False).shape == (1, 5)
    with pytest.raises(RuntimeError, match="spawn"):
        devices.split_rows(5000, 3)


def test_no_two_classes_share_a_name_and_no_folder_is_a_heap():
    files = list(Path(bhmix.__file__).parent.rglob("*.py"))
    nodes = (node for file in files for node in ast.parse(file.read_text("utf-8")).body)
    names = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []
    assert max(collections.Counter(file.parent for file in files).values()) <= 17


def test_a_progress_bar_shows_itself_during_one_long_step(capsys):
    with progress_bar("Fitting", True):
        time.sleep(2.2)
    assert "Fitting" in capsys.readouterr().err
