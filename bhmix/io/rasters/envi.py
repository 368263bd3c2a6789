"""ENVI images and spectral libraries."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bhmix.io.arrays import NO_DATA, Window, lazy, rescaled, strips, to_float, with_note
from bhmix.io.rasters import envi_header, geotiff
from bhmix.io.rasters.envi_header import Header, braces, integer

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_ORDERS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}  # of (line, sample, band)
_SUFFIXES = ("", ".img", ".dat", ".sli", ".bsq", ".bil", ".bip", ".raw", ".bin", ".tif", ".tiff")
_NOT_BINARIES = (".hdr", ".xml", ".sta", ".enp", ".ovr", ".csv", ".txt", ".json", ".png", ".prj")


class _Binary(NamedTuple):
    path: Path
    dtype: np.dtype
    offset: int
    shape: tuple[int, int, int]  # line, sample, band
    order: tuple[int, int, int]
    strides: tuple[int, int, int]  # in the order of the file

    def read(self, window: Window) -> np.ndarray:
        # Mapped anew for each window, so that pages already read do not stay resident.
        shape = tuple(self.shape[axis] for axis in self.order)
        mapped = np.memmap(self.path, "u1", "r")
        values: np.ndarray = np.ndarray(shape, self.dtype, mapped, self.offset, self.strides)
        return values.transpose(np.argsort(self.order))[window]


def _siblings(path: Path) -> dict[str, Path]:
    return {file.name.lower(): file for file in sorted(path.parent.iterdir()) if file.is_file()}


def find_header(binary: Path) -> Path | None:
    # The folder may hold thousands of spectra, and each of them comes here.
    headers = {
        n.lower(): n for n in os.listdir(binary.parent) if n.endswith((".hdr", ".HDR", ".Hdr"))
    }
    name = headers.get(f"{binary.name}.hdr".lower()) or headers.get(f"{binary.stem}.hdr".lower())
    return binary.parent / name if name else None


def find_binary(header: Path) -> Path:
    files, stem = _siblings(header), header.stem.lower()
    found = [files[stem + suffix] for suffix in _SUFFIXES if stem + suffix in files] or [
        file
        for file in files.values()
        if file.stem.lower() == stem and file.suffix.lower() not in _NOT_BINARIES
    ]
    if not found:
        raise FileNotFoundError(
            f"{header} has no data file beside it, such as {header.stem}.img. Put the two in "
            "one folder."
        )
    if len(found) > 1 and found[0].name.lower() != stem:
        names = ", ".join(file.name for file in found)
        raise ValueError(f"{header} could describe any of {names}. Give the data file's path.")
    return found[0]


def _jumpiness(values: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        steps = np.abs(np.diff(np.log(np.abs(values[values != 0].astype(float)))))
    return float(np.nan_to_num(steps, nan=100, posinf=100).sum())


def _describe(path: Path, header: Header) -> tuple[_Binary, list[str]]:
    lines, samples, count = (integer(header, key) for key in ("lines", "samples", "bands"))
    code, interleave = integer(header, "data type"), (header.get("interleave") or "bsq").lower()
    if code not in _TYPES:
        raise ValueError(f"ENVI data type {code} is not real numbers. Convert {path} to type 4.")
    if interleave not in _ORDERS or (count > 1 and not header.get("interleave")):
        raise ValueError("The ENVI header's 'interleave' must be bsq, bil or bip. Correct it.")
    dtype = np.dtype(("<", ">")[integer(header, "byte order", 0) != 0] + _TYPES[code])
    offset, size = integer(header, "header offset", 0), lines * samples * count
    outer, middle, inner = ((lines, samples, count)[axis] for axis in _ORDERS[interleave])
    minor, major = (envi_header.frame_offsets(header, kind) for kind in ("minor", "major"))
    row = inner * dtype.itemsize + sum(minor)
    strides = (middle * row + sum(major), row, dtype.itemsize)
    needed, held, notes = offset + outer * strides[0], path.stat().st_size, []
    offset += major[0] + minor[0]
    if integer(header, "file compression", 0):
        raise ValueError(f"{path} is compressed. Unpack it, and remove 'file compression'.")
    if held < needed or size == 0:
        raise ValueError(
            f"{path} is truncated, or its header is wrong: the header claims {needed:,} bytes "
            f"and the file holds {held:,}. Copy the file again, or correct the header."
        )
    if held > needed:
        notes.append(f"The file holds {held - needed:,} bytes more than its header describes.")
    if not header.get("byte order") and dtype.itemsize > 1:
        some = np.fromfile(
            path, dtype, min(size, 4096), offset=offset + max(size // 2 - 2048, 0) * dtype.itemsize
        )
        big = 2 * _jumpiness(some.byteswap()) < _jumpiness(some)
        dtype = dtype.newbyteorder(">" if big else "<")
        notes.append(
            f"The header has no byte order, so {'big' if big else 'little'}-endian was taken."
        )
    return _Binary(
        path.resolve(), dtype, offset, (lines, samples, count), _ORDERS[interleave], strides
    ), notes


def _read_image(binary: _Binary, fill: Any, scaling: tuple, window: Window) -> np.ndarray:
    return to_float(binary.read(window), fill, *(part[window[2]] for part in scaling))


def read(path: Path, header: Header) -> xr.DataArray:
    """The image or library in the binary file `path`."""
    if header.get("file type", "envi").lower().split()[:1] not in (["envi"], ["other"], []):
        return with_header(geotiff.read(path), header)
    binary, notes = _describe(path, header)
    fill = envi_header.numbers(header, "data ignore value", 1)
    lines, samples, count = binary.shape
    if count == 1 and (
        "library" in header.get("file type", "").lower() or "spectra names" in header
    ):
        values = to_float(
            binary.read((slice(None),))[:, :, 0], fill, *envi_header.scaling(header, samples)
        )
        coords = envi_header.bands(header, samples)
        names = envi_header.names(header, "spectra names")
        if len(names) == lines:
            coords["sample"] = names
        elif names:
            notes.append(f"The header has {len(names)} names for {lines} spectra, so none is used.")
        return with_note(xr.DataArray(values, coords, ("sample", "band")), *notes)
    window = functools.partial(_read_image, binary, fill, envi_header.scaling(header, count))
    values = lazy(binary.shape, np.result_type(binary.dtype, "f4").newbyteorder("="), window)
    attrs: dict[str, Any] = envi_header.georeference(header) | {
        "source_format": "envi",
        "raster_shape": (lines, samples),
    }
    coords = envi_header.bands(header, count) | geotiff.pixel_centres(
        attrs.get("transform"), lines, samples
    )
    return with_note(xr.DataArray(values, coords, ("y", "x", "band"), attrs=attrs), *notes)


def describes(header: Header, array: xr.DataArray) -> bool:
    """Whether a header that was found beside an image is of that image, and not of a namesake."""
    sizes = zip(("lines", "samples", "bands"), array.shape, strict=False)
    return all(integer(header, key, size) == size for key, size in sizes)


def has_own_binary(header_path: Path, header: Header) -> bool:
    files, stem = _siblings(header_path), header_path.stem.lower()
    is_raw = header.get("file type", "envi").lower().startswith("envi")
    return is_raw and any(stem + suffix in files for suffix in _SUFFIXES[1:-2])


def with_header(array: xr.DataArray, header: Header) -> xr.DataArray:
    """An image in another format, with what an ENVI header beside it adds."""
    fill = envi_header.numbers(header, "data ignore value", 1)
    gain, offset = envi_header.scaling(header, array.sizes["band"])
    if array.attrs.get("is_scaled"):  # GDAL copies a header's gains into the file itself
        gain, offset = np.ones_like(gain), np.zeros_like(offset)
    if fill is not None or (gain != 1).any() or offset.any():
        array = rescaled(array, gain, offset, fill)
    coords = envi_header.bands(header, array.sizes["band"])
    if not header.get("wavelength") and "band" in array.coords:
        coords.pop("band", None)
    return array.assign_coords(coords).assign_attrs(envi_header.georeference(header) | array.attrs)


def _write_header(path: Path, kind: str, shape: tuple[int, ...], code: int, extra: str) -> None:
    lines, samples, count = shape
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {count}\nheader offset = 0\n"
        f"file type = {kind}\ndata type = {code}\ninterleave = bsq\nbyte order = 0\n{extra}",
        encoding="utf-8",
    )


def write_image(path: Path, layers: Sequence[tuple[str, Any]], attrs: dict[str, Any]) -> None:
    with open(path, "wb") as file:
        for _, layer in layers:
            file.writelines(values.tobytes() for _, values in strips(layer))
    extra = f"data ignore value = {NO_DATA}\nband names = {braces(name for name, _ in layers)}\n"
    _write_header(
        path,
        "ENVI Standard",
        (*layers[0][1].shape, len(layers)),
        4,
        extra + (attrs.get("map_info") or envi_header.map_info(attrs)),
    )


def write_library(path: Path, spectra: xr.DataArray) -> None:
    path.write_bytes(spectra.values.astype("<f8").tobytes())
    units = " ".join(spectra["band"].attrs.get("units", "Unknown").split())
    extra = (
        f"wavelength units = {units}\nwavelength = {braces(spectra['band'].values)}\n"
        f"spectra names = {braces(spectra[spectra.dims[0]].values)}\n"
    )
    _write_header(path, "ENVI Spectral Library", (*spectra.shape, 1), 5, extra)
