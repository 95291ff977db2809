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
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from multiprocessing.pool import Pool
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar
from weakref import WeakSet

from optuna_de._support.missing import naming_missing_packages
from optuna_de._support.platforms import next_item
from optuna_de.core.checks import check_integer

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
MapLike: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]


def _init_worker(parent: int) -> None:
    """Makes a worker leave Ctrl-C to its parent, and end if the parent is killed."""

    def exit_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's id, and ends once idle
        threading.Thread(target=exit_with_parent, daemon=True).start()


_own_pools: WeakSet[Executor] = WeakSet()


def _start_pool(workers: int, name: str) -> Any:
    """Our own processes. Unlike the standard pool, loky's takes lambdas and can be killed."""
    with naming_missing_packages(f"{name}={workers}"):
        from joblib import effective_n_jobs
        from joblib.externals.loky import ProcessPoolExecutor

    count = effective_n_jobs(workers)
    pool = ProcessPoolExecutor(count, timeout=60, initializer=_init_worker, initargs=(os.getpid(),))
    _own_pools.add(pool)
    return pool


def _kill(pool: Any) -> None:
    # loky's thread crashes if it meets a cancelled or a queued call while it kills.
    with pool._work_ids.mutex:
        pool._work_ids.queue.clear()
    pool.shutdown(kill_workers=True)


@dataclass
class _MapExecutor(Executor):
    apply: MapLike
    _max_workers: int | None = None


def _pool_map(
    pool: Any, function: Callable[[Item], Outcome], items: Sequence[Item]
) -> Iterator[Outcome]:
    """A `multiprocessing` pool cannot drop queued calls, so it gets only those it can start."""
    ended: SimpleQueue[Any] = SimpleQueue()
    waiting = iter(items)
    starts = pool._processes
    for _ in items:
        for item in islice(waiting, starts):
            pool.apply_async(function, (item,), callback=ended.put, error_callback=ended.put)
        if isinstance(outcome := next_item(ended), BaseException):
            raise outcome
        starts = 1
        yield outcome


def _numbered(
    function: Callable[[Item], Outcome], caller_pid: int, call: tuple[int, Item]
) -> tuple[int, Outcome]:
    """The outcome with its item's index, since a user's map may lose the order."""
    try:
        return call[0], function(call[1])
    except (Exception, SystemExit) as error:
        if os.getpid() == caller_pid or _is_picklable(error):
            raise
        raise RuntimeError(f"A worker raised {type(error).__name__}: {error}") from error


def _is_picklable(error: BaseException) -> bool:
    """An error that is not breaks a pool, or hangs it."""
    pickler = import_module("cloudpickle" if find_spec("cloudpickle") else "pickle")
    try:
        return isinstance(pickler.loads(pickler.dumps(error)), Exception)
    except Exception:
        return False


def _dask_client(executor: object) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


@contextmanager
def open_executor(workers: Any, name: str = "workers") -> Iterator[Executor | None]:
    """The user's executor, a pool that lasts for the block, or `None` for this process."""
    if getattr(workers, "__name__", None) in ("map", "imap", "imap_unordered"):
        # A pool's `map` hides finished calls, and errors, behind slow ones; the pool does not.
        pool = getattr(workers, "__self__", None)
        workers = pool if hasattr(pool, "submit") or isinstance(pool, Pool) else workers
    if hasattr(workers, "get_executor"):  # a Dask client
        yield workers.get_executor(pure=False)
    elif client := _dask_client(workers):  # a copy, so that shutting it down spares the user's
        yield client.get_executor(**workers._kwargs | {"pure": False})
    elif hasattr(workers, "submit"):
        yield workers
    elif isinstance(workers, Pool):
        yield _MapExecutor(partial(_pool_map, workers), vars(workers)["_processes"])
    elif callable(workers):
        yield _MapExecutor(workers)
    elif workers == 1:
        yield None
    else:
        if workers != -1:
            check_integer(name, workers, 1, ", -1 for all cores, an executor or a map function")
        pool = _start_pool(workers, name)
        try:
            yield pool
        except BaseException:
            _kill(pool)  # their work could take hours
            raise
        pool.shutdown()


def width(executor: Executor) -> int:
    """How many calls the executor runs at a time; this machine's cores if it does not say."""
    if client := _dask_client(executor):
        count = sum(client.nthreads().values())
    else:
        count = getattr(executor, "_max_workers", None)
    # joblib's count heeds a container's limits.
    return int(count or import_module("joblib" if find_spec("joblib") else "os").cpu_count() or 1)


def map_unordered(
    executor: Executor,
    function: Callable[[Item], Outcome],
    items: Sequence[Item],
    keep: Callable[[int, Outcome], None],
) -> None:
    """Hands `keep` each item's index and outcome as it ends.

    An error loses no finished call and drops the others. The executor is then of no more use.
    """
    task, calls = partial(_numbered, function, os.getpid()), list(enumerate(items))
    if isinstance(executor, _MapExecutor):
        missing = set(range(len(calls)))
        for index, outcome in executor.apply(task, calls):
            missing.remove(index)
            keep(index, outcome)
        if missing:
            raise ValueError(
                f"The map function must return a result for each of {len(calls)} items."
            )
        return
    futures: set[Future[tuple[int, Outcome]]] = set()
    ended: SimpleQueue[Future[Any]] = SimpleQueue()  # `as_completed` misses cancelled ones
    try:
        for call in calls:
            futures.add(future := executor.submit(task, call))
            future.add_done_callback(ended.put)
        while futures:
            futures.remove(future := next_item(ended))
            keep(*future.result())
    except BaseException:
        _abandon(executor, futures)
        for future in futures:
            if future.done() and not future.cancelled() and future.exception() is None:
                keep(*future.result())
        raise


def _abandon(executor: Executor, futures: Iterable[Future[Any]]) -> None:
    if any(executor is pool for pool in _own_pools):
        _kill(executor)
    elif client := _dask_client(executor):
        if client.status == "running":
            executor.shutdown(wait=False)  # cancels all in one message
    else:
        for future in futures:
            future.cancel()
