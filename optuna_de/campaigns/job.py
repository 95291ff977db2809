"""A run that is yet to be done, and its result."""

from __future__ import annotations

import base64
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
from optuna.pruners import BasePruner

from optuna_de.core.arrays import Floats
from optuna_de.core.records import Record
from optuna_de.problems.tuning_task import SIGNS

Best: TypeAlias = dict[str, Any]
"""A run's best point or trial as JSON data, with the numbers that it gave as `outcome`."""


@dataclass(frozen=True)
class Job(ABC):
    """One method on one problem or tuning task, with one seed.

    Attributes:
        title: The task's name in the campaign's tables.
        budget: Evaluations of a problem; trials of a tuning task, or its steps if `counts_steps`.
        has_own_task: Whether the task is the user's code, which can change under its name.
        has_own_method: The same for the method and its pruner.
        task_key: A digest of the task.
        key: A digest of all but the seed and a built-in method's label.
        rtol: How closely such a task repeats its values.
    """

    label: str
    method: Any
    task: Any
    title: str
    budget: int
    seed: int
    tolerance: float
    pruner: BasePruner | None
    counts_steps: bool
    has_own_task: bool
    has_own_method: bool
    task_key: str
    key: str = ""
    rtol: ClassVar[float]

    @property
    def has_own_code(self) -> bool:
        return self.has_own_task or self.has_own_method

    @property
    def id(self) -> tuple[str, int]:
        return self.key, self.seed

    def result(
        self, trace: list[Record], seconds: float, error: float, improvements: str | None = None
    ) -> RunResult:
        head = self.label, self.task.name, self.seed, error, int(trace[-1]["nfev"])
        return RunResult(*head, seconds, trace, packed_improvements=improvements, **self.facts())

    @staticmethod
    @abstractmethod
    def task_identity(task: Any, tolerance: float) -> Any:
        """What of the task a stored run depends on."""

    @abstractmethod
    def method_identity(self) -> Any:
        """What of the method a stored run depends on."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The method's settings as they take effect, for MLflow."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """The fields of a `RunResult` that describe the task."""

    @abstractmethod
    def run(self) -> Finished: ...

    @abstractmethod
    def evaluate(self, best: Best) -> list[float]:
        """Computes the `outcome` of a run's best point or trial again."""


@dataclass(frozen=True)
class RunResult:
    """One finished run of a campaign.

    Attributes:
        algorithm: The algorithm's label.
        problem: The problem's name, which is like "sphere 10-D" if it has several dimensions.
        seed: The run's seed.
        error: The best feasible value less the optimum; infinite if none was feasible. With no
            known optimum it is the distance from the best value of all the campaign's runs.
        nfev: The evaluations, trials or steps spent.
        seconds: The run's duration.
        trace: At most 25 generation records, each with its `error`. A study has a record of
            each trial that improved its best value too.
        dim: The problem's number of variables; `None` for a tuning task.
        direction: That in which values are better; `None` for a problem with a known optimum.
        packed_improvements: The stored form of `improvements()`.
        counts_steps: Whether `nfev` and the trace count a study's steps, and not its trials.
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
    counts_steps: bool = False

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

        Without a known optimum, it gives their values.
        """
        if self.packed_improvements is not None:
            table = np.frombuffer(base64.b64decode(self.packed_improvements), "<f8").reshape(-1, 2)
        else:
            name = "best_value" if self.direction else "error"
            table = np.array([(r["nfev"], r.get(name, self.error)) for r in self.trace], float)
            table = table[np.isfinite(table[:, 1])]
        is_new = table[:, 1] != np.append(np.nan, table[:-1, 1])
        return table[is_new, 0], table[is_new, 1]


def loss_of(run: RunResult) -> float:
    """Its best value with lower as better; infinite if it has none."""
    loss = SIGNS[run.direction or "minimize"] * run.best_value()
    return math.inf if math.isnan(loss) else loss


def title_in_dimension(name: str, dim: int) -> str:
    return f"{name} {dim}-D"


def name_in_any_dimension(run: RunResult) -> str:
    return run.problem.removesuffix(title_in_dimension("", run.dim)) if run.dim else run.problem


def packed(improvements: Floats) -> str:
    """A run has a thousand improvements or so, which take a fifth of the memory as text."""
    return base64.b64encode(improvements.astype("<f8").tobytes()).decode()


class Finished(NamedTuple):
    """`best` is kept only of the user's own tasks, for the guard of stored runs."""

    result: RunResult
    best: Best | None
