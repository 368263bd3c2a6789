"""`read`: telling a file's format from its content, and handing it to that reader."""

import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io import many
from bhmix.io.arrays import with_note
from bhmix.io.containers import netcdf, products, stores
from bhmix.io.extras import require
from bhmix.io.kinds import REFUSED, identify, is_zarr, why_unreadable
from bhmix.io.rasters import envi, envi_header, geotiff, vrt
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
        return netcdf.read(path, "h5netcdf" if kind == "hdf5" else "scipy", variable, band_axis)
    if kind == "hdf5":
        return products.read(path, variable, band_axis)
    if kind == "matlab 7.3":
        found = stores.open_hdf5(path, True)
    else:
        found = stores.open_numpy(path) if kind == "numpy" else stores.open_matlab(path)
    return stores.read(found, path, variable, band_axis, kind.startswith("matlab"))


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
        if band_axis is not None:
            options = options._replace(samples="columns" if band_axis in (0, -2) else "rows")
        return table.read(path, kind == "workbook", variable, options)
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
) -> xr.DataArray:
    """A file as a DataArray (..., band), with its grid, names and georeferencing.

    Images are read lazily. The attribute "notes" says what was assumed or left out. The options
    are needed only where a file is ambiguous, and the error then names the one to set.

    Args:
        path: A raster, a file of arrays, a table or an instrument's file: see docs/formats.md.
            Or a folder, a pattern or a list of files, with a spectrum or a band in each.
        variable: The array, the sheet, the OPUS block or the JCAMP-DX title to read.
        band_axis: The axis of the stored array that holds the bands.
        samples: Whether a table's samples are its "rows" or its "columns".
        band_column: In a long table, the column of grid positions.
        value_column: In a long table, the columns of values; or the one of raw measurements.
        sample_column: In a long table, the columns that name the samples.
        group_column: Makes one density of the raw measurements for each value of this column.
        decimal: A table's decimal mark, "." or ",".
        encoding: The encoding of a text file or an ENVI header.
    """
    options = TableOptions(
        samples, band_column, value_column, sample_column, group_column, decimal, encoding
    )

    def read_one(file: Path) -> xr.DataArray:
        try:
            return _read(file, variable, band_axis, options)
        except (FileNotFoundError, PermissionError):
            raise
        except (OSError, EOFError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(why_unreadable(file, error)) from error

    if not isinstance(path, str | os.PathLike):
        files = many.find([Path(each).expanduser() for each in path])
    elif (file := Path(path).expanduser()).is_file() or is_zarr(file):
        return read_one(file)
    else:
        files = many.find(file)
    if not files:
        where = "in " if isinstance(path, str | os.PathLike) and os.path.isdir(path) else ""
        raise FileNotFoundError(f"There is no file {where}{path}. Check the path.")
    return many.read(files, read_one)


def read_mask(path: Path) -> np.ndarray:
    """An array in a NumPy file, a one-band image or a table, as plain values."""
    if identify(path) == "numpy":
        stored = stores.open_numpy(path)
        if len(stored) != 1:
            raise ValueError(f"The mask {path} must hold exactly one numeric array.")
        return next(iter(stored.values())).whole()
    values = read(path, band_axis=-1 if path.suffix.lower() == ".mat" else None).values
    return values[..., 0] if values.shape[-1] == 1 else values
