"""Writes a small, invented Sentinel-2 product for two dates, with polygons that go with it."""

import json
from pathlib import Path

import numpy as np
import rasterio
from rasterio.warp import transform_geom
from scipy.ndimage import gaussian_filter
from scipy.special import softmax

SIDE, WEST, NORTH, CRS = 36, 399_960, 5_800_020, "EPSG:32633"  # in pixels of 20 m
STEPS = {"B02": 10, "B03": 10, "B04": 10, "B05": 20, "B06": 20, "B07": 20, "B08": 10}
STEPS |= {"B8A": 20, "B11": 20, "B12": 20}
COVERS = {
    "forest": [0.025, 0.05, 0.03, 0.09, 0.26, 0.32, 0.34, 0.36, 0.16, 0.07],
    "soil": [0.09, 0.12, 0.17, 0.2, 0.22, 0.24, 0.25, 0.27, 0.37, 0.31],
    "water": [0.045, 0.05, 0.03, 0.025, 0.015, 0.012, 0.01, 0.01, 0.004, 0.003],
}
PURE = {"forest": (2, 2), "soil": (2, 28), "water": (28, 2)}  # the corners of patches of 5 × 5
CLOUD = slice(30, 33), slice(28, 34)
METADATA = """<?xml version="1.0" encoding="UTF-8"?>
<n1:Level-2A_User_Product xmlns:n1="urn:example"><n1:General_Info><Product_Image_Characteristics>
<QUANTIFICATION_VALUES_LIST><BOA_QUANTIFICATION_VALUE unit="none">10000</BOA_QUANTIFICATION_VALUE>
</QUANTIFICATION_VALUES_LIST><BOA_ADD_OFFSET_VALUES_LIST>{}</BOA_ADD_OFFSET_VALUES_LIST>
</Product_Image_Characteristics></n1:General_Info></n1:Level-2A_User_Product>
"""


def true_cover() -> np.ndarray:
    """(date, row, column, cover). Between the dates, some forest is felled in the east."""
    noise = np.random.default_rng(0).normal(size=(SIDE, SIDE, 3))
    june = softmax(30 * gaussian_filter(noise, (3, 3, 0)) + [1, 0, -2], axis=-1)
    for pure, (row, column) in zip(np.eye(3), PURE.values(), strict=True):
        june[row : row + 5, column : column + 5] = pure
    later = june.copy()
    later[10:24, 20:32] += 0.8 * june[10:24, 20:32, :1] * [-1, 1, 0]
    return np.array([june, later])


def _write_layer(folder: Path, name: str, step: int, values: np.ndarray) -> None:
    path = (
        folder / f"GRANULE/L2A_T33UUU/IMG_DATA/R{step}m/T33UUU_20240601T101031_{name}_{step}m.jp2"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    place = {"crs": CRS, "transform": rasterio.Affine(step, 0, WEST, 0, -step, NORTH)}
    lossless = {"quality": 100, "reversible": True}
    with rasterio.open(
        path, "w", "JP2OpenJPEG", *values.shape, 1, dtype=values.dtype, **place, **lossless
    ) as file:
        file.write(values, 1)


def write_safe(folder: Path, cover: np.ndarray, seed: int) -> np.ndarray:
    """Returns its reflectance, as it is on the grid of 20 m before any cloud."""
    rng = np.random.default_rng(seed)
    values = cover @ list(COVERS.values()) * rng.normal(1, 0.04, (SIDE, SIDE, 1))
    values += rng.normal(0, 0.002, values.shape)
    classes, stored = np.full((SIDE, SIDE), 4, "u1"), (1e4 * values + 1000).round().astype("u2")
    classes[CLOUD], stored[CLOUD] = 9, 9000
    for band, (name, step) in enumerate(STEPS.items()):
        _write_layer(
            folder, name, step, stored[..., band].repeat(20 // step, 0).repeat(20 // step, 1)
        )
    _write_layer(folder, "B09", 60, np.full((SIDE // 3, SIDE // 3), 3000, "u2"))
    _write_layer(folder, "SCL", 20, classes)
    offsets = (f'<BOA_ADD_OFFSET band_id="{band}">-1000</BOA_ADD_OFFSET>' for band in range(13))
    (folder / "MTD_MSIL2A.xml").write_text(METADATA.format("".join(offsets)))
    return values


def write_boxes(path: Path, boxes: dict[str, tuple[int, int, int, int]]) -> None:
    """As GeoJSON in degrees, from each one's first row and column, and its height and width."""
    features = []
    for name, (row, column, height, width) in boxes.items():
        x, y = (
            WEST + 20 * np.array([column, column + width]),
            NORTH - 20 * np.array([row, row + height]),
        )
        ring = [(float(x[i]), float(y[j])) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))]
        shape = transform_geom(CRS, "EPSG:4326", {"type": "Polygon", "coordinates": [ring]})
        features.append({"type": "Feature", "properties": {"name": name}, "geometry": shape})
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def write(folder: Path = Path()) -> None:
    for seed, (name, cover) in enumerate(zip(("june", "august"), true_cover(), strict=True)):
        write_safe(folder / f"{name}.SAFE", cover, seed)
    write_boxes(
        folder / "patches.geojson", {name: (*corner, 5, 5) for name, corner in PURE.items()}
    )
    write_boxes(folder / "estates.geojson", {"west": (0, 0, SIDE, 18), "east": (0, 18, SIDE, 18)})


if __name__ == "__main__":
    write()
