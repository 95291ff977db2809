"""One run of one algorithm on one problem."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from joblib import hash as digest

from optuna_de.algorithms.base import Algorithm
from optuna_de.campaigns.fingerprint import fingerprint
from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record, autolog_hook
from optuna_de.optimize.minimize import minimize
from optuna_de.optimize.scores import summed_violations
from optuna_de.problems.problem import Problem

Solver: TypeAlias = Callable[[Problem, int, int], object]
"""An optimizer of the user's, called as `solver(problem, max_evals, seed)`."""

TRACE_POINTS = 25
_KEY_SALT = "0.1.0"  # part of every stored key, so it must not follow the package's version


@dataclass(frozen=True)
class RunResult:
    """One finished run of a campaign.

    Attributes:
        algorithm: The algorithm's label.
        problem: The problem's name.
        seed: The run's seed.
        error: The best feasible value less the optimum; infinite if none was feasible. On a tuning
            task it is the distance from the best value that any run of the campaign found.
        nfev: The evaluations or trials spent.
        seconds: The run's duration.
        trace: At most 25 generation records, each with its `error`. A study has a record of
            each trial that improved its best value too.
        dim: The problem's number of variables; `None` for a tuning task.
        direction: The tuning task's; `None` for a problem.
    """

    algorithm: str
    problem: str
    seed: int
    error: float
    nfev: int
    seconds: float
    trace: list[Record]
    dim: int | None = None
    direction: str | None = None

    def best_value(self, budget: int | None = None) -> float:
        """The best feasible value, or NaN if there was none.

        Args:
            budget: Count only so many evaluations. That is exact for a study; for a problem it
                gives the last record within them.
        """
        within = [r for r in self.trace if budget is None or r["nfev"] <= budget]
        return within[-1]["best_value"] if within else math.nan


@dataclass(frozen=True)
class Job:
    """A run that is yet to be done. It stops early once its error is within `tolerance`."""

    label: str
    algorithm: Algorithm[Any] | Solver
    problem: Problem
    max_evals: int
    seed: int
    tolerance: float

    def settings(self) -> dict[str, Any]:
        if not isinstance(self.algorithm, Algorithm):
            return {"algorithm": self.label}
        settings = self.algorithm.resolved(self.problem.dim).settings()
        if self.algorithm.revision:  # left out at 0, so that the release's runs keep their keys
            settings["revision"] = self.algorithm.revision
        return {"algorithm": self.algorithm.name, "preset": "paper", **settings}

    def facts(self) -> dict[str, Any]:
        """What a `RunResult` knows of the problem."""
        return {"dim": self.problem.dim}

    def key(self) -> str:
        """Equal for jobs that have the same outcome, in whichever process they are made."""
        problem = self.problem
        algorithm = (
            type(self.algorithm) if isinstance(self.algorithm, Algorithm) else self.algorithm
        )
        parts = [
            [_KEY_SALT, self.settings(), fingerprint(algorithm)],
            [problem.name, np.asarray(problem.bounds, float).tolist(), problem.optimum],
            [fingerprint(problem.function), fingerprint(problem.constraints), problem.integrality],
            [self.max_evals, self.seed, self.tolerance],
        ]
        return str(digest(repr(parts)))

    def run(self) -> RunResult:
        started = time.perf_counter()
        with autolog_hook.paused():
            history = self._history()
        # Evenly spaced in evaluations, not generations, so that algorithms overlay.
        spent = [record["nfev"] for record in history]
        picks = np.searchsorted(spent, np.linspace(spent[0], spent[-1], TRACE_POINTS))
        trace = [history[pick] for pick in np.unique(picks)]
        trace = [record | {"error": self.error(record["best_value"])} for record in trace]
        seconds, last = time.perf_counter() - started, trace[-1]
        return RunResult(
            self.label,
            self.problem.name,
            self.seed,
            last["error"],
            int(last["nfev"]),
            seconds,
            trace,
            **self.facts(),
        )

    def error(self, value: float) -> float:
        if math.isnan(value):
            return math.inf
        return (
            0.0 if value <= self.problem.optimum + self.tolerance else value - self.problem.optimum
        )

    def _history(self) -> list[Record]:
        problem = self.problem
        if not isinstance(self.algorithm, Algorithm):
            return _Meter(self).history_of(self.algorithm)
        result = minimize(
            problem,
            problem.bounds,
            self.algorithm,
            max_evals=self.max_evals,
            seed=self.seed,
            vectorized=True,
            integrality=problem.integrality,
            constraints=problem.constraints,
            target=problem.optimum + self.tolerance if self.tolerance else None,
        )
        return list(result.history)


class _RunOver(BaseException):
    """Ends a solver that goes on evaluating. It is no Exception, so that solvers let it pass."""


class _Meter:
    """Counts a solver's evaluations and keeps its best, so that it cannot overstate either."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._last: Record = {"nfev": 0, "best_value": math.nan}
        self._history: list[Record] = []
        self._is_over = False
        low, high = np.asarray(job.problem.bounds, float).T
        slack = 1e-9 * (high - low)  # a solver that rescales may miss a bound by rounding
        self._low, self._high = low - slack, high + slack

    def history_of(self, solver: Solver) -> list[Record]:
        job = self._job
        try:
            solver(replace(job.problem, function=self, vectorized=True), job.max_evals, job.seed)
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
        if spent >= job.max_evals or is_solved:
            self._is_over = True
            raise _RunOver
        if job.problem.integrality is not None:
            points = np.where(job.problem.integrality, np.round(points), points)
        values: Floats = job.problem(points)
        is_feasible = ((self._low <= points) & (points <= self._high)).all(axis=1)
        if job.problem.constraints:
            is_feasible &= summed_violations(job.problem.constraints(points), len(points)) == 0
        counted = np.where(is_feasible, values, np.nan)[: job.max_evals - spent]
        best = float(np.fmin.reduce(counted, initial=self._last["best_value"]))
        self._last = {"nfev": spent + len(counted), "best_value": best}
        if spent >= len(self._history) * job.max_evals / 1000:
            self._history.append(self._last)
        return values
