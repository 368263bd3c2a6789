"""Run every Python block of the given pages, or of the README and the manual.

A page's blocks share one namespace and an empty folder.
"""

import contextlib
import os
import re
import sys
import tempfile
from pathlib import Path


def blocks_of(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.M)


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "agg"
    here = Path(__file__).resolve().parent
    pages = [Path(name) for name in sys.argv[1:]] or [here.parent / "README.md", *here.glob("*.md")]
    for page in pages:
        blocks = blocks_of(page)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "__main__"})
        print(f"{page.name}: {len(blocks)} blocks ran")
