"""One run of one optimizer on a problem, which ends early once it is solved."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from optuna_de.algorithms.base import Algorithm
from optuna_de.algorithms.contract import stored_settings
from optuna_de.campaigns.built_in import is_built_in_task
from optuna_de.campaigns.job import Best, Finished, Job, packed
from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record
from optuna_de.optimize.minimize import Minimizer
from optuna_de.optimize.objective import Objective
from optuna_de.optimize.scores import summed_violations
from optuna_de.problems.problem import Problem

_TRACE_POINTS = 25


class ProblemJob(Job):
    """Its method is a variant, or the user's solver."""

    rtol = 1e-9

    @staticmethod
    def task_identity(task: Problem, tolerance: float) -> Any:
        optimum: float | str | None = None
        if task.optimum is not None:  # some of ours are found by a search, and vary in last digits
            optimum = f"{task.optimum:.9g}" if is_built_in_task(task) else float(task.optimum)
        integers = None if task.integrality is None else list(map(bool, task.integrality))
        shape = [np.asarray(task.bounds, float), integers, optimum, float(tolerance)]
        return [task.name, shape, task.function, task.constraints]

    def method_identity(self) -> Any:
        method = self.method
        if not isinstance(method, Algorithm):
            return method
        return [type(method), method.resolved(self.task.dim).settings(), method.revision]

    def settings(self) -> dict[str, Any]:
        if not isinstance(self.method, Algorithm):
            return {"algorithm": self.label}
        resolved = stored_settings(self.method.resolved(self.task.dim))
        revision = {"revision": self.method.revision} if self.method.revision else {}
        return {"algorithm": self.method.name, "preset": "paper", **resolved, **revision}

    def facts(self) -> dict[str, Any]:
        by_value = {"direction": "minimize"} if self.task.optimum is None else {}
        return {"dim": self.task.dim, **by_value}

    def run(self) -> Finished:
        started, found = time.perf_counter(), _Improvements()
        if isinstance(self.method, Algorithm):
            history, best_point = _run_variant(self, found)
        else:
            history, best_point = _CountingFunction(self, found).run_solver()
        seconds = time.perf_counter() - started
        # Evenly spaced in evaluations, not generations, so that algorithms overlay.
        spent = [record["nfev"] for record in history]
        picks = np.searchsorted(spent, np.linspace(spent[0], spent[-1], _TRACE_POINTS))
        trace = [history[pick] for pick in np.unique(picks)]
        trace = [record | {"error": _error(self, record["best_value"])} for record in trace]
        improvements = found.table()
        if self.task.optimum is not None:
            improvements[:, 1] = [_error(self, value) for value in improvements[:, 1].tolist()]
        result = self.result(trace, seconds, trace[-1]["error"], packed(improvements))
        if not self.has_own_task or math.isnan(value := result.best_value()):
            return Finished(result, None)
        outcome = [value, *_constraints_at(self.task, best_point)]
        return Finished(result, {"x": best_point.tolist(), "outcome": outcome})

    def evaluate(self, best: Best) -> list[float]:
        """The value at a stored point, and the constraints if those were stored too."""
        has_constraints = len(best["outcome"]) > 1
        constraints = _constraints_at(self.task, np.array(best["x"])) if has_constraints else []
        return [self.task(best["x"]), *constraints]


def _constraints_at(problem: Problem, point: Floats) -> list[float]:
    if not callable(problem.constraints):
        return []
    values: list[float] = np.ravel(problem.constraints(np.array([point]))).astype(float).tolist()
    return values


def _error(job: Job, value: float) -> float:
    """NaN without an optimum: only a `Campaign` knows the best of all runs."""
    optimum: float | None = job.task.optimum
    if optimum is None:
        return math.nan
    if math.isnan(value):
        return math.inf
    return 0.0 if value <= optimum + job.tolerance else value - optimum


class _Improvements:
    """Counts a run's evaluations, and notes each that lowered its best feasible value."""

    def __init__(self) -> None:
        self.count, self.best = 0, math.nan
        self._found: list[Floats] = [np.empty((0, 2))]

    def see(self, values: Floats) -> None:
        """Takes the next evaluations in order, with NaN for those that do not count."""
        if len(values) and not np.fmin.reduce(values) >= self.best:
            running = np.fmin.accumulate(np.append(self.best, values))
            rows = (~np.isnan(running[1:]) & (running[1:] != running[:-1])).nonzero()[0]
            self._found.append(np.column_stack([self.count + rows + 1, values[rows]]))
            self.best = float(running[-1])
        self.count += len(values)

    def table(self) -> Floats:
        """A row for each: the evaluation's number, counted from 1, and its value."""
        return np.concatenate(self._found)


def _run_variant(job: Job, found: _Improvements) -> tuple[list[Record], Floats]:
    """The run's records and its best point."""
    problem = job.task
    has_target = job.tolerance and problem.optimum is not None
    minimizer = Minimizer(
        Objective(problem, (), problem.constraints, vectorized=True),
        None,
        problem.bounds,
        job.method,
        max_evals=job.budget,
        seed=job.seed,
        integrality=problem.integrality,
        target=problem.optimum + job.tolerance if has_target else None,
    )

    def observe(values: Floats, violations: Floats | None) -> None:
        found.see(values if violations is None else np.where(violations, np.nan, values))

    minimizer.run(observe=observe)
    result = minimizer.result
    return list(result.history), result.x


class _RunOver(BaseException):
    """Ends a solver that goes on evaluating. It is no Exception, so that solvers let it pass."""


class _CountingFunction:
    """Counts a solver's evaluations and keeps its best, so that it cannot overstate either."""

    def __init__(self, job: Job, found: _Improvements) -> None:
        self._job, self._found = job, found
        self._history: list[Record] = []
        self._best_point = np.empty(0)
        self._is_over = False
        low, high = np.asarray(job.task.bounds, float).T
        slack = 1e-9 * (high - low)  # a solver that rescales may miss a bound by rounding
        self._low, self._high = low - slack, high + slack

    def run_solver(self) -> tuple[list[Record], Floats]:
        """The run's records and its best point."""
        job = self._job
        try:
            job.method(replace(job.task, function=self, vectorized=True), job.budget, job.seed)
        except (_RunOver, Exception):  # compiled solvers turn our signal into an error of their own
            if not self._is_over:
                raise
        if not self._history:
            raise ValueError(
                f"{job.label} evaluated nothing: it must call the problem it is given."
            )
        return [*self._history, self._record()], self._best_point

    def _record(self) -> Record:
        return {"nfev": self._found.count, "best_value": self._found.best}

    def __call__(self, points: Floats) -> Floats:
        job, problem, spent = self._job, self._job.task, self._found.count
        if spent >= job.budget or (job.tolerance and _error(job, self._found.best) == 0):
            self._is_over = True
            raise _RunOver
        if problem.integrality is not None:
            points = np.where(problem.integrality, np.round(points), points)
        values: Floats = problem(points.copy())  # the function may write to its argument
        is_feasible = ((self._low <= points) & (points <= self._high)).all(axis=1)
        if problem.constraints:
            is_feasible &= summed_violations(problem.constraints(points), len(points)) == 0
        counted = np.where(is_feasible, values, np.nan)[: job.budget - spent]
        self._found.see(counted)
        if (is_best := counted == self._found.best).any():
            self._best_point = points[is_best.argmax()].copy()
        if spent >= len(self._history) * job.budget / 1000:
            self._history.append(self._record())
        return values
