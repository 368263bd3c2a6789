"""Messages in the command line's terms."""

import functools
import re

from bhmix.cli.arguments import make_parser

_PHRASES = {
    "give them more draws": "raise --draws",
    "or uncertainty if": "or --uncertainty if",
    "a larger spread": "a larger --spread",
    "fit.compare(by=...)": "--by",
    "fit.selection['leftover'] holds": "leftover.png shows",
}


@functools.cache
def _names() -> frozenset[str]:
    return frozenset(vars(make_parser().parse_args(["unmix", "-", "-o", "-"])))


def _as_flag(found: re.Match[str]) -> str:
    name, value = found["name"], found["value"]
    if name not in _names() or not (value or "_" in name):
        return found[0]
    flag = "--" + name.replace("_", "-")
    bare = (value or "").strip("'")
    return flag if value in (None, "True") else f"{flag} {bare}"


def as_flags(message: str) -> str:
    """With mixing='linear' as --mixing linear. What users named is in quotes, and is left alone."""
    for words, flags in _PHRASES.items():
        message = message.replace(words, flags)
    option = (
        r"""(?<![\w'"./-])(?P<name>[a-z_]+)(?:=(?P<value>'\w+'|\w+(?:\.\d+)?))?(?![\w'=]|\.\w)"""
    )
    message = re.sub(option, _as_flag, message)
    return re.sub(r"(--[a-z-]+)( \w+)? \(\1[^)]*\)", r"\1\2", message)
