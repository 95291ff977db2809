"""What campaigns and meta-tuning share: checked problems, budgets and seeds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from optuna_de.campaigns.job import Job
from optuna_de.campaigns.methods import as_optimizer, as_sampler_maker
from optuna_de.campaigns.problem_job import ProblemJob, optimizer_key, problem_key
from optuna_de.campaigns.study_job import StudyJob, sampler_key
from optuna_de.core.checks import check_integer, check_number
from optuna_de.identity import digest
from optuna_de.problems.problem import Problem
from optuna_de.problems.tuning_task import TuningTask

AnyJob: TypeAlias = Job
Problems: TypeAlias = Problem | TuningTask | Iterable[Problem] | Iterable[TuningTask]

DEFAULT_TRIALS = 100
MAX_RUNS = 100_000  # per algorithm and problem; every job is listed before the first starts


def check_distinct(kind: str, names: Iterable[str]) -> None:
    counts = Counter(names)
    if not counts:
        raise ValueError(f"Give at least one {kind}.")
    name, count = counts.most_common(1)[0]
    if count > 1:
        how = (
            " in a dict by label" if kind == "algorithm" and name == "<lambda>" else " differently"
        )
        raise ValueError(f"The {kind} {name!r} is given twice: drop one, or name them{how}.")


def listed_problems(problems: Problems) -> list[Any]:
    """Either problems or tuning tasks."""
    listed: list[Any] = list(problems) if isinstance(problems, Iterable) else [problems]
    if not all(isinstance(problem, Problem | TuningTask) for problem in listed):
        raise TypeError(
            'problems must be Problem objects, such as suite("cec2014", [1, 2], dim=10), or '
            'tuning tasks, such as TuningTask("my model", objective).'
        )
    if len({isinstance(problem, TuningTask) for problem in listed}) > 1:
        raise ValueError(
            "Problems are for optimizers and tuning tasks for samplers: run a campaign for each."
        )
    check_distinct("problem", (problem.name for problem in listed))
    return listed


@dataclass(frozen=True)
class Protocol:
    """Every algorithm runs on every problem with the seeds `seed` to `seed + runs - 1`."""

    problems: list[Any]
    max_evals: int | None
    runs: int
    seed: int
    tolerance: float
    # Taken once, since running an objective can change what it holds.
    task_keys: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.max_evals is not None:
            check_integer("max_evals", self.max_evals, 1)
        check_integer("runs", self.runs, 1)
        if self.runs > MAX_RUNS:
            raise ValueError(f"runs is over the limit of {MAX_RUNS:,}: ask for fewer.")
        check_integer("seed", self.seed, 0)
        check_number("tolerance", self.tolerance, 0)
        if not self.task_keys:
            self.task_keys.update({task.name: self._task_key(task) for task in self.problems})

    def _task_key(self, task: Any) -> str:
        if self.is_tuning:
            return digest([type(task), task.name, task.direction, task.objective])
        return problem_key(task, self.tolerance)

    @property
    def is_tuning(self) -> bool:
        return isinstance(self.problems[0], TuningTask)

    def method(self, given: object) -> Any:
        """What the user's name, variant or function means on these problems."""
        return as_sampler_maker(given) if self.is_tuning else as_optimizer(given)

    def jobs(self, methods: Mapping[str, Any]) -> list[Job]:
        firsts = [
            self._first_job(task, *each) for task in self.problems for each in methods.items()
        ]
        seeds = range(self.seed, self.seed + self.runs)
        return [replace(job, seed=seed) for job in firsts for seed in seeds]

    def _first_job(self, task: Any, label: str, method: Any) -> Job:
        if self.is_tuning:
            budget, method_key = self.max_evals or DEFAULT_TRIALS, sampler_key(method)
        else:
            budget, method_key = (
                self.max_evals or 10_000 * task.dim,
                optimizer_key(method, task.dim),
            )
        kind = StudyJob if self.is_tuning else ProblemJob
        job = kind(label, method, task, budget, self.seed, self.tolerance, key="")
        # The user's code may bear any name, even one of ours, and labels tell two such apart.
        owners = [job.has_own_task, label if job.has_own_method else None]
        return replace(job, key=digest([self.task_keys[task.name], method_key, budget, owners]))

    def params(self) -> dict[str, Any]:
        default_budget = DEFAULT_TRIALS if self.is_tuning else "10000 per variable"
        return {
            "problems": ",".join(problem.name for problem in self.problems),
            "max_evals": self.max_evals or default_budget,
            "runs": self.runs,
            "seed": self.seed,
        }
