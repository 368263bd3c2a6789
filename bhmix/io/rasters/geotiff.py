"""GeoTIFF, and other rasters that GDAL opens, through rasterio."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io.arrays import (
    NO_DATA,
    Window,
    band_coords,
    coords_from_labels,
    lazy,
    strips,
    to_float,
    with_note,
)
from bhmix.io.extras import require

_CACHED_BYTES = 2**26
_IN_BRACKETS = re.compile(r".*\(([-\d.]+\s*[^\d()]*)\)")


@contextlib.contextmanager
def opened(path: Path, *mode: str, **profile: Any) -> Iterator[Any]:
    rasterio = require("rasterio", "io", "GeoTIFF")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            dataset = rasterio.open(path, *mode, **profile)
        # A writer names its mode, and passes over whole files. By default GDAL would keep their
        # blocks in up to a twentieth of the machine's memory.
        with (
            rasterio.Env(GDAL_CACHEMAX=_CACHED_BYTES) if mode else contextlib.nullcontext(),
            dataset,
        ):
            yield dataset
    except rasterio.errors.RasterioIOError as error:
        if mode:
            raise
        cause = str(error.__cause__ or error)
        if "codec" in cause or "not configured" in cause:
            raise ValueError(f"{path} has a compression that this GDAL lacks ({cause}).") from error
        raise ValueError(
            f"{path} is truncated, or is not a raster ({error}). Copy it again."
        ) from error


def pixel_centres(transform: Sequence[float] | None, height: int, width: int) -> dict[str, Any]:
    """Map coordinates, if the image is georeferenced and not rotated."""
    if transform is None or transform[1] or transform[3]:
        return {}
    return {
        "y": transform[5] + transform[4] * (np.arange(height) + 0.5),
        "x": transform[2] + transform[0] * (np.arange(width) + 0.5),
    }


def _read_window(path: Path, bands: list[int], alphas: list[int], window: Window) -> np.ndarray:
    picked, area = bands[window[2]], tuple((part.start, part.stop) for part in window[:2])
    with opened(path) as dataset:
        scale, offset = (
            np.array(part)[np.array(picked) - 1] for part in (dataset.scales, dataset.offsets)
        )
        if len(set(dataset.dtypes)) > 1:  # as a VRT's bands may
            raw = np.stack([dataset.read(band, window=area) for band in picked], axis=-1)
        else:
            raw = np.moveaxis(dataset.read(picked, window=area), 0, -1)
        fills = np.array(dataset.nodatavals, float)[np.array(picked) - 1]
        values = to_float(raw, None if np.isnan(fills).all() else fills, scale, offset)
        flags = {flag.name for flag in dataset.mask_flag_enums[picked[0] - 1]}
        if "per_dataset" in flags and "alpha" not in flags:
            values[dataset.read_masks(picked[0], window=area) == 0] = np.nan
        for alpha in alphas:
            values[dataset.read(alpha, window=area) == 0] = np.nan
    return values


def _band_coords(dataset: Any, bands: list[int]) -> dict[str, Any]:
    tags = [{key.lower(): value for key, value in dataset.tags(band).items()} for band in bands]
    imagery = [dataset.tags(band, ns="IMAGERY").get("CENTRAL_WAVELENGTH_UM") for band in bands]
    names = [dataset.descriptions[band - 1] for band in bands]
    coords: dict[str, Any] = {}
    widths: list[Any] = [None]
    if all("wavelength" in tag for tag in tags):
        coords = coords_from_labels([tag["wavelength"] for tag in tags])
        if units := tags[0].get("wavelength_units") or dataset.tags().get("wavelength_units"):
            coords = band_coords(xr.Dataset(coords=coords)["band"].values, units)
        widths = [tag.get("fwhm") for tag in tags]
    elif all(imagery):
        coords = band_coords(imagery, "µm")
        widths = [dataset.tags(band, ns="IMAGERY").get("FWHM_UM") for band in bands]
    elif all(names):
        coords = coords_from_labels([_IN_BRACKETS.sub(r"\1", name) for name in names])
        coords.pop("bin_width", None)
    if all(re.fullmatch(r"\d*\.?\d+", width or "") for width in widths):
        coords["fwhm"] = ("band", np.array(widths, float))
    if all(names):
        coords["band_name"] = ("band", names)
    if all("bbl" in tag for tag in tags):
        coords["good_band"] = ("band", [float(tag["bbl"]) != 0 for tag in tags])
    return coords


def check_whole(dataset: Any) -> None:
    """Read the last block of the first and last bands, so that a cut file fails at once."""
    corner = ((dataset.height - 1, dataset.height), (dataset.width - 1, dataset.width))
    dataset.read([1, dataset.count], window=corner)


def _is_mask(dataset: Any, band: int) -> bool:
    """GDAL tags the fourth band of bytes as alpha unasked. A real one is nearly all off or on."""
    some = dataset.read(band, out_shape=tuple(min(size, 256) for size in dataset.shape))
    seen = some[some != 0]
    return not seen.size or bool(np.mean(seen == seen.max()) > 0.8)


def georeference(dataset: Any) -> dict[str, Any]:
    attrs: dict[str, Any] = {"source_format": "geotiff", "raster_shape": dataset.shape}
    if dataset.crs:
        attrs["crs"] = dataset.crs.to_wkt()
    if not dataset.transform.is_identity:
        attrs["transform"] = tuple(dataset.transform)[:6]
    elif dataset.gcps[0]:
        points, crs = dataset.gcps
        attrs["gcps"] = [[p.row, p.col, p.x, p.y, p.z or 0.0] for p in points]
        attrs |= {"crs": crs.to_wkt()} if crs else {}
    return attrs


def read(path: Path) -> xr.DataArray:
    with opened(path) as dataset:
        if dataset.count == 0 or "complex" in dataset.dtypes[0]:
            raise ValueError(f"{path} holds no bands of real numbers. Convert it to GeoTIFF.")
        check_whole(dataset)
        kinds = zip(dataset.indexes, dataset.colorinterp, strict=True)
        tagged = [band for band, kind in kinds if kind.name == "alpha"]
        alphas = [band for band in tagged if _is_mask(dataset, band)]
        bands = [band for band in dataset.indexes if band not in alphas]
        notes = [
            f"Band {band} is tagged as alpha. "
            + ("It was used as a mask." if band in alphas else "It holds data, and was kept.")
            for band in tagged
        ]
        attrs = georeference(dataset)
        coords = _band_coords(dataset, bands) | pixel_centres(
            attrs.get("transform"), *dataset.shape
        )
        window = functools.partial(_read_window, path.resolve(), bands, alphas)
        if set(dataset.scales) != {1} or set(dataset.offsets) != {0}:
            attrs["is_scaled"] = 1
        values = lazy((*dataset.shape, len(bands)), np.result_type(dataset.dtypes[0], "f4"), window)
    return with_note(xr.DataArray(values, coords, ("y", "x", "band"), attrs=attrs), *notes)


def _strips(layer: Any) -> Iterator[tuple[Any, np.ndarray]]:
    """Windows of a layer, with their values as they are stored."""
    for rows, values in strips(layer):
        yield ((rows.start, rows.stop), (0, layer.shape[1])), values


def write_image(path: Path, layers: Sequence[tuple[str, Any]], attrs: dict[str, Any]) -> None:
    height, width = layers[0][1].shape
    profile = {"height": height, "width": width, "count": len(layers), "crs": attrs.get("crs")}
    if "transform" in attrs:
        profile["transform"] = require("rasterio", "io", "GeoTIFF").Affine(*attrs["transform"])
    if "gcps" in attrs:
        point = require("rasterio.control", "io", "GeoTIFF").GroundControlPoint
        profile["gcps"] = [point(*numbers) for numbers in attrs["gcps"]]
    profile |= {"driver": "GTiff", "dtype": "float32", "interleave": "band", "bigtiff": "if_safer"}
    failed = f"{path.name} could not be written whole. Check that the disk has room."
    try:
        with opened(path, "w", nodata=NO_DATA, **profile) as dataset:
            for band, (name, layer) in enumerate(layers, 1):
                for area, values in _strips(layer):
                    dataset.write(values, band, window=area)
                dataset.set_band_description(band, name)
        # GDAL writes its last blocks as it closes the file, and reports no failure there.
        with opened(path, "r") as dataset:
            is_whole = all(
                np.array_equal(dataset.read(band, window=area), values)
                for band, (_, layer) in enumerate(layers, 1)
                for area, values in _strips(layer)
            )
    except (OSError, ValueError) as error:
        raise OSError(failed) from error
    if not is_whole:
        raise OSError(failed)
