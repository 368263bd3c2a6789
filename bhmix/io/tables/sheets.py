"""Which sheet each argument means, where a call gives one workbook several times."""

import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bhmix.io.tables.cutting import sheets_of

_SPREAD = r"(?<![a-z])(unc|sds?(?![a-z])|std|stdev|err|sigma|dev)"
_SOURCES = r"source|profile|end.?member|vert(ex|ices)|pure|librar|reference|signature|food|prey"
# In the order in which they claim a sheet: "Source SD" is no sheet of sources.
_TITLES = {
    "discrimination": r"discrim|tdf|tef|enrich|fractionation",
    "vertex_sd": rf"(?=.*({_SOURCES})).*{_SPREAD}",
    "uncertainty": _SPREAD,
    "known_proportions": r"recipe|proportion|fraction|composition|share",
    "known_vertices": _SOURCES,
    "data": r"data|conc|sample|mix|consumer|value|spectra|measure",
}
_EXAMPLES = {"known_vertices": "Sources", "library": "Library", "vertex_sd": "Source SD"}


def _role_of(title: str) -> str | None:
    return next((role for role, words in _TITLES.items() if re.search(words, title.lower())), None)


def _assign(path: Path, roles: list[str], of_data: str | None) -> dict[str, str]:
    titles = sheets_of(path) if zipfile.is_zipfile(path) and path.suffix != ".npz" else []
    if len(titles) < 2:
        if {"data", "uncertainty"} <= set(roles):
            raise ValueError(
                f"{path} is given as the data and as their uncertainty. Give the sd of the values "
                "in another file, or in a sheet called Uncertainty."
            )
        return {}
    found = {"data": of_data} if of_data is not None and "data" in roles else {}
    for role in (role for role in roles if role not in found):
        kind = "known_vertices" if role == "library" else role
        own = [t for t in titles if _role_of(t) == kind and t not in found.values()]
        found |= {role: own[0]} if len(own) == 1 else {}
    left = [title for title in titles if title not in found.values() and not _role_of(title)]
    if len(lacking := [role for role in roles if role not in found]) == len(left) == 1:
        return found | {lacking[0]: left[0]}
    if lacking:
        names = ", ".join(map(repr, titles))
        example = _EXAMPLES.get(lacking[-1], lacking[-1].removeprefix("known_").title())
        raise ValueError(
            f"{path} is given as {' and as '.join(roles)}, and its sheets are {names}. "
            f"Call just one of them {example!r}, or give each table a file of its own."
        )
    return found


def choose(given: Mapping[str, Any], of_data: str | None) -> dict[str, str]:
    """The sheet of each argument whose workbook is given again. The user may name the data's."""
    by_file: dict[Path, list[str]] = {}
    for role, each in given.items():
        is_path = isinstance(each, str | os.PathLike) and role in (*_TITLES, "library")
        if is_path and (path := Path(each).expanduser()).is_file():
            by_file.setdefault(path.resolve(), []).append(role)
    return {
        role: sheet
        for path, roles in by_file.items()
        if len(roles) > 1
        for role, sheet in _assign(path, roles, of_data).items()
    }
