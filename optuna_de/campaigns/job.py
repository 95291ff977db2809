"""A run that is yet to be done, and its result."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np

from optuna_de._support.recheck import Probe
from optuna_de.campaigns.running_times import unpacked
from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record

Evidence: TypeAlias = dict[str, Any]
"""JSON data that a run of the user's code leaves, by which that code can be checked later."""

_BUILT_IN = (
    "classic_functions",
    "classic_suite",
    "engineering_suite",
    "external_suites",
    "hpo_suite",
)


@dataclass(frozen=True)
class RunResult:
    """One finished run of a campaign.

    Attributes:
        algorithm: The algorithm's label.
        problem: The problem's name, which is like "sphere 10-D" if it has several dimensions.
        seed: The run's seed.
        error: The best feasible value less the optimum; infinite if none was feasible. With no
            known optimum it is the distance from the best value of all the campaign's runs.
        nfev: The evaluations or trials spent.
        seconds: The run's duration.
        trace: At most 25 generation records, each with its `error`. A study has a record of
            each trial that improved its best value too.
        dim: The problem's number of variables; `None` for a tuning task.
        direction: That in which values are better; `None` for a problem with a known optimum.
        packed_improvements: The stored form of `improvements()`.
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
    packed_improvements: str | None = field(default=None, repr=False)

    def best_value(self, budget: int | None = None) -> float:
        """The best feasible value, or NaN if there was none.

        Args:
            budget: Count only so many evaluations. That is exact for a study; for a problem it
                gives the last record within them.
        """
        within = [r for r in self.trace if budget is None or r["nfev"] <= budget]
        return within[-1]["best_value"] if within else math.nan

    def improvements(self) -> tuple[Floats, Floats]:
        """The evaluations that improved the best feasible value, counted from 1, and their errors.

        Without a known optimum, it gives their values. A run on a problem that release 0.1 or 0.2
        stored has only its `trace` to go by.
        """
        if self.packed_improvements is not None:
            table = unpacked(self.packed_improvements)
        else:
            name = "best_value" if self.direction else "error"
            table = np.array([(r["nfev"], r.get(name, self.error)) for r in self.trace], float)
            table = table[np.isfinite(table[:, 1])]
        is_new = table[:, 1] != np.append(np.nan, table[:-1, 1])
        return table[is_new, 0], table[is_new, 1]


def title_in_dimension(name: str, dim: int) -> str:
    return f"{name} {dim}-D"


def name_in_any_dimension(run: RunResult) -> str:
    return run.problem.removesuffix(title_in_dimension("", run.dim)) if run.dim else run.problem


@dataclass(frozen=True)
class Job(ABC):
    """One method on one task with one seed.

    Attributes:
        title: The task's name in the campaign's tables.
        key: Equal for the jobs that differ only in their seed, or in a built-in method's label.
            It is the same in any process, and knows the user's code by its name alone.
    """

    label: str
    algorithm: Any
    problem: Any
    title: str
    max_evals: int
    seed: int
    tolerance: float
    key: str

    rtol: ClassVar[float]
    """How closely the task repeats its values."""

    @staticmethod
    @abstractmethod
    def method(method: Any) -> Any:
        """What the user's name, variant or function means on this kind of task."""

    @staticmethod
    @abstractmethod
    def default_budget(task: Any) -> int: ...

    @staticmethod
    @abstractmethod
    def task_key(task: Any, tolerance: float) -> str: ...

    @abstractmethod
    def method_key(self) -> str: ...

    def warning_about(self, result: RunResult) -> str | None:
        """The text of a warning, if the result needs one."""
        return None

    @property
    @abstractmethod
    def has_own_task(self) -> bool:
        """Whether the task is the user's code, which can change under its name."""

    @property
    @abstractmethod
    def has_own_method(self) -> bool:
        """The same for the method."""

    @property
    def has_own_code(self) -> bool:
        return self.has_own_task or self.has_own_method

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The method's, as they take effect."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """The fields of a `RunResult` that describe the task."""

    @abstractmethod
    def run(self, leaves_evidence: bool) -> tuple[RunResult, Evidence]:
        """Does the run."""

    @abstractmethod
    def probes(self, evidence: Evidence) -> list[Probe]:
        """Evaluations of the task at a stored run's first point, its best, and then others."""

    @abstractmethod
    def replay(self, stored: RunResult, evidence: Evidence, whole: bool) -> Probe:
        """The start of a stored run or the `whole`, on the `evidence`'s values if it has any."""

    @abstractmethod
    def may_have_made(self, stored: RunResult) -> bool:
        """Whether a run that was stored in format 1 has this job's budget and today's rules."""


def is_built_in(function: object) -> bool:
    """Whether it belongs to one of our suites."""
    function = function.func if isinstance(function, partial) else function
    package, _, module = str(getattr(function, "__module__", "")).rpartition(".")
    return package == "optuna_de.problems" and module in _BUILT_IN
