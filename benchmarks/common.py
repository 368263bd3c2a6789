"""What the benchmarks share: timing, tables and a journal that lets a study resume."""

import json
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bhmix

RESULTS = Path(__file__).parent / "results"


def unmix(*arguments: Any, **options: Any) -> bhmix.Fit:
    """Quietly: the benchmarks read warnings from the fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bhmix.FitWarning)
        warnings.simplefilter("ignore", bhmix.DataWarning)
        return bhmix.unmix(*arguments, progress=False, **options)


def linear_mixtures(m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Smooth spectra of 200 bands, and n uniform mixtures of them at 40 dB."""
    rng = np.random.default_rng(m)
    vertices = 0.1 + np.cumsum(rng.normal(0, 0.05, (m, 200)), axis=1) ** 2
    clean = rng.dirichlet(np.ones(m), n) @ vertices
    return vertices, np.abs(rng.normal(clean, 0.01 * np.sqrt(np.mean(clean**2))))


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = work(*arguments, **options)
    return result, time.perf_counter() - start


def show(title: str, table: pd.DataFrame) -> None:
    """Print as Markdown."""
    table = table.reset_index() if any(table.index.names) else table
    rows = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    for row in table.itertuples(index=False):
        rows.append([f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row])
    print(f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows), flush=True)


def journalled(
    path: Path, jobs: Iterable[dict[str, Any]], work: Callable[..., list[dict[str, Any]]]
) -> pd.DataFrame:
    """The rows of `work(**job)` for all jobs. Those already in the file are not run again."""
    path.parent.mkdir(parents=True, exist_ok=True)
    text = path.read_text() if path.exists() else ""
    # A run that was killed may have left half a line.
    path.write_text(text := text[: text.rfind("\n") + 1])
    done = {json.dumps(job): rows for job, rows in map(json.loads, text.splitlines())}
    table = []
    for job in jobs:
        if (key := json.dumps(job)) not in done:
            done[key] = work(**job)
            with open(path, "a") as file:
                file.write(json.dumps([job, done[key]]) + "\n")
        table += [job | row for row in done[key]]
    return pd.DataFrame(table)
