"""`read`: telling a file's format from its content, and handing it to that reader."""

import contextlib
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io import many, stated
from bhmix.io.arrays import with_note
from bhmix.io.containers import emit, netcdf, products, stores
from bhmix.io.extras import require
from bhmix.io.kinds import REFUSED, identify, is_zarr, why_unreadable
from bhmix.io.rasters import envi, envi_header, geotiff, landsat, sentinel2, vrt
from bhmix.io.spectra import asd, emsa, field, jcamp_dx, opus, spc, wire, witec
from bhmix.io.tables import table
from bhmix.io.tables.table import TableOptions

_INSTRUMENTS = {
    "asd": asd.read,
    "emsa": emsa.read,
    "spc": spc.read,
    "spectral evolution": field.read_spectral_evolution,
    "svc": field.read_svc,
    "wire": wire.read,
    "witec": witec.read,
}
_METADATA = re.compile(r".*MTD_MSIL2A\.xml|L[COET]0\d_L2.*_MTL\.(txt|xml|json)")
_WITH_BLOCKS = {"jcamp": jcamp_dx.read, "opus": opus.read}


def _read_arrays(
    path: Path, kind: str, variable: str | None, band_axis: int | None
) -> xr.DataArray:
    if kind == "zarr":
        zarr = require("zarr", "io", "Reading Zarr")
        if not stores.has_named_dimensions(path, zarr):
            return stores.read(stores.open_zarr(path, zarr), path, variable, band_axis, False)
        return netcdf.read(path, "zarr", variable, band_axis)
    if kind == "netcdf 3" or (kind == "hdf5" and netcdf.is_netcdf(path)):
        cube = netcdf.read(path, "h5netcdf" if kind == "hdf5" else "scipy", variable, band_axis)
        return emit.with_lookup_and_mask(cube, path) if kind == "hdf5" else cube
    if kind == "hdf5":
        return emit.with_lookup_and_mask(products.read(path, variable, band_axis), path)
    if kind == "matlab 7.3":
        found = stores.open_hdf5(path, True)
    else:
        found = stores.open_numpy(path) if kind == "numpy" else stores.open_matlab(path)
    return stores.read(found, path, variable, band_axis, kind.startswith("matlab"))


def _turned(options: TableOptions, band_axis: int | None) -> TableOptions:
    if band_axis is None:
        return options
    return options._replace(samples="columns" if band_axis in (0, -2) else "rows")


@contextlib.contextmanager
def _naming_damage(file: Path) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, EOFError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(why_unreadable(file, error)) from error


def cut_table(given: Any, options: Mapping[str, Any]) -> table.Table | None:
    """With the `options` of `read`. None unless `given` is the path of one table."""
    if not isinstance(given, str | os.PathLike) or not (path := Path(given).expanduser()).is_file():
        return None
    if path.suffix.lower() == ".hdr" or _METADATA.fullmatch(path.name):
        return None
    own = _turned(
        TableOptions._make(map(options.get, TableOptions._fields)), options.get("band_axis")
    )
    with _naming_damage(path):
        if (kind := identify(path)) not in ("text", "workbook"):
            return None
        return table.cut(path, kind == "workbook", options.get("variable"), own)


def _read(
    path: Path, variable: str | None, band_axis: int | None, options: TableOptions
) -> xr.DataArray:
    header_path, is_chosen = None, path.suffix.lower() == ".hdr"
    if is_chosen:
        header_path, path = path, envi.find_binary(path)
    kind = identify(path)
    if kind in REFUSED:
        raise ValueError(f"{path} {REFUSED[kind]}")
    # Such a file is a table too, for those who name its layout.
    is_table = kind in ("emsa", "spectral evolution", "svc", "witec") and any(options)
    if kind in ("text", "workbook") or is_table:
        return table.build(
            table.cut(path, kind == "workbook", variable, _turned(options, band_axis))
        )
    if kind == "vrt":
        vrt.check(path)
        kind = "tiff"
    if kind in ("envi", "tiff", *_INSTRUMENTS) and (variable, band_axis) != (None, None):
        raise ValueError(f"{path} holds one array with known axes. Remove variable and band_axis.")
    if kind in ("envi", "tiff"):
        header_path = header_path or envi.find_header(path)
    unused = options._replace(encoding=None) if header_path else options
    if given := [name for name, value in unused._asdict().items() if value is not None]:
        raise ValueError(f"The option {given[0]} is for tables, and {path} is not one. Remove it.")
    header, notes = envi_header.load(header_path, options.encoding) if header_path else ({}, [])
    if kind in _WITH_BLOCKS:
        return _WITH_BLOCKS[kind](path, variable)
    if kind in _INSTRUMENTS:
        return _INSTRUMENTS[kind](path)
    if kind == "envi":
        return with_note(envi.read(path, header), *notes)
    array = geotiff.read(path) if kind == "tiff" else _read_arrays(path, kind, variable, band_axis)
    if (
        header_path
        and not is_chosen
        and (envi.has_own_binary(header_path, header) or not envi.describes(header, array))
    ):
        return with_note(array, f"{header_path.name} describes another file, and was not applied.")
    return with_note(envi.with_header(array, header), *notes) if header else array


def read(
    path: str | os.PathLike | Sequence[str | os.PathLike],
    variable: str | None = None,
    *,
    band_axis: int | None = None,
    samples: str | None = None,
    band_column: str | None = None,
    value_column: str | Sequence[str] | None = None,
    sample_column: str | Sequence[str] | None = None,
    group_column: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    wavelengths: Any = None,
    fwhm: Any = None,
    scale: Any = None,
    offset: Any = None,
) -> xr.DataArray:
    """A file as a DataArray (..., band), with its grid, names and georeferencing.

    Images are read lazily. The attribute "notes" says what was assumed or left out. The options
    are needed only where a file is ambiguous, and the error then names the one to set.

    Args:
        path: A raster, a file of arrays, a table or an instrument's file: see docs/formats.md.
            Or a folder, a pattern or a list of files, with a spectrum or a band in each. Or the
            folder of a Sentinel-2, Landsat or EMIT product.
        variable: The array, the sheet, the OPUS block or the JCAMP-DX title to read.
        band_axis: The axis of the stored array that holds the bands.
        samples: Whether a table's samples are its "rows" or its "columns".
        band_column: In a long table, the column of grid positions.
        value_column: In a long table, the columns of values; or the one of raw measurements.
        sample_column: In a long table, the columns that name the samples.
        group_column: Makes one density of the raw measurements for each value of this column.
        decimal: A table's decimal mark, "." or ",".
        encoding: The encoding of a text file or an ENVI header.
        wavelengths: The bands' centres, in nm or µm, in the place of any that the file has.
        fwhm: Their full widths at half maximum, in the same unit.
        scale: With `offset`, a value is `scale` times the file's, plus `offset`. Each is one
            number, or one for each band.
        offset: See `scale`.
    """
    options = TableOptions(
        samples, band_column, value_column, sample_column, group_column, decimal, encoding
    )

    def read_one(file: Path) -> xr.DataArray:
        with _naming_damage(file):
            return _read(file, variable, band_axis, options)

    return stated.applied(_read_any(path, read_one), wavelengths, fwhm, scale, offset)


def _files_of(path: Path) -> list[Path]:
    """Of a folder, a pattern, or the product that a file of metadata describes."""
    if path.is_file():
        scene = "" if path.name.endswith(sentinel2.METADATA) else path.name.rpartition("MTL")[0]
        return [file for file in _files_of(path.parent) if file.name.startswith(scene)]
    return (path.is_dir() and sentinel2.files_in(path)) or many.find(path)


def _read_any(path: Any, read_one: Callable[[Path], xr.DataArray]) -> xr.DataArray:
    if not isinstance(path, str | os.PathLike):
        files = many.find([Path(each).expanduser() for each in path])
    elif is_zarr(file := Path(path).expanduser()) or (
        file.is_file() and not _METADATA.fullmatch(file.name)
    ):
        return read_one(file)
    else:
        files = _files_of(file)
    if not files:
        where = "in " if isinstance(path, str | os.PathLike) and os.path.isdir(path) else ""
        raise FileNotFoundError(f"There is no file {where}{path}. Check the path.")
    for product in (sentinel2, landsat):
        if (cube := product.read(files)) is not None:
            return cube
    return many.read(emit.reflectance_among(files), read_one)


def read_mask(path: Path) -> np.ndarray:
    """An array in a NumPy file, a one-band image or a table, as plain values."""
    if identify(path) == "numpy":
        stored = stores.open_numpy(path)
        if len(stored) != 1:
            raise ValueError(f"The mask {path} must hold exactly one numeric array.")
        return next(iter(stored.values())).whole()
    values = read(path, band_axis=-1 if path.suffix.lower() == ".mat" else None).values
    return values[..., 0] if values.shape[-1] == 1 else values
