"""What a call was given, with SHA-256 checksums, so that a report can say what it rests on."""

import glob
import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bhmix.io.rasters import envi
from bhmix.io.regions import vectors
from bhmix.prepare.known.sources import Sources

_MOST_BYTES = 2**23  # of an array, past which its checksum is of some of its rows

Entry = dict[str, str]  # the argument, the name, and the checksum


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    if not path.is_file():
        return sorted(file for file in map(Path, glob.glob(str(path))) if file.is_file())
    return [envi.find_binary(path)] if path.suffix.lower() == ".hdr" else [path]


def _of_files(files: list[Path]) -> str:
    digest = hashlib.sha256()
    for file in files:
        with open(file, "rb") as stream:
            while chunk := stream.read(2**20):
                digest.update(chunk)
    return digest.hexdigest()


def _of_values(given: Any) -> tuple[str, str]:
    name = f"{type(given).__name__} of {' × '.join(map(str, given.shape))}"
    if isinstance(given, pd.DataFrame | pd.Series):
        values = pd.util.hash_pandas_object(given).to_numpy()
    else:
        # Lazy values are not read for this.
        values = given.variable._data if isinstance(given, xr.DataArray) else given
    if not isinstance(values, np.ndarray) or values.dtype.hasobject or not values.size:
        return name, ""
    values = np.atleast_1d(values)
    step = min(-(-values.nbytes // _MOST_BYTES), len(values))
    checksum = hashlib.sha256(np.ascontiguousarray(values[::step]).tobytes()).hexdigest()
    return name, checksum + f" (of one row in {step})" * (step > 1)


def _entries(argument: str, given: Any) -> Iterator[Entry]:
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        for key, each in given.items():
            yield from _entries(f"{argument}: {key}", each)
    elif isinstance(given, list | tuple) and all(isinstance(x, str | os.PathLike) for x in given):
        if given and all(map(os.path.isfile, given)):
            name = Path(given[0]).name + f" and {len(given) - 1} more" * (len(given) > 1)
            yield {"argument": argument, "name": name, "sha256": _of_files(list(map(Path, given)))}
    elif isinstance(given, str | os.PathLike):
        path = Path((vectors.split_selection(given) or [given])[0]).expanduser()
        if files := _files(path):
            # No folder is named, since reports and fits are passed on.
            name = files[0].name if path.is_file() else f"{path.name} ({len(files)} files, joined)"
            yield {"argument": argument, "name": name, "sha256": _of_files(files)}
    elif isinstance(given, Sources):
        yield from _entries(argument, given._means)
    elif hasattr(given, "shape") and given.shape:
        name, checksum = _of_values(given)
        yield {"argument": argument, "name": name, "sha256": checksum}


def describe_inputs(given: Mapping[str, Any]) -> list[Entry]:
    """Of the arguments that are files, tables or arrays."""
    return [entry for argument, each in given.items() for entry in _entries(argument, each)]
