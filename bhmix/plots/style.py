"""What the figures have in common."""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from bhmix.results.preview import COLOURS


def colour(index: int) -> Any:
    return COLOURS[index] if index < len(COLOURS) else plt.get_cmap("tab20b")((7 * index) % 20)


def literal(name: object, width: int = 32) -> str:
    """A user's name as plain text: matplotlib would take what is between dollars for TeX."""
    text = " ".join(str(name).split())
    short = text if len(text) <= width else textwrap.wrap(text, width - 1)[0] + "…"
    return short.replace("$", r"\$")


def panels(
    count: int, size: tuple[float, float] = (3.2, 2.8), columns: int = 4, **options: Any
) -> tuple[Figure, list[Any]]:
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        squeeze=False,
        layout="constrained",
        **options,
    )
    axes = list(grid.ravel())
    for spare in axes[count:]:
        spare.remove()
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def legend(figure: Figure, handles: list[Any], names: Any) -> None:
    figure.legend(handles, list(map(literal, names)), loc="outside right upper", frameon=False)
