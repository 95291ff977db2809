"""Evaluates a generation, here or on workers, handing over scores as they come."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from optuna_de._support.executors import Executor, map_unordered
from optuna_de.core.arrays import Floats, Indices, Mask
from optuna_de.optimize.constraints import Constraint, Limits
from optuna_de.optimize.scores import Scores, checked_value, checked_values

Take: TypeAlias = Callable[[Indices, Scores], None]
"""Takes some rows of a generation, and their scores."""
# Costly evaluations are handed over this often, so that a checkpoint can hold part of a generation.
_HANDOVER_SECONDS = 1.0


class Objective:
    """The user's function and constraints, as `minimize` takes them; workers receive a copy.

    Attributes:
        keeps_feasible: Whether the function must not be called at infeasible points.
        narrow: The constraints with an equality or a narrow range, onto which points are moved.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        args: object,
        constraints: Constraint | Sequence[Constraint] | None,
        vectorized: bool,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun must be a function, not {fun!r:.80}: call minimize(fun, bounds).")
        self._fun, self._vectorized = fun, vectorized
        self.args = args if isinstance(args, tuple) else (args,)
        if not isinstance(constraints, Sequence):
            constraints = [] if constraints is None else [constraints]
        self.constraints = [Limits(constraint, vectorized) for constraint in constraints]
        self.keeps_feasible = any(limits.keeps_feasible for limits in self.constraints)
        self.narrow = [limits for limits in self.constraints if limits.is_narrow.any()]

    def evaluate(
        self, rows: Indices, points: Floats, executor: Executor | None, take: Take
    ) -> None:
        """Scores the `points` and passes them to `take`. An error loses no earlier score."""
        if executor is not None:
            count = min(len(rows), executor.width()) if self._vectorized else len(rows)
            parts, batches = np.array_split(rows, count), np.array_split(points, count)
            map_unordered(executor, self._scores, batches, lambda i, scores: take(parts[i], scores))
        elif self._vectorized:
            take(rows, self._scores(points))
        else:
            self._one_by_one(rows, points, take)

    def _scores(self, points: Floats) -> Scores:
        if not self.constraints:
            return Scores(self._values(points))
        scores, is_needed = self._constrained(points)
        if is_needed.any():
            scores.values[is_needed] = self._values(points[is_needed])
        return scores

    def _values(self, points: Floats) -> Floats:
        if self._vectorized:
            return checked_values(self._fun(points, *self.args), len(points))
        return np.array([checked_value(self._fun(point, *self.args)) for point in points])

    def _constrained(self, points: Floats) -> tuple[Scores, Mask]:
        """The scores, with values that are still infinite, and which points need a value."""
        values = np.full(len(points), np.inf)
        if not self.constraints:
            return Scores(values), np.ones(len(points), bool)
        each, rows = zip(*(limits.scores(points) for limits in self.constraints), strict=True)
        with np.errstate(over="ignore"):  # a sum too large for a float is infinite
            violations = sum(each, np.zeros(1))
        is_needed = (violations == 0) | (not self.keeps_feasible)
        return Scores(values, violations, np.hstack(rows)), is_needed

    def _one_by_one(self, rows: Indices, points: Floats, take: Take) -> None:
        scores, is_needed = self._constrained(points)
        waiting, spared = is_needed.nonzero()[0], (~is_needed).nonzero()[0]
        if len(spared):
            take(rows[spared], scores.take(spared))
        while len(waiting):
            values: list[float] = []
            deadline = time.monotonic() + _HANDOVER_SECONDS
            try:
                for point in points[waiting]:
                    values.append(checked_value(self._fun(point, *self.args)))
                    if time.monotonic() > deadline:
                        break
            finally:
                done, waiting = waiting[: len(values)], waiting[len(values) :]
                scores.values[done] = values
                take(rows[done], scores.take(done))
