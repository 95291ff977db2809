"""Does the runs that an archive lacks."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from optuna_de._support.executors import map_unordered
from optuna_de.campaigns.job import Evidence, Job, RunResult

Outcome = TypeVar("Outcome")


class Archive:
    """Where a campaign's runs are kept. This one keeps nothing."""

    directory: Path | None = None

    def __init__(self) -> None:
        self._nonce = uuid.uuid4().hex

    def begin_series(self, key: str) -> None:
        """For a caller that plans its jobs bit by bit, as `meta_tune` does.

        Without reuse, all earlier runs of the series `key` are set aside at once. Otherwise a kill
        would leave the later ones in use.
        """

    def find(self, jobs: Sequence[Job], executor: Executor | None) -> list[RunResult | None]:
        """Each job's stored result, if there is one that still holds."""
        return [None] * len(jobs)

    def add(self, job: Job, result: RunResult, evidence: Evidence) -> None:
        """Keeps the run of a job that `find` had no result for."""

    def name_of(self, job: Job) -> str:
        """After `find`, a name that only the same result has. MLflow's runs are known by it."""
        return f"{job.key}-{self._nonce if job.has_own_code else 0}-{job.seed}"

    def announce(self) -> None:
        """Says what was reused."""


def _on_worker(call: Callable[[], Outcome]) -> Outcome:
    with threadpool_limits(1):  # the other cores have runs of their own
        return call()


def call_all(
    calls: Sequence[Callable[[], Outcome]],
    executor: Executor | None,
    keep: Callable[[int, Outcome], None],
) -> None:
    """Hands `keep` each call's index and outcome as it ends."""
    if executor is None:
        for index, call in enumerate(calls):
            keep(index, call())
    else:
        map_unordered(executor, _on_worker, calls, keep)


def run_jobs(
    jobs: Sequence[Job],
    stored: Sequence[RunResult | None],
    executor: Executor | None,
    archive: Archive,
    progress_bar: bool,
    on_result: Callable[[Job, RunResult], None],
) -> list[RunResult]:
    """The jobs' results in order. `on_result` sees each, whether it is `stored` or new."""
    results: dict[int, RunResult] = {}

    def take(index: int, result: RunResult) -> None:
        results[index] = replace(result, problem=jobs[index].title)
        on_result(jobs[index], results[index])

    for index, result in enumerate(stored):
        if result:
            take(index, result)
    missing = [index for index in range(len(jobs)) if index not in results]
    # Runs differ widely in length, so the time left is judged from all of them.
    with tqdm(
        total=len(jobs), initial=len(results), unit="run", smoothing=0, disable=not progress_bar
    ) as bar:

        def keep(place: int, outcome: tuple[RunResult, Evidence]) -> None:
            index = missing[place]
            archive.add(jobs[index], *outcome)
            take(index, outcome[0])
            bar.update()

        is_kept = archive.directory is not None
        calls = [partial(jobs[i].run, is_kept and jobs[i].has_own_code) for i in missing]
        call_all(calls, executor, keep)
    return [results[index] for index in range(len(jobs))]
