"""What each command does."""

import contextlib
import functools
import re
import shlex
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bhmix import api, datasets
from bhmix.alerts import heard
from bhmix.cli import answers, blocks, inputs
from bhmix.cli.answers import Questions
from bhmix.cli.arguments import make_parser
from bhmix.cli.terms import as_flags
from bhmix.cli.workspace import Workspace
from bhmix.compute.devices import using
from bhmix.inference.estimators.record import FitRecord
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.io import writing
from bhmix.io.atomic import replacing
from bhmix.io.matching import listed
from bhmix.io.source import Source
from bhmix.plots import checks, fields, pictures, populations, report
from bhmix.plots.answer import Answers
from bhmix.prepare.columns import among_inputs
from bhmix.prepare.inputs import Inputs
from bhmix.prepare.later_data import open_with_covariates
from bhmix.prepare.options import check_integer, check_posterior_options, options_among
from bhmix.prepare.problem import PreparedFit, prepare
from bhmix.prepare.provenance import describe_inputs
from bhmix.results import maps, naming, scenes, storage
from bhmix.results.fit import Fit

_MAP_FIGURES = {
    "proportions": fields.proportions,
    "uncertainty": fields.uncertainty,
    "residuals": fields.residuals,
}
_APPLY_FILES = (*writing.MAP_FILES, *(f"{name}.png" for name in _MAP_FIGURES))
_UNMIX_FILES = (
    "fit.nc",
    "matches.csv",
    *answers.FILES,
    *writing.VERTEX_FILES,
    *writing.MAP_FILES,
    *(f"{name}.png" for name in pictures.NAMES),
    "report.html",
)
# Flags that change how the work is done, and not what comes out.
_INCIDENTAL = ("output", "overwrite", "quiet", "scheduler", "device", "format", "by")


def _workspace(arguments: Namespace, results: tuple[str, ...]) -> Workspace:
    if writing.MAP_FILES[0] in results:
        names = inputs.names_of(arguments)
        results += tuple(f"{name}/{file}" for name in names for file in _APPLY_FILES)
    return Workspace(arguments.output, results, inputs.files_of(arguments), arguments.overwrite)


def _identity(arguments: Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if name not in _INCIDENTAL}


def _posterior_options(arguments: Namespace) -> PosteriorOptions:
    if arguments.block_size is not None:
        check_integer("--block-size", arguments.block_size, 1)
    names = ("level", "draws", "seed", "vertex_uncertainty", "device")
    return check_posterior_options(**{name: getattr(arguments, name) for name in names})


def _infer(arguments: Namespace, model: Model, source: Source, workspace: Workspace) -> xr.Dataset:
    how = arguments.block_size, arguments.scheduler, not arguments.quiet
    workspace.n_inputs += 1
    return blocks.infer(model, _posterior_options(arguments), source, workspace, *how)


def _write_maps(arguments: Namespace, folder: Path, found: dict[str, xr.Dataset]) -> None:
    for name, each in found.items():
        (folder / name).mkdir(exist_ok=True)
        writing.write_maps(folder / name, each, arguments.format)


def _draw_maps(folder: Path, found: dict[str, xr.Dataset]) -> None:
    for name, each in found.items():
        for stem, draw in _MAP_FIGURES.items():
            _write_whole(
                folder / name / f"{stem}.png", pictures.render(functools.partial(draw, each))
            )


def _write_whole(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _check_format(arguments: Namespace, sources: Inputs) -> None:
    if arguments.format in ("geotiff", "envi") and not scenes.are_images(sources):
        raise ValueError(
            f"--format {arguments.format} is for images, and these data are a table. Use csv or "
            "netcdf."
        )


@contextlib.contextmanager
def _keeping_the_maps(workspace: Workspace) -> Iterator[None]:
    """Publishes the results after the block, and also those that are whole if it fails."""
    try:
        yield
    except Exception as error:
        _publish(workspace)
        raise ValueError(f"The maps were written, but a later step failed: {error}") from error
    _publish(workspace)


def _named(arguments: Namespace, fit: Fit, folder: Path) -> Fit:
    """After the library's nearest spectra, but for the vertices that have names."""
    matches, notes = naming.match(
        fit._model, arguments.name_from, None if arguments.library else arguments.classes
    )
    names = fit._model.names
    new = naming.best_names(
        matches, names, [name for name in names if not re.fullmatch(r"v\d+", name)]
    )
    best = matches[(matches["rank"] == 1) & matches["vertex"].isin(list(new))]
    angles = {
        new[vertex]: angle for vertex, angle in zip(best["vertex"], best["angle"], strict=True)
    }
    each = ", ".join(f"{name} {angle:.3f}" for name, angle in angles.items())
    notes.append(
        f"The vertices are named after their nearest spectra, at these angles: {each or 'none'}."
    )
    poor = [name for name, angle in angles.items() if angle > naming.POOR_MATCH]
    doubts = (
        [f"Nothing in the library is close to {listed(poor)}, so check those names in matches.csv."]
        if poor
        else []
    )
    matches = matches.assign(vertex=[new.get(name, name) for name in matches["vertex"]])
    writing.write_csv(
        folder / "matches.csv", [(name, matches[name].to_numpy()) for name in matches]
    )
    fit = fit.rename(new)
    record = fit._record._replace(
        notes=fit._record.notes + notes, warnings=fit._record.warnings + doubts
    )
    return Fit(fit._model, record, fit.maps, fit._sources)


def _publish(workspace: Workspace) -> None:
    written = workspace.publish()
    print(f"Wrote to {workspace.folder}: {', '.join(written)}")
    maps_in = {
        path.parent for name in writing.MAP_FILES for path in workspace.folder.glob(f"*/{name}")
    }
    for folder in sorted(maps_in - {(workspace.folder / name).parent for name in written}):
        print(f"note: {folder} holds the maps of an earlier run, and was left as it is.")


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


def _write_report(
    arguments: Namespace,
    words: list[str],
    fit: Fit,
    prepared: PreparedFit,
    found: Answers,
    folder: Path,
) -> None:
    if fit._model.encoder.mixing.is_closed and arguments.by is None:  # shares of shape are no cover
        found = found._replace(areas=None)
    each = pictures.pictures(fit, prepared.source.array, arguments.by, found)
    drawn = [(picture, pictures.render(picture.draw)) for picture in each]
    for picture, png in drawn:
        if picture.has_file:
            _write_whole(folder / f"{picture.name}.png", png)
    named = ", ".join(prepared.inputs) or getattr(arguments.file, "name", "Indian Pines")
    call = report.Call(f"Unmixing of {named}", shlex.join(["bhmix", *words]), as_flags)
    page = report.page(fit, drawn, found, prepared.sources, call)
    _write_whole(folder / "report.html", page.encode("utf-8", "replace"))


def unmix(arguments: Namespace, words: list[str], data: xr.DataArray | None = None) -> None:
    with _workspace(arguments, _UNMIX_FILES) as workspace:
        options = _posterior_options(arguments)
        asked = options_among(vars(arguments)) | {"prior": inputs.prior(arguments)}
        with heard() as said:
            opened, tables = inputs.open_call(arguments, data)
            given = inputs.known_parts(arguments, opened, tables)
            prepared = prepare(opened.get("", opened), given, arguments.n_vertices, asked)
            sources, staging = prepared.sources, workspace.staging
            _check_format(arguments, sources)
            questions = Questions.of(arguments, sources)
            model, record = _fit_or_resume(arguments, prepared, workspace)
        notes = [note for note in dict.fromkeys(record.notes + said) if note not in record.warnings]
        record = record._replace(notes=notes, inputs=describe_inputs(inputs.given(arguments)))
        summaries = prepared.maps(model, lambda each: _infer(arguments, model, each, workspace))
        fit, failure = Fit(model, record, summaries, sources), None
        if arguments.name_from is not None:
            try:
                fit = _named(arguments, fit, staging)
            except ValueError as error:  # which must not cost the fit
                failure = error
        found = fit.maps if prepared.inputs else {"": fit.maps}
        fit.save(staging / "fit.nc")
        is_image = any(len(each.shape) == 2 for each in sources.values())
        writing.write_vertices(
            staging,
            fit.vertices,
            is_image,
            bool(model.bands.names) and not model.bands.has_positions,
        )
        _write_maps(arguments, staging, found)
        print(as_flags(repr(fit)))
        with _keeping_the_maps(workspace):
            if failure is not None:
                raise failure
            answered = answers.answer(
                arguments, questions, fit._model, options, sources, found, staging
            )
            _draw_maps(staging, found if prepared.inputs else {})
            _write_report(arguments, words, fit, prepared, answered, staging)


def demo(arguments: Namespace, words: list[str]) -> None:
    defaults = make_parser().parse_args(["unmix", "-", "-m", "4", "-o", "-"])
    unmix(
        Namespace(**vars(defaults) | vars(arguments) | {"file": None}),
        words,
        datasets.indian_pines(),
    )


def apply(arguments: Namespace, words: list[str]) -> None:
    with _workspace(arguments, (*_APPLY_FILES, *answers.FILES, "groups.png")) as workspace:
        options = _posterior_options(arguments)
        model, _, _ = storage.load(arguments.fit, with_maps=False)
        if arguments.uncertainty and not model.takes_uncertainty:
            raise ValueError("This fit was made without --uncertainty. Fit again, or leave it out.")
        with heard() as said:
            opened = inputs.open_call(arguments, fit=model.bands)[0]
        found, staging = {}, workspace.staging
        _check_format(arguments, opened)
        questions = Questions.of(arguments, opened)
        parts = among_inputs(
            inputs.file_or_columns(arguments, "covariates"), opened, "--covariates"
        )
        sources = {
            name: open_with_covariates(model, each.array, None, None, part)
            for (name, each), part in zip(opened.items(), parts, strict=True)
        }
        workspace.begin(_identity(arguments))
        for name, (source, notes) in sources.items():
            found[name] = _infer(arguments, model, source, workspace)
            counts, where = maps.tally_of(found[name]), f" ({name})" if name else ""
            for note in dict.fromkeys(source.notes + said + notes + counts.data_notes()):
                print(f"note{where}: {note}")
            for message, _ in counts.warnings():
                print(f"warning{where}: {as_flags(message)}")
        _write_maps(arguments, staging, found)
        with _keeping_the_maps(workspace):
            matched = {name: source for name, (source, _) in sources.items()}
            table = answers.answer(
                arguments, questions, model, options, matched, found, staging
            ).comparison
            _draw_maps(staging, found)
            if table is not None:
                _write_whole(
                    staging / "groups.png", pictures.render(lambda: populations.groups(table))
                )


def select(arguments: Namespace, words: list[str]) -> None:
    with _workspace(arguments, ("selection.csv", "selection.png")) as workspace:
        names = ("max_vertices", "seed", "mixing", "baseline", "alpha", "noise", "device")
        options = {name: getattr(arguments, name) for name in names}
        arrays = {name: source.array for name, source in inputs.open_call(arguments)[0].items()}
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
            scratch.write_bytes(pictures.render(lambda: checks.selection(table)))
        with replacing(workspace.folder / "selection.csv") as scratch:
            frame.to_csv(scratch)
        print(frame.to_string(float_format="{:.5g}".format))
        print(f"Choice: {choice} vertices, because {table.attrs['reason']}.")
        print(f"Wrote to {workspace.folder}: selection.csv, selection.png")
