"""What differs between runs on problems and runs on tuning tasks."""

from __future__ import annotations

from typing import Any, Protocol

from optuna_de.campaigns.job import Best, Finished, Job
from optuna_de.campaigns.runs import problems, studies
from optuna_de.problems.tuning_task import TuningTask


class Adapter(Protocol):
    """The names that the modules `problems` and `studies` both define."""

    RTOL: float
    """How closely a task repeats its values."""

    def as_method(self, method: Any, /) -> Any:
        """What the user's name, variant or function means on this kind of task."""

    def default_budget(self, task: Any, /) -> int: ...

    def task_identity(self, task: Any, tolerance: float, /) -> Any:
        """What of the task a stored run depends on."""

    def method_identity(self, job: Job, /) -> Any:
        """What of the method a stored run depends on."""

    def settings(self, job: Job, /) -> dict[str, Any]:
        """The method's settings as they take effect, for MLflow."""

    def facts(self, job: Job, /) -> dict[str, Any]:
        """The fields of a `RunResult` that describe the task."""

    def run(self, job: Job, /) -> Finished: ...

    def evaluate(self, job: Job, best: Best, /) -> list[float]:
        """Computes the `outcome` of a run's best point or trial again."""


def adapter_of(task: object) -> Adapter:
    return studies if isinstance(task, TuningTask) else problems
