"""No run leaves a wrong file in the output folder."""

import contextlib
import os
import pickle
import resource
import subprocess
import sys

import numpy as np
import pytest
import zarr
from files import write_tiff

import bhmix
from bhmix.cli import main
from bhmix.results import maps


@pytest.fixture
def words(fit, truth, tmp_path):
    fit.save(tmp_path / "fit.nc")
    write_tiff(tmp_path / "x.tif", truth.data.values.reshape(20, 25, 100))
    return ["apply", *(str(tmp_path / n) for n in ("fit.nc", "x.tif")), "-qo", f"{tmp_path}/out"]


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def test_a_second_run_is_refused_while_the_first_works(words, monkeypatch, capsys):
    codes, infer_block = [], maps.infer_block

    def with_a_rival(*arguments):
        monkeypatch.undo()
        codes.append(main([*words, "--overwrite"]))
        return infer_block(*arguments)

    monkeypatch.setattr(maps, "infer_block", with_a_rival)
    assert main(words) == 0 and codes == [1]
    assert "Another run is writing" in capsys.readouterr().err


def test_a_dead_runs_lock_does_not_block(words, tmp_path):
    (tmp_path / "out").mkdir()
    hold = "import fcntl, os, sys; fcntl.flock(os.open(sys.argv[1], 0), 2); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-uc", hold, words[-1]], **pipes) as holder:
        holder.stdout.readline()
        assert main(words) == 1
        holder.kill()
    assert main(words) == 0


@contextlib.contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def test_a_raster_that_cannot_be_finished_is_not_published(words, tmp_path, capsys):
    assert main(words) == 0
    before = contents(tmp_path / "out")
    (tmp_path / "out/proportions.tif.ovr").write_text("of the earlier maps")
    with files_limited_to(len(before["uncertainty.tif"]) - 100):
        code = main([*words, "--overwrite", "--seed", "1", "--block-size", "100"])
    assert code == 1 and "uncertainty.tif could not be written" in capsys.readouterr().err
    assert contents(tmp_path / "out").items() > before.items()
    assert main([*words, "--overwrite"]) == 0
    assert contents(tmp_path / "out").keys() == before.keys()


def test_a_fit_that_cannot_be_saved_leaves_the_earlier_one(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    before = contents(tmp_path)
    script = (
        "import sys, bhmix\ntry: bhmix.load('fit.nc').save('fit.nc')\nexcept OSError: sys.exit(3)"
    )
    # In a process of its own, since HDF5 can crash long after the failure.
    with files_limited_to(len(before["fit.nc"]) // 20):
        run = subprocess.run([sys.executable, "-Bc", script], cwd=tmp_path, capture_output=True)
    assert (run.returncode, run.stderr) == (3, b"")
    assert contents(tmp_path) == before


def test_resuming_sees_a_changed_binary_in_capitals(words, truth, tmp_path, monkeypatch, capsys):
    header = "ENVI\nsamples=25\nlines=20\nbands=100\ndata type=5\ninterleave=bip\nbyte order=0\n"
    (tmp_path / "scene.hdr").write_text(header)
    truth.data.values.tofile(tmp_path / "SCENE.IMG")
    words[2] = str(tmp_path / "scene.hdr")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("bhmix.io.writing.write_maps", lambda *_: 1 / 0)
        main(words)
    truth.data.values[::-1].tofile(tmp_path / "SCENE.IMG")
    assert main(words) == 0 and "Resuming" not in capsys.readouterr().out


def test_a_relative_store_is_read_from_any_working_folder(tmp_path, monkeypatch):
    zarr.save_array(tmp_path / "x.zarr", np.ones((3, 4, 5)))
    monkeypatch.chdir(tmp_path)
    sent = pickle.dumps(bhmix.read("x.zarr"))
    monkeypatch.chdir(tmp_path.parent)
    assert (pickle.loads(sent).values == 1).all()


def test_a_cut_entry_of_the_compile_cache_is_replaced(tmp_path):
    script = (
        "import jax, bhmix.cli as cli; cli._cache_compiled_programs();"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
        "jax.jit(lambda x: x + 1)(1.0)"
    )
    env = os.environ | {"BHMIX_CACHE": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    subprocess.run([sys.executable, "-c", script], env=env, check=True)
    (entry,) = tmp_path.glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:20])
    subprocess.run([sys.executable, "-c", script], env=env, check=True)
    assert entry.stat().st_size > 20
