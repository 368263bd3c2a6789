"""The command line."""

import functools
import glob
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bhmix.alerts import DataWarning, FitWarning
from bhmix.cli.arguments import make_parser
from bhmix.compute.cache import keep_programs_in

__all__ = ["main"]


def _drop_cut_entries(folder: Path, show: Any, message: Any, *rest: Any, **named: Any) -> None:
    """JAX warns of an entry that it cannot read, and then writes only those that are absent."""
    found = re.match(
        r"Error reading persistent compilation cache entry for '([^']+)'", str(message)
    )
    if not found:
        return show(message, *rest, **named)
    for entry in folder.glob(f"{glob.escape(found[1])}-*"):
        entry.unlink(missing_ok=True)
    return None


def _cache_compiled_programs() -> None:
    """Later runs then skip compilation. An empty BHMIX_CACHE turns the cache off."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = os.environ.get("BHMIX_CACHE", os.path.join(home, "bhmix"))
    if keep_programs_in(folder):
        show = warnings.showwarning
        warnings.showwarning = functools.partial(_drop_cut_entries, Path(folder), show)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    arguments = make_parser().parse_args(words)
    if argv is None:  # this process is the program, so its global settings are ours
        os.environ["MPLBACKEND"] = "agg"
        _cache_compiled_programs()
        for stream in (sys.stdout, sys.stderr):
            getattr(stream, "reconfigure", dict)(errors="replace")
    from bhmix.cli import commands

    try:
        with warnings.catch_warnings():
            # The commands print these in their summaries.
            warnings.simplefilter("ignore", DataWarning)
            warnings.simplefilter("ignore", FitWarning)
            getattr(commands, arguments.command)(arguments, words)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        print(f"bhmix: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("bhmix: interrupted. The same command will resume the work.", file=sys.stderr)
        if argv is None:  # Python would wait for a thread that is compiling
            sys.stdout.flush()
            os._exit(130)
        return 130
    return 0
