"""Keeps each finished run on disk, so that only the missing ones are done."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, replace
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from optuna_de.campaigns.job import RunResult
from optuna_de.campaigns.protocol import AnyJob
from optuna_de.executors import map_unordered

DEFAULT_DIRECTORY = "mlruns/campaigns"
_VERSION = 1


class Archive:
    """One JSON file per finished run; with no `directory`, nothing is kept."""

    def __init__(self, directory: str | os.PathLike[str] | None) -> None:
        self.directory = directory
        self._folder = None if directory is None else Path(directory, "runs")
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)

    def get(self, job: AnyJob) -> RunResult | None:
        if self._folder is None:
            return None
        try:
            stored = json.loads((self._folder / f"{job.key()}.json").read_text())
            if stored.pop("version") != _VERSION:
                return None
            return replace(RunResult(**stored), algorithm=job.label, **job.facts())
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None  # missing or damaged: the run is done again

    def put(self, job: AnyJob, result: RunResult) -> None:
        if self._folder:
            draft = self._folder / f"{job.key()}.{os.getpid()}.tmp"
            stored = {k: v for k, v in asdict(result).items() if k not in ("dim", "direction")}
            draft.write_text(json.dumps({"version": _VERSION, **stored}))
            draft.replace(self._folder / f"{job.key()}.json")


def _run_on_worker(job: AnyJob) -> RunResult:
    with threadpool_limits(1):  # the other cores have runs of their own
        return job.run()


def run_jobs(
    jobs: Sequence[AnyJob],
    executor: Executor | None,
    archive: Archive,
    progress_bar: bool,
    on_result: Callable[[AnyJob, RunResult], None] | None = None,
) -> list[RunResult]:
    """The jobs' results in order. `on_result` sees each, whether it is stored or new."""
    results = {i: result for i, job in enumerate(jobs) if (result := archive.get(job))}
    for index, result in results.items():
        if on_result:
            on_result(jobs[index], result)
    missing = [index for index in range(len(jobs)) if index not in results]
    # Runs differ widely in length, so the time left is judged from all of them.
    with tqdm(
        total=len(jobs), initial=len(results), unit="run", smoothing=0, disable=not progress_bar
    ) as bar:

        def keep(place: int, result: RunResult) -> None:
            index = missing[place]
            archive.put(jobs[index], result)
            results[index] = result
            if on_result:
                on_result(jobs[index], result)
            bar.update()

        if executor is None:
            for place, index in enumerate(missing):
                keep(place, jobs[index].run())
        else:
            map_unordered(executor, _run_on_worker, [jobs[index] for index in missing], keep)
    return [results[index] for index in range(len(jobs))]
