"""Which observations lie around a block, and how far apart."""

import contextlib
import math
import re
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from bhmix.alerts import DataWarning, warn
from bhmix.inference.em import neighbour_law
from bhmix.inference.fitted import Model, VertexModel
from bhmix.inference.posterior import belief_propagation
from bhmix.inference.posterior.belief_propagation import Field, Lattice
from bhmix.io.source import Source
from bhmix.models.neighbours import Neighbours

_ALONG = re.compile(
    r"(depth|time|date|datetime|age|year|distance|position)(\W.*|_.*)?", re.IGNORECASE
)
_ENOUGH = 2**15  # observations to learn from
_FEWEST_LINES = 12  # of a strip


class Patch(NamedTuple):
    """A block with its margins."""

    source: Source
    own: np.ndarray | slice  # the block's rows in it
    lattice: Lattice | None  # None if the observations are independent


def _as_numbers(values: np.ndarray) -> np.ndarray | None:
    """Files give depths and dates as text."""
    with contextlib.suppress(ValueError, TypeError):
        if values.dtype.kind not in "Mm":
            return values.astype(float)
    with contextlib.suppress(ValueError, TypeError):
        times = (
            values if values.dtype.kind in "Mm" else pd.to_datetime(values, format="ISO8601").values
        )
        return (times - times[~np.isnat(times)][0]) / np.timedelta64(1, "s")
    return None


def coordinate(source: Source) -> tuple[str, np.ndarray] | None:
    """A table's own: one with a name such as depth or time, or else its numeric index."""
    if len(source.dims) != 1:
        return None
    own = [str(name) for name, c in source.array.coords.items() if c.dims == source.dims]
    for name in [*filter(_ALONG.fullmatch, own), *set(own) & set(map(str, source.dims))]:
        values = _as_numbers(source.array[name].values)
        if values is None or np.array_equal(values - (values[0] == 1), np.arange(len(values))):
            continue
        if not np.isfinite(values).all():
            raise ValueError(
                f"spatial=True orders the table by '{name}', which has gaps. Fill them."
            )
        if 2 * len(np.unique(values)) > len(values):  # else it names groups, and is no order
            return name, values
    return None


def _spacing(values: np.ndarray) -> float:
    return float(np.median(np.diff(np.unique(values)))) if np.ptp(values) else 1.0


def lattice_of(source: Source, law: Neighbours | None) -> Lattice | None:
    """The law's axes are the data's last. Along earlier ones, observations are independent."""
    if law is None:
        return None
    if len(source.dims) < len(law.shares) or len(source.dims) > 1 == len(law.shares):
        warn(
            f"The fit's neighbours lie along {len(law.shares)} axes, and these data have "
            f"{len(source.dims)}. Each observation was unmixed alone.",
            DataWarning,
        )
        return None
    if (found := coordinate(source)) is None:
        return Lattice(source.shape)
    return Lattice(source.shape, found[1] / np.nan_to_num(law.spacing, nan=_spacing(found[1])))


def patch(source: Source, block: range, lattice: Lattice | None, margin: int) -> Patch:
    if lattice is None:
        return Patch(source.part(block), slice(None), None)
    if lattice.positions is None:
        line = math.prod(source.shape[1:])
        start = max(block.start - margin * line, 0)
        stop = min(block.stop + margin * line, source.size)
        part = source.part(range(start, stop))
        return Patch(part, slice(block.start - start, block.stop - start), Lattice(part.shape))
    order = lattice.order
    is_own = (block.start <= order) & (order < block.stop)
    rows = np.sort(order[np.convolve(is_own, np.ones(2 * margin + 1))[margin:][: len(order)] > 0])
    part = replace(source, array=source.array.isel({source.dims[0]: rows}))
    own = np.searchsorted(rows, np.arange(block.start, block.stop))
    return Patch(part, own, Lattice(part.shape, lattice.positions[rows]))


def _joined(fields: list[Field]) -> Field:
    """End to end, with an empty line after each."""
    pad = [(0, 0), (0, 1), *[(0, 0)] * (fields[0].mean.ndim - 2)]
    mean = np.concatenate([np.pad(field.mean, pad) for field in fields], axis=1)
    variance = np.concatenate([np.pad(f.variance, pad, constant_values=np.inf) for f in fields], 1)
    steps = [np.append(field.steps, [1, 1]) for field in fields if field.steps is not None]
    return Field(mean, variance, np.concatenate(steps)[:-1] if steps else None)


def learn(source: Source, model: Model, seed: int) -> tuple[Neighbours, str]:
    """From strips all over the data, with a note on what was found."""
    found, fields, count, sums = coordinate(source), [], 0, np.zeros(2)
    spacing = np.nan if found is None else _spacing(found[1])
    lattice = Lattice(source.shape, None if found is None else found[1] / spacing)
    lines = _FEWEST_LINES if len(source.shape) < 3 else 2
    strips = source.blocks(max(lines * math.prod(source.shape[1:]), _ENOUGH // 4))
    for index in np.random.default_rng(seed).permutation(len(strips)):
        part, _, around = patch(source, strips[index], lattice, 1)
        rows = model.encoder.encode(part.load(), part.stated())
        usable, observations = rows.usable, rows.observations
        if usable.any() and around is not None:
            fields.append(
                belief_propagation.lay_out(cast(VertexModel, model).reduce(rows), usable, around)[1]
            )
            sums += neighbour_law.noise_sums(model.params, observations, usable, around)
        if (count := count + usable.sum()) >= _ENOUGH:
            break
    shared = float(np.clip(sums[0] / (sums[1] + 1e-300), 0, 0.99))
    law = neighbour_law.estimate_neighbour_law(_joined(fields), shared, spacing, seed)
    axes = [found[0]] if found else map(str, source.dims)
    shares = ", ".join(f"{s:.0%} along {axis}" for s, axis in zip(law.strength, axes, strict=True))
    if not law.strength.any():
        return law, "Neighbours are no more alike than any two observations, so they share nothing."
    note = f"Neighbours that share information: {shares}."
    if shared > 0.1:
        note += f" They have {shared:.0%} of their noise in common, which stays."
    return law, note
