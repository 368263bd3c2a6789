import os
import signal
import threading
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from bhmix.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*(specification|Consolidated)")


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options, silence_logs=50) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_infer_is_lazy_and_writes_zarr(fit, truth, client, tmp_path):
    cube = xr.DataArray(truth.data.values.reshape(20, 25, 100), dims=("y", "x", "band"))
    mask = np.arange(500).reshape(20, 25) != 30
    result = fit.infer(cube.chunk(y=10, x=13, band=40), mask=mask)
    assert result["sd"].chunks == ((10, 10), (13, 12), (3,))
    client.compute(
        result.to_zarr(tmp_path / "maps.zarr", compute=False, consolidated=False)
    ).result()
    written = xr.open_zarr(tmp_path / "maps.zarr", consolidated=False)["proportion"]
    assert_allclose(written, fit.infer(cube, mask=mask)["proportion"], atol=1e-4)


def test_nothing_is_read_before_it_is_asked_for(fit, truth):
    failing = truth.data.chunk(sample=100)
    failing.data = failing.data.map_blocks(lambda _: 1 / 0, meta=np.empty((0, 0)))
    result = fit.infer(failing)
    with pytest.raises(ZeroDivisionError):
        result.compute(scheduler="synchronous")


def test_the_command_survives_the_loss_of_a_worker(fit, truth, client, tmp_path):
    fit.save(tmp_path / "fit.nc")
    np.save(tmp_path / "x.npy", truth.data.values.reshape(50, 10, 100))
    out, lost = tmp_path / "out", []

    def kill_a_worker():
        deadline = time.monotonic() + 120
        while not list(out.glob(".unfinished/block-*")) and time.monotonic() < deadline:
            time.sleep(0.005)
        worker = next(iter(client.cluster.workers.values()))
        os.kill(worker.pid, signal.SIGKILL)
        lost.append(len(list(out.glob(".unfinished/block-*"))))

    (killer := threading.Thread(target=kill_a_worker)).start()
    words = ["apply", tmp_path / "fit.nc", tmp_path / "x.npy", "-q", "-o", out, "--block-size", 10]
    code = main([*map(str, words), "--scheduler", client.scheduler.address])
    killer.join()
    assert code == 0 and 0 < lost[0] < 50
    written = xr.load_dataset(out / "maps.nc")["proportion"].values
    assert_allclose(written.reshape(-1, 3), fit.proportions, atol=1e-4)
