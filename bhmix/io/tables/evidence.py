"""What the labels along one side of a table say: that they are bands, or that they are samples."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bhmix.io.labels import find_axis, is_identifier
from bhmix.io.names import count_shared

_GRID_WORD = re.compile(
    r"(wave|wl\b|wvl|lambda|λ|bands?\b|channel|freq|energy|phi\b|φ|(grain.?|particle.?)?size|diam|"
    r"sieve|apertur|mesh|age\b|age_|bins?\b|grid|nm\b|[µμu]m\b|x$|x.axis|longueur|wellen|raman|"
    r"(chemical.?)?shift|(2|two).?(theta|θ)|m/z|ppm\b|(1/cm|cm-1))",
    re.IGNORECASE,
)
SAMPLE_WORD = re.compile(
    r"(id|index|no\.?|nr\.?|name|label|class|sample|site|station|pixel|obs|observation|spectrum|"
    r"vertex|source|core|patient|plot|country|region|group)s?([ _-]?(id|name|no|code))?|"
    r".*[ _](id|code)",
    re.IGNORECASE,
)
SERIES_WORD = re.compile(
    r"(year|date|time|depth|day|temp(erature)?|distance)s?([\W_].*)?", re.IGNORECASE
)
FEATURE_WORD = re.compile(
    r"(gene|probe|probe.?set|transcript|feature|protein|entrez|ensembl|otu|asv|mutation|substitution)s?"
    r"([ _.-]?(gene|id|name|symbol|types?))*|id_ref|hugo_symbol|symbol",
    re.IGNORECASE,
)
_TRACER_WORD = re.compile(
    r"(element|oxide|analyte|tracer|compound|metabolite|parameter)s?", re.IGNORECASE
)
_MUTATION = re.compile(r".*[ACGT]>[ACGT].*|.*\b(del|ins)[:._].*", re.IGNORECASE)
_ELEMENTS = (
    "Li|Be|B|C|N|O|F|Na|Mg|Al|Si|P|S|Cl|K|Ca|Sc|Ti|V|Cr|Mn|Fe|Co|Ni|Cu|Zn|Ga|Ge|As|Se|Br|Rb|Sr|Y|Zr|Nb|"
    "Mo|Ag|Cd|Sn|Sb|I|Cs|Ba|La|Ce|Pr|Nd|Sm|Eu|Gd|Tb|Dy|Ho|Er|Tm|Yb|Lu|Hf|Ta|W|Au|Hg|Tl|Pb|Bi|Th|U"
)
# An element, its oxide or its isotope ratio, and perhaps a unit. S1 and P2 are samples.
_CHEMICAL = re.compile(
    rf"([dδ]\d+)?({_ELEMENTS})(\d?O\d?[Tt]?)?([ _]?[(\[].*|[ _](ppm|ppb|wt|pct|%|mg).*)?"
)
_OF_POSITIONS = ("", "x", "b", "v", "r", "w", "rrs_", "mz")  # what programs put before a number

# The weights of evidence. A table with none has its samples in rows.
BY_DEFAULT, ORDERED, NAMED, WITH_UNITS, SHARED = 1.5, 2.0, 2.5, 3.0, 12.0
_FEW_NAMES = 6
_STATISTIC = re.compile(r"^(mean|sd|conc)[\W_]*(?=...)", re.IGNORECASE)


def is_grid_word(cell: object) -> bool:
    """A corner may name both sides, as in "Sample/Wavelength"."""
    side, *other = re.split(r"\s*[/\\]\s*", str(cell), maxsplit=1)
    is_corner = bool(other) and bool(SAMPLE_WORD.fullmatch(side))
    return bool(_GRID_WORD.match(other[0] if is_corner else str(cell)))


def is_counter(values: np.ndarray) -> bool:
    return len(values) > 0 and np.array_equal(values - (values[0] == 1), np.arange(len(values)))


def is_ordered(values: np.ndarray) -> bool:
    """A few steps may repeat or go back, as where spectrometers overlap."""
    steps = np.sign(np.diff(values))
    return len(steps) > 0 and float(max((steps > 0).mean(), (steps < 0).mean())) >= 0.9


def is_regular(values: np.ndarray) -> bool:
    """Whether the steps are even, geometric, or change as slowly as a spectrometer's do."""
    if len(values) < 3 or not is_ordered(values):
        return False
    steps = np.diff(values)
    is_smooth = len(steps) > 6 and np.median(np.abs(np.diff(steps))) < 0.05 * abs(np.median(steps))
    scales = (steps, np.diff(np.log(values))) if values.min() > 0 else (steps,)
    return bool(is_smooth or any(np.median(np.abs(s / np.median(s) - 1)) < 0.02 for s in scales))


def looks_like_grid(line: np.ndarray, others: np.ndarray) -> bool:
    """Whether a line of numbers is the grid, and not one more observation like the `others`."""
    known = ~np.isnan(line) & ~np.isnan(others).all(axis=0)
    line, others = line[known], others[:200, known]
    if len(others) == 0 or len(line) < 3:
        return False
    if is_regular(line) and not any(map(is_regular, others[:5])):
        return True
    if len(line) > 7 and len(others) < 3 and is_ordered(line) and not any(map(is_ordered, others)):
        return True
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    margin = (high - low) * (1 + 10 / len(others))
    apart = np.mean((line < low - margin) | (line > high + margin))
    return bool(
        apart > 0.7
        and (is_ordered(line) or (is_ordered(-np.sort(-line)) and apart == 1))
        and len(others) > 1
    )


def _share(labels: Sequence[object], test: Any) -> float:
    some = labels[:200]
    return sum(bool(test(str(label))) for label in some) / max(len(some), 1)


def are_features(title: object, labels: Sequence[object]) -> bool:
    """Genes, mutation types and the like, whose digits are no positions."""
    is_known = (
        _share(labels, lambda label: is_identifier(label) or _MUTATION.fullmatch(label)) > 0.5
    )
    return len(labels) > 1 and bool(is_known or FEATURE_WORD.fullmatch(str(title)))


def for_a_grid(labels: Sequence[object]) -> float:
    axis = find_axis(labels)
    if axis is None or 3 * len(axis.members) < len(labels):
        return 0
    if axis.widths is not None or axis.unit or (is_grid_word(axis.prefix) and len(axis.prefix) > 1):
        # A letter after a number, as in 3a, is no unit unless all the labels have it.
        is_suffix = len(axis.unit) == 1 and axis.widths is None and bool(axis.prefix)
        return 0 if is_suffix else WITH_UNITS
    if axis.prefix.lower() not in _OF_POSITIONS:
        return 1.25 * (is_ordered(axis.points) and not is_counter(axis.points))
    if is_counter(axis.points) or not is_ordered(axis.points):
        return 1.0 * (is_counter(axis.points) or not axis.prefix)
    return ORDERED + 0.4 * (len(axis.points) >= 50)


def for_bands(title: object, labels: Sequence[object]) -> float:
    """`title` heads the line of labels."""
    if are_features(title, labels):
        return WITH_UNITS + 1
    if _TRACER_WORD.fullmatch(str(title)) or (
        len(labels) > 1 and _share(labels, _CHEMICAL.fullmatch) > 0.6
    ):
        return NAMED
    weight = for_a_grid(labels)
    if not is_grid_word(title):
        return weight
    points = np.array([label for label in labels if isinstance(label, float)])
    is_plausible = weight > 1 or (is_counter(points) and len(str(title)) > 1)
    return weight + 0.75 * min(weight, 2) * is_plausible


def for_samples(title: object, labels: Sequence[object]) -> float:
    """Samples are numbered within a family, as in "core 12", or headed by a word for them."""
    stems = Counter(re.sub(r"[\W_]*\d.*", "", str(label)) for label in labels[:200])
    stem, count = next(iter(stems.most_common(1)), ("", 0))
    is_family = bool(stem) and count > max(0.8 * sum(stems.values()), 1)
    weight = 0.0
    if (
        is_family
        and stem.lower() not in _OF_POSITIONS
        and not is_grid_word(stem)
        and not are_features("", labels)
    ):
        weight = 1.75 if SAMPLE_WORD.fullmatch(stem) or stem == "GSM" else 1.25
    return max(weight, 1.5) if SERIES_WORD.fullmatch(str(title)) else weight


class Margins(NamedTuple):
    """The labels along the two sides of a table, in one way of reading it."""

    bands: Sequence[object]  # empty if they have none
    samples: Sequence[str]
    n_bands: int


def for_same_names(own: Sequence[object], other: Sequence[object]) -> float:
    """Of two tables of one call. Bare numbers and a few names among many may be an accident."""
    own, other = (
        [_STATISTIC.sub("", label) for label in each if isinstance(label, str) and label]
        for each in (own, other)
    )
    own, other = (
        [name for name in dict.fromkeys(each) if not name.isdigit()] for each in (own, other)
    )
    shorter, longer = sorted([len(own), len(other)])
    shared = count_shared(own, other) if shorter else 0
    return SHARED * min(shared / max(shorter, min(longer, _FEW_NAMES), 1), 1)


def for_same_bands(own: Margins, other: Margins) -> float:
    """Two grids can be resampled, and equally many bands can be taken in order."""
    if min(for_a_grid(own.bands), for_a_grid(other.bands)) >= ORDERED:
        return SHARED
    return max(for_same_names(own.bands, other.bands), SHARED / 4 * (own.n_bands == other.n_bands))
