"""EMIT's swaths: the lookup table that puts them on a map, and the clouds in their mask file."""

from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.arrays import with_note
from bhmix.io.containers.nexus import texts
from bhmix.io.rasters.band_files import note_on_quality
from bhmix.io.rasters.placement import pack_lookup

_BAD_FLAGS = ("cloud flag", "cirrus flag", "spacecraft flag", "dilated cloud flag")
_PLACES = (0, 1, 3, 4)  # of those, in a mask file that does not name its bands


def reflectance_among(files: list[Path]) -> list[Path]:
    """Less the masks and uncertainties that come with a granule."""
    own = [file for file in files if file.name.startswith("EMIT_L2A_RFL_")]
    return own if len(own) == 1 and all(file.name.startswith("EMIT_") for file in files) else files


def _clear_pixels(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        if "mask" not in file or file["mask"].shape[:2] != shape:
            raise ValueError(
                f"{path} is no mask of a swath of {shape}. Download it again, or move it."
            )
        names = [
            name.lower()
            for name in texts(file.get("sensor_band_parameters/mask_bands", np.array([]))[()])
        ]
        places = [i for i, name in enumerate(names) if name in _BAD_FLAGS] or _PLACES
        return ~(file["mask"][...][..., list(places)] > 0).any(axis=-1)


def with_lookup_and_mask(cube: xr.DataArray, path: Path) -> xr.DataArray:
    """Any other file's `cube` stays as it is."""
    import h5py

    with h5py.File(path) as file:
        if not ("location/glt_x" in file and "geotransform" in file.attrs and cube.ndim == 3):
            return cube
        # They count from 1, and 0 marks a cell that no pixel falls in.
        across, down = (
            np.nan_to_num(file[f"location/glt_{axis}"][...]).astype("i4") - 1 for axis in "xy"
        )
        numbers = np.asarray(file.attrs["geotransform"], float)
        crs = "".join(texts(file.attrs.get("spatial_ref", "EPSG:4326")))
    height, width = shape = cube.shape[:2]
    is_inside = (across >= 0) & (across < width) & (down >= 0) & (down < height)
    cube = cube.assign_attrs(
        product="EMIT",
        crs=crs,
        raster_shape=shape,
        lookup_table=pack_lookup(np.where(is_inside, down * width + across, -1)),
        lookup_transform=tuple(numbers[[1, 2, 0, 4, 5, 3]].tolist()),
    )
    mask = path.with_name(path.name.replace("_RFL_", "_MASK_"))
    if has_mask := mask != path and mask.is_file():
        cube = cube.assign_coords(included=(cube.dims[:2], _clear_pixels(mask, shape)))
    placed = "The maps are of the swath. Its lookup table places those that are written as rasters."
    return with_note(cube, placed, note_on_quality("EMIT_L2A_MASK", has_mask))
