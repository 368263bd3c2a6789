"""What each command does."""

import functools
import os
import shlex
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix import api, datasets
from bhmix.cli import blocks
from bhmix.cli.arguments import READING, make_parser
from bhmix.cli.workspace import Workspace
from bhmix.compute.devices import using
from bhmix.inference.estimators.record import FitRecord
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.io import writing
from bhmix.io.atomic import replacing
from bhmix.io.kinds import identify
from bhmix.io.reading import read, read_mask
from bhmix.io.source import Source, open_source
from bhmix.plots import checks, fields, populations, report
from bhmix.prepare.columns import among_inputs, with_bands_as_labels
from bhmix.prepare.inputs import Inputs
from bhmix.prepare.known.sources import Sources
from bhmix.prepare.known.stated_prior import StatedPrior
from bhmix.prepare.later_data import open_with_covariates
from bhmix.prepare.options import check_integer, check_posterior_options, options_among
from bhmix.prepare.problem import KnownParts, PreparedFit, prepare
from bhmix.prepare.uncertainty import with_uncertainty
from bhmix.results import groups, maps, storage
from bhmix.results.fit import Fit
from bhmix.results.groups import Groups

_MAP_FIGURES = {
    "proportions": fields.proportions,
    "uncertainty": fields.uncertainty,
    "residuals": fields.residuals,
}
_APPLY_FILES = (*writing.MAP_FILES, *(f"{name}.png" for name in _MAP_FIGURES))
_UNMIX_FILES = (
    "fit.nc",
    "groups.csv",
    *writing.VERTEX_FILES,
    *writing.MAP_FILES,
    *(f"{name}.png" for name in report.NAMES),
    "report.html",
)
# Flags that change how the work is done, and not what comes out.
_INCIDENTAL = ("output", "overwrite", "quiet", "scheduler", "device")


def _file_or_columns(arguments: Namespace, flag: str) -> Path | list[str] | None:
    """A file if there is one of that name, or else columns of the data."""
    given = getattr(arguments, flag, None)
    if given is None:
        return None
    is_one_name = "," not in given
    # Recipes have several columns, so one name can only be a file.
    if os.path.isfile(given) or (is_one_name and flag == "known_proportions"):
        return Path(given)
    return [name.strip() for name in given.split(",")]


def _names(arguments: Namespace) -> list[str]:
    """Of several inputs, for their folders: the shortest ends of their paths that differ."""
    paths = [path.resolve() for path in (arguments.file, *arguments.more) if arguments.more]
    spellings = ([p.stem for p in paths], [f"{p.parent.name}-{p.stem}" for p in paths])
    names = next((s for s in spellings if len(set(s)) == len(s)), None)
    return names or [f"{number}-{path.stem}" for number, path in enumerate(paths, 1)]


def _workspace(arguments: Namespace, results: tuple[str, ...]) -> Workspace:
    kinds = ("file", "fit", "mask", "known_vertices", "vertex_sd", "library", "discrimination")
    inputs = [*filter(None, (getattr(arguments, name, None) for name in kinds)), *arguments.more]
    inputs += getattr(arguments, "uncertainty", None) or []
    tables = (
        _file_or_columns(arguments, flag) for flag in ("known_proportions", "covariates", "by")
    )
    inputs += [
        each for each in (*tables, getattr(arguments, "prior", None)) if isinstance(each, Path)
    ]
    if writing.MAP_FILES[0] in results:
        results += tuple(f"{name}/{file}" for name in _names(arguments) for file in _APPLY_FILES)
    return Workspace(arguments.output, results, inputs, arguments.overwrite)


def _identity(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name not in _INCIDENTAL}


def _read(arguments: Namespace) -> dict[str, xr.DataArray]:
    """By name, or under "" if there is one input. Files of one spectrum or one band make one."""
    options = {name: getattr(arguments, name) for name in READING}
    files = [arguments.file, *arguments.more]
    first = read(files[0], **options)
    if not arguments.more:
        return {"": first}
    if first.sizes["band"] in (1, first.size):
        return {"": read(files, **options)}
    return dict(
        zip(_names(arguments), [first, *(read(f, **options) for f in files[1:])], strict=True)
    )


def _open(arguments: Namespace, data: xr.DataArray | None = None) -> Inputs:
    mask, sources = arguments.mask and read_mask(arguments.mask), {}
    arrays = {"": data} if data is not None else _read(arguments)
    stated = getattr(arguments, "uncertainty", None) or [None] * len(arrays)
    if len(stated) != len(arrays):
        raise ValueError(
            f"Give --uncertainty once for each of the {len(arrays)} inputs, in their order."
        )
    for (name, array), path in zip(arrays.items(), stated, strict=True):
        sd = path and read(path, **{name: getattr(arguments, name) for name in READING})
        source = sources[name] = with_uncertainty(
            open_source(array, None, mask, arguments.drop_bands), sd
        )
        shape = f" ({' x '.join(map(str, source.shape))})" if len(source.shape) > 1 else ""
        sizes = f"Read {source.size:,} observations{shape} with {len(source.grid)} bands."
        print(f"{sizes} {array.attrs.get('layout', '')}".strip())
        sources[name] = with_bands_as_labels(source, [getattr(arguments, "by", None) or ""])
    return sources


def _posterior_options(arguments: Namespace) -> PosteriorOptions:
    if arguments.block_size is not None:
        check_integer("--block-size", arguments.block_size, 1)
    names = ("level", "draws", "seed", "vertex_uncertainty", "device")
    return check_posterior_options(**{name: getattr(arguments, name) for name in names})


def _infer(arguments: Namespace, model: Model, source: Source, workspace: Workspace) -> xr.Dataset:
    how = arguments.block_size, arguments.scheduler, not arguments.quiet
    workspace.n_inputs += 1
    return blocks.infer(model, _posterior_options(arguments), source, workspace, *how)


def _write_maps(folder: Path, result: xr.Dataset) -> None:
    folder.mkdir(exist_ok=True)
    writing.write_maps(folder, result)
    for name, draw in _MAP_FIGURES.items():
        (folder / f"{name}.png").write_bytes(report.render(functools.partial(draw, result)))


def _compare(
    arguments: Namespace,
    model: Model,
    sources: Inputs,
    labels: Groups | None,
    found: list[xr.Dataset],
    folder: Path,
) -> xr.Dataset | None:
    if labels is None:
        return None
    mapped = np.vstack([each["proportion"].values.reshape(-1, len(model.names)) for each in found])
    sums, options = groups.merger(None, model.names), _posterior_options(arguments)
    with (
        warnings.catch_warnings(record=True) as caught,
        maps.progress_bar("Comparing", not arguments.quiet) as bar,
    ):
        warnings.simplefilter("always", UserWarning)
        table = groups.compare(model, options, sources, mapped, labels, sums, bar.update)
    for each in caught:
        print(f"warning: {each.message}")
    writing.write_groups(folder / "groups.csv", table)
    return table


def _publish(workspace: Workspace) -> None:
    written = workspace.publish()
    print(f"Wrote to {workspace.folder}: {', '.join(written)}")
    maps_in = {
        path.parent for name in writing.MAP_FILES for path in workspace.folder.glob(f"*/{name}")
    }
    for folder in sorted(maps_in - {(workspace.folder / name).parent for name in written}):
        print(f"note: {folder} holds the maps of an earlier run, and was left as it is.")


def _known_vertices(arguments: Namespace) -> Any:
    if arguments.discrimination is None:
        return arguments.known_vertices
    if arguments.known_vertices is None:
        raise ValueError("--discrimination is added to the sources. Give --known-vertices too.")
    sd, added = arguments.vertex_sd, arguments.discrimination
    return Sources(arguments.known_vertices, sd=sd, discrimination=added)


def _prior(arguments: Namespace) -> Any:
    if not isinstance(arguments.prior, Path) or identify(arguments.prior) != "hdf5":
        return arguments.prior
    model = storage.load(arguments.prior, with_maps=False)[0]
    return StatedPrior(model.params.prior, model.names)


def _fit_or_resume(
    arguments: Namespace, prepared: PreparedFit, workspace: Workspace
) -> tuple[Model, FitRecord]:
    saved: Path = workspace.scratch / "model.nc"
    if workspace.is_resumable(_identity(arguments)) and saved.exists():
        workspace.begin(_identity(arguments))
        return storage.load(saved)[:2]
    with using(arguments.device), maps.progress_bar("Fitting", not arguments.quiet) as bar:
        model, record = prepared.fit(bar.update)
    workspace.begin(_identity(arguments))
    storage.save(saved, model, record, xr.Dataset())
    return model, record


def unmix(arguments: Namespace, words: list[str], data: xr.DataArray | None = None) -> None:
    with _workspace(arguments, _UNMIX_FILES) as workspace:
        _posterior_options(arguments)
        given = KnownParts(
            _known_vertices(arguments),
            _file_or_columns(arguments, "known_proportions"),
            arguments.library,
            arguments.classes,
            None,
            None if arguments.discrimination else arguments.vertex_sd,
            _file_or_columns(arguments, "covariates"),
        )
        asked = options_among(vars(arguments)) | {"prior": _prior(arguments)}
        opened = _open(arguments, data)
        prepared = prepare(opened.get("", opened), given, arguments.n_vertices, asked)
        labels = None if arguments.by is None else groups.groups_of(arguments.by, prepared.sources)
        model, record = _fit_or_resume(arguments, prepared, workspace)
        fit = Fit(
            model,
            record,
            prepared.maps(model, lambda each: _infer(arguments, model, each, workspace)),
            prepared.sources,
        )
        staging, sources = workspace.staging, prepared.sources
        fit.save(staging / "fit.nc")
        writing.write_vertices(
            staging,
            fit.vertices,
            any(len(s.shape) == 2 for s in sources.values()),
            fit._model.bands.are_named,
        )
        for name in prepared.inputs:
            _write_maps(staging / name, fit.maps[name])
        if not prepared.inputs:
            writing.write_maps(staging, fit.maps)
        comparison = _compare(arguments, model, sources, labels, [fit._maps], staging)
        pictures = list(report.pictures(fit, prepared.source.array, arguments.by, comparison))
        for picture in pictures:
            if picture.name:
                (staging / f"{picture.name}.png").write_bytes(picture.png)
        named = ", ".join(prepared.inputs) or getattr(arguments.file, "name", "Indian Pines")
        title = f"Unmixing of {named}"
        arrays = {
            name: source.array for name, source in prepared.inputs.items()
        } or prepared.source.array
        page = report.page(fit, pictures, title, {"command": shlex.join(["bhmix", *words])}, arrays)
        (staging / "report.html").write_text(page, "utf-8", "replace")
        print(fit)
        _publish(workspace)


def demo(arguments: Namespace, words: list[str]) -> None:
    defaults = make_parser().parse_args(["unmix", "-", "-m", "4", "-o", "-"])
    unmix(
        Namespace(**vars(defaults) | vars(arguments) | {"file": None}),
        words,
        datasets.indian_pines(),
    )


def apply(arguments: Namespace, words: list[str]) -> None:
    with _workspace(arguments, (*_APPLY_FILES, "groups.csv", "groups.png")) as workspace:
        _posterior_options(arguments)
        model, _, _ = storage.load(arguments.fit, with_maps=False)
        if arguments.uncertainty and not model.takes_uncertainty:
            raise ValueError("This fit was made without --uncertainty. Fit again, or leave it out.")
        opened, found = _open(arguments), []
        labels = None if arguments.by is None else groups.groups_of(arguments.by, opened)
        parts = among_inputs(_file_or_columns(arguments, "covariates"), opened, "--covariates")
        sources = {
            name: open_with_covariates(model, each.array, None, None, part)
            for (name, each), part in zip(opened.items(), parts, strict=True)
        }
        workspace.begin(_identity(arguments))
        for name, (source, notes) in sources.items():
            found.append(result := _infer(arguments, model, source, workspace))
            _write_maps(workspace.staging / name, result)
            counts, where = maps.tally_of(result), f" ({name})" if name else ""
            for note in source.notes + notes + counts.data_notes():
                print(f"note{where}: {note}")
            for message, _ in counts.warnings():
                print(f"warning{where}: {message}")
        matched = {name: source for name, (source, _) in sources.items()}
        table = _compare(arguments, model, matched, labels, found, workspace.staging)
        if table is not None:
            (workspace.staging / "groups.png").write_bytes(
                report.render(lambda: populations.groups(table))
            )
        _publish(workspace)


def select(arguments: Namespace, words: list[str]) -> None:
    with _workspace(arguments, ("selection.csv", "selection.png")) as workspace:
        names = ("max_vertices", "seed", "mixing", "baseline", "alpha", "noise", "device")
        options = {name: getattr(arguments, name) for name in names}
        arrays = {name: source.array for name, source in _open(arguments).items()}
        table = api.select(arrays.get("", arrays), **options, progress=not arguments.quiet)
        frame = table.to_dataframe()
        choice = table.attrs["choice"]
        others = table.attrs["runners_up"]
        frame["verdict"] = np.select(
            [frame.index == choice, frame.index.isin(others)], ["choice", "runner-up"], ""
        )
        # Selection has no blocks to resume, and must not clear those of another command.
        workspace.claim()
        with replacing(workspace.folder / "selection.png") as scratch:
            scratch.write_bytes(report.render(lambda: checks.selection(table)))
        with replacing(workspace.folder / "selection.csv") as scratch:
            frame.to_csv(scratch)
        print(frame.to_string(float_format="{:.5g}".format))
        print(f"Choice: {choice} vertices, because {table.attrs['reason']}.")
        print(f"Wrote to {workspace.folder}: selection.csv, selection.png")
