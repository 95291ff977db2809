"""Decides which stored runs count, and does the others.

Runs of built-in code are reused unless `reuse` is False, and those of the user's code only if it is
True. Nothing can show that such code is unchanged, so that is the user's word. Two signs overrule
it: the guard finds an edit, or a run that is done again comes out differently.
"""

from __future__ import annotations

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
from joblib.hashing import Hasher
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from optuna_de._support.executors import Executor, map_unordered
from optuna_de._support.guard import Finding, check_stored
from optuna_de._support.wording import announce, counted
from optuna_de.campaigns.job import Best, Finished, Job, RunResult, loss_of
from optuna_de.campaigns.runs.store import Store, StoredRun, run_name
from optuna_de.core.records import autolog_hook

Key = TypeVar("Key")
Outcome = TypeVar("Outcome")

# An optimum is often rounded, so only a value this far below it gets a warning.
_SLACK, _RELATIVE_SLACK = 1e-6, 1e-4


def identity_of(names: object) -> str:
    """The key of a campaign's MLflow run and report, from the names of its runs."""
    return str(Hasher().hash(names))


class Runner:
    """Does the runs of one call of `bench` or `meta_tune`.

    Args:
        is_open_ended: Whether later jobs depend on the results of earlier ones, as in a search.
    """

    def __init__(
        self, store: Store, executor: Executor | None, reuse: bool | None, is_open_ended: bool
    ) -> None:
        if not isinstance(reuse, bool | None):
            raise TypeError(f"reuse must be True, False or None, not {reuse!r}.")
        self._store, self._executor = store, executor
        self._reuse, self._is_open_ended = reuse, is_open_ended
        self._new_batch = max(time.time_ns(), store.newest_batch() + 1)
        self._resumed_batch = 0
        # By the jobs' ids: all that were looked up, and those whose stored run is yet to go.
        self._reused: dict[tuple[str, int], StoredRun | None] = {}
        self._replaced: dict[tuple[str, int], tuple[Job, StoredRun]] = {}
        self._checks: dict[Hashable, tuple[Finding, Best | None]] = {None: ("same", None)}
        self._titles: dict[Finding, dict[str, None]] = defaultdict(dict)
        self._warned: set[str] = set()

    def look_up(self, jobs: Iterable[Job]) -> None:
        """Decides for each job whether a stored run counts."""
        by_key: dict[str, list[Job]] = defaultdict(list)
        for job in jobs:
            if job.id not in self._reused:
                self._reused[job.id] = None
                by_key[job.key].append(job)
        groups: dict[Hashable, list[tuple[Job, StoredRun]]] = defaultdict(list)
        for alike in by_key.values():
            for job, run in zip(alike, self._store.find(alike), strict=True):
                if run and (self._reuse or (self._reuse is None and not job.has_own_code)):
                    groups[_group(job, run)].append((job, run))
                elif run:
                    self._replaced[job.id] = job, run
        # The guard runs on the workers, since only they may have the data.
        checks = {g: partial(_check, *_sample(groups[g])) for g in groups if g not in self._checks}
        self._call_all(checks, self._checks.__setitem__)
        for group, runs in groups.items():
            finding, best = self._checks[group]
            for job, run in runs:
                self._titles[finding][job.title] = None
                if finding == "changed":
                    self._replaced[job.id] = job, run
                else:
                    self._take(job, run, best)

    def _take(self, job: Job, run: StoredRun, best: Best | None) -> None:
        if run.batch is None:  # it is now known to be the job's, and gets its key
            run = run._replace(batch=self._new_batch, best=best)
            with suppress(OSError):  # it is then confirmed again next time
                self._store.add(job, run)
        self._reused[job.id] = run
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
        run = self._reused[job.id]
        return run.name if run else run_name(job, self._batch(job))

    def announce(self, has_more: bool = False) -> None:
        """Says in one line what is reused, and what could be, of the jobs looked up so far."""
        sentences = []
        if reused := sum(map(bool, self._reused.values())):
            total = counted(len(self._reused), "run")
            sentences.append(f"Reused {reused:,} of {total} from {self._store.directory}.")
        if noisy := self._titles["noisy"]:
            sentences.append(f"Noise in {_some(noisy)} would hide an edit.")
        redone = counted(len(self._replaced), "stored run")
        if changed := self._titles["changed"]:
            sentences.append(f"Doing {redone} again, as {_some(changed)} now gave another result.")
        elif self._reuse is None and self._replaced:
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
        results: dict[tuple[str, int], RunResult] = {}
        by_id: dict[tuple[str, int], list[Job]] = defaultdict(list)  # two labels may share a run
        for job in jobs:
            by_id[job.id].append(job)

        def labelled(job: Job) -> RunResult:
            return replace(results[job.id], algorithm=job.label, problem=job.title)

        def report(job_id: tuple[str, int], result: RunResult) -> None:
            results[job_id] = result
            for job in by_id[job_id]:
                self._warn_below_optimum(job, result)
                if on_result:
                    on_result(job, labelled(job))

        for job_id in by_id:
            if run := self._reused[job_id]:
                report(job_id, run.result)
        missing = {i: partial(_run, by_id[i][0]) for i in by_id if i not in results}
        # Runs differ widely in length, so the time left is judged from all of them.
        counts = {"total": len(by_id), "initial": len(results)}
        with tqdm(**counts, unit="run", smoothing=0, disable=not progress_bar) as bar:

            def keep(job_id: tuple[str, int], finished: Finished) -> None:
                self._keep(by_id[job_id][0], finished)
                report(job_id, finished.result)
                bar.update()

            self._call_all(missing, keep)
        return list(map(labelled, jobs))

    def _keep(self, job: Job, finished: Finished) -> None:
        """Once a run differs from its stored one, all that this call replaces are set aside.

        Otherwise a kill would leave old and new runs side by side, to be reused together. Until
        then the stored ones stay valid, so a user who forgot `reuse=True` loses nothing.
        """
        _, old = self._replaced.get(job.id, (job, None))
        if old and not np.array_equal(_path(old.result), _path(finished.result), equal_nan=True):
            jobs, runs = zip(*self._replaced.values(), strict=True)
            # An open-ended call has not yet met all that it will replace.
            batches = {run.batch for run in runs if run.batch and self._is_open_ended}
            reused = {run.name for run in self._reused.values() if run}
            self._store.outdate(jobs, batches, but=reused)
            self._replaced = {}
        self._store.add(job, StoredRun(self.name_of(job), self._batch(job), *finished))

    def _call_all(
        self, calls: Mapping[Key, Callable[[], Outcome]], keep: Callable[[Key, Outcome], None]
    ) -> None:
        """Hands `keep` each call's key and outcome as it ends."""
        if self._executor is None:
            for key, call in calls.items():
                keep(key, call())
        elif keys := list(calls):
            work = list(calls.values())
            map_unordered(self._executor, _on_worker, work, lambda i, out: keep(keys[i], out))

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
        return job.run()


def _group(job: Job, run: StoredRun) -> Hashable:
    """Equal for the stored runs that one check vouches for, and `None` if they need none."""
    if run.batch is None:
        return job.key
    return (job.task_key, run.batch) if job.has_own_task else None


def _sample(runs: list[tuple[Job, StoredRun]]) -> tuple[Job, StoredRun]:
    """The best of those that have their best point, since it is cheap to check."""
    return min(runs, key=lambda pair: (pair[1].best is None, loss_of(pair[1].result)))


def _check(job: Job, run: StoredRun) -> tuple[Finding, Best | None]:
    """Evaluates a run's best point again. A run without one is done again as a whole."""
    values = np.abs([record["best_value"] for record in run.result.trace])
    scale = min(values[np.isfinite(values)].max(initial=0.0), 1.0)
    check = partial(check_stored, rtol=job.rtol, scale=scale)
    if best := run.best:
        with autolog_hook.paused():
            return check(best["outcome"], partial(job.evaluate, best)), best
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
