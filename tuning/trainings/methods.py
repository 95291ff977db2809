"""A method is a sampler's name, alone or with a pruner's after a plus sign: `tpe+median`."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path

from optuna import pruners

import optuna_de
from tuning.samplers import sampler_named
from tuning.store import Run
from tuning.trainings.study import Outcome, figures, run_study
from tuning.trainings.suites import SUITES
from tuning.trainings.task import Task

# Each is given the number of steps of a complete training.
PRUNERS: dict[str, Callable[[int], pruners.BasePruner]] = {
    "median": lambda steps: pruners.MedianPruner(),
    "halving": lambda steps: pruners.SuccessiveHalvingPruner(1, 3),
    "hyperband": lambda steps: pruners.HyperbandPruner(1, steps, 3),
    "curve": lambda steps: optuna_de.CurvePruner(),
}


def outcomes_of(method: str, task: Task, seed: int, budget: int) -> list[Outcome]:
    name, _, addition = method.partition("+")
    pruner = PRUNERS[addition](task.steps) if addition else None
    return run_study(task, sampler_named(name, task.seed(seed)), seed, budget, pruner)[1]


def measure(
    run: Run, suite: str, data: Path, budget: int, log: Path | None = None
) -> dict[str, float]:
    """One run's figures. Its trials are appended to the task's file in the folder `log`."""
    task = SUITES[suite].load(run.task, data)
    outcomes = outcomes_of(run.method, task, run.seed, budget)
    if log:
        log.mkdir(parents=True, exist_ok=True)
        lines = [json.dumps(run._asdict() | outcome._asdict()) + "\n" for outcome in outcomes]
        with (log / f"{run.task.replace('/', '.')}.jsonl").open("a") as file:
            file.write("".join(lines))
    return figures(task, outcomes, budget)
