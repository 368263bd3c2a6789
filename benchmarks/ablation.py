"""What each rule of the fit is worth: switch it off, and repeat every task that it changes.

An interrupted run resumes. With --only, several processes can share the rules.
"""

import argparse
import contextlib
import functools
import pickle
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from ablation_rules import RULES, Rule
from ablation_tasks import Trial, all_tasks
from common import RESULTS, journalled, show, timed, unmix
from scipy import stats

CLEAR_ERROR, CLEAR_COVER = 1.1, 0.1  # the changes of one task that the table names


def watching(name: str, rule: Rule, fired: set[str]) -> Any:
    """Leaves the rule on, and enters its name where the result would differ without it."""
    target = rule.watched or rule.target
    present = pkgutil.resolve_name(target)

    @functools.wraps(present)
    def watched(*arguments: Any, **options: Any) -> Any:
        found = present(*arguments, **options)
        if rule.watched or pickle.dumps(found) != pickle.dumps(rule.off(*arguments, **options)):
            fired.add(name)
        return found

    return mock.patch(target, watched)


@contextlib.contextmanager
def without(rule: str, fired: set[str]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if rule:
            stack.enter_context(mock.patch(RULES[rule].target, RULES[rule].off))
        else:
            for name, each in RULES.items():
                stack.enter_context(watching(name, each, fired))
        yield


def run(tasks: dict[str, list[Trial]], rule: str, task: str) -> list[dict[str, Any]]:
    found, fired = [], set[str]()
    for trial in tasks[task]:
        try:
            with without(rule, fired):
                fit, seconds = timed(unmix, trial.data, **trial.options)
            width = float((fit.maps["upper"] - fit.maps["lower"]).mean())
            found.append([*trial.judge(fit), width, not fit.converged, bool(fit.warnings), seconds])
        except (ValueError, np.linalg.LinAlgError):
            if not rule:
                raise
            found.append([1.0, 0.0, np.nan, True, True, np.nan])
    names = "error", "cover", "width", "unconverged", "warned", "seconds"
    return [dict(zip(names, np.mean(found, axis=0).tolist(), strict=True), fired=sorted(fired))]


def changes(own: pd.DataFrame, full: pd.DataFrame) -> dict[str, Any]:
    """Both have a row for each task."""
    full = full.loc[own.index]
    ratios, named = own["error"] / full["error"], []
    for task, ratio in ratios.sort_values(ascending=False).items():
        now, before, parts = own.loc[task], full.loc[task], []
        if not 1 / CLEAR_ERROR < ratio < CLEAR_ERROR:
            parts.append(f"error × {ratio:.2f}")
        if abs(now["cover"] - before["cover"]) > CLEAR_COVER:
            parts.append(f"cover {before['cover']:.2f} to {now['cover']:.2f}")
        if now["unconverged"] > before["unconverged"]:
            parts.append("no convergence")
        elif now["warned"] != before["warned"]:
            parts.append("more warnings" if now["warned"] > before["warned"] else "fewer warnings")
        if parts:
            named.append(f"{task} ({', '.join(parts)})")
    return {"tasks": len(own), "error": stats.gmean(ratios), "clear changes": "; ".join(named)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--only", nargs="*", choices=RULES, default=list(RULES))
    parser.add_argument("-o", "--output", type=Path, default=RESULTS)
    arguments = parser.parse_args()
    tasks, rows = all_tasks(arguments.data), {}

    def results(rule: str, names: Any) -> pd.DataFrame:
        jobs = ({"rule": rule, "task": task} for task in names)
        path = arguments.output / "ablation" / f"{rule or 'all rules'}.jsonl"
        return journalled(path, jobs, functools.partial(run, tasks)).set_index("task")

    full = results("", tasks)
    show("With every rule", full.drop(columns=["rule", "fired"]))
    for rule in arguments.only:
        reached = [task for task, fired in full["fired"].items() if rule in fired]
        rows[rule] = changes(results(rule, reached), full) if reached else {"tasks": 0}
    show("Without each rule", pd.DataFrame.from_dict(rows, "index").rename_axis("rule"))


if __name__ == "__main__":
    main()
