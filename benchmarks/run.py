"""Measures every figure of the manual, and keeps each script's tables in results/NAME.md.

A script whose file is there already is skipped, so an interrupted run resumes. Delete the folder
after a change to bhmix. It needs Linux, benchmarks/requirements.txt, and JAGS on the PATH.
"""

import argparse
import os
import queue
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import RESULTS

TIMED = ("performance", "sampler", "twins", "whole_scene")  # which get the whole machine
OTHERS = (
    "measured",
    "ablation",
    "scenes",
    "accuracy",
    "groups",
    "joint",
    "pairs",
    "priors",
    "mixtures",
    "indian_pines",
    "posterior",
    "library",
    "studies",
    "isotopes",
    "tracers",
    "areas",
)
WITH_DATA = ("measured", "ablation", "scenes", "priors", "mixtures", "library", "isotopes", "areas")


def run(name: str, data: Path, cores: set[int]) -> bool:
    """Whether its tables are there."""
    done, partial = RESULTS / f"{name}.md", RESULTS / f"{name}.partial"
    if done.exists():
        return True
    command = [sys.executable, Path(__file__).with_name(f"{name}.py")]
    if name in WITH_DATA:
        command.append(data)
    with open(partial, "w") as file:
        pinned = ["taskset", "--cpu-list", ",".join(map(str, cores)), *command]
        has_run = subprocess.run(pinned, stdout=file).returncode == 0
    if has_run:
        partial.rename(done)
    print(name, "done" if has_run else "FAILED", flush=True)
    return has_run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--only", nargs="+", choices=TIMED + OTHERS, default=TIMED + OTHERS)
    arguments = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    cores, free = os.sched_getaffinity(0), queue.SimpleQueue()
    for core in cores:
        free.put(core)

    def on_one_core(name: str) -> bool:
        core = free.get()
        has_run = run(name, arguments.data, {core})
        free.put(core)
        return has_run

    found = [run(name, arguments.data, cores) for name in arguments.only if name in TIMED]
    with ThreadPoolExecutor(len(cores)) as pool:
        found += pool.map(on_one_core, [name for name in arguments.only if name in OTHERS])
    sys.exit(0 if all(found) else 1)


if __name__ == "__main__":
    main()
