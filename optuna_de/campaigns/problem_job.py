"""One run of one optimizer on one problem."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from optuna_de._support.recheck import Probe
from optuna_de.algorithms import contract
from optuna_de.algorithms.base import Algorithm
from optuna_de.campaigns.job import Evidence, Job, RunResult, is_built_in
from optuna_de.campaigns.methods import as_optimizer
from optuna_de.campaigns.recorded_points import Recorder
from optuna_de.campaigns.running_times import Improvements, packed
from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record, autolog_hook
from optuna_de.legacy.digests import digest_0_3 as digest
from optuna_de.optimize.constraints import checked_constraints
from optuna_de.optimize.minimize import spend_budget
from optuna_de.optimize.objective import Objective
from optuna_de.optimize.optimizer import Optimizer
from optuna_de.optimize.scores import summed_violations
from optuna_de.problems.problem import Problem

Solver: TypeAlias = Callable[[Problem, int, int], object]
"""An optimizer of the user's, called as `solver(problem, max_evals, seed)`."""

TRACE_POINTS = 25
# An optimum is often rounded, so only a value this far below it gets a warning.
_SLACK, _RELATIVE_SLACK = 1e-6, 1e-4


@dataclass(frozen=True)
class ProblemJob(Job):
    """It stops early once its error is within `tolerance`."""

    algorithm: Algorithm[Any] | Solver
    problem: Problem

    rtol = 1e-9
    method = staticmethod(as_optimizer)

    @staticmethod
    def default_budget(task: Problem) -> int:
        return 10_000 * task.dim

    @staticmethod
    def task_key(task: Problem, tolerance: float) -> str:
        optimum: float | str | None = None
        if task.optimum is not None:  # some of ours are found by a search, and vary in last digits
            optimum = f"{task.optimum:.9g}" if is_built_in(task.function) else float(task.optimum)
        integers = None if task.integrality is None else list(map(bool, task.integrality))
        shape = [np.asarray(task.bounds, float), integers, optimum, float(tolerance)]
        return digest([task.name, shape, task.function, task.constraints])

    def method_key(self) -> str:
        method = self.algorithm
        if not isinstance(method, Algorithm):
            return digest(method)
        return digest([type(method), method.resolved(self.problem.dim).settings(), method.revision])

    @property
    def target(self) -> float | None:
        """The value at which the run ends."""
        optimum = self.problem.optimum
        return optimum + self.tolerance if self.tolerance and optimum is not None else None

    def warning_about(self, result: RunResult) -> str | None:
        optimum, value = self.problem.optimum, result.best_value()
        if optimum is None or not (
            optimum - value > max(self.tolerance, _SLACK) + _RELATIVE_SLACK * abs(optimum)
        ):
            return None
        return (
            f"{self.title} gave {value:.6g}, which is below its optimum of {optimum:.6g}, so such "
            "runs count as solved and their results mean nothing. Give its Problem the true "
            "optimum, or optimum=None to compare values."
        )

    @property
    def has_own_task(self) -> bool:
        functions = [self.problem.function, self.problem.constraints or self.problem.function]
        return type(self.problem) is not Problem or not all(map(is_built_in, functions))

    @property
    def has_own_method(self) -> bool:
        return not (isinstance(self.algorithm, Algorithm) and contract.is_built_in(self.algorithm))

    def settings(self) -> dict[str, Any]:
        if not isinstance(self.algorithm, Algorithm):
            return {"algorithm": self.label}
        settings = contract.stored_settings(self.algorithm.resolved(self.problem.dim))
        if self.algorithm.revision:
            settings["revision"] = self.algorithm.revision
        return {"algorithm": self.algorithm.name, "preset": "paper", **settings}

    def facts(self) -> dict[str, Any]:
        by_value = {"direction": "minimize"} if self.problem.optimum is None else {}
        return {"dim": self.problem.dim, **by_value}

    def run(self, leaves_evidence: bool) -> tuple[RunResult, Evidence]:
        started = time.perf_counter()
        recorders = self._recorders({}) if leaves_evidence else {}
        history = self._history(recorders, found := Improvements())
        # Evenly spaced in evaluations, not generations, so that algorithms overlay.
        spent = [record["nfev"] for record in history]
        picks = np.searchsorted(spent, np.linspace(spent[0], spent[-1], TRACE_POINTS))
        trace = [history[pick] for pick in np.unique(picks)]
        trace = [record | {"error": self.error(record["best_value"])} for record in trace]
        seconds, last = time.perf_counter() - started, trace[-1]
        outcome = self.seed, last["error"], int(last["nfev"]), seconds, trace
        table = found.table()
        if self.problem.optimum is not None:
            table[:, 1] = [self.error(value) for value in table[:, 1].tolist()]
        result = RunResult(self.label, self.problem.name, *outcome, **self.facts())
        result = replace(result, packed_improvements=packed(table))
        if not recorders:
            return result, {}
        evidence: Evidence = {"points": {name: each.points() for name, each in recorders.items()}}
        if self.has_own_method:
            evidence["recording"] = {name: each.recording() for name, each in recorders.items()}
        return result, evidence

    def error(self, value: float) -> float:
        """NaN without an optimum: only a `Campaign` knows the best of all runs."""
        if (optimum := self.problem.optimum) is None:
            return math.nan
        if math.isnan(value):
            return math.inf
        return 0.0 if value <= optimum + self.tolerance else value - optimum

    def probes(self, evidence: Evidence) -> list[Probe]:
        kept = {name: points for name, points in evidence.get("points", {}).items() if points}

        def measure(points: tuple[Any, ...]) -> Floats:
            calls = zip(map(self._functions().__getitem__, kept), points, strict=True)
            return np.hstack([np.ravel(call(np.array([x]))) for call, (x, _) in calls])

        return [
            Probe(np.hstack([values for _, values in points]), partial(measure, points))
            for points in zip(*kept.values(), strict=False)
        ]

    def replay(self, stored: RunResult, evidence: Evidence, whole: bool) -> Probe:
        recordings = evidence.get("recording", {})
        if whole:
            limit: float = stored.nfev
        elif recordings:
            limit = recordings["function"]["rows"]
        else:
            later = stored.trace[min(1, len(stored.trace) - 1) :]
            limit = next(r["nfev"] for r in later if r["nfev"] >= stored.nfev / 10)
        records = [record for record in stored.trace if record["nfev"] <= limit]
        is_to_the_end = limit >= stored.nfev

        def numbers(history: list[Record], checksums: list[int]) -> list[float]:
            found = {record["nfev"]: record for record in history}
            shown = [found.get(record["nfev"], {}) for record in records]
            figures = [r.get(name, math.nan) for r in shown for name in ("best_value", "diversity")]
            return [*figures, *checksums, history[-1]["nfev"] if is_to_the_end else 0]

        def measure() -> list[float]:
            recorders = self._recorders(recordings)
            history = self._history(recorders, Improvements(), limit + is_to_the_end)
            return numbers(history, [recorders["function"].checksum] if recordings else [])

        return Probe(
            numbers(stored.trace, [recordings["function"]["checksum"]] if recordings else []),
            measure,
        )

    def may_have_made(self, stored: RunResult) -> bool:
        is_variant = isinstance(self.algorithm, Algorithm)
        errors = [self.error(record["best_value"]) for record in stored.trace]
        if not np.allclose(errors, [record["error"] for record in stored.trace], 1e-9, 0):
            return False  # it had another optimum or another tolerance
        may_end_early = not is_variant or (self.tolerance > 0 and stored.error == 0)
        return stored.nfev == self.max_evals or (may_end_early and stored.nfev < self.max_evals)

    def _functions(self) -> dict[str, Callable[[Floats], Any]]:
        constraints = self.problem.constraints
        return {"function": self.problem} | (
            {"constraints": constraints} if callable(constraints) else {}
        )

    def _recorders(self, recordings: dict[str, Any]) -> dict[str, Recorder]:
        return {
            name: Recorder(function, self.has_own_method, recordings.get(name))
            for name, function in self._functions().items()
        }

    def _history(
        self, recorders: dict[str, Any], found: Improvements, limit: float = math.inf
    ) -> list[Record]:
        """The run's records, up to the first that reaches `limit` evaluations."""
        problem = self.problem
        calls = {"function": problem, "constraints": problem.constraints, **recorders}
        with autolog_hook.paused():
            if not isinstance(self.algorithm, Algorithm):
                return _EvaluationCounter(self, calls, found, limit).history_of(self.algorithm)
            constraints = checked_constraints(calls["constraints"], vectorized=True)
            optimizer = Optimizer(
                problem.bounds,
                self.algorithm,
                max_evals=self.max_evals,
                seed=self.seed,
                integrality=problem.integrality,
                target=self.target,
                callbacks=[lambda r: r["nfev"] >= limit] if limit < self.max_evals else None,
            )

            def observe(values: Floats, violations: Floats | None) -> None:
                found.see(values if violations is None else np.where(violations, np.nan, values))

            objective = Objective(calls["function"], (), constraints, vectorized=True)
            spend_budget(optimizer, objective, None, False, observe)
        return list(optimizer.result.history)


class _RunOver(BaseException):
    """Ends a solver that goes on evaluating. It is no Exception, so that solvers let it pass."""


class _EvaluationCounter:
    """Counts a solver's evaluations and keeps its best, so that it cannot overstate either."""

    def __init__(
        self, job: ProblemJob, calls: dict[str, Any], found: Improvements, limit: float
    ) -> None:
        self._function, self._constraints = calls["function"], calls["constraints"]
        self._job, self._found, self._limit = job, found, min(limit, job.max_evals)
        self._last: Record = {"nfev": 0, "best_value": math.nan}
        self._history: list[Record] = []
        self._is_over = False
        low, high = np.asarray(job.problem.bounds, float).T
        slack = 1e-9 * (high - low)  # a solver that rescales may miss a bound by rounding
        self._low, self._high = low - slack, high + slack

    def history_of(self, solver: Solver) -> list[Record]:
        job = self._job
        counting = replace(
            job.problem, function=self, constraints=self._constraints, vectorized=True
        )
        try:
            solver(counting, job.max_evals, job.seed)
        except (_RunOver, Exception):  # compiled solvers turn our signal into an error of their own
            if not self._is_over:
                raise
        if not self._history:
            raise ValueError(
                f"{job.label} evaluated nothing: it must call the problem it is given."
            )
        return [*self._history, self._last]

    def __call__(self, points: Floats) -> Floats:
        job, spent = self._job, int(self._last["nfev"])
        is_solved = job.tolerance and job.error(self._last["best_value"]) == 0
        if spent >= self._limit or is_solved:
            self._is_over = True
            raise _RunOver
        if job.problem.integrality is not None:
            points = np.where(job.problem.integrality, np.round(points), points)
        values: Floats = self._function(points)
        is_feasible = ((self._low <= points) & (points <= self._high)).all(axis=1)
        if self._constraints:
            is_feasible &= summed_violations(self._constraints(points), len(points)) == 0
        self._found.see(np.where(is_feasible, values, np.nan)[: job.max_evals - spent])
        self._last = {"nfev": self._found.count, "best_value": self._found.best}
        if spent >= len(self._history) * job.max_evals / 1000:
            self._history.append(self._last)
        return values
