"""What campaigns and meta-tuning share: checked problems, budgets and seeds."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from optuna_de.campaigns.job import Job, RunResult, title_in_dimension
from optuna_de.campaigns.problem_job import ProblemJob
from optuna_de.campaigns.study_job import DEFAULT_TRIALS, StudyJob
from optuna_de.core.checks import check_integer, check_number
from optuna_de.legacy.digests import digest_0_3 as digest
from optuna_de.problems.problem import Problem
from optuna_de.problems.tuning_task import TuningTask

Problems: TypeAlias = Problem | TuningTask | Iterable[Problem] | Iterable[TuningTask]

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
    check_distinct("problem", titles(listed))
    return listed


def titles(problems: Sequence[Any]) -> list[str]:
    """Their names in tables. A function that comes in several dimensions has each in its name."""
    dims: dict[str, set[int]] = defaultdict(set)
    for problem in problems:
        dims[problem.name].add(getattr(problem, "dim", 0))
    return [
        title_in_dimension(p.name, p.dim) if len(dims[p.name]) > 1 else p.name for p in problems
    ]


@dataclass(frozen=True)
class Protocol:
    """Every algorithm runs on every problem with the seeds `seed` to `seed + runs - 1`."""

    problems: list[Any]
    max_evals: int | None
    runs: int
    seed: int
    tolerance: float
    # Taken once, since running an objective can change what it holds.
    task_keys: dict[int, str] = field(default_factory=dict)
    warned: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.max_evals is not None:
            check_integer("max_evals", self.max_evals, 1)
        check_integer("runs", self.runs, 1)
        if self.runs > MAX_RUNS:
            raise ValueError(f"runs is over the limit of {MAX_RUNS:,}: ask for fewer.")
        check_integer("seed", self.seed, 0)
        check_number("tolerance", self.tolerance, 0)
        if not self.task_keys:
            key_of = self.kind.task_key
            self.task_keys.update(
                {id(task): key_of(task, self.tolerance) for task in self.problems}
            )

    @property
    def is_tuning(self) -> bool:
        return isinstance(self.problems[0], TuningTask)

    @property
    def kind(self) -> type[Job]:
        return StudyJob if self.is_tuning else ProblemJob

    def jobs(self, methods: Mapping[str, Any]) -> list[Job]:
        tasks = zip(self.problems, titles(self.problems), strict=True)
        firsts = [self._first_job(*task, *each) for task in tasks for each in methods.items()]
        seeds = range(self.seed, self.seed + self.runs)
        return [replace(job, seed=seed) for job in firsts for seed in seeds]

    def _first_job(self, task: Any, title: str, label: str, method: Any) -> Job:
        budget = self.max_evals or self.kind.default_budget(task)
        job = self.kind(label, method, task, title, budget, self.seed, self.tolerance, key="")
        # The user's code may bear any name, even one of ours, and labels tell two such apart.
        owners = [job.has_own_task, label if job.has_own_method else None]
        return replace(
            job, key=digest([self.task_keys[id(task)], job.method_key(), budget, owners])
        )

    def warn(self, job: Job, result: RunResult) -> None:
        """Once per task. Warning inside the run would miss workers and stored runs."""
        if job.title not in self.warned and (warning := job.warning_about(result)):
            self.warned.add(job.title)
            warnings.warn(warning, stacklevel=1)

    def params(self) -> dict[str, Any]:
        default_budget = DEFAULT_TRIALS if self.is_tuning else "10000 per variable"
        return {
            "problems": ",".join(titles(self.problems)),
            "max_evals": self.max_evals or default_budget,
            "runs": self.runs,
            "seed": self.seed,
        }
