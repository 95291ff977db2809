"""Runs work on processes, threads or a Dask cluster, for `minimize` and for campaigns.

`open_executor` turns whatever the user gave into one `Executor`, and `map_unordered` runs on that.
"""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from multiprocessing.pool import Pool
from queue import SimpleQueue
from typing import Any, TypeAlias, TypeVar

from optuna_de._support.missing import naming_missing_packages
from optuna_de._support.platforms import next_item
from optuna_de.core.checks import check_integer

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_Task: TypeAlias = Callable[[Any], Any]
_Keep: TypeAlias = Callable[[Any], None]
_Map: TypeAlias = Callable[[_Task, Sequence[Any]], Iterable[Any]]
Workers: TypeAlias = int | futures.Executor | Pool | _Map
"""A Dask client will do too."""


@dataclass(frozen=True)
class Executor:
    """Workers of any kind.

    Attributes:
        run: Calls a task on each item, and hands over each outcome as it comes.
        width: Says how many calls run at a time.
    """

    run: Callable[[_Task, Sequence[Any], _Keep], None]
    width: Callable[[], int]


@contextmanager
def open_executor(workers: Any, name: str = "workers") -> Iterator[Executor | None]:
    """The user's workers, processes that last for the block, or `None` for this process."""
    if getattr(workers, "__name__", None) in ("map", "imap", "imap_unordered"):
        # A pool's `map` hides finished calls, and errors, behind slow ones; the pool does not.
        pool = getattr(workers, "__self__", None)
        workers = pool if hasattr(pool, "submit") or isinstance(pool, Pool) else workers
    if hasattr(workers, "get_executor"):
        yield _on_dask(workers, {})
    elif hasattr(getattr(workers, "_client", None), "nthreads"):  # a Dask client's executor
        yield _on_dask(workers._client, workers._kwargs)
    elif hasattr(workers, "submit"):
        count = getattr(workers, "_max_workers", None)
        yield Executor(partial(_run_futures, workers, _cancel), lambda: count or _cores())
    elif isinstance(workers, Pool):
        count = vars(workers)["_processes"]
        yield Executor(partial(_run_on_pool, workers, count), lambda: count)
    elif callable(workers):
        yield Executor(partial(_run_by_map, workers), _cores)
    elif workers == 1:
        yield None
    else:
        if workers != -1:
            check_integer(name, workers, 1, ", -1 for all cores, an executor or a map function")
        with _own_processes(workers, name) as executor:
            yield executor


def map_unordered(
    executor: Executor,
    function: Callable[[Item], Outcome],
    items: Sequence[Item],
    keep: Callable[[int, Outcome], None],
) -> None:
    """Hands `keep` each item's index and outcome as it ends.

    An error loses no finished call and drops the others. The executor is then of no more use.
    """
    task = partial(_numbered, function, os.getpid())
    executor.run(task, list(enumerate(items)), lambda numbered: keep(*numbered))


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


def _cores() -> int:
    """joblib's count heeds a container's limits."""
    return int(import_module("joblib" if find_spec("joblib") else "os").cpu_count() or 1)


def _run_by_map(apply: _Map, task: _Task, items: Sequence[Any], keep: _Keep) -> None:
    missing = set(range(len(items)))
    for index, outcome in apply(task, items):
        missing.remove(index)
        keep((index, outcome))
    if missing:
        raise ValueError(f"The map function must return a result for each of {len(items)} items.")


def _run_on_pool(pool: Pool, width: int, task: _Task, items: Sequence[Any], keep: _Keep) -> None:
    """A `multiprocessing` pool cannot drop queued calls, so it gets only those it can start."""
    ended: SimpleQueue[Any] = SimpleQueue()
    waiting, starts = iter(items), width
    for _ in items:
        for item in islice(waiting, starts):
            pool.apply_async(task, (item,), callback=ended.put, error_callback=ended.put)
        if isinstance(outcome := next_item(ended), BaseException):
            raise outcome
        starts = 1
        keep(outcome)


def _run_futures(
    executor: futures.Executor,
    abandon: Callable[[set[futures.Future[Any]]], None],
    task: _Task,
    items: Sequence[Any],
    keep: _Keep,
) -> None:
    waiting: set[futures.Future[Any]] = set()
    ended: SimpleQueue[futures.Future[Any]] = SimpleQueue()  # `as_completed` misses cancelled ones
    try:
        for item in items:
            waiting.add(future := executor.submit(task, item))
            future.add_done_callback(ended.put)
        while waiting:
            waiting.remove(future := next_item(ended))
            keep(future.result())
    except BaseException:
        abandon(waiting)
        for future in waiting:
            if future.done() and not future.cancelled() and future.exception() is None:
                keep(future.result())
        raise


def _cancel(waiting: set[futures.Future[Any]]) -> None:
    for future in waiting:
        future.cancel()


def _on_dask(client: Any, options: dict[str, Any]) -> Executor:
    """Through an executor of our own, so that shutting it down spares the user's."""
    executor = client.get_executor(**options | {"pure": False})

    def cancel_all(_: object) -> None:
        if client.status == "running":
            executor.shutdown(wait=False)  # in one message

    return Executor(
        partial(_run_futures, executor, cancel_all),
        lambda: sum(client.nthreads().values()) or _cores(),
    )


@contextmanager
def _own_processes(workers: int, name: str) -> Iterator[Executor]:
    """Unlike the standard pool, loky's takes lambdas, and can be killed amid hours of work."""
    with naming_missing_packages(f"{name}={workers}"):
        from joblib import effective_n_jobs
        from joblib.externals.loky import ProcessPoolExecutor

    count = effective_n_jobs(workers)
    pool = ProcessPoolExecutor(count, timeout=60, initializer=_init_worker, initargs=(os.getpid(),))

    def kill(_: object = None) -> None:
        # loky's thread crashes if it meets a cancelled or a queued call while it kills.
        with pool._work_ids.mutex:
            pool._work_ids.queue.clear()
        pool.shutdown(kill_workers=True)

    try:
        yield Executor(partial(_run_futures, pool, kill), lambda: count)
    except BaseException:
        kill()
        raise
    pool.shutdown()


def _init_worker(parent: int) -> None:
    """Makes a worker leave Ctrl-C to its parent, and end if the parent is killed."""

    def exit_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # elsewhere an orphan keeps its parent's id, and ends once idle
        threading.Thread(target=exit_with_parent, daemon=True).start()
