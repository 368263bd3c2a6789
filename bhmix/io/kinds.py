"""Telling a file's format from its content, and why some are refused."""

import re
import zipfile
from pathlib import Path

from bhmix.io.rasters import envi

_MAGIC = {
    b"\x93NUMPY": "numpy",
    b"MATLAB 7.3": "matlab 7.3",
    b"MATLAB 5": "matlab",
    b"\x89HDF": "hdf5",
    b"\x0e\x03\x13\x01": "hdf4",
    b"CDF\x01": "netcdf 3",
    b"CDF\x02": "netcdf 3",
    b"CDF\x05": "cdf 5",
    b"II*\x00": "tiff",
    b"MM\x00*": "tiff",
    b"II+\x00": "tiff",
    b"MM\x00+": "tiff",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"\n\n\xfe\xfe": "opus",
    b"WDF1": "wire",
    b"\xfd7zXZ": "archive",
    b"7z\xbc\xaf": "archive",
    b"Rar!\x1a": "archive",
    b"version https://git-lfs": "pointer",
}
_SUFFIXES = {".mat": "matlab", ".npy": "numpy", ".tif": "tiff", ".tiff": "tiff", ".jp2": "tiff"}
_SUFFIXES |= dict.fromkeys((".nc", ".h5", ".hdf5", ".he5", ".nxs"), "hdf5")
_SUFFIXES |= dict.fromkeys((".csv", ".tsv", ".txt", ".gz"), "text")
_SUFFIXES |= {".spc": "spc", ".bz2": "archive", ".tar": "archive", ".tgz": "archive"}
_BINARY_SUFFIXES = ("", ".img", ".dat", ".sli", ".bsq", ".bil", ".bip", ".raw")
REFUSED = {
    "zip": "is a zip archive. Unpack it, and give the file inside.",
    "archive": "is an archive. Unpack it, and give the file inside.",
    "xls": "is in Excel's old format, or has a password. Save it as .xlsx or .csv.",
    "ods": "is an OpenDocument spreadsheet. Save it as .xlsx or .csv.",
    "hdf4": "is HDF4, which bhmix does not read. Convert it with gdal_translate or h4toh5.",
    "cdf 5": "is netCDF's CDF-5 format. Convert it with nccopy -k nc4.",
    "pickle": "is a pickle, which bhmix never loads. Save the array as .npy.",
    "pointer": "is a Git LFS pointer, and not the data. Fetch them with git lfs pull.",
    "page": "is a web page, and not the data. Its download may have needed a login.",
    "headless": "has no ENVI header (.hdr) beside it. Put the two in one folder.",
}


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def _inside_zip(path: Path) -> str:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.startswith("xl/") for name in names):
        return "workbook"
    if "content.xml" in names:
        return "ods"
    return "numpy" if all(name.endswith(".npy") for name in names) else "zip"


def identify(path: Path) -> str:
    if path.is_dir():
        return "zarr"
    with open(path, "rb") as file:
        start = file.read(4096)
    if not start:
        raise ValueError(f"{path} is empty. Export or copy it again.")
    if b"<VRTDataset" in start:  # as GDAL tells it, whatever the file's name
        return "vrt"
    words, suffix = start.lstrip(b"\xef\xbb\xbf \r\n").lower(), path.suffix.lower()
    if words.startswith(b"##title"):
        return "jcamp"
    if words.startswith((b"<!doctype html", b"<html")):
        return "page"
    kind = next((name for magic, name in _MAGIC.items() if start.startswith(magic)), None)
    kind = kind or _SUFFIXES.get(suffix)
    if kind == "zip":
        return _inside_zip(path)
    if kind is None and envi.find_header(path):
        return "envi"
    if re.match(rb"ASD|as[d2-8]", start) and b"\0\0\0\0" in start:
        return "asd"
    if suffix in (".pkl", ".pickle"):
        return "pickle"
    return kind or ("headless" if suffix in _BINARY_SUFFIXES and b"\0\0" in start else "text")


def why_unreadable(path: Path, error: Exception) -> str:
    """Libraries raise the same exception for a cut file and for a sound one that they lack."""
    said = str(error).lower()
    if "lock" in said.replace("block", ""):
        return f"{path} is open for writing in another program. Close it there."
    if "filter" in said or "plugin" in said:
        return f"{path} has a compression that HDF5 lacks. Run `import hdf5plugin` first."
    if isinstance(error, OSError) and error.__cause__ and not re.search("trunc|eof|size", said):
        return f"{path} could not be read ({error}). If it is whole, convert it to another format."
    return f"{path} is truncated or damaged ({error}). Copy it again."
