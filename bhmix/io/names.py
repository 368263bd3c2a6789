"""Finding the names of one table among those of another, however each spells them."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

STATISTIC = r"mean|avg|sd|std|stdev|se|unc|err|error|sigma|conc"
_AFFIX = re.compile(rf"({STATISTIC})[\W_]*|[\W_]+({STATISTIC})\W?|.*[\W_]|[\W_].*")
_BAND = re.compile(r"(?:sr_)?(?:b|band)[ _]?0*(\d+a?)")
# A substitution and its neighbours: A[C>A]G, ACG>A, ACG>AAG, "C>A ACG", "CA A.G" and A(C>A)G.
_MUTATIONS = tuple(
    re.compile(pattern.replace("N", "[acgt]"))
    for pattern in (
        r"(?P<left>N)[\[(](?P<old>N)>(?P<new>N)[\])](?P<right>N)",
        r"(?P<left>N)(?P<old>N)(?P<right>N)[>_](?P<new>N)",
        r"(?P<left>N)(?P<old>N)(?P<right>N)>(?P=left)(?P<new>N)(?P=right)",
        r"(?P<old>N)>?(?P<new>N)[ :_.-](?P<left>N)(?:(?P=old)|[._-])(?P<right>N)",
        r"(?P<left>N)(?P<old>N)(?P<right>N)[ :_.-](?P=old)>(?P<new>N)",
    )
)


def _canonical(name: str) -> str:
    """Without case, and with one spelling of isotopes, numbered bands and mutation types."""
    key = unicodedata.normalize("NFKC", name).strip().removeprefix("'").casefold().replace("δ", "d")
    if band := _BAND.fullmatch(key):
        return f"b{band[1]}"
    if len(key) <= 7 and (
        found := next(filter(None, (m.fullmatch(key) for m in _MUTATIONS)), None)
    ):
        return "{left}[{old}>{new}]{right}".format(**found.groupdict())
    return key


def common_start(names: Sequence[str]) -> str:
    shared = itertools.takewhile(lambda each: len(set(each)) == 1, zip(*names, strict=False))
    return "".join(letters[0] for letters in shared)


def _without_affix(names: Sequence[str]) -> Iterator[list[str]]:
    """The names less what all begin or end with, if that is a statistic or is set off by a mark."""
    lower = [name.lower() for name in names]
    start, end = common_start(lower), common_start([name[::-1] for name in lower])[::-1]
    firsts = [0, *(k for k in range(1, len(start) + 1) if _AFFIX.fullmatch(start[:k]))]
    lasts = [0, *(k for k in range(1, len(end) + 1) if _AFFIX.fullmatch(end[-k:]))]
    for first in firsts:
        for last in lasts:
            yield [name[first : len(name) - last] for name in names]


def _places(own: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """Co and CO are two tracers, but where only one spelling is there, it is the same."""
    exact = {name: place for place, name in reversed(list(enumerate(own)))}
    taken = set(wanted)
    rest = {_canonical(name): place for name, place in exact.items() if name not in taken}
    rest.pop("", None)
    return np.array([exact[n] if n in exact else rest.get(_canonical(n), -1) for n in wanted], int)


def find_names(own: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """Where each of the `wanted` names is among one's `own`, and −1 where it is not."""
    if ((found := _places(own, wanted)) >= 0).any() or not (len(own) and len(wanted)):
        return found
    trials = (_places(a, b) for a in _without_affix(own) for b in _without_affix(wanted))
    return max(trials, key=lambda places: np.count_nonzero(places >= 0))


def count_shared(own: Sequence[str], wanted: Sequence[str]) -> int:
    return int(np.count_nonzero(find_names(own, wanted) >= 0))
