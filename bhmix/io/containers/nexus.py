"""NeXus: HDF5 whose attributes say which array is the signal, and which are its axes."""

import re
from typing import Any, NamedTuple

import numpy as np

_SPECTRAL = re.compile(
    r"wave|energy|lambda|freq|raman|channel|flight|tof|theta|tth|^q$", re.IGNORECASE
)


class Signal(NamedTuple):
    name: str
    axes: list[str | None]  # the array of positions along each
    band_axis: int


def texts(value: Any) -> list[str]:
    return [v.decode("latin-1") if isinstance(v, bytes) else str(v) for v in np.ravel(value)]


def _numbered_axis(node: Any, shape: tuple[int, ...]) -> int | None:
    """In old files, axis 1 varies fastest. Some writers count from the other end."""
    number = "".join(texts(getattr(node, "attrs", {}).get("axis", [])))
    if not number.isdigit() or not 0 < int(number) <= len(shape) or getattr(node, "ndim", 0) != 1:
        return None
    places = len(shape) - int(number), int(number) - 1
    return next((p for edge in (0, 1) for p in places if len(node) == shape[p] + edge), None)


def _signal_of(group: Any) -> Signal | None:
    marked = [name for name in group if "signal" in getattr(group.get(name), "attrs", ())]
    name = next(iter(texts(group.attrs.get("signal", marked))), "data")
    if not getattr(data := group.get(name), "shape", None):
        return None
    listed = re.split("[:,]", ":".join(texts(group.attrs.get("axes", data.attrs.get("axes", [])))))
    axes: list[str | None] = [None] * data.ndim
    for place, axis in enumerate(listed):
        place = int(np.ravel(group.attrs.get(f"{axis}_indices", place))[0])
        if place < data.ndim and getattr(group.get(axis or "."), "ndim", 0) == 1:
            axes[place] = f"{group.name}/{axis}".strip("/")
    for axis, node in group.items():
        at, is_primary = (
            _numbered_axis(node, data.shape),
            texts(getattr(node, "attrs", {}).get("primary", 0)) == ["1"],
        )
        if at is not None and (axes[at] is None or is_primary):
            axes[at] = f"{group.name}/{axis}".strip("/")
    spectral = [i for i, a in enumerate(axes) if a and _SPECTRAL.search(a.rpartition("/")[2])]
    return Signal(f"{group.name}/{name}".strip("/"), axes, max(spectral, default=data.ndim - 1))


def find_signals(file: Any) -> list[Signal]:
    """That of the default group if the file names one, and else all."""
    node = file
    for _ in range(3):  # root, entry, subentry
        node = node.get(next(iter(texts(node.attrs.get("default", []))), "."), node)
    groups: list[Any] = []
    file.visititems(lambda _, item: groups.append(item))
    for candidates in ([node], groups):
        data = [g for g in candidates if texts(g.attrs.get("NX_class", [])) == ["NXdata"]]
        if signals := list(filter(None, map(_signal_of, data))):
            return signals
    return []
