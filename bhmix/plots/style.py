"""What the figures have in common."""

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from bhmix.io.names import common_start
from bhmix.results.preview import COLOURS


def colour(index: int) -> Any:
    return COLOURS[index] if index < len(COLOURS) else plt.get_cmap("tab20b")((7 * index) % 20)


def literal(name: object, width: int = 32) -> str:
    """A user's name as plain text: matplotlib would take what is between dollars for TeX."""
    text = " ".join(str(name).split())
    short = text if len(text) <= width else f"{text[: width // 2]}…{text[-(width - 1) // 2 :]}"
    return short.replace("$", r"\$")


def literals(names: Iterable[object], width: int = 32) -> list[str]:
    """Short, and still as different as the `names` are."""
    whole = [" ".join(str(name).split()) for name in names]
    shown = [literal(name, width) for name in whole]
    for short in {short for short in shown if shown.count(short) > 1}:
        alike = [name for name, own in zip(whole, shown, strict=True) if own == short]
        if len(set(alike)) > 1:
            start = max(len(common_start(alike)) - width // 3, 0)
            own = {name: literal(f"…{name[start : start + width - 2]}…", width) for name in alike}
            if len(set(own.values())) < len(own):
                own = {name: literal(name, len(name)) for name in alike}
            shown = [own.get(name, each) for name, each in zip(whole, shown, strict=True)]
    return shown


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
    figure.legend(handles, literals(names), loc="outside right upper", frameon=False)
