"""Evaluates a generation, here or on workers, handing over scores as they come."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from optuna_de._support.executors import Executor, map_unordered
from optuna_de.core.arrays import Floats, Indices
from optuna_de.optimize.constraints import Limits
from optuna_de.optimize.scores import checked_value, checked_values

Scores: TypeAlias = tuple[Floats, Floats | None, Floats | None]
"""The values of some points, and with constraints their violations and inequalities."""
Take: TypeAlias = Callable[[Indices, Floats, Floats | None, Floats | None], None]
"""Takes some rows of a generation, and their scores."""
# Costly evaluations are handed over this often, so that a checkpoint can hold part of a generation.
_HANDOVER_SECONDS = 1.0


@dataclass(frozen=True)
class Objective:
    """The user's function and constraints; workers receive a copy."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: Sequence[Limits]
    vectorized: bool

    def __call__(self, points: Floats) -> Scores:
        # Constraints go first, in case the function writes to its argument.
        violations, inequalities = self.constrained(points)
        if violations is None or not self.keeps_feasible:
            return self.values(points), violations, inequalities
        values, is_feasible = np.full(len(points), np.inf), violations == 0
        if is_feasible.any():
            values[is_feasible] = self.values(points[is_feasible])
        return values, violations, inequalities

    @property
    def keeps_feasible(self) -> bool:
        """Whether the function must not be called at infeasible points."""
        return any(limits.keeps_feasible for limits in self.constraints)

    def values(self, points: Floats) -> Floats:
        if self.vectorized:
            return checked_values(self.function(points, *self.args), len(points))
        return np.array([self.value(point) for point in points])

    def value(self, point: Floats) -> float:
        return checked_value(self.function(point, *self.args))

    def constrained(self, points: Floats) -> tuple[Floats, Floats] | tuple[None, None]:
        """`Limits.scores` of all the constraints together."""
        if not self.constraints:
            return None, None
        violations, rows = zip(*(limits.scores(points) for limits in self.constraints), strict=True)
        with np.errstate(over="ignore"):  # a sum too large for a float is infinite
            return sum(violations, np.zeros(1)), np.hstack(rows)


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


def evaluate_at_once(objective: Objective, executor: Executor | None, points: Floats) -> Scores:
    """In one call, which is made where the others are."""
    if executor is None:
        return objective(points)
    outcomes: dict[int, Scores] = {}
    map_unordered(executor, objective, [points], outcomes.__setitem__)
    return outcomes[0]


def _one_by_one(objective: Objective, rows: Indices, points: Floats, take: Take) -> None:
    violations, inequalities = objective.constrained(points)

    def hand_over(done: Indices, values: Floats) -> None:
        if violations is None or inequalities is None:
            take(rows[done], values, None, None)
        else:
            take(rows[done], values, violations[done], inequalities[done])

    waiting = np.arange(len(rows))
    if violations is not None and objective.keeps_feasible and violations.any():
        spared, waiting = violations.nonzero()[0], waiting[violations == 0]
        hand_over(spared, np.full(len(spared), np.inf))
    while len(waiting):
        values: list[float] = []
        deadline = time.monotonic() + _HANDOVER_SECONDS
        try:
            for point in points[waiting]:
                values.append(objective.value(point))
                if time.monotonic() > deadline:
                    break
        finally:
            hand_over(waiting[: len(values)], np.array(values))
        waiting = waiting[len(values) :]


def _on_workers(
    objective: Objective, executor: Executor, rows: Indices, points: Floats, take: Take
) -> None:
    count = min(len(rows), executor.width()) if objective.vectorized else len(rows)
    parts = np.array_split(np.arange(len(rows)), count)
    batches = [points[part] for part in parts]
    map_unordered(executor, objective, batches, lambda i, scores: take(rows[parts[i]], *scores))
