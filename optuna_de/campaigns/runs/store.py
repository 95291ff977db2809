"""Keeps each finished run in a file, and never changes or deletes one.

A run's file is `runs/<key>-<batch>-<seed>.json`. A batch is the time of the call that began it,
or 0 for the first run of built-in code. Of several files for one job, the newest counts. A file
`runs/*.outdated` lists runs that count no more.
"""

from __future__ import annotations

import json
import os
import re
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from optuna_de._support.platforms import replace_file
from optuna_de.campaigns.job import Best, Job, RunResult
from optuna_de.campaigns.methods import label_of
from optuna_de.legacy.campaigns import DAMAGE, OldRuns
from optuna_de.tracking.files import write_files

DEFAULT_DIRECTORY = "mlruns/campaigns"
_FORMAT = 3
_FILE_NAME = re.compile(r"([0-9a-f]{32})-(\d+)-(\d+)\.json")


class StoredRun(NamedTuple):
    """A run as the store holds it.

    Attributes:
        name: Only this result has it. Reports and MLflow's runs are known by their runs' names.
        batch: `None` for a run that has no key, and so only seems to be the job's.
    """

    name: str
    batch: int | None
    result: RunResult
    best: Best | None


class Store:
    """The runs and reports in one directory. Without a directory, it keeps nothing."""

    def __init__(self, directory: str | os.PathLike[str] | None) -> None:
        self.directory = None if directory is None else Path(directory)
        self._files: set[str] = set()
        self._batches: dict[tuple[str, int], list[int]] = defaultdict(list)  # by key and seed
        self._outdated: set[tuple[str, str]] = set()  # keys, and names of runs
        self._folder = Path(directory or "", "runs")
        if self.directory:
            with self._writing():
                self._folder.mkdir(parents=True, exist_ok=True)
            self._files = {path.name for path in self._folder.iterdir()}
        for file in self._files:
            if match := _FILE_NAME.fullmatch(file):
                self._batches[match[1], int(match[3])].append(int(match[2]))
            elif file.endswith(".outdated"):
                with suppress(*DAMAGE):
                    self._outdated |= {(key, name) for key, name in self._read(file)}
        self._old = OldRuns(self._folder, self._files)

    def has(self, job: Job, batch: int) -> bool:
        return f"{run_name(job, batch)}.json" in self._files

    def has_runs(self) -> bool:
        return bool(self._files)

    def newest_batch(self) -> int:
        return max(map(max, self._batches.values()), default=0)

    def find(self, jobs: Sequence[Job]) -> list[StoredRun | None]:
        """The newest run of each job. The jobs have one key."""
        old = self._old_runs(jobs[0])
        return [self._newest(job, old.get(job.seed)) for job in jobs]

    def _old_runs(self, job: Job) -> dict[int, dict[str, Any]]:
        return self._old.find(job, label_of(job.method)) if self.has_runs() else {}

    def _newest(self, job: Job, old: dict[str, Any] | None) -> StoredRun | None:
        for batch in [*sorted(self._batches.get(job.id, ()), reverse=True), None]:
            with suppress(*DAMAGE):  # an older run then serves, or the run is done again
                stored = dict(old or {}) if batch is None else self._read_run(job, batch)
                name, its_batch, best = (stored.pop(field) for field in ("name", "batch", "best"))
                if (job.key, name) in self._outdated:
                    return None  # and so are the older ones
                if (result := RunResult(**stored | job.facts())).trace:
                    return StoredRun(name, its_batch, result, best)
        return None

    def _read_run(self, job: Job, batch: int) -> dict[str, Any]:
        stored: dict[str, Any] = self._read(f"{run_name(job, batch)}.json")
        if stored.pop("version") != _FORMAT:
            raise ValueError("It has another format.")
        return stored | {"batch": batch}

    def add(self, job: Job, run: StoredRun) -> None:
        assert run.batch is not None
        stored = {"version": _FORMAT, "name": run.name, "best": run.best, **asdict(run.result)}
        self._write(f"{run_name(job, run.batch)}.json", stored)

    def outdate(self, jobs: Iterable[Job], batches: set[int], but: set[str]) -> None:
        """Sets aside the earlier runs of the jobs' keys and of the `batches`, `but` those named."""
        by_key = {job.key: job for job in jobs}
        runs = {
            (key, f"{key}-{batch}-{seed}")
            for (key, seed), own in self._batches.items()
            for batch in own
            if key in by_key or batch in batches
        }
        for key, job in by_key.items():
            runs |= {(key, old.get("name", "")) for old in self._old_runs(job).values()}
        if new := {run for run in runs - self._outdated if run[1] not in but}:
            self._write(f"{uuid.uuid4().hex}.outdated", sorted(new))
            self._outdated |= new

    def add_report(self, identity: str, files: Mapping[str, bytes]) -> Path | None:
        """Returns its folder, if there is a directory."""
        if self.directory is None:
            return None
        with self._writing():
            write_files(files, folder := self.directory / identity[:8])
        return folder

    def _read(self, file: str) -> Any:
        return json.loads((self._folder / file).read_text())

    def _write(self, file: str, content: Any) -> None:
        if self.directory is None:
            return
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        with self._writing():
            try:
                draft.write_text(json.dumps(content))
                replace_file(draft, self._folder / file)
            finally:
                draft.unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise type(error)(
                error.errno,
                f"Cannot write to the directory {self.directory}: {error.strerror}. The runs in "
                "it are kept. Mend that and run again, or give another directory.",
            ) from None


def run_name(job: Job, batch: int) -> str:
    return f"{job.key}-{batch}-{job.seed}"
