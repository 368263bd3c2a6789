"""The data lines of JCAMP-DX (McDonald and Wilks, 1988).

A line is a position and some values. Those are plain numbers (AFFN, PAC), or begin with a letter
that stands for a sign and a first digit: of a value (SQZ), of its difference from the one before
(DIF), or of how often the last of those occurs (DUP). After a line that ends in a difference, the
next one repeats its last value as a check.
"""

import re
from typing import NamedTuple

import numpy as np

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)"
# E is also a 5, so it begins an exponent only before a sign, or in a line with no other letter.
_TOKEN = re.compile(rf"[-+]?{_UNSIGNED}(?:[Ee][-+]\d+)?|[@%A-Za-s]\d*\.?\d*|[^\s,;]")
_PLAIN = re.compile(r"[-+]?\d*\.\d+(?:[Ee][-+]?\d+)?|[-+]?\d+\.?")


def _digits(zero: str, positive: str, negative: str) -> dict[str, str]:
    found = {letter: f"-{digit}" for digit, letter in enumerate(negative, 1)}
    return found | {letter: str(digit) for digit, letter in enumerate(zero + positive)}


_SQUEEZED = _digits("@", "ABCDEFGHI", "abcdefghi")
_DIFFERENCES = _digits("%", "JKLMNOPQR", "jklmnopqr")
_REPEATS = {letter: str(digit) for digit, letter in enumerate("STUVWXYZs", 1)}


class DataLine(NamedTuple):
    position: float
    values: list[float]
    ends_in_difference: bool


def tokens_of(line: str) -> list[str]:
    words = line.replace(",", " ").replace(";", " ").split()
    return words if len(words) > 1 and all(map(_PLAIN.fullmatch, words)) else _TOKEN.findall(line)


def _decode(line: str, room: int, last: float) -> DataLine:
    """With at most `room` values. A first difference is from the `last` value before the line."""
    values, step = list[float](), None
    position, *tokens = tokens_of(line)
    for token in tokens:
        letter, rest = token[0], token[1:]
        if letter in _REPEATS:
            count = int(_REPEATS[letter] + rest)
            if not values or len(values) + count - 1 > room:
                raise ValueError("a repeat has no value before it, or runs past the last point")
            values += [last + (step or 0) * each for each in range(1, count)]
        elif letter in _DIFFERENCES:
            step = float(_DIFFERENCES[letter] + rest)
            values.append(last + step)
        else:
            step = None
            values.append(np.nan if token == "?" else float(_SQUEEZED.get(letter, letter) + rest))
        last = values[-1]
    return DataLine(
        float(_SQUEEZED.get(position[0], position[0]) + position[1:]), values, step is not None
    )


def _check_positions(positions: list[float], places: list[int]) -> None:
    """Lines that were swapped keep the count, and break the even run of the positions."""
    if len(set(places)) < 3:
        return
    slope, start = np.polyfit(places, positions, 1)
    steps = (10.0**-digits for digits in range(7))
    rounding = next(
        (
            s
            for s in steps
            if np.allclose(np.round(np.divide(positions, s)) * s, positions, 0, s / 1e3)
        ),
        0,
    )
    if np.abs(start + slope * np.array(places) - positions).max() > 2 * abs(slope) + rounding:
        raise ValueError("the positions that begin its lines are not evenly spaced")


def ordinates(lines: list[str], count: int) -> np.ndarray:
    """The `count` values of a table (X++(Y..Y)), before its factor."""
    values, positions, places, is_checked = list[float](), [], [], False
    lines = [line for line in lines if line.strip(" \t,;")]
    for number, line in enumerate(lines):
        found = _decode(line, count - len(values) + 1, values[-1] if values else 0)
        if not found.values:
            continue
        is_check = is_checked and bool(np.isclose(found.values[0], values[-1], 1e-9, 1e-6))
        is_past_the_end = len(values) == count and len(found.values) == 1
        if is_past_the_end and number == len(lines) - 1 and found.values[0] in (0, values[-1]):
            break  # some programs write the last check as 0
        if is_checked and not is_check and tokens_of(line)[1][0] not in _DIFFERENCES:
            raise ValueError(f"data line {number + 1} fails the check of the line before it")
        positions.append(found.position)
        places.append(len(values) - is_check)
        values += found.values[is_check:]
        is_checked = found.ends_in_difference
        if len(values) > count:
            break
    if len(values) != count:
        raise ValueError(
            f"it declares {count} values, and holds "
            f"{'more' if len(values) > count else len(values)}"
        )
    _check_positions(positions, places)
    return np.array(values)


def pairs(lines: list[str], width: int) -> np.ndarray:
    """(2, point) of a table (XY..XY), or with further numbers up to `width`."""
    words = re.sub(r"[,;()]", " ", " ".join(lines)).replace("?", "nan").split()
    if len(words) % width:
        raise ValueError("a position lacks its value")
    return np.array([words[::width], words[1::width]], float)
