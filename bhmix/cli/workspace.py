"""An output folder in which results appear only once they are complete."""

import json
import mmap
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from bhmix.io import many
from bhmix.io.atomic import replacing
from bhmix.io.kinds import is_zarr
from bhmix.io.rasters import sentinel2
from bhmix.results.maps import Block
from bhmix.results.tally import Tally
from bhmix.version import VERSION

_SECONDS_IN_MEMORY = 0.01  # for a page of the maps that are on disk
_MOST_BYTES_IN_MEMORY = 2**28
# GIS programs add these, and would show them in place of the new maps.
_SIDECARS = (".ovr", ".aux.xml", ".msk")


def _stem(path: Path) -> str:
    return path.name.partition(".")[0].lower()


def _stamps(paths: list[Path]) -> list[Any]:
    """What changes when a file, its header, its binary or its store is written again."""
    stems = {(path.parent, _stem(path)) for path in paths if not path.is_dir()}
    beside = (file for folder in {folder for folder, _ in stems} for file in folder.iterdir())
    files = [file for file in beside if (file.parent, _stem(file)) in stems]
    # Results may be written inside a folder of spectra, so only a store is searched in depth.
    for folder in filter(Path.is_dir, paths):
        files += (
            folder.rglob("*") if is_zarr(folder) else many.find(folder) + sentinel2.files_in(folder)
        )
    return sorted(
        [str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns]
        for file in files
        if file.is_file()
    )


class Workspace:
    """Work in progress lives in `.unfinished`, where a later run of the same job finds it."""

    def __init__(
        self, folder: Path, results: Sequence[str], inputs: Iterable[Path], overwrite: bool
    ) -> None:
        self.folder = folder
        self.results = results
        self.inputs = [
            file
            for path in inputs
            for file in ([path] if path.exists() else many.find(path) or [path])
        ]
        self.overwrite = overwrite
        self.n_inputs = 0  # begun so far, which tells their blocks apart
        self._lock: int | None = None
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
        self.stamps, self._ended = _stamps(self.inputs), threading.Event()

    def __enter__(self) -> Self:
        if self.folder.exists():  # otherwise none is made until there is something to write
            try:
                self.claim()
            except ValueError:
                self.__exit__()
                raise
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def claim(self) -> None:
        """Take the folder for this run. The system frees the lock however the process ends."""
        self.folder.mkdir(parents=True, exist_ok=True)
        if self._lock is None and sys.platform != "win32":
            import fcntl

            self._lock = os.open(self.folder, os.O_RDONLY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ValueError(
                    f"Another run is writing to {self.folder}. Wait, or choose another folder."
                ) from None
            except OSError:
                pass  # some network file systems have no locks
        present = [name for name in self.results if (self.folder / name).exists()]
        # A run that was killed while it moved its results into place may finish the move.
        if present and not self.overwrite and not (self.scratch / "publishing").exists():
            raise ValueError(
                f"{self.folder} already holds results ({present[0]}). Use --overwrite to replace "
                "them, or choose another folder."
            )

    def _describe(self, job: dict[str, Any]) -> str:
        return json.dumps([VERSION, job, self.stamps], default=str, sort_keys=True)

    def is_resumable(self, job: dict[str, Any]) -> bool:
        """Whether the unfinished work belongs to this job and to these very files."""
        record = self.scratch / "job.json"
        return record.exists() and record.read_text() == self._describe(job)

    def begin(self, job: dict[str, Any]) -> None:
        self.claim()
        if self.scratch.exists() and not self.is_resumable(job):
            shutil.rmtree(self.scratch)
        shutil.rmtree(self.staging, ignore_errors=True)
        self.staging.mkdir(parents=True)
        with replacing(self.scratch / "job.json") as scratch:
            scratch.write_text(self._describe(job))

    def _block_path(self, block: range) -> Path:
        return self.scratch / f"block-{self.n_inputs}-{block.start}-{block.stop}.npz"

    def has(self, block: range) -> bool:
        return self._block_path(block).exists()

    def store(self, block: range, result: Block) -> None:
        with replacing(self._block_path(block)) as scratch:
            np.savez(scratch, table=result[0], counts=json.dumps(result[1]))

    def fetch(self, block: range) -> Block:
        with np.load(self._block_path(block)) as stored:
            return stored["table"], Tally._make(json.loads(stored["counts"].item()))

    def allocate(self, shape: tuple[int, int]) -> np.ndarray:
        """Large maps are kept on disk, one layer after another, as the writers read them."""
        if 4 * shape[0] * shape[1] <= _MOST_BYTES_IN_MEMORY:
            return np.empty(shape, "f4")
        with tempfile.TemporaryFile(dir=self.scratch) as file:
            file.truncate(4 * shape[0] * shape[1])
            mapped = mmap.mmap(file.fileno(), 0)
        if hasattr(mmap, "MADV_DONTNEED"):
            threading.Thread(target=self._release_pages, args=[mapped], daemon=True).start()
        return np.frombuffer(mapped, "f4").reshape(shape[::-1]).T

    def _release_pages(self, mapped: mmap.mmap) -> None:
        """Pages that were touched count as the process's memory until then. The file keeps them."""
        while not self._ended.wait(_SECONDS_IN_MEMORY):
            mapped.madvise(mmap.MADV_DONTNEED)

    def publish(self) -> list[str]:
        """Replace the earlier results. Headers and the report come last, once they are true."""
        files = sorted(
            filter(Path.is_file, self.staging.rglob("*")),
            key=lambda f: (f.suffix == ".html", f.suffix == ".hdr", f.name),
        )
        for file in files:
            with open(file, "rb+") as written:
                os.fsync(written.fileno())
        (self.scratch / "publishing").touch()
        for name in reversed(self.results):
            for suffix in (*_SIDECARS, ""):
                (self.folder / f"{name}{suffix}").unlink(missing_ok=True)
        names = [str(file.relative_to(self.staging)) for file in files]
        for file, name in zip(files, names, strict=True):
            (self.folder / name).parent.mkdir(exist_ok=True)
            os.replace(file, self.folder / name)
        shutil.rmtree(self.scratch, ignore_errors=True)
        return names
