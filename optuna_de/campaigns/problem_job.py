"""One run of one optimizer on one problem."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from optuna_de.algorithms.base import Algorithm
from optuna_de.algorithms.registry import STANDALONE
from optuna_de.campaigns.job import Evidence, Job, RunResult, is_built_in
from optuna_de.campaigns.recorded_points import Recorder
from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record, autolog_hook
from optuna_de.identity import digest
from optuna_de.optimize.minimize import minimize
from optuna_de.optimize.scores import summed_violations
from optuna_de.problems.problem import Problem
from optuna_de.recheck import Probe

Solver: TypeAlias = Callable[[Problem, int, int], object]
"""An optimizer of the user's, called as `solver(problem, max_evals, seed)`."""

TRACE_POINTS = 25


def problem_key(problem: Problem, tolerance: float) -> str:
    # Some of ours are found by a search, and vary in their last digits.
    optimum = f"{problem.optimum:.9g}" if is_built_in(problem.function) else float(problem.optimum)
    integers = None if problem.integrality is None else list(map(bool, problem.integrality))
    shape = [np.asarray(problem.bounds, float), integers, optimum, float(tolerance)]
    return digest([problem.name, shape, problem.function, problem.constraints])


def optimizer_key(method: Algorithm[Any] | Solver, dim: int) -> str:
    if not isinstance(method, Algorithm):
        return digest(method)
    return digest([type(method), method.resolved(dim).settings(), method.revision])


@dataclass(frozen=True)
class ProblemJob(Job):
    """It stops early once its error is within `tolerance`."""

    algorithm: Algorithm[Any] | Solver
    problem: Problem

    rtol = 1e-9

    @property
    def has_own_task(self) -> bool:
        functions = [self.problem.function, self.problem.constraints or self.problem.function]
        return type(self.problem) is not Problem or not all(map(is_built_in, functions))

    @property
    def has_own_method(self) -> bool:
        return type(self.algorithm) not in STANDALONE.values()

    def settings(self) -> dict[str, Any]:
        if not isinstance(self.algorithm, Algorithm):
            return {"algorithm": self.label}
        settings = self.algorithm.resolved(self.problem.dim).settings()
        if self.algorithm.revision:
            settings["revision"] = self.algorithm.revision
        return {"algorithm": self.algorithm.name, "preset": "paper", **settings}

    def facts(self) -> dict[str, Any]:
        return {"dim": self.problem.dim}

    def run(self, leaves_evidence: bool) -> tuple[RunResult, Evidence]:
        started = time.perf_counter()
        recorders = self._recorders({}) if leaves_evidence else {}
        history = self._history(recorders)
        # Evenly spaced in evaluations, not generations, so that algorithms overlay.
        spent = [record["nfev"] for record in history]
        picks = np.searchsorted(spent, np.linspace(spent[0], spent[-1], TRACE_POINTS))
        trace = [history[pick] for pick in np.unique(picks)]
        trace = [record | {"error": self.error(record["best_value"])} for record in trace]
        seconds, last = time.perf_counter() - started, trace[-1]
        outcome = self.seed, last["error"], int(last["nfev"]), seconds, trace
        result = RunResult(self.label, self.problem.name, *outcome, **self.facts())
        if not recorders:
            return result, {}
        evidence: Evidence = {"points": {name: each.points() for name, each in recorders.items()}}
        if self.has_own_method:
            evidence["tape"] = {name: each.tape() for name, each in recorders.items()}
        return result, evidence

    def error(self, value: float) -> float:
        if math.isnan(value):
            return math.inf
        return (
            0.0 if value <= self.problem.optimum + self.tolerance else value - self.problem.optimum
        )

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
        tapes = evidence.get("tape", {})
        if whole:
            limit: float = stored.nfev
        elif tapes:
            limit = tapes["function"]["rows"]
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
            recorders = self._recorders(tapes)
            history = self._history(recorders, limit + is_to_the_end)
            return numbers(history, [recorders["function"].checksum] if tapes else [])

        return Probe(
            numbers(stored.trace, [tapes["function"]["checksum"]] if tapes else []), measure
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

    def _recorders(self, tapes: dict[str, Any]) -> dict[str, Recorder]:
        return {
            name: Recorder(function, self.has_own_method, tapes.get(name))
            for name, function in self._functions().items()
        }

    def _history(self, recorders: dict[str, Any], limit: float = math.inf) -> list[Record]:
        """The run's records, up to the first that reaches `limit` evaluations."""
        problem = self.problem
        calls = {"function": problem, "constraints": problem.constraints, **recorders}
        with autolog_hook.paused():
            if not isinstance(self.algorithm, Algorithm):
                return _Meter(self, calls, limit).history_of(self.algorithm)
            result = minimize(
                calls["function"],
                problem.bounds,
                self.algorithm,
                max_evals=self.max_evals,
                seed=self.seed,
                vectorized=True,
                integrality=problem.integrality,
                constraints=calls["constraints"],
                target=problem.optimum + self.tolerance if self.tolerance else None,
                callbacks=[lambda r: r["nfev"] >= limit] if limit < self.max_evals else None,
            )
        return list(result.history)


class _RunOver(BaseException):
    """Ends a solver that goes on evaluating. It is no Exception, so that solvers let it pass."""


class _Meter:
    """Counts a solver's evaluations and keeps its best, so that it cannot overstate either."""

    def __init__(self, job: ProblemJob, calls: dict[str, Any], limit: float) -> None:
        self._function, self._constraints = calls["function"], calls["constraints"]
        self._job, self._limit = job, min(limit, job.max_evals)
        self._last: Record = {"nfev": 0, "best_value": math.nan}
        self._history: list[Record] = []
        self._is_over = False
        low, high = np.asarray(job.problem.bounds, float).T
        slack = 1e-9 * (high - low)  # a solver that rescales may miss a bound by rounding
        self._low, self._high = low - slack, high + slack

    def history_of(self, solver: Solver) -> list[Record]:
        job = self._job
        metered = replace(
            job.problem, function=self, constraints=self._constraints, vectorized=True
        )
        try:
            solver(metered, job.max_evals, job.seed)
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
        counted = np.where(is_feasible, values, np.nan)[: job.max_evals - spent]
        best = float(np.fmin.reduce(counted, initial=self._last["best_value"]))
        self._last = {"nfev": spent + len(counted), "best_value": best}
        if spent >= len(self._history) * job.max_evals / 1000:
            self._history.append(self._last)
        return values
