"""Runs work on processes, threads or a Dask cluster, for `minimize` and for campaigns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from typing import Any, TypeVar

from joblib import cpu_count, effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor

from optuna_de.core.checks import check_integer

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@contextmanager
def open_executor(workers: Any, name: str = "workers") -> Iterator[Executor | None]:
    """The user's executor, a pool that lasts for the block, or `None` for this process."""
    if hasattr(workers, "get_executor"):  # a Dask client
        yield workers.get_executor(pure=False)
    elif hasattr(workers, "submit"):
        yield workers
    elif workers == 1:
        yield None
    else:
        if workers != -1:
            check_integer(name, workers, 1, ", -1 for all cores, or an executor")
        # Unlike the standard pool this one takes lambdas, and idle workers end if we are killed.
        pool = ProcessPoolExecutor(effective_n_jobs(workers), timeout=60)
        try:
            yield pool
        except BaseException:
            pool.shutdown(kill_workers=True)  # their work could take hours
            raise
        pool.shutdown()


def width(executor: Executor) -> int:
    """How many calls the executor runs at a time."""
    return int(getattr(executor, "_max_workers", None) or cpu_count())


def map_unordered(
    executor: Executor,
    function: Callable[[Item], Outcome],
    items: Sequence[Item],
    keep: Callable[[int, Outcome], None],
) -> None:
    """Hands `keep` each item's index and outcome as it ends. An error loses no finished one."""
    futures = {executor.submit(function, item): index for index, item in enumerate(items)}
    try:
        for future in as_completed(futures):
            outcome = future.result()
            keep(futures.pop(future), outcome)
    finally:
        for future, index in futures.items():
            if not future.cancel() and future.done() and future.exception() is None:
                keep(index, future.result())
