"""Run every Python and console block of the given pages, or of the README and the manual.

A page's blocks share one namespace and an empty folder.
"""

import contextlib
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path

from bhmix.cli import main


def blocks_of(page: Path) -> list[str]:
    """As Python. A console block holds commands of bhmix."""
    found = re.findall(
        r"^```(python|console)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M
    )
    return [text if kind == "python" else f"run_commands({text!r})" for kind, text in found]


def run_commands(text: str) -> None:
    for line in text.replace("\\\n", " ").splitlines():
        if main([*shlex.split(line)[1:], "--quiet"]):
            sys.exit(f"This failed: {line}")


def run_page(page: Path) -> int:
    blocks = blocks_of(page)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        names = {"__name__": "__main__", "run_commands": run_commands}
        exec(compile("\n".join(blocks), page.name, "exec"), names)
    return len(blocks)


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "agg"
    here = Path(__file__).resolve().parent
    pages = [Path(name) for name in sys.argv[1:]] or [here.parent / "README.md", *here.glob("*.md")]
    for page in pages:
        print(f"{page.name}: {run_page(page.resolve())} blocks ran")
