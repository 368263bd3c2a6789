"""An output folder in which results appear only once they are complete."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bhmix.api.maps import Block
from bhmix.api.results import VERSION
from bhmix.api.tally import Tally
from bhmix.io.atomic import replacing

_MOST_BYTES_IN_MEMORY = 2**28


def _stamp(path: Path) -> list[Any]:
    """What changes when a file, its header, its binary or its store is written again."""
    stem = path.name.partition(".")[0]
    files = path.rglob("*") if path.is_dir() else path.parent.iterdir()
    related = [
        f for f in files if f.is_file() and (path.is_dir() or f.name.partition(".")[0] == stem)
    ]
    return [
        str(path.resolve()),
        sorted([f.name, f.stat().st_size, f.stat().st_mtime_ns] for f in related),
    ]


class Workspace:
    """Work in progress lives in `.unfinished`, where a later run of the same job finds it."""

    def __init__(
        self, folder: Path, results: Sequence[str], inputs: Iterable[Path], overwrite: bool
    ) -> None:
        self.folder, self.results, self.inputs = folder, results, list(inputs)
        self.scratch = folder / ".unfinished"
        self.staging = self.scratch / "results"
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file. Give a folder for the results.")
        present = [folder / name for name in results if (folder / name).exists()]
        for path in self.inputs:
            if not path.exists():
                raise FileNotFoundError(f"There is no file {path}. Check the path.")
            if any(path.samefile(result) for result in present):
                raise ValueError(
                    f"The results would replace the input {path}. Choose another folder."
                )
        self.stamps = list(map(_stamp, self.inputs))
        # A run that was killed while it moved its results into place may finish the move.
        if present and not overwrite and not (self.scratch / "publishing").exists():
            raise ValueError(
                f"{folder} already holds results ({present[0].name}). Use --overwrite to replace "
                "them, or choose another folder."
            )

    def _describe(self, job: dict[str, Any]) -> str:
        return json.dumps([VERSION, job, self.stamps], default=str, sort_keys=True)

    def is_resumable(self, job: dict[str, Any]) -> bool:
        """Whether the unfinished work belongs to this job and to these very files."""
        record = self.scratch / "job.json"
        return record.exists() and record.read_text() == self._describe(job)

    def begin(self, job: dict[str, Any]) -> None:
        if self.scratch.exists() and not self.is_resumable(job):
            shutil.rmtree(self.scratch)
        shutil.rmtree(self.staging, ignore_errors=True)
        self.staging.mkdir(parents=True)
        with replacing(self.scratch / "job.json") as scratch:
            scratch.write_text(self._describe(job))

    def _block_path(self, block: range) -> Path:
        return self.scratch / f"block-{block.start}-{block.stop}.npz"

    def has(self, block: range) -> bool:
        return self._block_path(block).exists()

    def store(self, block: range, result: Block) -> None:
        with replacing(self._block_path(block)) as scratch:
            np.savez(scratch, table=result[0], counts=result[1])

    def fetch(self, block: range) -> Block:
        with np.load(self._block_path(block)) as stored:
            return stored["table"], Tally._make(stored["counts"].tolist())

    def allocate(self, shape: tuple[int, int]) -> np.ndarray:
        """Large maps are kept on disk, one layer after another, as the writers read them."""
        if 4 * shape[0] * shape[1] <= _MOST_BYTES_IN_MEMORY:
            return np.empty(shape, "f4")
        with tempfile.TemporaryFile(dir=self.scratch) as file:
            return np.memmap(file, "f4", "w+", shape=shape[::-1]).T

    def publish(self) -> list[str]:
        """Replace the earlier results. Headers and the report come last, once they are true."""
        (self.scratch / "publishing").touch()
        for name in reversed(self.results):
            (self.folder / name).unlink(missing_ok=True)
        files = sorted(
            self.staging.iterdir(), key=lambda f: (f.suffix == ".html", f.suffix == ".hdr", f.name)
        )
        for file in files:
            with open(file, "rb+") as written:
                os.fsync(written.fileno())
        for file in files:
            os.replace(file, self.folder / file.name)
        shutil.rmtree(self.scratch, ignore_errors=True)
        return [file.name for file in files]
