"""The steps after the maps: groups, areas and change, with their files and their warnings."""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from bhmix.alerts import heard
from bhmix.cli.terms import as_flags
from bhmix.inference.fitted.base import Model, PosteriorOptions
from bhmix.io import writing
from bhmix.io.regions.zones import Zones
from bhmix.plots.answer import Answers
from bhmix.prepare.inputs import Inputs
from bhmix.results import areas, groups, maps, scenes
from bhmix.results.groups import Groups

FILES = (
    "groups.csv",
    "areas.csv",
    *(f"change{suffix}" for suffix in (*writing.FORMATS.values(), ".hdr")),
)


class Questions(NamedTuple):
    """What the call asks beyond the maps. It is read first, so that a fault shows at once."""

    groups: Groups | None
    zones: list[Zones] | None
    warnings: list[str]

    @classmethod
    def of(cls, arguments: Namespace, sources: Inputs) -> "Questions":
        with heard() as said:
            labels = None if arguments.by is None else groups.groups_of(arguments.by, sources)
            zones = scenes.zones_of(arguments.by, sources) if scenes.are_images(sources) else None
        return cls(labels, zones, said)


def answer(
    arguments: Namespace,
    asked: Questions,
    model: Model,
    options: PosteriorOptions,
    sources: Inputs,
    found: dict[str, xr.Dataset],
    folder: Path,
) -> Answers:
    comparison, table, doubts = None, None, list[str]()
    if asked.zones is not None:
        each = scenes.scenes_of(sources, found)
        table, doubts = areas.tabulate(model, each, asked.zones, options.level)
        if model.encoder.mixing.is_closed and arguments.by is None:  # nobody asked for them
            doubts = []
        writing.write_areas(folder / "areas.csv", table)
        if (change := scenes.change_maps(each)) is not None:
            suffix = writing.suffixes_for(next(iter(found.values())), arguments.format)[-1]
            writing.write(change, folder / f"change{suffix}")
    with heard() as said, maps.progress_bar("Comparing", not arguments.quiet) as bar:
        if asked.groups is not None:
            mapped = np.vstack(
                [own["proportion"].values.reshape(-1, len(model.names)) for own in found.values()]
            )
            sums = groups.merger(None, model.names)
            comparison = groups.compare(
                model, options, sources, mapped, asked.groups, sums, bar.update
            )
            writing.write_groups(folder / "groups.csv", comparison)
    for message in (every := (*asked.warnings, *doubts, *said)):
        print(f"warning: {as_flags(message)}")
    return Answers(comparison, table, every)
