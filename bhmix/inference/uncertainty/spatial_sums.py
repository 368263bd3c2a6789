"""The error of a sum of proportions over a zone, where neighbours err together.

What varies within the vertices' plane moves the proportions and cannot be seen. It is taken to be
correlated in space as the residuals off that plane are. So each pixel's posterior sd gets the
direction of its residual, and those vectors are summed over tiles of several sizes (the method of
batch means). The variance is the largest that any size gives.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

STRIP = 64  # rows of an image that are taken at once: the side of the largest tile within one
DIRECTIONS = 4  # of the residuals; further ones are mostly white noise
_RATIO = 4  # of the sides of one size of tile and the next


class Tiles(NamedTuple):
    """Sums of error vectors, by zone and tile."""

    places: np.ndarray  # (3, tile) the zone, the row and the column
    sums: np.ndarray  # (tile, m, direction)

    def coarser(self, ratio: int) -> "Tiles":
        places = self.places // np.array([[1], [ratio], [ratio]])
        keys = np.ravel_multi_index(tuple(places), places.max(axis=1) + 1)
        _, first, tile = np.unique(keys, return_index=True, return_inverse=True)
        adder = csr_array((np.ones(len(tile), "f4"), (tile, np.arange(len(tile)))))
        sums = adder @ self.sums.reshape(len(tile), -1)
        return Tiles(places[:, first], sums.reshape(-1, *self.sums.shape[1:]))

    def variances(self, zones: int) -> np.ndarray:
        """(zone, m) if the tiles are independent."""
        squares = np.einsum("tad,tad->at", self.sums, self.sums)
        return np.transpose([np.bincount(self.places[0], each, zones) for each in squares])


def within_strip(pixels: Tiles, zones: int) -> tuple[np.ndarray, Tiles]:
    """(size, zone, m) the variances up to tiles as high as a strip, and those tiles."""
    found, side = [pixels.variances(zones)], 1
    while side < STRIP:
        pixels, side = pixels.coarser(_RATIO), side * _RATIO
        found.append(pixels.variances(zones))
    return np.array(found), pixels


def largest_variance(strips: list[tuple[np.ndarray, Tiles]], zones: int) -> np.ndarray:
    """(zone, m) over all the sizes, up to one tile for a whole zone."""
    found = list(np.sum([variances for variances, _ in strips], axis=0))
    tiles = Tiles(
        np.hstack([each.places for _, each in strips]), np.vstack([each.sums for _, each in strips])
    )
    while tiles.places[1:].any():
        tiles = tiles.coarser(_RATIO)
        found.append(tiles.variances(zones))
    return np.max(found, axis=0)


def residual_axes(curves: np.ndarray, plane: np.ndarray) -> np.ndarray:
    """(band, direction) the leading ones of the `curves` (n, band) off the `plane` (j, band)."""
    frame = np.linalg.svd(plane, full_matrices=False)
    frame = frame.Vh[1e-6 * frame.S[0] < frame.S]
    residuals = curves - curves @ frame.T @ frame
    sizes = np.linalg.norm(residuals, axis=1, keepdims=True)
    count = min(DIRECTIONS, plane.shape[1] - len(frame), len(curves))
    return np.linalg.svd(residuals / (sizes + 1e-300), full_matrices=False).Vh[:count].T
