"""Decides which stored runs count, and does the others.

Runs of built-in code are reused unless `reuse` is False, and those of the user's code only if it is
True. Nothing can show that such code is unchanged, so that is the user's word. Two signs overrule
it: the guard finds an edit, or a run that is done again comes out differently.
"""

from __future__ import annotations

import math
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from optuna_de._support.executors import Executor, map_unordered
from optuna_de._support.guard import Finding, check_stored
from optuna_de._support.wording import announce, counted
from optuna_de.campaigns.job import Best, Finished, Job, RunResult
from optuna_de.campaigns.runs.adapters import adapter_of
from optuna_de.campaigns.runs.store import Store, StoredRun, run_name
from optuna_de.core.records import autolog_hook
from optuna_de.problems.tuning_task import SIGNS

Outcome = TypeVar("Outcome")

# An optimum is often rounded, so only a value this far below it gets a warning.
_SLACK, _RELATIVE_SLACK = 1e-6, 1e-4


class Runner:
    """Does the runs of one call of `bench` or `meta_tune`.

    Args:
        is_open_ended: Whether later jobs depend on the results of earlier ones, as in a search.
    """

    def __init__(
        self, store: Store, executor: Executor | None, reuse: bool | None, is_open_ended: bool
    ) -> None:
        self._store, self._executor = store, executor
        self._reuse, self._is_open_ended = reuse, is_open_ended
        self._new_batch = max(time.time_ns(), store.newest_batch() + 1)
        self._resumed_batch = 0
        self._reused: dict[tuple[str, int], StoredRun | None] = {}  # by key and seed
        self._redone: dict[tuple[str, int], tuple[Job, StoredRun]] = {}
        self._to_outdate: list[tuple[Job, StoredRun]] = []
        self._findings: dict[Hashable, Finding] = {}
        self._titles: dict[Finding, dict[str, None]] = defaultdict(dict)
        self._warned: set[str] = set()

    def look_up(self, jobs: Iterable[Job]) -> None:
        """Decides for each job whether a stored run counts."""
        by_key: dict[str, dict[int, Job]] = defaultdict(dict)
        for job in jobs:
            if (job.key, job.seed) not in self._reused:
                self._reused[job.key, job.seed] = None
                by_key[job.key][job.seed] = job
        groups: dict[Hashable, list[tuple[Job, StoredRun]]] = defaultdict(list)
        for cell in (list(by_seed.values()) for by_seed in by_key.values()):
            for job, run in zip(cell, self._store.find(cell), strict=True):
                if run and (self._reuse or (self._reuse is None and not job.has_own_code)):
                    groups[_group(job, run)].append((job, run))
                elif run:
                    self._redo(job, run)
        confirmed = self._guard(groups)
        for group, runs in groups.items():
            finding = self._findings.get(group, "same")
            for job, run in runs:
                self._titles[finding][job.title] = None
                if finding == "changed":
                    self._redo(job, run)
                else:
                    self._take(job, run, confirmed.get(group))

    def _guard(self, groups: dict[Hashable, list[tuple[Job, StoredRun]]]) -> dict[Hashable, Any]:
        """Checks each group's best run, on the workers, since only they may have the data.

        Returns:
            The best point or trial of each run that the guard has done again.
        """
        unchecked = [group for group in groups if group and group not in self._findings]
        samples = [min(groups[group], key=lambda pair: _rank(pair[1])) for group in unchecked]
        bests = {}

        def keep(index: int, outcome: tuple[Finding, Best | None]) -> None:
            self._findings[unchecked[index]], bests[unchecked[index]] = outcome

        self._call_all([partial(_check, *sample) for sample in samples], keep)
        return bests

    def _redo(self, job: Job, run: StoredRun) -> None:
        self._redone[job.key, job.seed] = job, run
        self._to_outdate.append((job, run))

    def _take(self, job: Job, run: StoredRun, best: Best | None) -> None:
        if run.batch is None:  # it is now known to be the job's, and gets its key
            run = run._replace(batch=self._new_batch, best=best)
            with suppress(OSError):  # it is then confirmed again next time
                self._store.add(job, run)
        self._reused[job.key, job.seed] = run
        if job.has_own_code and not self._resumed_batch:
            self._resumed_batch = run.batch or 0

    def _batch(self, job: Job) -> int:
        """A resumed campaign gives its missing runs the names that they were to have.

        So it keeps its report's folder and its MLflow run.
        """
        if job.has_own_code:  # after an edit, the new runs must not join the old code's batch
            is_resumed = self._resumed_batch and not self._titles["changed"]
            batch = self._resumed_batch if is_resumed else self._new_batch
        else:
            batch = self._new_batch if self._reuse is False else 0
        return self._new_batch if self._store.has(job, batch) else batch

    def name_of(self, job: Job) -> str:
        """After `look_up`, a name that only this job's result will have."""
        run = self._reused[job.key, job.seed]
        return run.name if run else run_name(job, self._batch(job))

    def announce(self, has_more: bool = False) -> None:
        """Says in one line what is reused, and what could be, of the jobs looked up so far."""
        sentences = []
        if reused := sum(map(bool, self._reused.values())):
            total = counted(len(self._reused), "run")
            sentences.append(f"Reused {reused:,} of {total} from {self._store.directory}.")
        if noisy := self._titles["noisy"]:
            sentences.append(f"Noise in {_some(noisy)} would hide an edit.")
        redone = counted(len(self._redone), "stored run")
        if changed := self._titles["changed"]:
            sentences.append(f"Doing {redone} again, as {_some(changed)} now gave another result.")
        elif self._reuse is None and self._redone:
            sentences.append(
                "Runs of your own code are done again. If it is unchanged, reuse=True or --reuse "
                f"saves {'at least ' * has_more}{redone}."
            )
        elif self._reuse and not reused and self._store.has_runs():
            sentences.append("No stored run has this task, method, pruner, budget and seed.")
        if sentences:
            announce(" ".join(sentences))

    def run(
        self,
        jobs: Sequence[Job],
        progress_bar: bool = False,
        on_result: Callable[[Job, RunResult], None] | None = None,
    ) -> list[RunResult]:
        """The jobs' results in order. `on_result` sees each, whether it is stored or new."""
        self.look_up(jobs)
        results: dict[int, RunResult] = {}
        waiting: dict[tuple[str, int], list[int]] = defaultdict(list)  # two labels may share a key

        def report(index: int, result: RunResult) -> None:
            job = jobs[index]
            results[index] = replace(result, algorithm=job.label, problem=job.title)
            self._warn_below_optimum(job, result)
            if on_result:
                on_result(job, results[index])

        for index, job in enumerate(jobs):
            if run := self._reused[job.key, job.seed]:
                report(index, run.result)
            else:
                waiting[job.key, job.seed].append(index)
        missing = [jobs[indices[0]] for indices in waiting.values()]
        # Runs differ widely in length, so the time left is judged from all of them.
        with tqdm(
            total=len(jobs), initial=len(results), unit="run", smoothing=0, disable=not progress_bar
        ) as bar:

            def keep(place: int, finished: Finished) -> None:
                self._keep(job := missing[place], finished)
                for index in waiting[job.key, job.seed]:
                    report(index, finished.result)
                    bar.update()

            self._call_all([partial(_run, job) for job in missing], keep)
        return [results[index] for index in range(len(jobs))]

    def _keep(self, job: Job, finished: Finished) -> None:
        """Once a run differs from its stored one, all that this call replaces are set aside.

        Otherwise a kill would leave old and new runs side by side, to be reused together. Until
        then the stored ones stay valid, so a user who forgot `reuse=True` loses nothing.
        """
        _, stored = self._redone.get((job.key, job.seed), (job, None))
        if stored and not np.array_equal(
            _path(stored.result), _path(finished.result), equal_nan=True
        ):
            self._outdate()
        self._store.add(job, StoredRun(self.name_of(job), self._batch(job), *finished))

    def _outdate(self) -> None:
        replaced, self._to_outdate = self._to_outdate, []
        # An open-ended call has not yet met all that it will replace.
        batches = {run.batch for _, run in replaced if run.batch and self._is_open_ended}
        if replaced:
            reused = {run.name for run in self._reused.values() if run}
            self._store.outdate([job for job, _ in replaced], batches, but=reused)

    def _call_all(
        self, calls: Sequence[Callable[[], Outcome]], keep: Callable[[int, Outcome], None]
    ) -> None:
        """Hands `keep` each call's index and outcome as it ends."""
        if self._executor is None:
            for index, call in enumerate(calls):
                keep(index, call())
        elif calls:
            map_unordered(self._executor, _on_worker, calls, keep)

    def _warn_below_optimum(self, job: Job, result: RunResult) -> None:
        """Once per task. Warning inside the run would miss workers and stored runs."""
        optimum, value = getattr(job.task, "optimum", None), result.best_value()
        if optimum is None or job.title in self._warned:
            return
        if optimum - value > max(job.tolerance, _SLACK) + _RELATIVE_SLACK * abs(optimum):
            self._warned.add(job.title)
            warnings.warn(
                f"{job.title} gave {value:.6g}, which is below its optimum of {optimum:.6g}, so "
                "such runs count as solved and their results mean nothing. Give its Problem the "
                "true optimum, or optimum=None to compare values.",
                stacklevel=1,
            )


def _on_worker(call: Callable[[], Outcome]) -> Outcome:
    with threadpool_limits(1):  # the other cores have runs of their own
        return call()


def _run(job: Job) -> Finished:
    with autolog_hook.paused():
        return adapter_of(job.task).run(job)


def _group(job: Job, run: StoredRun) -> Hashable:
    """Equal for the stored runs that one check vouches for, and `None` if they need none."""
    if run.batch is None:
        return job.key
    return (job.task_key, run.batch) if job.has_own_task else None


def _rank(run: StoredRun) -> tuple[bool, float]:
    loss = SIGNS[run.result.direction or "minimize"] * run.result.best_value()
    return run.best is None, math.inf if math.isnan(loss) else loss


def _check(job: Job, run: StoredRun) -> tuple[Finding, Best | None]:
    """Evaluates a run's best point again. A run without one is done again as a whole."""
    adapter, best = adapter_of(job.task), run.best
    values = np.abs([record["best_value"] for record in run.result.trace])
    scale = min(values[np.isfinite(values)].max(initial=0.0), 1.0)
    check = partial(check_stored, rtol=adapter.RTOL, scale=scale)
    if best:
        with autolog_hook.paused():
            return check(best["outcome"], partial(adapter.evaluate, job, best)), best
    fresh: list[Finished] = []

    def run_again() -> list[float]:
        fresh.append(_run(job))
        return _path(fresh[-1].result)

    return check(_path(run.result), run_again), fresh[-1].best


def _path(result: RunResult) -> list[float]:
    """A run's length, and its best value at the first record and at the last."""
    return [result.nfev, result.trace[0]["best_value"], result.best_value()]


def _some(names: Iterable[str]) -> str:
    listed = list(names)
    return ", ".join(listed[:3]) + f" and {len(listed) - 3} more" * (len(listed) > 3)
