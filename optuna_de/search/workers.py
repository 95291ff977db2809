"""Runs calls on joblib's backend, and hands each outcome back as it arrives.

`Parallel` draws its calls ahead of time, whereas a race chooses each fit by the last one's score.
So this speaks to the backend that `Parallel` sets up, by the interface that all backends share.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from queue import SimpleQueue
from typing import Any, TypeAlias

from joblib import Parallel
from joblib.parallel import BatchedCalls, eval_expr

from optuna_de._support.platforms import next_item
from optuna_de.search.interrupts import interruptible
from optuna_de.search.sklearn_versions import with_settings

Call: TypeAlias = tuple[Callable[..., Any], tuple[Any, ...], dict[str, Any]]


class Workers:
    """At most `count` calls run at once, and none waits in a queue."""

    def __init__(self, backend: Any, count: int) -> None:
        self._backend, self.count = backend, count
        self.running: dict[Hashable, Any] = {}
        self._arrived: SimpleQueue[tuple[Hashable, Any]] = SimpleQueue()

    def has_room(self) -> bool:
        return len(self.running) < self.count

    def start(self, key: Hashable, call: Call) -> None:
        if self._backend is None:
            self.running[key] = call
            return
        batch = [(with_settings(call[0]), *call[1:])]
        calls = BatchedCalls(batch, self._backend.get_nested_backend())
        job = self._backend.submit(calls, callback=lambda out=None: self._arrived.put((key, out)))
        self.running[key] = job
        if isinstance(job, Future):  # Dask makes no call back when a worker dies
            job.add_done_callback(lambda _: self._note_failure(key, job))

    def _note_failure(self, key: Hashable, job: Future[Any]) -> None:
        if not job.cancelled() and job.exception():
            self._arrived.put((key, job))

    def next_outcome(self) -> tuple[Any, Any]:
        """The key of a call that has ended, and its result or its exception."""
        backend, key = self._backend, next(iter(self.running))
        try:
            if backend is None:
                function, args, kwargs = self.running[key]
                with interruptible():
                    outcome = function(*args, **kwargs)
            elif backend.supports_retrieve_callback:
                with backend.retrieval_context():
                    key, out = next_item(self._arrived)
                    while key not in self.running:  # a failure can arrive twice
                        key, out = next_item(self._arrived)
                is_future = isinstance(out, Future)
                (outcome,) = out.result() if is_future else backend.retrieve_result_callback(out)
            else:
                (outcome,) = backend.retrieve_result(self.running[key])
        except Exception as error:
            outcome = error
        del self.running[key]
        return key, outcome


@contextmanager
def open_workers(n_jobs: int | None, pre_dispatch: int | str) -> Iterator[Workers]:
    """The workers that `Parallel(n_jobs)` would use here. An exception ends their calls."""
    with Parallel(n_jobs) as parallel:
        backend = parallel._backend
        count = backend.effective_n_jobs(parallel.n_jobs)
        if count == 0:
            raise RuntimeError(f"{type(backend).__name__} has no active worker.")
        if count == 1 and not backend.supports_retrieve_callback:
            yield Workers(None, 1)
            return
        if pre_dispatch != "all":
            allowed = eval_expr(str(pre_dispatch).replace("n_jobs", str(count)))
            count = min(count, max(int(allowed), 1))
        workers = Workers(backend, count)
        backend.start_call()
        try:
            yield workers
            while workers.running:
                workers.next_outcome()
        except BaseException:
            backend.abort_everything(ensure_ready=False)
            raise
        finally:
            backend.stop_call()
