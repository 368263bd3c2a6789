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
from bhmix.api import fitting, maps, storage, unmixing
from bhmix.api.applying import open_for
from bhmix.api.fit import Fit
from bhmix.api.job import start_job
from bhmix.api.options import Request, check_integer, check_options, check_request
from bhmix.api.recipes import Recipes, count_vertices, load_recipes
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


def _workspace(arguments: Namespace, results: tuple[str, ...]) -> Workspace:
    inputs = (getattr(arguments, name, None) for name in ("file", "fit", "mask", "known_vertices"))
    recipes = [given] if isinstance(given := _recipes(arguments), Path) else []
    return Workspace(
        arguments.output, results, [*filter(None, inputs), *recipes], arguments.overwrite
    )


def _job(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name not in _INCIDENTAL}


def _open(arguments: Namespace, data: xr.DataArray | None = None) -> Source:
    if data is None:
        data = read(arguments.file, **{name: getattr(arguments, name) for name in READING})
    mask = arguments.mask and read_mask(arguments.mask)
    source = open_source(data, None, mask, arguments.drop_bands)
    shape = f" ({' x '.join(map(str, source.shape))})" * (len(source.shape) > 1)
    print(f"Read {source.size:,} observations{shape} with {len(source.grid)} bands.")
    return source


def _request(arguments: Namespace) -> Request:
    if arguments.block_size is not None:
        check_integer("--block-size", arguments.block_size, 1)
    names = ("level", "draws", "seed", "vertex_uncertainty", "device")
    return check_request(**{name: getattr(arguments, name) for name in names})


def _infer(arguments: Namespace, model: Model, source: Source, workspace: Workspace) -> xr.Dataset:
    how = arguments.block_size, arguments.scheduler, not arguments.quiet
    return blocks.infer(model, _request(arguments), source, workspace, *how)


def _publish(workspace: Workspace) -> None:
    print(f"Wrote to {workspace.folder}: {', '.join(workspace.publish())}")


def _fit_or_resume(
    arguments: Namespace, source: Source, recipes: Recipes | None, workspace: Workspace
) -> tuple[Model, Account]:
    options = check_options(
        count_vertices(arguments.n_vertices, recipes),
        **{name: getattr(arguments, name) for name in FITTING},
    )
    saved: Path = workspace.scratch / "model.nc"
    if workspace.is_resumable(_job(arguments)) and saved.exists():
        workspace.begin(_job(arguments))
        return storage.load(saved)[:2]
    with using(arguments.device), maps.progress_bar("Fitting", not arguments.quiet) as bar:
        job = start_job(source, options, arguments.known_vertices, recipes, bar.update)
        model, account = fitting.fit_model(job)
    workspace.begin(_job(arguments))
    storage.save(saved, model, account, xr.Dataset())
    return model, account


def unmix(arguments: Namespace, words: list[str], data: xr.DataArray | None = None) -> None:
    with _workspace(arguments, _UNMIX_FILES) as workspace:
        _request(arguments)
        recipes, source = load_recipes(_recipes(arguments), _open(arguments, data))
        model, account = _fit_or_resume(arguments, source, recipes, workspace)
        result = _infer(arguments, model, source, workspace)
        fit = Fit(model, account, recipes.written_into(result) if recipes else result)
        staging = workspace.staging
        fit.save(staging / "fit.nc")
        writing.write_vertices(staging, fit.vertices, len(source.shape) == 2)
        writing.write_maps(staging, fit.maps)
        pictures = list(report.pictures(fit, source.array))
        for picture in pictures:
            (staging / f"{picture.name}.png").write_bytes(picture.png)
        title = f"Unmixing of {arguments.file.name if arguments.file else 'Indian Pines'}"
        page = report.page(fit, pictures, title, {"command": shlex.join(["bhmix", *words])})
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
        source = open_for(model, _open(arguments).array)
        workspace.begin(_job(arguments))
        result = _infer(arguments, model, source, workspace)
        writing.write_maps(workspace.staging, result)
        for name, draw in _MAP_FIGURES.items():
            png = report.render(functools.partial(draw, result))
            (workspace.staging / f"{name}.png").write_bytes(png)
        counts = maps.tally_of(result)
        for note in source.array.attrs.get("notes", "").splitlines() + counts.data_notes():
            print(f"note: {note}")
        for message in counts.mixing_warnings():
            print(f"warning: {message}")
        _publish(workspace)


def select(arguments: Namespace, words: list[str]) -> None:
    with _workspace(arguments, ("selection.csv", "selection.png")) as workspace:
        names = ("max_vertices", "seed", "mixing", "baseline", "alpha", "noise", "device")
        options = {name: getattr(arguments, name) for name in names}
        table = unmixing.select(_open(arguments).array, **options, progress=not arguments.quiet)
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
