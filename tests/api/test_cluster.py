import os
import signal
import threading
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import bhmix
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


@pytest.mark.filterwarnings("ignore::bhmix.FitWarning", "ignore::bhmix.DataWarning")
@pytest.mark.parametrize("kind", ["spatial", "library", "inputs", "counts", "uncertainty"])
def test_the_scheduler_gives_the_local_maps(kind, client, tmp_path):
    rng = np.random.default_rng(0)
    spectra = 20 + 300 * np.exp(-(((np.arange(12) - np.array([[1], [5], [10]])) / 2.5) ** 2))
    cube = rng.poisson(bhmix.simulate.proportions(3, (30, 4), "spatial") @ spectra).astype(float)
    for name, values in {"a": cube, "b": cube[::-1], "sd": np.sqrt(cube + 1)}.items():
        np.save(tmp_path / f"{name}.npy", values)
    members = {f"class {j}": rng.normal(one, 3, (4, 12)) for j, one in enumerate(spectra)}
    known = {"known_vertices": spectra, "mixing": "linear"}
    options = {
        "spatial": known | {"spatial": True},
        "library": {"library": members},
        "inputs": known,
        "counts": known | {"noise": "counts"},
        "uncertainty": known | {"uncertainty": tmp_path / "sd.npy"},
    }
    bhmix.unmix(cube, **options[kind]).save(tmp_path / "fit.nc")
    more = {"inputs": [tmp_path / "b.npy"], "uncertainty": ["--uncertainty", tmp_path / "sd.npy"]}
    words = ["apply", tmp_path / "fit.nc", tmp_path / "a.npy", *more.get(kind, []), "-q"]
    remote = ["--block-size", 40, "--scheduler", client.scheduler.address]
    for folder, flags in {"here": [], "there": remote}.items():
        assert main([*map(str, [*words, "-o", tmp_path / folder, *flags])]) == 0
    here, there = (sorted((tmp_path / name).rglob("maps.nc")) for name in ("here", "there"))
    assert len(here) == (2 if kind == "inputs" else 1)
    for pair in zip(here, there, strict=True):
        own, other = (xr.load_dataset(path)[["proportion", "lower", "upper"]] for path in pair)
        xr.testing.assert_allclose(own, other, atol=1e-3)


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
