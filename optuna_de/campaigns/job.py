"""A run that is yet to be done, and its result."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypeAlias

from optuna_de.core.records import Record
from optuna_de.recheck import Probe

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
class Job(ABC):
    """One method on one task with one seed.

    Attributes:
        key: Equal for the jobs that differ only in their seed, or in a built-in method's label.
            It is the same in any process, and knows the user's code by its name alone.
    """

    label: str
    algorithm: Any
    problem: Any
    max_evals: int
    seed: int
    tolerance: float
    key: str

    rtol: ClassVar[float]
    """How closely the task repeats its values."""

    @property
    @abstractmethod
    def has_own_task(self) -> bool:
        """Whether the task is the user's code, which can change under its name."""

    @property
    @abstractmethod
    def has_own_method(self) -> bool:
        """The same for the method."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The method's, as they take effect."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """What a `RunResult` knows of the task."""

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
