"""What campaigns and meta-tuning share: checked problems, budgets and seeds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from optuna_de.algorithms.base import Algorithm
from optuna_de.campaigns.job import Job, Solver
from optuna_de.core.checks import check_integer, check_number
from optuna_de.problems.problem import Problem

MAX_RUNS = 100_000  # per algorithm and problem; every job is listed before the first starts


def check_distinct(kind: str, names: Iterable[str]) -> None:
    counts = Counter(names)
    if not counts:
        raise ValueError(f"Give at least one {kind}.")
    name, count = counts.most_common(1)[0]
    if count > 1:
        raise ValueError(f"The {kind} {name!r} is given twice: drop one, or name them differently.")


def listed_problems(problems: Problem | Iterable[Problem]) -> list[Problem]:
    listed = [problems] if isinstance(problems, Problem) else list(problems)
    if not all(isinstance(problem, Problem) for problem in listed):
        raise TypeError(
            'problems must be Problem objects, such as suite("cec2014", [1, 2], dim=10).'
        )
    check_distinct("problem", (problem.name for problem in listed))
    return listed


@dataclass(frozen=True)
class Protocol:
    """Every algorithm runs on every problem with the seeds `seed` to `seed + runs - 1`."""

    problems: list[Problem]
    max_evals: int | None
    runs: int
    seed: int
    tolerance: float

    def __post_init__(self) -> None:
        if self.max_evals is not None:
            check_integer("max_evals", self.max_evals, 1)
        check_integer("runs", self.runs, 1)
        if self.runs > MAX_RUNS:
            raise ValueError(f"runs is over the limit of {MAX_RUNS:,}: ask for fewer.")
        check_integer("seed", self.seed, 0)
        check_number("tolerance", self.tolerance, 0)

    def jobs(self, algorithms: Mapping[str, Algorithm[Any] | Solver]) -> list[Job]:
        return [
            Job(
                label,
                algorithm,
                problem,
                self.max_evals or 10_000 * problem.dim,
                seed,
                self.tolerance,
            )
            for problem in self.problems
            for label, algorithm in algorithms.items()
            for seed in range(self.seed, self.seed + self.runs)
        ]

    def params(self) -> dict[str, Any]:
        return {
            "problems": ",".join(problem.name for problem in self.problems),
            "max_evals": self.max_evals or "10000 per variable",
            "runs": self.runs,
            "seed": self.seed,
        }
