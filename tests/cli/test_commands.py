import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import spectral
import xarray as xr
from files import TRANSFORM, write_tiff
from numpy.testing import assert_allclose

import bhmix
from bhmix.cli import main
from bhmix.results import maps

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def run(*words):
    return main([*map(str, words), "-q"])


@pytest.fixture
def saved(fit, truth, tmp_path):
    fit.save(tmp_path / "fit.nc")
    np.save(tmp_path / "x.npy", truth.data.values.reshape(20, 25, 100))
    return tmp_path / "fit.nc", tmp_path / "x.npy"


def test_unmix_a_table_with_hostile_names(truth, tmp_path, capsys):
    names = ["=1+1", "<script>x</script>", r"$\frac$", *(f"s{i}" for i in range(57))]
    frame = pd.DataFrame(truth.data.values[:60], names, 400 + np.arange(100))
    frame.to_csv(tmp_path / "x.csv", index_label="name")
    frame[:1].set_axis(["@a, {b}\n<i>$^$"]).to_csv(tmp_path / "known.csv", index_label="name")
    out = tmp_path / "out"
    words = (
        "unmix",
        tmp_path / "x.csv",
        "-m",
        3,
        "--alpha",
        "auto",
        "--known-vertices",
        tmp_path / "known.csv",
        "-o",
        out,
    )
    assert run(*words) == 0
    assert "60 observations with 100 bands" in capsys.readouterr().out

    fit, table = bhmix.load(out / "fit.nc"), pd.read_csv(out / "proportions.csv", index_col=0)
    assert table.index[0] == "'=1+1" and table.columns[0].startswith("'@a")
    assert_allclose(table, fit.proportions, rtol=1e-6)
    assert_allclose(bhmix.read(out / "vertices.csv"), fit.vertices)
    assert_allclose(bhmix.read(out / "vertices.sli"), fit.vertices)
    assert len(spectral.envi.open(str(out / "vertices.hdr")).names) == 3

    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attrs: tags.append((tag, dict(attrs)))
    parser.feed((out / "report.html").read_text("utf-8") + fit._repr_html_())
    names = [tag for tag, _ in tags]
    assert "i" not in names and names.count("script") == 2  # the page's own data and program
    assert [attrs["src"][:14] for tag, attrs in tags if tag == "img"] == ["data:image/png"] * 9
    assert [tag for tag, _ in tags].count("path") == 3

    before = (out / "fit.nc").read_bytes()
    assert run(*words) == 1 and "--overwrite" in capsys.readouterr().err
    assert (out / "fit.nc").read_bytes() == before


def test_geotiff_maps_keep_the_georeferencing(fit, truth, saved, tmp_path):
    write_tiff(tmp_path / "x.tif", truth.data.values.reshape(20, 25, 100))
    np.save(tmp_path / "mask.npy", np.arange(500).reshape(20, 25) > 0)
    assert (
        run("apply", saved[0], tmp_path / "x.tif", "--mask", tmp_path / "mask.npy", "-o", tmp_path)
        == 0
    )
    with rasterio.open(tmp_path / "proportions.tif") as written:
        assert (written.crs.to_epsg(), written.transform) == (32633, TRANSFORM)
        assert written.descriptions == ("v1", "v2", "v3")
        values = written.read(masked=True).reshape(3, -1).T
    assert values.mask[0].all()
    assert_allclose(values[1:], fit.proportions[1:], atol=1e-4)


def test_envi_maps_open_in_gdal(fit, truth, saved, tmp_path):
    with rasterio.open(
        tmp_path / "x.img", "w", "ENVI", 25, 20, 100, "EPSG:32633", TRANSFORM, "float64"
    ) as file:
        file.write(truth.data.values.T.reshape(100, 20, 25))
    assert run("apply", saved[0], tmp_path / "x.hdr", "-o", tmp_path / "out") == 0
    with rasterio.open(tmp_path / "out" / "uncertainty.img") as written:
        assert (written.crs.to_epsg(), written.transform, written.nodata) == (
            32633,
            TRANSFORM,
            -9999,
        )
        sd = written.read(written.descriptions.index("sd v2") + 1)
    assert_allclose(sd.ravel(), fit.maps["sd"][:, 1], atol=1e-4)


@pytest.mark.parametrize("changed", [False, True])
def test_an_interrupted_run_resumes_unless_its_input_changed(
    fit, saved, tmp_path, monkeypatch, changed
):
    starts, original = [], maps.infer_block

    def failing(model, request, values, stated, identifiers, *around):
        starts.append(identifiers[0])
        if len(starts) == 3:
            raise KeyboardInterrupt
        return original(model, request, values, stated, identifiers, *around)

    monkeypatch.setattr(maps, "infer_block", failing)
    words = "apply", *saved, "--block-size", 125, "-o", tmp_path / "out"
    assert run(*words) == 130
    assert [path.name for path in (tmp_path / "out").iterdir()] == [".unfinished"]
    if changed:
        np.save(saved[1], np.load(saved[1]).astype("f4"))
    assert run(*words) == 0
    assert starts[3:] == [0, 125, 250, 375][0 if changed else 2 :]
    written = xr.load_dataset(tmp_path / "out" / "maps.nc")["proportion"]
    assert np.abs(written.values.reshape(-1, 3) - fit.proportions.values).mean() < 1e-4
    assert not (tmp_path / "out" / ".unfinished").exists()


def test_overwrite_leaves_no_stale_result_and_spares_other_files(saved, tmp_path):
    (out := tmp_path / "out").mkdir()
    for name in ("proportions.tif", "mine.txt"):
        (out / name).write_text("old")
    assert run("unmix", saved[1], "-m", 3, "-o", out, "--overwrite") == 0
    assert (out / "mine.txt").exists() and (out / "maps.nc").exists()
    assert not (out / "proportions.tif").exists()


def test_select(saved, tmp_path, capsys):
    assert run("select", saved[1], "--max-vertices", 4, "-o", tmp_path) == 0
    assert "Choice: 3 vertices" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "selection.csv", index_col=0)["verdict"][3] == "choice"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["unmix", "none.npy", "-m", "3"], "no file"),
        (["unmix", "x.npy", "-m", "1"], "n_vertices"),
        (["unmix", "x.npy", "-m", "3", "--level", "90"], "level"),
        (["unmix", "x.npy", "-m", "3", "--samples", "rows"], "for tables"),
        (["apply", "x.npy", "x.npy"], "not a bhmix fit"),
        (["demo"], "pip install tensorly"),
    ],
)
def test_a_users_error_is_one_line(saved, tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "tensorly.datasets", None)
    assert run(*words, "-o", "out") == 1
    assert re.fullmatch(f"bhmix: error: .*{cause}.*\n", capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_demo_finds_the_woods_and_the_towers(tmp_path):
    from sklearn.metrics import roc_auc_score

    program = shutil.which("bhmix", path=str(Path(sys.executable).parent))
    subprocess.run([program, "demo", "-q", "-o", tmp_path], check=True)
    proportions = (fit := bhmix.load(tmp_path / "fit.nc")).proportions
    assert fit.warnings == [] and (tmp_path / "report.html").stat().st_size < 8e6
    labels = proportions["label"].values
    woods, towers = (
        [
            roc_auc_score(labels[labels > 0] == code, part)
            for part in proportions.values[labels > 0].T
        ]
        for code in (14, 16)
    )
    assert max(woods) >= 0.96 and max(towers) >= 0.97 and np.argmax(woods) != np.argmax(towers)
