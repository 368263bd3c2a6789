"""Bytes as text, however they were saved."""

import codecs
import gzip
from pathlib import Path

MOST_UNPACKED = 2**28  # bytes of gzipped text
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """Unpacked, if the file is gzipped."""
    with open(path, "rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    if not is_packed:
        return path.read_bytes()
    with gzip.open(path) as packed:
        raw = packed.read(MOST_UNPACKED + 1)
    if len(raw) > MOST_UNPACKED:
        raise ValueError(
            f"{path} unpacks to over {MOST_UNPACKED // 2**20} MiB, which is the limit. If it is "
            "what you meant, unpack it first."
        )
    return raw


def _declared(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:2000]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return encoding
    return "utf-8"


def decode(raw: bytes, file: object, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text with plain line ends, and a note if its encoding had to be assumed."""
    chosen, notes = encoding or _declared(raw), []
    try:
        text = raw.decode(chosen)
    except LookupError as error:
        raise ValueError(f"{encoding!r} is not an encoding. Try one such as 'cp1252'.") from error
    except UnicodeDecodeError as error:
        if encoding or chosen != "utf-8":
            raise ValueError(
                f"{file} is not valid {chosen} at byte {error.start}. It may be cut short, or "
                "need another encoding= (--encoding)."
            ) from error
        text, assumed = raw.decode("utf-8", errors="replace"), "UTF-8 with stray bytes"
        if 2 * text.count("\ufffd") >= sum(not letter.isascii() for letter in text):
            text, assumed = raw.decode("cp1252", errors="replace"), "Windows-1252"
        notes = [f"The text was read as {assumed}. If names look wrong, set the encoding."]
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\x00" in text:
        raise ValueError(f"{file} is neither text nor in a format that bhmix reads. Convert it.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes
