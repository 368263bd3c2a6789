"""A simulated Landsat scene, from its folder to a GeoTIFF and its areas. It needs 20 GB of disk."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from common import show
from performance import MEASURE, python
from rasterio.windows import Window

STEM = "LC08_L2SP_193023_20240601_20240611_02_T1_"
GAIN, OFFSET, CLEAR, CLOUD = 2.75e-5, -0.2, 21824, 22280
COVERS = pd.DataFrame(
    [
        [0.025, 0.05, 0.03, 0.42, 0.17, 0.06],
        [0.09, 0.13, 0.18, 0.27, 0.37, 0.31],
        [0.15, 0.16, 0.17, 0.18, 0.19, 0.18],
        [0.04, 0.035, 0.02, 0.01, 0.005, 0.004],
    ],
    ["forest", "soil", "built", "water"],
    [f"B{number}" for number in range(2, 8)],
)


def write_scene(folder: Path, rows: int, columns: int) -> np.ndarray:
    """Every pixel is a mixture, and a strip is cloud. Returns each cover's area in m²."""
    folder.mkdir()
    keys = (
        f"REFLECTANCE_{k}_BAND_{n} = {x}\n"
        for k, x in (("MULT", GAIN), ("ADD", OFFSET))
        for n in range(2, 8)
    )
    (folder / f"{STEM}MTL.txt").write_text(
        f"GROUP = LEVEL2_SURFACE_REFLECTANCE_PARAMETERS\n{''.join(keys)}"
    )
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 3e5, 0, -30, 5.9e6)}
    profile |= {"dtype": "uint16", "tiled": True, "compress": "deflate", "zlevel": 1}
    files = [
        rasterio.open(folder / f"{STEM}{name}.TIF", "w", "GTiff", columns, rows, 1, **profile)
        for name in (*(f"SR_{band}" for band in COVERS), "QA_PIXEL")
    ]
    rng, area = np.random.default_rng(0), np.zeros(len(COVERS))
    for first in range(0, rows, 256):
        shape = min(256, rows - first), columns
        cover, flags = rng.dirichlet(np.full(len(COVERS), 0.5), shape), np.full(shape, CLEAR)
        values = rng.normal(cover @ COVERS.to_numpy() * rng.normal(1, 0.05, (*shape, 1)), 0.004)
        flags[:, : columns // 100] = CLOUD
        area += 30**2 * cover[flags == CLEAR].sum(axis=0)
        for file, layer in zip(
            files, [*np.moveaxis((values - OFFSET) / GAIN, -1, 0), flags], strict=True
        ):
            file.write(layer.round().astype("u2"), 1, window=Window(0, first, *shape[::-1]))
    for file in files:
        file.close()
    return area


def run(folder: Path, truth: np.ndarray, *more: str) -> dict[str, float]:
    COVERS.to_csv(covers := folder / "covers.csv")
    with tempfile.TemporaryDirectory(dir=folder) as out:
        words = "unmix", folder / "scene", "--mixing", "linear", "--known-vertices", covers, *more
        peak, seconds = python(
            "-c", MEASURE, sys.executable, "-m", "bhmix", *words, "-qo", out, BHMIX_CACHE=""
        )
        areas = pd.read_csv(Path(out, "areas.csv"))
    return {
        "seconds": seconds,
        "peak GiB": float(peak),
        "worst area's error, %": 100 * np.abs(areas["area"] / truth - 1).max(),
        "areas covered": ((areas["lower"] < truth) & (truth < areas["upper"])).sum(),
    }


def main() -> None:
    from distributed import LocalCluster

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=6325, help="of the whole scene, in pixels")
    side, rows = parser.parse_args().side, {}
    for name, width in (("a tenth", round(side / 10**0.5)), ("whole", side)):
        with tempfile.TemporaryDirectory() as folder:
            truth = write_scene(Path(folder, "scene"), width, width)
            rows[name] = {"million pixels": width**2 / 1e6} | run(Path(folder), truth)
            if width == side:
                with LocalCluster(
                    n_workers=2, threads_per_worker=1, dashboard_address=None
                ) as cluster:
                    found = run(Path(folder), truth, "--scheduler", cluster.scheduler_address)
                rows["whole, 2 Dask workers"] = rows[name] | found
    table = pd.DataFrame(rows).T.rename_axis("scene")
    show("A Landsat scene", table.assign(ratio=table["seconds"] / table["seconds"].iloc[0]))


if __name__ == "__main__":
    main()
