"""Many files as one input: a spectrum, or a band of an image, in each."""

import functools
import glob
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix.io.arrays import Window, band_coords, lazy, read_stacked, with_note
from bhmix.io.spectra.common import on_all_peaks, on_one_grid, quantity_of, warn_of_quantities

MOST_FILES = 10_000
# What programs leave beside data files.
_COMPANION = re.compile(r"\.(hdr|xml|ovr|msk|prj|tfw|json|md|png|jpg|pdf|db|ini)$|^readme")


def _natural(path: Path) -> list[tuple[int, str]]:
    """B2 sorts before B10."""
    parts = re.findall(r"(\d{1,30})|([^\d]+)", str(path).lower())
    return [(int(digits) if digits else -1, text) for digits, text in parts]


def _limited(paths: Iterable[Path], where: object) -> list[Path]:
    found = list(itertools.islice(paths, MOST_FILES + 1))
    if len(found) > MOST_FILES:
        raise ValueError(f"{where} has over {MOST_FILES:,} files, which is the limit. Join them.")
    return found


def find(where: Path | Sequence[Path]) -> list[Path]:
    """The data files of a folder or a pattern, in natural order; or a list as it is."""
    if not isinstance(where, Path):
        return _limited(where, "The list")
    paths = where.iterdir() if where.is_dir() else map(Path, glob.iglob(str(where)))
    files = [path for path in _limited(paths, where) if path.is_file()]
    files = [path for path in files if not path.name.startswith((".", "~$"))]
    data = [path for path in files if not _COMPANION.search(path.name.lower())]
    return sorted(data or files, key=_natural)


def _band(image: xr.DataArray, window: Window) -> np.ndarray:
    return image.variable[(*window, 0)].values


def _stack_bands(parts: list[xr.DataArray], files: list[Path]) -> xr.DataArray:
    first = parts[0]
    for part, file in zip(parts, files, strict=True):
        placed = all(part.attrs.get(key) == first.attrs.get(key) for key in ("crs", "transform"))
        if part.shape != (*first.shape[:2], 1) or not placed:
            raise ValueError(
                f"{file} is not one band on the same pixels as {files[0]}. Resample the bands to "
                "one grid, or give a pattern that leaves that file out."
            )
    readers = [functools.partial(_band, part) for part in parts]
    dtype = np.result_type(*{part.dtype for part in parts})
    values = lazy((*first.shape[:2], len(parts)), dtype, functools.partial(read_stacked, readers))
    coords = {name: c.variable for name, c in first.coords.items() if "band" not in c.dims}
    # A band's number is its name, and no position: sensors skip and insert bands.
    bands = {"band": np.arange(len(parts)), "band_name": ("band", [file.stem for file in files])}
    stacked = xr.DataArray(values, coords | bands, first.dims, attrs=first.attrs)
    return with_note(
        stacked, f"{len(files)} files were read as the bands, from {files[0].name} on."
    )


def _on_shared_bands(
    parts: list[xr.DataArray], files: list[Path]
) -> tuple[dict[Any, Any], np.ndarray, list[str]]:
    """Their coordinates, the values and notes. Nothing is interpolated between peaks."""
    grids, tables = [part["band"].values for part in parts], [part.values for part in parts]
    are_peaks, units = (
        [part.attrs.get("sampling") == "peaks" for part in parts],
        parts[0]["band"].attrs.get("units"),
    )
    if all(are_peaks):
        grid, values, notes = on_all_peaks(grids, tables, units == "m/z")
        return band_coords(grid, units), values, notes
    if any(are_peaks):
        raise ValueError(
            f"{files[are_peaks.index(True)]} is a list of peaks, and "
            f"{files[are_peaks.index(False)]} a whole spectrum. Give a pattern that leaves one "
            "kind out."
        )
    kept, values, notes = on_one_grid(grids, tables, files)
    own = parts[0].coords.items()
    return {name: c.variable[kept] for name, c in own if c.dims == ("band",)}, values, notes


def _stack_spectra(parts: list[xr.DataArray], files: list[Path]) -> xr.DataArray:
    first, names = parts[0], []
    # Instruments number their files in the suffix, as in soil.0 and soil.1.
    spellings = ([f.stem for f in files], [f.name for f in files])
    stems = next((s for s in spellings if len(set(s)) == len(s)), list(map(str, files)))
    for part, file, stem in zip(parts, files, stems, strict=True):
        labels = (each.coords.get("band_name", []) for each in (part, first))
        is_numbered = np.array_equal(part["band"], np.arange(part.shape[-1]))
        if (
            part.ndim != 2
            or not np.array_equal(*labels)
            or (is_numbered and part.shape[1] != first.shape[1])
        ):
            raise ValueError(
                f"{file} does not have the bands of {files[0]}. Give a pattern that leaves it out."
            )
        names += (
            [stem] if len(part) == 1 else [f"{stem} {name}" for name in part[part.dims[0]].values]
        )
    coords, values, notes = _on_shared_bands(parts, files)
    quantities = [
        part.attrs.get("quantity") or quantity_of(part[part.dims[0]].values[0]) for part in parts
    ]
    notes += warn_of_quantities(quantities, [file.name for file in files])
    for name, own in first.coords.items():
        if (
            own.dims == first.dims[:1]
            and name not in own.dims
            and all(name in p.coords for p in parts)
        ):
            coords[name] = xr.Variable("sample", np.concatenate([p[name].values for p in parts]))
    for part in parts:
        notes += [
            line
            for line in part.attrs.get("notes", "").splitlines()
            if line != part.attrs.get("layout")
        ]
    joined = xr.DataArray(values, coords | {"sample": names}, ("sample", "band"))
    return with_note(
        joined, f"{len(files)} files were read, and name the samples.", *dict.fromkeys(notes)
    )


def read(files: list[Path], read_one: Callable[[Path], xr.DataArray]) -> xr.DataArray:
    parts = [read_one(file) for file in files]
    if len(parts) == 1:
        return parts[0]
    return (_stack_bands if parts[0].ndim == 3 else _stack_spectra)(parts, files)
