"""Which figures a fit has, and which of them say something about its kind."""

import functools
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from bhmix.alerts import DataWarning
from bhmix.plots import checks, curves, fields, populations, priors
from bhmix.plots.answer import Answers
from bhmix.prepare.inputs import join, open_inputs
from bhmix.results.fit import Fit

_FEWEST_TO_CHECK = 30  # observations, for a histogram


class Picture(NamedTuple):
    name: str  # of its file
    title: str
    caption: str
    draw: Callable[[], Figure]
    is_shown: bool = True  # in the report
    has_file: bool = True


def render(draw: Callable[[], Figure]) -> bytes:
    with warnings.catch_warnings():
        # The fit has said these already, and a missing glyph only shows as a box.
        warnings.simplefilter("ignore", DataWarning)
        warnings.filterwarnings("ignore", "Glyph")
        figure, buffer = draw(), io.BytesIO()
        figure.savefig(buffer, format="png", dpi=100)
    plt.close(figure)
    return buffer.getvalue()


# By file name: the title, the caption, and how to draw it from a fit.
_FIGURES: dict[str, tuple[str, str, Callable[[Any], Figure]]] = {
    "proportions": ("Proportions", "How much of each vertex there is.", fields.proportions),
    "uncertainty": ("Uncertainty", "Each proportion's standard deviation.", fields.uncertainty),
    "presence": ("Presence", "The probability that a vertex is there at all.", priors.presence),
    "cluster": ("Clusters", "Each observation's likeliest cluster.", priors.clusters),
    "neighbours": ("Neighbours", "Smaller steps share more information.", priors.neighbours),
    "residuals": ("Residuals", "Look for any that stand far above the rest.", fields.residuals),
    "unexplained": ("Unexplained", "Where a material seems to be missing.", priors.unexplained),
    "calibration": ("Calibration", "Each recipe, as the others predict it.", checks.calibration),
    "leftover": (
        "Left over",
        "The part of a missing material's curve that the vertices cannot stand in for.",
        lambda fit: checks.selection(fit.selection["leftover"]),
    ),
    "simplex": ("Simplex", "A blind vertex needs observations near it.", fields.simplex),
    "scree": (
        "Principal components",
        "With m vertices, no more than m should stand out.",
        checks.scree,
    ),
    "convergence": ("Convergence", "The fit stops under the dashed line.", checks.convergence),
}
# And not of each input.
_OF_THE_FIT = ("calibration", "leftover", "neighbours", "simplex", "scree", "convergence")
_CHOICES = ("alpha", "n_vertices", "smoothing", "known_proportions", "prior", "n_clusters")
NAMES = (
    "vertices",
    "groups",
    "differences",
    "areas",
    "trend",
    "sources",
    *_FIGURES,
    "check",
    *(f"choice_{option}" for option in _CHOICES),
)


def _of_the_population(fit: Fit, data: Any, by: Any, found: Answers) -> Iterator[Picture]:
    partial, level = functools.partial, fit._maps.attrs["level"]
    if found.areas is not None:
        yield Picture("areas", "Areas", "", partial(populations.areas, found.areas))
    if (table := found.comparison) is not None:
        yield Picture("groups", "Groups", "", partial(populations.groups, table))
        if table.sizes["group"] > 1:
            yield Picture("differences", "Differences", "", partial(populations.differences, table))
    for place, each in enumerate(fit._model.covariates):
        draw = partial(populations.trend, fit, each.name, level)
        yield Picture(f"trend{place or ''}", f"By {each.name}", "", draw, has_file=not place)
    has_data = data is not None or fit._sources is not None
    if has_data and 2 <= fit._model.encoder.bands.sum() <= populations.MOST_TRACERS:
        draw = partial(populations.sources, fit, None if fit._sources else data, by)
        yield Picture("sources", "Sources", "Mixtures lie within the shaded hull.", draw)


def pictures(fit: Fit, data: Any, by: Any, found: Answers) -> Iterator[Picture]:
    partial, model = functools.partial, fit._model
    yield from (of_the_population := list(_of_the_population(fit, data, by, found)))
    if isinstance(data, dict):
        data = join(open_inputs(data), model.has_unit)[0].array
    draw = partial(curves.vertices, fit, data, fit._maps.attrs["level"])
    is_needed = not any(each.name == "sources" for each in of_the_population)
    yield Picture(
        "vertices", "Vertices", "The pure shapes that the data are mixed from.", draw, is_needed
    )
    exists = {name: name in fit._maps for name in ("presence", "cluster")} | {
        "unexplained": bool(fit._maps.attrs.get("n_unexplained")),
        "calibration": "left_out" in fit.selection,
        "leftover": "leftover" in fit.selection,
        "neighbours": fit.settings["spatial"],
        "convergence": fit.history.sizes["iteration"] > 0,
    }
    is_blind = fit._record.n_placed < len(model.names) and "left_out" not in fit.selection
    matters = {
        "simplex": is_blind,
        "scree": is_blind,
        "convergence": is_blind or not fit.converged,
        "uncertainty": "left_out" not in fit.selection,
    }
    for name, (title, caption, figure) in _FIGURES.items():
        if not exists.get(name, True):
            continue
        if name in _OF_THE_FIT or not isinstance(fit.maps, dict):
            yield Picture(name, title, caption, partial(figure, fit), matters.get(name, True))
        else:
            for label, maps in fit.maps.items():
                yield Picture(
                    name, f"{title}: {label}", caption, partial(figure, maps), has_file=False
                )
    lacks_uncertainty = model.takes_uncertainty and "uncertainty" not in getattr(data, "coords", ())
    if data is not None and not lacks_uncertainty:
        caption = "Where the two differ, the model is an approximation, and so are its intervals."
        is_needed = fit._size >= _FEWEST_TO_CHECK and "left_out" not in fit.selection
        draw_check = partial(checks.predictive_check, fit, data)
        yield Picture("check", "Predictive check", caption, draw_check, is_needed)
    for option, table in fit.selection.items():
        if option in _CHOICES:
            choice, title = table.attrs["choice"], f"Choice of {next(iter(table.dims))}"
            caption = (
                f"The data chose {choice if isinstance(choice, str) else format(choice, 'g')}."
            )
            yield Picture(f"choice_{option}", title, caption, partial(checks.selection, table))
