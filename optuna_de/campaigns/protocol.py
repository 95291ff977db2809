"""A campaign's checked problems, budget and seeds, and the jobs that follow from them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from optuna.pruners import BasePruner

from optuna_de._support.identity import digest
from optuna_de.campaigns.built_in import is_built_in_method, is_built_in_task
from optuna_de.campaigns.job import Job, title_in_dimension
from optuna_de.campaigns.methods import as_optimizer, as_sampler_maker
from optuna_de.campaigns.runs.problems import ProblemJob
from optuna_de.campaigns.runs.studies import StudyJob
from optuna_de.core.checks import check_integer, check_number
from optuna_de.problems.problem import Problem
from optuna_de.problems.tuning_task import TuningTask

Problems: TypeAlias = Problem | TuningTask | Iterable[Problem] | Iterable[TuningTask]
Pruners: TypeAlias = BasePruner | Mapping[str, BasePruner] | None

_DEFAULT_TRIALS, _DEFAULT_EVALS_PER_VARIABLE = 100, 10_000
_MAX_RUNS = 100_000  # per algorithm and problem; every job is listed before the first starts


def check_distinct(kind: str, names: Iterable[str]) -> None:
    counts = Counter(names)
    if not counts:
        raise ValueError(f"Give at least one {kind}.")
    name, count = counts.most_common(1)[0]
    if count > 1:
        how = "in a dict by label" if kind == "algorithm" else "differently"
        raise ValueError(f"The {kind} {name!r} is given twice: drop one, or name them {how}.")


def _listed(problems: Problems) -> list[Any]:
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
    check_distinct("problem", _titles(listed))
    return listed


def _titles(problems: Sequence[Any]) -> list[str]:
    """Their names in tables. A function that comes in several dimensions has each in its name."""
    dims: dict[str, set[int]] = defaultdict(set)
    for problem in problems:
        dims[problem.name].add(getattr(problem, "dim", 0))
    return [
        title_in_dimension(p.name, p.dim) if len(dims[p.name]) > 1 else p.name for p in problems
    ]


@dataclass(kw_only=True)
class Protocol:
    """Every method runs on every problem with the same seeds. The fields are `bench`'s."""

    problems: Any
    max_evals: int | None
    max_steps: int | None
    pruner: Pruners
    runs: int
    seed: int
    tolerance: float

    def __post_init__(self) -> None:
        self.problems = _listed(self.problems)
        self.is_tuning = isinstance(self.problems[0], TuningTask)
        self.as_method = as_sampler_maker if self.is_tuning else as_optimizer
        self._kind = StudyJob if self.is_tuning else ProblemJob
        if self.max_evals is not None:
            check_integer("max_evals", self.max_evals, 1)
        check_integer("runs", self.runs, 1)
        if self.runs > _MAX_RUNS:
            raise ValueError(f"runs is over the limit of {_MAX_RUNS:,}: ask for fewer.")
        check_integer("seed", self.seed, 0)
        check_number("tolerance", self.tolerance, 0)
        self._check_pruning()
        # Taken once, since running an objective can change what it holds.
        self._task_keys = [
            digest(self._kind.task_identity(task, self.tolerance)) for task in self.problems
        ]

    def _check_pruning(self) -> None:
        if not self.is_tuning and (self.pruner is not None or self.max_steps is not None):
            raise ValueError("pruner and max_steps are for tuning tasks: a problem has no steps.")
        if self.max_steps is not None:
            check_integer("max_steps", self.max_steps, 1)
            if self.max_evals is not None:
                raise ValueError("Give the budget as max_evals or as max_steps, but not as both.")
        for pruner in self.pruner.values() if isinstance(self.pruner, Mapping) else [self.pruner]:
            if not isinstance(pruner, BasePruner | None):
                raise TypeError(f"A pruner is an object such as MedianPruner(), not {pruner!r}.")

    def jobs(self, methods: Mapping[str, Any], seeds: range | None = None) -> list[Job]:
        """By problem, then by method, then by seed."""
        tasks = zip(self.problems, _titles(self.problems), self._task_keys, strict=True)
        firsts = [self._first_job(*task, *method) for task in tasks for method in methods.items()]
        seeds = seeds or range(self.seed, self.seed + self.runs)
        return [replace(job, seed=seed) for job in firsts for seed in seeds]

    def _first_job(self, task: Any, title: str, task_key: str, label: str, method: Any) -> Job:
        pruner = self.pruner.get(label) if isinstance(self.pruner, Mapping) else self.pruner
        usual = _DEFAULT_TRIALS if self.is_tuning else _DEFAULT_EVALS_PER_VARIABLE * task.dim
        job = self._kind(
            label=label,
            method=method,
            task=task,
            title=title,
            budget=self.max_steps or self.max_evals or usual,
            seed=self.seed,
            tolerance=self.tolerance,
            pruner=pruner,
            counts_steps=self.max_steps is not None,
            has_own_task=not is_built_in_task(task),
            has_own_method=pruner is not None or not is_built_in_method(method),
            task_key=task_key,
        )
        # The user's code may bear any name, even one of ours, and labels tell two such apart.
        owners = [job.has_own_task, label if job.has_own_method else None]
        pruning = [pruner, job.counts_steps] if pruner or job.counts_steps else []
        method_key = digest(job.method_identity())
        return replace(job, key=digest([task_key, method_key, job.budget, owners, *pruning]))

    def params(self) -> dict[str, Any]:
        """Those of the parent MLflow run."""
        usual = _DEFAULT_TRIALS if self.is_tuning else f"{_DEFAULT_EVALS_PER_VARIABLE} per variable"
        max_evals = self.max_evals or usual
        return {
            "problems": ",".join(_titles(self.problems)),
            **({"max_steps": self.max_steps} if self.max_steps else {"max_evals": max_evals}),
            "runs": self.runs,
            "seed": self.seed,
        }
