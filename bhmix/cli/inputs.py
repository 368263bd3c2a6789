"""From the command line's paths and words to what `prepare` takes."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import xarray as xr

from bhmix.cli.arguments import OF_THE_BANDS, READING
from bhmix.io import vectors
from bhmix.io.kinds import identify
from bhmix.io.reading import read
from bhmix.io.source import open_source
from bhmix.prepare.columns import with_bands_as_labels
from bhmix.prepare.inputs import Inputs
from bhmix.prepare.known.sources import Sources
from bhmix.prepare.known.stated_prior import StatedPrior
from bhmix.prepare.problem import KnownParts
from bhmix.prepare.uncertainty import with_uncertainty
from bhmix.results import storage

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
    return {name: getattr(arguments, name) for name in (*READING, *OF_THE_BANDS)}


def _read(arguments: Namespace) -> dict[str, xr.DataArray]:
    """By name, or under "" if there is one input. Files of one spectrum or one band make one."""
    options, files = _options(arguments), [arguments.file, *arguments.more]
    if arguments.more:
        first = read(files[0], **options | dict.fromkeys(OF_THE_BANDS))
        if first.sizes["band"] not in (1, first.size):
            return dict(
                zip(names_of(arguments), [read(each, **options) for each in files], strict=True)
            )
    return {"": read(files if arguments.more else files[0], **options)}


def open_data(arguments: Namespace, data: xr.DataArray | None = None) -> Inputs:
    arrays, sources = {"": data} if data is not None else _read(arguments), {}
    stated = getattr(arguments, "uncertainty", None) or [None] * len(arrays)
    if len(stated) != len(arrays):
        raise ValueError(
            f"Give --uncertainty once for each of the {len(arrays)} inputs, in their order."
        )
    for (name, array), path in zip(arrays.items(), stated, strict=True):
        sd = path and read(path, **_options(arguments) | {"offset": None})
        source = with_uncertainty(
            open_source(array, None, arguments.mask, arguments.drop_bands), sd
        )
        shape = f" ({' x '.join(map(str, source.shape))})" if len(source.shape) > 1 else ""
        sizes = f"Read {source.size:,} observations{shape} with {len(source.grid)} bands."
        print(f"{sizes} {array.attrs.get('layout', '')}".strip())
        sources[name] = with_bands_as_labels(source, [getattr(arguments, "by", None) or ""])
    return sources


def _known_vertices(arguments: Namespace) -> Any:
    if arguments.discrimination is None:
        return arguments.known_vertices
    if arguments.known_vertices is None:
        raise ValueError("--discrimination is added to the sources. Give --known-vertices too.")
    sd, added = arguments.vertex_sd, arguments.discrimination
    return Sources(arguments.known_vertices, sd=sd, discrimination=added)


def known_parts(arguments: Namespace, opened: Inputs) -> KnownParts:
    library, files = arguments.library, [arguments.file, *arguments.more]
    if library is not None and len(files) == len(opened):  # an input is read once, with its flags
        same = (
            each.array
            for file, each in zip(files, opened.values(), strict=True)
            if file.resolve() == library.resolve() and len(each.dims) == 2
        )
        library = next(same, library)
    return KnownParts(
        _known_vertices(arguments),
        file_or_columns(arguments, "known_proportions"),
        library,
        None if library is None and arguments.name_from else arguments.classes,
        None,
        None if arguments.discrimination else arguments.vertex_sd,
        file_or_columns(arguments, "covariates"),
    )


def prior(arguments: Namespace) -> Any:
    if not isinstance(arguments.prior, Path) or identify(arguments.prior) != "hdf5":
        return arguments.prior
    model = storage.load(arguments.prior, with_maps=False)[0]
    return StatedPrior(model.params.prior, model.names)
