"""Band labels such as "450 nm", "0-4" and "100+" as positions on a grid."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_UNSIGNED = r"(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_UNIT = r"[\s_]*[(\[]?(?P<unit>[^\W\d_]*(?:\^?-1|⁻¹)?)[)\]]?"
_POINT = re.compile(rf"(?:(?P<prefix>[^\W\d]+)[-\s_.=:]*)?(?P<low>[-+]?{_UNSIGNED}){_UNIT}")
_RANGE = re.compile(
    rf"(?P<prefix>[^\W\d]*)\s*[(\[]?(?P<low>-?{_UNSIGNED})\s*(?:[-–—]|to|\.\.|,\s)\s*"
    rf"(?P<high>-?{_UNSIGNED})[)\]]?{_UNIT}"
)
_ABOVE = re.compile(
    rf"(?P<prefix>[^\W\d]*?)\s*(?:(?:>=?|≥|over)\s*(?P<from>{_UNSIGNED})"
    rf"|(?P<low>{_UNSIGNED})\s*(?:\+|(?:and|or) (?:over|more|older))){_UNIT}",
    re.IGNORECASE,
)
_BELOW = re.compile(rf"(?:<=?|≤|under)\s*(?P<high>{_UNSIGNED}){_UNIT}", re.IGNORECASE)
_R_NEGATIVE = re.compile(r"X\.(\d+(?:\.\d+)?)")
_PAN = re.compile(r"(bottom |base )?(pan|receiver|bottom|base|boden|fond|fondo)", re.IGNORECASE)
# Ensembl, RefSeq, Affymetrix, Illumina, Agilent, and the databases of model organisms.
_IDENTIFIER = re.compile(
    r"(ENS[A-Z]*\d{6,}|[NX][MRP]_\d+|ILMN_\d+|cg\d{8}|A_\d+_P\d+|AT[1-5CM]G\d{5}|FB(gn|tr)\d+|"
    r"WBGene\d+|LOC\d{4,}|(HGNC|MGI):\d+|(?i:otu|asv|gene)[_ ]?\d+)(\.\d+)?|\d+(_[a-z])?_at"
)
_ACCESSION = re.compile(
    r"(?!wl|wn|wv|nm|cm|wave|band|ppm|mz)[a-z]{2,}[_:]?\d{6,}(\.\d+)?", re.IGNORECASE
)
_LONGEST_LABEL = 60


class Label(NamedTuple):
    prefix: str
    low: float
    high: float  # equal to `low` for a point, and infinite for an open bin
    unit: str


class Axis(NamedTuple):
    """The labels that belong to one grid."""

    members: np.ndarray  # indices of the labels
    points: np.ndarray
    widths: np.ndarray | None  # if the labels are bins
    prefix: str
    unit: str


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def is_identifier(text: str) -> bool:
    """Of a gene, a transcript or a probe."""
    return bool(_IDENTIFIER.fullmatch(text))


def parse_label(label: object) -> Label | None:
    if isinstance(label, int | float | np.number) and not isinstance(label, bool):
        value = float(label)
        return Label("", value, value, "") if np.isfinite(value) else None
    text = str(label).strip().replace("−", "-")
    if len(text) > _LONGEST_LABEL or is_identifier(text) or _ACCESSION.fullmatch(text):
        return None
    if found := _BELOW.fullmatch(text):
        return Label("", -np.inf, _number(found["high"]), found["unit"])
    if found := _ABOVE.fullmatch(text):
        return Label(found["prefix"], _number(found["low"] or found["from"]), np.inf, found["unit"])
    if (found := _RANGE.fullmatch(text)) and _number(found["low"]) < _number(found["high"]):
        return Label(found["prefix"], _number(found["low"]), _number(found["high"]), found["unit"])
    if (found := _POINT.fullmatch(text)) and np.isfinite(value := _number(found["low"])):
        return Label(found["prefix"] or "", value, value, found["unit"])
    return None


def _bins(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Midpoints and widths. An open bin is as wide as its neighbour, or reaches down to 0."""
    order = np.lexsort((high, low))
    low, high = low[order], high[order]
    with np.errstate(invalid="ignore"):
        # "0-4, 5-9" counts whole units, so each bin reaches to where the next begins.
        gap = float(np.median(low[1:] - high[:-1]))
        widths = high - low + (gap if 0 < gap <= 1 else 0)
        if np.isinf(low[0]):
            widths[0] = low[1] if low[1] > 0 else widths[1]
            low[0] = low[1] - widths[0]
        if np.isinf(high[-1]):
            widths[-1] = widths[-2]
        undo = np.argsort(order)
        return (low + widths / 2)[undo], widths[undo]


def _as_r_wrote_them(labels: Sequence[object], parsed: dict[int, Label]) -> dict[int, Label]:
    """R writes −2 as X.2. After a bare X, it numbers columns without a name in the same way."""
    dotted = {i: found[1] for i in parsed if (found := _R_NEGATIVE.fullmatch(str(labels[i])))}
    if not dotted or not any(p.prefix == "X" for i, p in parsed.items() if i not in dotted):
        return parsed
    if "X" in labels:
        later = min(p.low for i, p in parsed.items() if p.prefix == "X" and i not in dotted)
        if later > 2:  # too far from zero to go on from negative positions
            return {i: p for i, p in parsed.items() if i not in dotted}
    return parsed | {i: Label("X", -float(text), -float(text), "") for i, text in dotted.items()}


def _with_pan(labels: Sequence[object], parsed: dict[int, Label]) -> dict[int, Label]:
    """Beside the finest of a row of sieves, "pan" or "<63" is the sieve with no aperture."""
    sieves = {i: p for i, p in parsed.items() if p.low == p.high}
    if len(sieves) < max(3, len(parsed) - 1):
        return parsed
    finest = min(sieves, key=lambda i: sieves[i].low)
    coarsest = max(sieves, key=lambda i: sieves[i].low)
    for place in range(len(labels)):
        is_below = place in parsed and parsed[place][1:3] == (-np.inf, sieves[finest].low)
        is_pan = place not in parsed and _PAN.fullmatch(str(labels[place]).strip())
        if abs(place - finest) == 1 and sieves[finest].low > 0 and (is_below or is_pan):
            return dict(
                sorted((parsed | {place: sieves[finest]._replace(low=0.0, high=0.0)}).items())
            )
        if abs(place - coarsest) == 1 and sieves[finest].low <= 0 and is_pan:  # in phi, it is last
            size = sieves[coarsest].low + np.median(
                np.diff(np.unique([p.low for p in sieves.values()]))
            )
            return dict(
                sorted((parsed | {place: sieves[finest]._replace(low=size, high=size)}).items())
            )
    return parsed


def find_axis(labels: Sequence[object]) -> Axis | None:
    """The largest family of labels that name positions in the same way, if there is one."""
    parsed = {index: p for index, label in enumerate(labels) if (p := parse_label(label))}
    parsed = _as_r_wrote_them(labels, parsed)
    if len(parsed) < 2:
        return None
    parsed = _with_pan(labels, parsed)
    prefix = Counter(label.prefix for label in parsed.values()).most_common(1)[0][0]
    family = {index: label for index, label in parsed.items() if label.prefix == prefix}
    unit = Counter(label.unit for label in family.values()).most_common(1)[0][0]
    family = {i: p for i, p in family.items() if p.unit.rstrip("s") in (unit.rstrip("s"), "")}
    if len(family) < 2:
        return None
    low = np.array([label.low for label in family.values()])
    high = np.array([label.high for label in family.values()])
    if 2 * np.count_nonzero(high > low) < len(low):
        points = np.where(np.isfinite(low), low, high)
        return Axis(np.array(list(family)), points, None, prefix, unit)
    points, widths = _bins(low, high)
    overlap = np.sort(high)[:-1] > np.sort(low)[1:]
    if overlap.any() or not (np.isfinite(widths) & (widths > 0)).all():
        return None
    return Axis(np.array(list(family)), points, widths, prefix, unit)
