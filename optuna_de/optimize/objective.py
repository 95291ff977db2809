"""Evaluates a generation, here or on workers, handing over scores as they come."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from joblib import cpu_count, effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor

from optuna_de.core.arrays import Floats, Indices
from optuna_de.core.checks import check_integer
from optuna_de.optimize.scores import Constraint, checked_value, checked_values, violations_of

Take: TypeAlias = Callable[[Indices, Floats, Floats | None], None]
# Costly evaluations are handed over this often, so that a checkpoint can hold part of a generation.
_HANDOVER_SECONDS = 1.0


@dataclass(frozen=True)
class Objective:
    """The user's function and constraints; workers receive a copy."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: Sequence[Constraint]
    vectorized: bool

    def __call__(self, points: Floats) -> tuple[Floats, Floats | None]:
        # Constraints go first, in case the function writes to its argument.
        violations = self.violations(points)
        if self.vectorized:
            return checked_values(self.function(points, *self.args), len(points)), violations
        return np.array([self.value(point) for point in points]), violations

    def value(self, point: Floats) -> float:
        return checked_value(self.function(point, *self.args))

    def violations(self, points: Floats) -> Floats | None:
        return (
            violations_of(self.constraints, points, self.vectorized) if self.constraints else None
        )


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


def evaluate(
    objective: Objective, executor: Executor | None, rows: Indices, points: Floats, take: Take
) -> None:
    """Scores the `points` and passes them to `take`; an error loses no score that came before."""
    if executor is not None:
        _on_workers(objective, executor, rows, points, take)
    elif objective.vectorized:
        take(rows, *objective(points))
    else:
        _one_by_one(objective, rows, points, take)


def _one_by_one(objective: Objective, rows: Indices, points: Floats, take: Take) -> None:
    violations = objective.violations(points)
    start = 0
    while start < len(rows):
        values: list[float] = []
        deadline = time.monotonic() + _HANDOVER_SECONDS
        try:
            for point in points[start:]:
                values.append(objective.value(point))
                if time.monotonic() > deadline:
                    break
        finally:
            done = slice(start, start + len(values))
            take(rows[done], np.array(values), None if violations is None else violations[done])
        start = done.stop


def _on_workers(
    objective: Objective, executor: Executor, rows: Indices, points: Floats, take: Take
) -> None:
    workers = getattr(executor, "_max_workers", None) or cpu_count()
    tasks = min(len(rows), workers) if objective.vectorized else len(rows)
    parts = np.array_split(np.arange(len(rows)), tasks)
    futures = {executor.submit(objective, points[part]): rows[part] for part in parts}
    try:
        for future in as_completed(futures):
            scores = future.result()
            take(futures.pop(future), *scores)
    finally:
        for future, part in futures.items():
            if not future.cancel() and future.done() and future.exception() is None:
                take(part, *future.result())
