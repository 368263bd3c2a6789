"""What each command does."""

import functools
import os
import shlex
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix import datasets
from bhmix.api import maps, storage, unmixing
from bhmix.api.applying import open_for
from bhmix.api.fit import Fit
from bhmix.api.inputs import Inputs, join
from bhmix.api.options import Request, check_integer, check_request
from bhmix.api.planning import Given, Task, plan
from bhmix.api.results import Account, Model
from bhmix.cli import blocks
from bhmix.cli.arguments import FITTING, READING, make_parser
from bhmix.cli.workspace import Workspace
from bhmix.inference.posterior.chunks import using
from bhmix.io import writing
from bhmix.io.atomic import replacing
from bhmix.io.reading import read, read_mask
from bhmix.io.source import Source, open_source
from bhmix.plots import checks, fields, report

_MAP_FIGURES = {
    "proportions": fields.proportions,
    "uncertainty": fields.uncertainty,
    "residuals": fields.residuals,
}
_APPLY_FILES = (*writing.MAP_FILES, *(f"{name}.png" for name in _MAP_FIGURES))
_UNMIX_FILES = (
    "fit.nc",
    *writing.VERTEX_FILES,
    *writing.MAP_FILES,
    *(f"{name}.png" for name in report.NAMES),
    "report.html",
)
# Flags that change how the work is done, and not what comes out.
_INCIDENTAL = ("output", "overwrite", "quiet", "scheduler", "device")


def _recipes(arguments: Namespace) -> Path | list[str] | None:
    """A file if there is one of that name, or else columns of the data."""
    given = getattr(arguments, "known_proportions", None)
    if given is None:
        return None
    return (
        Path(given)
        if "," not in given or os.path.exists(given)
        else [name.strip() for name in given.split(",")]
    )


def _names(arguments: Namespace) -> list[str]:
    """Of several inputs, for their folders: the shortest ends of their paths that differ."""
    paths = [path.resolve() for path in (arguments.file, *arguments.more) if arguments.more]
    spellings = ([p.stem for p in paths], [f"{p.parent.name}-{p.stem}" for p in paths])
    names = next((s for s in spellings if len(set(s)) == len(s)), None)
    return names or [f"{number}-{path.stem}" for number, path in enumerate(paths, 1)]


def _workspace(arguments: Namespace, results: tuple[str, ...]) -> Workspace:
    kinds = ("file", "fit", "mask", "known_vertices", "library")
    inputs = [*filter(None, (getattr(arguments, name, None) for name in kinds)), *arguments.more]
    inputs += [given] if isinstance(given := _recipes(arguments), Path) else []
    if writing.MAP_FILES[0] in results:
        results += tuple(f"{name}/{file}" for name in _names(arguments) for file in _APPLY_FILES)
    return Workspace(arguments.output, results, inputs, arguments.overwrite)


def _job(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name not in _INCIDENTAL}


def _read(arguments: Namespace) -> dict[str, xr.DataArray]:
    """By name, or under "" if there is one input. Files of one spectrum or one band make one."""
    options, files = (
        {name: getattr(arguments, name) for name in READING},
        [arguments.file, *arguments.more],
    )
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
    for name, array in ({"": data} if data is not None else _read(arguments)).items():
        source = sources[name] = open_source(array, None, mask, arguments.drop_bands)
        shape = f" ({' x '.join(map(str, source.shape))})" * (len(source.shape) > 1)
        print(f"Read {source.size:,} observations{shape} with {len(source.grid)} bands.")
    return sources


def _joined(arguments: Namespace, sources: Inputs) -> tuple[Source, Inputs]:
    is_scaled = arguments.mixing == "linear" or getattr(arguments, "library", None) is not None
    return (sources[""], {}) if "" in sources else join(sources, is_scaled)


def _request(arguments: Namespace) -> Request:
    if arguments.block_size is not None:
        check_integer("--block-size", arguments.block_size, 1)
    names = ("level", "draws", "seed", "vertex_uncertainty", "device")
    return check_request(**{name: getattr(arguments, name) for name in names})


def _infer(arguments: Namespace, model: Model, source: Source, workspace: Workspace) -> xr.Dataset:
    how = arguments.block_size, arguments.scheduler, not arguments.quiet
    workspace.n_inputs += 1
    return blocks.infer(model, _request(arguments), source, workspace, *how)


def _write_maps(folder: Path, result: xr.Dataset) -> None:
    folder.mkdir(exist_ok=True)
    writing.write_maps(folder, result)
    for name, draw in _MAP_FIGURES.items():
        (folder / f"{name}.png").write_bytes(report.render(functools.partial(draw, result)))


def _publish(workspace: Workspace) -> None:
    print(f"Wrote to {workspace.folder}: {', '.join(workspace.publish())}")


def _fit_or_resume(arguments: Namespace, task: Task, workspace: Workspace) -> tuple[Model, Account]:
    saved: Path = workspace.scratch / "model.nc"
    if workspace.is_resumable(_job(arguments)) and saved.exists():
        workspace.begin(_job(arguments))
        return storage.load(saved)[:2]
    with using(arguments.device), maps.progress_bar("Fitting", not arguments.quiet) as bar:
        model, account = task.fit(bar.update)
    workspace.begin(_job(arguments))
    storage.save(saved, model, account, xr.Dataset())
    return model, account


def unmix(arguments: Namespace, words: list[str], data: xr.DataArray | None = None) -> None:
    with _workspace(arguments, _UNMIX_FILES) as workspace:
        _request(arguments)
        given = Given(
            arguments.known_vertices, _recipes(arguments), arguments.library, arguments.classes
        )
        asked = {name: getattr(arguments, name) for name in FITTING}
        task = plan(*_joined(arguments, _open(arguments, data)), given, arguments.n_vertices, asked)
        model, account = _fit_or_resume(arguments, task, workspace)
        fit = Fit(model, account, task.maps(lambda each: _infer(arguments, model, each, workspace)))
        staging, sources = workspace.staging, task.inputs or {"": task.source}
        fit.save(staging / "fit.nc")
        writing.write_vertices(
            staging, fit.vertices, any(len(s.shape) == 2 for s in sources.values())
        )
        for name in task.inputs:
            _write_maps(staging / name, fit.maps[name])
        if not task.inputs:
            writing.write_maps(staging, fit.maps)
        pictures = list(report.pictures(fit, task.source.array))
        for picture in pictures:
            if picture.name:
                (staging / f"{picture.name}.png").write_bytes(picture.png)
        named = ", ".join(task.inputs) or getattr(arguments.file, "name", "Indian Pines")
        title = f"Unmixing of {named}"
        arrays = {name: source.array for name, source in task.inputs.items()} or task.source.array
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
    with _workspace(arguments, _APPLY_FILES) as workspace:
        _request(arguments)
        model, _, _ = storage.load(arguments.fit, with_maps=False)
        sources = {name: open_for(model, each.array) for name, each in _open(arguments).items()}
        workspace.begin(_job(arguments))
        for name, source in sources.items():
            _write_maps(
                workspace.staging / name, result := _infer(arguments, model, source, workspace)
            )
            counts, where = maps.tally_of(result), f" ({name})" * bool(name)
            for note in source.array.attrs.get("notes", "").splitlines() + counts.data_notes():
                print(f"note{where}: {note}")
            for message in counts.mixing_warnings() + counts.library_warnings():
                print(f"warning{where}: {message}")
        _publish(workspace)


def select(arguments: Namespace, words: list[str]) -> None:
    with _workspace(arguments, ("selection.csv", "selection.png")) as workspace:
        names = ("max_vertices", "seed", "mixing", "baseline", "alpha", "noise", "device")
        options = {name: getattr(arguments, name) for name in names}
        table = unmixing.select(
            _joined(arguments, _open(arguments))[0].array, **options, progress=not arguments.quiet
        )
        frame, choice, others = (
            table.to_dataframe(),
            table.attrs["choice"],
            table.attrs["runners_up"],
        )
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
