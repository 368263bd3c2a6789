"""Telling a file's format from its content, and why some are refused."""

import re
import zipfile
from pathlib import Path

from bhmix.io.rasters import envi
from bhmix.io.spectra import spc, witec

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
    b"\0\0\0\x0cjP  ": "tiff",
    b"PK\x03\x04": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"\n\n\xfe\xfe": "opus",
    b"WDF1": "wire",
    b"Spectral Data File": "omnic",
    b"Spectral Exte File": "omnic",
    b"PEPE": "perkinelmer",
    b"WIT_": "witec project",
    b"RAW1.01": "diffrac",
    b"RAW4.00": "diffrac",
    b"\xfd7zXZ": "archive",
    b"7z\xbc\xaf": "archive",
    b"Rar!\x1a": "archive",
    b"version https://git-lfs": "pointer",
}
_SUFFIXES = {".mat": "matlab", ".npy": "numpy", ".tif": "tiff", ".tiff": "tiff", ".jp2": "tiff"}
_SUFFIXES |= dict.fromkeys((".nc", ".h5", ".hdf5", ".he5", ".nxs"), "hdf5")
_SUFFIXES |= dict.fromkeys((".csv", ".tsv", ".txt", ".gz"), "text")
_SUFFIXES |= dict.fromkeys((".spa", ".spg", ".srs"), "omnic")
_SUFFIXES |= dict.fromkeys((".l6s", ".l6m", ".l6v", ".ngs", ".ngc"), "labspec")
_SUFFIXES |= {".bz2": "archive", ".tar": "archive", ".tgz": "archive"}
_BINARY_SUFFIXES = ("", ".img", ".dat", ".sli", ".bsq", ".bil", ".bip", ".raw")
# How the text formats begin, in lower case.
_OPENINGS = {
    "jcamp": r"(\$\$.*\s+)*##\s*(title|jcamp)",
    "svc": r"/\*+ ?spectra vista",
    "emsa": r"#format\s*:\s*emsa",
    "witec": r"//exported ascii",
    "spectral evolution": r"(?s)(comment|version):.*\ndata:\s*\n(chan\S*\t)?wvl",
    "page": r"<!doctype html|<html",
}
_EXPORT = "which bhmix does not read. Export it as"
REFUSED = {
    "omnic": f"is in Thermo's Omnic format, {_EXPORT} CSV or JCAMP-DX, with File > Save As.",
    "shimadzu": (
        "is not Galactic SPC. Shimadzu, EDAX and Bruker's EPR use that suffix for formats that "
        "bhmix does not read. Export it as text: in UVProbe, with Save As > Data Print Table."
    ),
    "perkinelmer": f"is in PerkinElmer's format, {_EXPORT} CSV or JCAMP-DX.",
    "jasco": f"is in JASCO's format, {_EXPORT} CSV or JCAMP-DX.",
    "labspec": f"is in Horiba's LabSpec format, {_EXPORT} text.",
    "witec project": f"is a WITec project, {_EXPORT} a table or a graph in ASCII.",
    "diffrac": f"is in Bruker's DIFFRAC format, {_EXPORT} .xy.",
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
    suffix, text = path.suffix.lower(), start.replace(b"\0", b"").decode("ascii", "ignore")
    words = text.lower().replace("\r", "\n").lstrip()
    if kind := next(
        (name for name, opening in _OPENINGS.items() if re.match(opening, words)), None
    ):
        return kind
    if witec.is_in_parts(path):
        return "witec"
    if suffix == ".spc":
        return "spc" if start[1:2] in spc.VERSIONS else "shimadzu"
    if suffix == ".jws":  # which begins as Excel's old format does
        return "jasco"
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
