"""Runs work on processes, threads or a Dask cluster, for `minimize` and for campaigns."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar

from joblib import cpu_count, effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor

from optuna_de.core.checks import check_integer

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
MapLike: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def _serve(parent: int) -> None:
    """Makes a worker leave Ctrl-C to its parent, and end if the parent is killed."""

    def outlive_nobody() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's id, and ends once idle
        threading.Thread(target=outlive_nobody, daemon=True).start()


class _Pool(ProcessPoolExecutor):  # type: ignore[misc]
    """Our own processes. Unlike the standard pool, loky's takes lambdas and can be killed."""

    def kill(self) -> None:
        # loky's thread crashes if it meets a cancelled or a queued call while it kills.
        with self._work_ids.mutex:
            self._work_ids.queue.clear()
        self.shutdown(kill_workers=True)


@dataclass
class _Mapper(Executor):
    apply: MapLike


def _dask_client(executor: object) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


@contextmanager
def open_executor(workers: Any, name: str = "workers") -> Iterator[Executor | None]:
    """The user's executor, a pool that lasts for the block, or `None` for this process."""
    if getattr(workers, "__name__", None) == "map":
        # A pool's `map` hides finished calls, and errors, behind slow ones; the pool does not.
        pool = getattr(workers, "__self__", None)
        workers = pool if hasattr(pool, "submit") else getattr(pool, "imap", workers)
    if hasattr(workers, "get_executor"):  # a Dask client
        yield workers.get_executor(pure=False)
    elif client := _dask_client(workers):  # a copy, so that shutting it down spares the user's
        yield client.get_executor(**workers._kwargs | {"pure": False})
    elif hasattr(workers, "submit"):
        yield workers
    elif callable(workers):
        yield _Mapper(workers)
    elif workers == 1:
        yield None
    else:
        if workers != -1:
            check_integer(name, workers, 1, ", -1 for all cores, an executor or a map function")
        count = effective_n_jobs(workers)
        pool = _Pool(count, timeout=60, initializer=_serve, initargs=(os.getpid(),))
        try:
            yield pool
        except BaseException:
            pool.kill()  # their work could take hours
            raise
        pool.shutdown()


def width(executor: Executor) -> int:
    """How many calls the executor runs at a time; this machine's cores if it does not say."""
    if client := _dask_client(executor):
        count = sum(client.nthreads().values())
    elif isinstance(executor, _Mapper):
        count = getattr(getattr(executor.apply, "__self__", None), "_processes", None)
    else:
        count = getattr(executor, "_max_workers", None)
    return int(count or cpu_count())


def map_unordered(
    executor: Executor,
    function: Callable[[Item], Outcome],
    items: Sequence[Item],
    keep: Callable[[int, Outcome], None],
) -> None:
    """Hands `keep` each item's index and outcome as it ends.

    An error loses no finished call and drops the others. The executor is then of no more use.
    """
    if isinstance(executor, _Mapper):
        for index, outcome in zip(range(len(items)), executor.apply(function, items), strict=True):
            keep(index, outcome)
        return
    futures: dict[Future[Outcome], int] = {}
    ended: SimpleQueue[Future[Outcome]] = SimpleQueue()  # `as_completed` misses cancelled ones
    try:
        for index, item in enumerate(items):
            futures[future := executor.submit(function, item)] = index
            future.add_done_callback(ended.put)
        while futures:
            outcome = (future := ended.get()).result()
            keep(futures.pop(future), outcome)
    except BaseException:
        _abandon(executor, futures)
        for future, index in futures.items():
            if future.done() and not future.cancelled() and future.exception() is None:
                keep(index, future.result())
        raise


def _abandon(executor: Executor, futures: Iterable[Future[Any]]) -> None:
    if isinstance(executor, _Pool):
        executor.kill()
    elif client := _dask_client(executor):
        if client.status == "running":
            executor.shutdown(wait=False)  # cancels all in one message
    else:
        for future in futures:
            future.cancel()
