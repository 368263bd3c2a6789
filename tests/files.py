"""Small files that several tests write."""

import rasterio

TRANSFORM = rasterio.Affine(30, 0, 1000, 0, -30, 9000)


def write_tiff(path, cube, **profile):
    height, width, count = cube.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, "EPSG:32633", TRANSFORM, cube.dtype, **profile
    ) as file:
        file.write(cube.transpose(2, 0, 1))
