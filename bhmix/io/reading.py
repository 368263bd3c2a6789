"""`read`: telling a file's format from its content, and handing it to that reader."""

import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from bhmix.io.arrays import with_note
from bhmix.io.containers import netcdf, stores
from bhmix.io.extras import require
from bhmix.io.rasters import envi, envi_header, geotiff
from bhmix.io.tables import table
from bhmix.io.tables.table import TableOptions

_MAGIC = {
    b"\x93NUMPY": "numpy",
    b"MATLAB 7.3": "matlab 7.3",
    b"MATLAB 5": "matlab",
    b"\x89HDF": "hdf5",
    b"CDF\x01": "netcdf 3",
    b"CDF\x02": "netcdf 3",
    b"II*\x00": "tiff",
    b"MM\x00*": "tiff",
    b"II+\x00": "tiff",
    b"MM\x00+": "tiff",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
}
_SUFFIXES = {".mat": "matlab", ".npy": "numpy", ".tif": "tiff", ".tiff": "tiff", ".jp2": "tiff"}
_SUFFIXES |= dict.fromkeys((".nc", ".h5", ".hdf5", ".he5"), "hdf5")
_SUFFIXES |= dict.fromkeys((".csv", ".tsv", ".txt"), "text")
_REFUSED = {
    "zip": "is a zip archive. Unpack it, and give the file inside.",
    "xls": "is in Excel's old format, or has a password. Save it as .xlsx or .csv.",
    "pickle": "is a pickle, which bhmix never loads. Save the array as .npy.",
    "headless": "has no ENVI header (.hdr) beside it. Put the two in one folder.",
}


def _identify(path: Path) -> str:
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray")):
            raise ValueError(f"{path} is a folder, and not a Zarr store. Give a file inside it.")
        return "zarr"
    with open(path, "rb") as file:
        start = file.read(4096)
    if not start:
        raise ValueError(f"{path} is empty. Export or copy it again.")
    suffix = path.suffix.lower()
    kind = next(
        (name for magic, name in _MAGIC.items() if start.startswith(magic)), _SUFFIXES.get(suffix)
    )
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if any(name.startswith("xl/") for name in names):
            return "workbook"
        return "numpy" if all(name.endswith(".npy") for name in names) else "zip"
    if kind is None and envi.find_header(path):
        return "envi"
    if suffix in (".pkl", ".pickle"):
        return "pickle"
    binary = (
        suffix in ("", ".img", ".dat", ".sli", ".bsq", ".bil", ".bip", ".raw") and b"\0\0" in start
    )
    return kind or ("headless" if binary else "text")


def _read_arrays(
    path: Path, kind: str, variable: str | None, band_axis: int | None
) -> xr.DataArray:
    if kind == "zarr":
        zarr = require("zarr", "io", "Reading Zarr")
        if isinstance(store := zarr.open(path, mode="r"), zarr.Array):
            stored = stores.Stored(store.shape, store.dtype, store.__getitem__)
            return stores.read({path.stem: stored}, path, variable, band_axis, False)
        return netcdf.read(path, "zarr", variable, band_axis)
    if kind == "netcdf 3" or (kind == "hdf5" and netcdf.is_netcdf(path)):
        return netcdf.read(path, "h5netcdf" if kind == "hdf5" else "scipy", variable, band_axis)
    if kind in ("hdf5", "matlab 7.3"):
        found = stores.open_hdf5(path, kind != "hdf5")
    else:
        found = stores.open_numpy(path) if kind == "numpy" else stores.open_matlab(path)
    return stores.read(found, path, variable, band_axis, kind.startswith("matlab"))


def _read(
    path: Path, variable: str | None, band_axis: int | None, options: TableOptions
) -> xr.DataArray:
    header_path = None
    if path.suffix.lower() == ".hdr":
        header_path, path = path, envi.find_binary(path)
    kind = _identify(path)
    if kind in _REFUSED:
        raise ValueError(f"{path} {_REFUSED[kind]}")
    if kind in ("text", "workbook"):
        if band_axis is not None:
            options = options._replace(samples="columns" if band_axis in (0, -2) else "rows")
        return table.read(path, kind == "workbook", variable, options)
    if kind in ("envi", "tiff"):
        if variable is not None or band_axis is not None:
            raise ValueError(
                f"{path} holds one image with known axes. Remove variable and band_axis."
            )
        header_path = header_path or envi.find_header(path)
    unused = options._replace(encoding=None) if header_path else options
    if given := [name for name, value in unused._asdict().items() if value is not None]:
        raise ValueError(f"The option {given[0]} is for tables, and {path} is not one. Remove it.")
    header, notes = envi_header.load(header_path, options.encoding) if header_path else ({}, [])
    if kind == "envi":
        return with_note(envi.read(path, header), *notes)
    array = geotiff.read(path) if kind == "tiff" else _read_arrays(path, kind, variable, band_axis)
    return with_note(envi.with_header(array, header), *notes) if header else array


def read(
    path: str | os.PathLike,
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
        path: An ENVI, GeoTIFF, MATLAB, netCDF, HDF5, Zarr, NumPy, text or xlsx file.
        variable: The array, or the sheet, to read.
        band_axis: The axis of the stored array that holds the bands.
        samples: Whether a table's samples are its "rows" or its "columns".
        band_column: In a long table, the column of grid positions.
        value_column: In a long table, the columns of values; or the one of raw measurements.
        sample_column: In a long table, the columns that name the samples.
        group_column: Makes one density of the raw measurements for each value of this column.
        decimal: A table's decimal mark, "." or ",".
        encoding: The encoding of a text file or an ENVI header.
    """
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}. Check the path.")
    options = TableOptions(
        samples, band_column, value_column, sample_column, group_column, decimal, encoding
    )
    try:
        return _read(file, variable, band_axis, options)
    except (FileNotFoundError, PermissionError):
        raise
    except (OSError, EOFError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{file} is truncated or damaged ({error}). Copy it again.") from error


def read_mask(path: Path) -> np.ndarray:
    """An array in a NumPy file, a one-band image or a table, as plain values."""
    if _identify(path) == "numpy":
        stored = stores.open_numpy(path)
        if len(stored) != 1:
            raise ValueError(f"The mask {path} must hold exactly one numeric array.")
        return next(iter(stored.values())).whole()
    values = read(path, band_axis=-1 if path.suffix.lower() == ".mat" else None).values
    return values[..., 0] if values.shape[-1] == 1 else values
