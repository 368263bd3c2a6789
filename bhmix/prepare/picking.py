"""A sample of the usable observations of several inputs, taken in one pass."""

from collections.abc import Iterable

import numpy as np

from bhmix.io.source import Source
from bhmix.models.encoder import EncodedRows, Encoder


def pick(
    encoder: Encoder, sources: Iterable[Source], rank: np.ndarray, most: int
) -> tuple[np.ndarray, EncodedRows]:
    """Those of the lowest `rank` (n,), which is infinite for the unwanted; and their places."""
    kept: dict[str, np.ndarray] = {}
    first, worst = 0, np.inf
    for source in sources:
        for block in source.blocks():
            places = first + np.arange(block.start, block.stop)
            if not (wanted := rank[places] < worst).any():
                continue
            found = {"places": places, "values": source.load(block)} | source.stated(block)
            wanted[wanted] = encoder.usable_rows(found["values"][wanted])[0]
            found = {name: each[wanted] for name, each in found.items()}
            kept = {name: _joined(kept, found, name) for name in kept | found}
            if len(kept["places"]) > most:
                best = np.sort(np.argsort(rank[kept["places"]])[:most])
                kept = {name: each[best] for name, each in kept.items()}
                worst = rank[kept["places"]].max()
        first += source.size
    if not len(kept.get("places", ())):
        raise ValueError("No observation is usable: all are masked, NaN or zero.")
    return kept.pop("places"), encoder.encode(kept.pop("values"), kept)


def _joined(first: dict[str, np.ndarray], second: dict[str, np.ndarray], name: str) -> np.ndarray:
    """One input may have detection limits where another has none."""
    parts = [each.get(name, each["values"] * np.nan) for each in (first, second) if each]
    return np.concatenate(parts)
