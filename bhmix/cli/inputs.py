"""From the command line's paths and words to what `prepare` takes."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bhmix.cli.arguments import READING
from bhmix.io import stated
from bhmix.io.kinds import identify
from bhmix.io.reading import read
from bhmix.io.regions import vectors
from bhmix.io.source import Source, open_source
from bhmix.prepare.columns import with_bands_as_labels
from bhmix.prepare.inputs import Inputs, read_call
from bhmix.prepare.known.sources import Sources
from bhmix.prepare.known.stated_prior import StatedPrior
from bhmix.prepare.problem import KnownParts
from bhmix.prepare.uncertainty import with_uncertainty
from bhmix.results import storage
from bhmix.space.bands import Bands

_MOST_LISTED = 50  # inputs, with a checksum for each
_OF_FILES = (
    "file",
    "fit",
    "mask",
    "known_vertices",
    "vertex_sd",
    "discrimination",
    "library",
    "name_from",
    "prior",
)


def file_or_columns(arguments: Namespace, flag: str) -> Path | list[str] | None:
    """A file if there is one of that name, or else columns of the data."""
    given = getattr(arguments, flag, None)
    if given is None:
        return None
    is_one_name = "," not in given
    # Recipes have several columns, so one name can only be a file.
    if os.path.isfile(given) or (is_one_name and flag == "known_proportions"):
        return Path(given)
    return [name.strip() for name in given.split(",")]


def names_of(arguments: Namespace) -> list[str]:
    """Of several inputs, for their folders: the shortest ends of their paths that differ."""
    paths = [path.resolve() for path in (arguments.file, *arguments.more) if arguments.more]
    spellings = ([p.stem for p in paths], [f"{p.parent.name}-{p.stem}" for p in paths])
    names = next((s for s in spellings if len(set(s)) == len(s)), None)
    return names or [f"{number}-{path.stem}" for number, path in enumerate(paths, 1)]


def files_of(arguments: Namespace) -> list[Path]:
    """All that the command reads."""
    given = [getattr(arguments, name, None) for name in _OF_FILES]
    given += [*arguments.more, *(getattr(arguments, "uncertainty", None) or [])]
    given += [
        file_or_columns(arguments, flag)
        for flag in ("known_proportions", "covariates", "by", "classes")
    ]
    given += [
        getattr(arguments, flag, None)
        for flag in ("by", "classes")
        if ":" in (getattr(arguments, flag, None) or "")
    ]
    paths = ((vectors.split_selection(each) or [each])[0] for each in given)
    return [path for path in paths if isinstance(path, Path)]


def _options(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in (*READING, *stated.OPTIONS)}


def _paths(arguments: Namespace) -> dict[str, Any]:
    """By name, or under "" if there is one input. Files of one spectrum or one band make one."""
    files = [arguments.file, *arguments.more]
    if arguments.more:
        first = read(files[0], **_options(arguments) | dict.fromkeys(stated.OPTIONS))
        if first.sizes["band"] not in (1, first.size):
            return dict(zip(names_of(arguments), files, strict=True))
    return {"": files if arguments.more else files[0]}


def _tables(arguments: Namespace) -> dict[str, Any]:
    names = ("known_vertices", "vertex_sd", "discrimination", "library")
    found = {name: getattr(arguments, name, None) for name in names}
    return found | {"known_proportions": file_or_columns(arguments, "known_proportions")}


def open_call(
    arguments: Namespace, data: xr.DataArray | None = None, fit: Bands | None = None
) -> tuple[Inputs, dict[str, Any]]:
    """The inputs, and the other tables as they were read beside the first."""
    paths, sources = {"": data} if data is not None else _paths(arguments), dict[str, Source]()
    sds = getattr(arguments, "uncertainty", None) or [None] * len(paths)
    if len(sds) != len(paths):
        raise ValueError(
            f"Give --uncertainty once for each of the {len(paths)} inputs, in their order."
        )
    tables = others = _tables(arguments) | {"fit": fit}
    for (name, path), sd in zip(paths.items(), sds, strict=True):
        array, sd, found = read_call(path, sd, others, _options(arguments))
        tables = tables if sources else found
        source = with_uncertainty(
            open_source(array, None, arguments.mask, arguments.drop_bands), sd
        )
        shape = f" ({' x '.join(map(str, source.shape))})" if len(source.shape) > 1 else ""
        sizes = f"Read {source.size:,} observations{shape} with {len(source.grid)} bands."
        print(f"{sizes} {source.array.attrs.get('layout', '')}".strip())
        sources[name] = with_bands_as_labels(source, [getattr(arguments, "by", None) or ""])
    return sources, tables


def _known_vertices(tables: dict[str, Any]) -> Any:
    means, sd, added = (tables[name] for name in ("known_vertices", "vertex_sd", "discrimination"))
    if added is None:
        return means
    if means is None:
        raise ValueError("--discrimination is added to the sources. Give --known-vertices too.")
    means, sd = (_as_frame(x) if isinstance(x, xr.DataArray) else x for x in (means, sd))
    return Sources(means, sd=sd, discrimination=added)


def _as_frame(array: xr.DataArray) -> pd.DataFrame:
    bands = array.coords.get("band_name", array["band"])
    return pd.DataFrame(array.values, array[array.dims[0]].values, bands.values)


def known_parts(arguments: Namespace, opened: Inputs, tables: dict[str, Any]) -> KnownParts:
    library, files = tables["library"], [arguments.file, *arguments.more]
    if isinstance(library, Path) and len(files) == len(
        opened
    ):  # an input is read once, with its flags
        same = (
            each.array
            for file, each in zip(files, opened.values(), strict=True)
            if file.resolve() == library.resolve() and len(each.dims) == 2
        )
        library = next(same, library)
    return KnownParts(
        _known_vertices(tables),
        tables["known_proportions"],
        library,
        None if library is None and arguments.name_from else arguments.classes,
        None,
        None if arguments.discrimination else tables["vertex_sd"],
        file_or_columns(arguments, "covariates"),
    )


def prior(arguments: Namespace) -> Any:
    if not isinstance(arguments.prior, Path) or identify(arguments.prior) != "hdf5":
        return arguments.prior
    model = storage.load(arguments.prior, with_maps=False)[0]
    return StatedPrior(model.params.prior, model.names)


def given(arguments: Namespace) -> dict[str, Any]:
    """The files, by their arguments."""
    files = [arguments.file, *arguments.more]
    found = {
        "data": dict(zip(names_of(arguments), files, strict=True))
        if 0 < len(arguments.more) < _MOST_LISTED
        else files
        if arguments.more
        else arguments.file
    }
    others = ("uncertainty", *_OF_FILES[2:], "known_proportions", "covariates", "by", "classes")
    return (found if arguments.file else {}) | {
        name: getattr(arguments, name, None) for name in others
    }
